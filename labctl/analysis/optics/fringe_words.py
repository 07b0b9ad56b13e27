"""One element's fringe as the terminal and reports both show it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from calibration.elements import label
from labctl.base.formatting import with_error

if TYPE_CHECKING:  # it imports SciPy
    from labctl.inference.optics.fringe import PlateFringe


def fringe_rows(fringe: PlateFringe) -> list[tuple[str, str]]:
    """Return the angles of the least and the most light, and the visibility."""
    element, period = label(fringe.plate), f"and every {fringe.period_deg:g}°"
    rows = [
        (title, f"{element} at {with_error(angle_deg, fringe.std_deg)}°, {period}")
        for title, angle_deg in (("Least light", fringe.minimum_deg), ("Most light", fringe.maximum_deg))
    ]
    return [*rows, ("Visibility", with_error(fringe.visibility, fringe.visibility_std))]
