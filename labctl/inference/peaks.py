"""Find the coincidence peak in a histogram of time differences, over a flat floor or a comb.

Places and widths are in bins, and bin k is centred on k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import xlogy

from labctl.base.arrays import Floats, Integers

_SIGNIFICANT = 6.5  # standard deviations; chance gives that once in ten thousand searches of a million bins
_LEAST_CONTRAST = 1.5
_FEWEST_COUNTS = 12
_RIVAL_SHARE = 0.5
_FEWEST_PHASES = 64
_ENVELOPE_BLOCKS = 64
_FEWEST_COUNTS_IN_BLOCK = 100
_MERIT_GIVEN_UP = 0.002


@dataclass(frozen=True)
class Peak:
    """A peak, and the accidentals under it."""

    centre: float
    centre_std: float
    spread: float
    """The standard deviation of its counts' places."""
    counts: float
    """How many it has, beyond the accidentals."""
    rival: float | None
    """Where another peak at least half as high lies, if there is one."""


class _Box(NamedTuple):
    start: int
    width: int
    excess: float

    @property
    def centre(self) -> float:
        return self.start + (self.width - 1) / 2


def find_peak(counts: Integers, period: float | None, widest: float) -> tuple[Peak | None, Floats]:
    """Return the most significant peak up to that wide, if there is one, and the accidentals in each bin."""
    bins = np.arange(len(counts))
    phases = np.zeros(len(counts), np.int64)
    if period:
        # A comb is the same at the same phase of each period, which the other periods thus measure.
        phases = (bins / period % 1.0 * max(math.floor(period), _FEWEST_PHASES)).astype(np.int64)
    widest = min(widest, period or math.inf, len(counts) / 16)
    envelope = _envelope(counts, period)
    weights = envelope.copy()
    box = _best_box(counts, weights, phases, widest)
    if not box or not _is_a_tall_tooth(counts, box, period):
        return None, envelope * _level(counts, weights, phases)
    centre, reach = box.centre, min(max(box.width, 1.5), (period or math.inf) / 2)
    weights[np.abs(bins - centre) <= min(3 * reach, (period or math.inf) / 2)] = 0
    floor = envelope * _level(counts, weights, phases)
    for _ in range(3):
        near = bins[max(math.ceil(centre - reach), 0) : math.floor(centre + reach) + 1]
        excess = counts[near] - floor[near]
        if (total := float(excess.sum())) <= 0:
            return None, floor
        centre = float(np.clip(near @ excess / total, near[0], near[-1]))
    squares = (near - centre) ** 2
    centre_std = math.sqrt(squares @ counts[near]) / total
    spread = math.sqrt(max(float(squares @ excess) / total, 0.0))
    other = _best_box(counts, weights, phases, min(2 * box.width, widest))
    rival = None
    if other and other.excess > _RIVAL_SHARE * box.excess and _is_a_tall_tooth(counts, other, period):
        inside = slice(other.start, other.start + other.width)
        rival = float(np.average(bins[inside], weights=counts[inside] * weights[inside]))
    # With all counts in one bin, the peak may be anywhere in it.
    return Peak(centre, centre_std if spread > 0.01 else 12**-0.5, spread, total, rival), floor


def _envelope(counts: Integers, period: float | None) -> Floats:
    """Return the slow rise and fall of the accidentals about their mean, as a blinking emitter gives."""
    block = len(counts) / _ENVELOPE_BLOCKS
    block = period * math.ceil(block / period) if period else block
    edges = np.rint(np.arange(0, len(counts) + 0.5, block)).astype(int)
    sums = np.diff(np.concatenate(([0], np.cumsum(counts)))[edges])
    if np.median(sums) < _FEWEST_COUNTS_IN_BLOCK:
        return np.ones(len(counts))
    levels = np.maximum(median_filter(sums / np.diff(edges), 5, mode="mirror"), 0.1 * np.median(sums) / block)
    return np.asarray(np.interp(np.arange(len(counts)), edges[:-1] + block / 2, levels / levels.mean()))


def _level(counts: Integers, weights: Floats, phases: Integers) -> Floats:
    """Return for each bin the counts per unit weight at its phase. Bins without weight are left out."""
    totals = np.bincount(phases, counts * (weights > 0.0))
    level: Floats = (totals / np.maximum(np.bincount(phases, weights), 1e-9))[phases]
    return level


def _best_box(counts: Integers, weights: Floats, phases: Integers, widest: float) -> _Box | None:
    """Slide boxes of doubling width along, and test each one's share of all the counts at its phases."""
    series = [counts * (weights > 0.0).astype(float), weights]
    if phases.any():
        series += [np.bincount(phases, each)[phases] for each in series]
    running = [np.concatenate(([0], np.cumsum(each))) for each in series]
    best, best_deviance = None, _SIGNIFICANT**2
    for width in (2**power for power in range(int(math.log2(max(widest, 1))) + 1)):
        step = max(width // 4, 1)
        starts = step * np.flatnonzero(running[0][width::step] - running[0][:-width:step] >= _FEWEST_COUNTS)
        sums = [each[starts + width] - each[starts] for each in running]
        inside, weight, total, all_weight = sums if phases.any() else (*sums, running[0][-1], running[1][-1])
        expected = total * weight / all_weight
        with np.errstate(divide="ignore", invalid="ignore"):
            deviance = 2 * (
                xlogy(inside, inside / expected)
                + xlogy(total - inside, (total - inside) / (total - expected))
            )
        deviance = np.where(inside > _LEAST_CONTRAST * expected, deviance, 0.0)
        if deviance.max(initial=0.0) > best_deviance:
            top = int(np.argmax(deviance))
            best, best_deviance = _Box(int(starts[top]), width, inside[top] - expected[top]), deviance[top]
    return best


def _is_a_tall_tooth(counts: Integers, box: _Box, period: float | None) -> bool:
    """Compare with the usual tooth, with room to spare: a sharp tooth that is a little off is no peak."""
    if not period:
        return True
    width = min(2 * box.width + 4, period)
    centres = box.centre + period * np.arange(-20, 21)
    teeth = [
        in_window(counts, each, width) for each in centres if width / 2 <= each <= len(counts) - width / 2
    ]
    usual = float(np.median(teeth))
    return in_window(counts, box.centre, width) - usual > max(box.excess / 2, 3 * math.sqrt(usual))


def in_window(counts: Integers | Floats, centre: float, width: float) -> float:
    """Add up the bins whose centres lie in a window, which includes its lower edge only."""
    return float(counts[max(math.ceil(centre - width / 2), 0) : max(math.ceil(centre + width / 2), 0)].sum())


def best_width(peaks: Sequence[tuple[Integers, Floats, float]], widths: Sequence[float]) -> int:
    """Return which of the rising widths makes the best window for these (counts, accidentals, centre).

    With S true and B accidental coincidences, and B measured once more in a delayed window, the relative
    variance of S is (S + 2B) / S². The best window is the narrowest that comes close to its least value.
    """
    merits = np.zeros(len(widths))
    for counts, floor, centre in peaks:
        both, accidental = (
            np.array([in_window(each, centre, w) for w in widths]) for each in (counts, floor)
        )
        merits += np.maximum(both - accidental, 0.0) ** 2 / np.maximum(both + accidental, 1.0)
    return int(np.argmax(merits >= (1 - _MERIT_GIVEN_UP) * merits.max()))
