"""Split a power measurement into readings, and take its error from their scatter."""

import math
import statistics
from collections.abc import Sequence
from itertools import pairwise

_FEWEST_READINGS = 32
_LONGEST_READING_S = 0.3
# Readings that all fall on one step of the converter have no scatter, but are not exact.
_RELATIVE_RESOLUTION = 1e-5
_RESOLUTION_W = 1e-13


def plan_readings(seconds: float, sample_s: float, *, averages: bool) -> tuple[int, int]:
    """Split a time into a number of readings, and the samples that the meter averages for each."""
    reading_s = min(seconds / _FEWEST_READINGS, _LONGEST_READING_S) if averages else sample_s
    samples = max(int(reading_s / sample_s), 1)
    return max(round(seconds / (samples * sample_s)), _FEWEST_READINGS), samples


def mean_and_error_w(readings_w: Sequence[float]) -> tuple[float, float]:
    """Return the mean and its standard error, widened by Student's t so that z scores have variance 1."""
    count = len(readings_w)
    mean_w = statistics.fmean(readings_w)
    offsets_w = [each - mean_w for each in readings_w]
    squares = math.fsum(each**2 for each in offsets_w)
    correlation = math.fsum(a * b for a, b in pairwise(offsets_w)) / squares if squares else 0.0
    error_w = math.sqrt(_readings_per_independent_one(correlation, count) * squares / (count * (count - 3)))
    return mean_w, max(error_w, _RELATIVE_RESOLUTION * abs(mean_w), _RESOLUTION_W)


def _readings_per_independent_one(correlation: float, count: int) -> float:
    """Allow for neighbours that are clearly alike, as a meter's low-pass filter or a slow head makes them."""
    if correlation < 2 / math.sqrt(count):
        return 1.0
    correlation += (1 + 4 * correlation) / count  # a short series understates it
    return (1 + correlation) / max(1 - correlation, 2 / count)
