"""Times as users type them."""

import re

_UNITS_S = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}


def parse_seconds(time: object) -> object:
    """Turn text such as 90, 5min, 1.5 h or 1h30min into seconds. Anything but text is returned as it is."""
    if not isinstance(time, str):
        return time
    part = r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)\s*(ms|sec|s|min|h)\s*"
    text = time.lower()
    if re.fullmatch(f"(?:{part}){{1,3}}", text):
        return sum(float(number) * _UNITS_S[unit] for number, unit in re.findall(part, text))
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{time!r} is not a time. Write it as 90, 90s, 5min or 1.5h") from None
