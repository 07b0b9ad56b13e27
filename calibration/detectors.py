"""What counting detectors add to the light and lose of it. Arguments may be numbers or arrays."""

from typing import TypeVar

import numpy as np

from calibration.arrays import Floats

PORTS = "transmitted", "reflected"

Counts = TypeVar("Counts", float, Floats)


def live_fraction(counts: Counts, seconds: Counts | float, dead_time_ns: Counts | float) -> Counts:
    """Return the share of a gate in which a detector that registered these counts could see a photon.

    It is zero or less if the dead time is too long for so many counts.
    """
    return 1.0 - counts * dead_time_ns * 1e-9 / seconds


def left_by_accidentals(
    singles: Counts, seconds: Counts | float, dead_time_ns: Counts | float, window_ns: float
) -> Counts:
    """Return the share of true coincidences that is left once `accidentals` are subtracted, for a detector.

    That prediction gives every click a chance of a stray partner. After a true one, the detector is blind.
    """
    return live_fraction(singles, seconds, np.minimum(dead_time_ns, window_ns / 2))


def accidentals(
    singles_a: Counts, singles_b: Counts | float, seconds: Counts | float, window_ns: float
) -> Counts:
    """Return the chance coincidences expected under a continuous pump, for the window's full width."""
    return singles_a * singles_b * window_ns * 1e-9 / seconds
