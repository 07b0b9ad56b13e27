"""Compare the angles of a mount, whose readings repeat after a turn."""


def turn_between_deg(from_deg: float, to_deg: float) -> float:
    """Return the shortest turn from one angle to another, in [-180, 180)."""
    return (to_deg - from_deg + 180) % 360 - 180
