"""What dead time takes from coincidences. A true one blinds all of its detectors at once."""

from collections.abc import Mapping
from typing import Any

from calibration.detectors import live_fraction
from drivers.protocols import Coincidence

Clicks = Mapping[Coincidence, Any]
"""For each group of a coincidence's detectors, down to single ones, how often they truly clicked together."""


def all_live(clicks: Clicks, seconds: Any, dead_times_ns: Mapping[int, float]) -> Any:
    """Return the share of a gate in which all of the detectors could see a photon.

    It follows by inclusion and exclusion of the times in which each group was blind. That is exact if
    equal detectors click always or never together, and otherwise misses by less than the square of the loss.
    """
    live = {a: live_fraction(n, seconds, dead_times_ns[a]) for (a, *more), n in clicks.items() if not more}
    share = 1.0
    for group, count in clicks.items():
        blind = 1 - live_fraction(count, seconds, min(dead_times_ns[each] for each in group))
        factor = 1 + blind * len(group) / sum(live[each] for each in group)
        share = share / factor if len(group) % 2 else share * factor
    return share


def gain_per_ns(clicks: Clicks, seconds: Any, channel: int) -> Any:
    """Return the relative change of `all_live` with one detector's dead time, if the others' are alike."""
    own = ((-1) ** len(group) * count / len(group) for group, count in clicks.items() if channel in group)
    return 1e-9 * sum(own) / seconds
