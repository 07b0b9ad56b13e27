"""Find the period of the comb that a pulsed pump leaves in histograms of time differences."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from labctl.base.arrays import Floats, Integers

FEWEST_TEETH = 8
"""A comb is only found if the histogram spans this many of its periods."""

_PARTS = 4
_BLOCKS = 64
_PADDING = 4
_FALSE_ALARM = 1e-5
_MOST_HISTOGRAMS = 4
_HARMONIC_SHARE = 0.3


def comb_period(histograms: Sequence[Integers], merged: int = 1) -> float | None:
    """Return the period, in bins, that the equally long histograms share; None if they show none.

    A comb shows in the spectrum of every quarter of a histogram, while a peak, however high, is in two at
    most. So each line is judged by the quarter in which it is weakest. To save time, bins are `merged`
    that many at a time.
    """
    fullest = [each for each in sorted(histograms, key=np.sum)[-_MOST_HISTOGRAMS:] if each.any()]
    if not fullest:
        return None
    fullest = [each[: len(each) // merged * merged].reshape(-1, merged).sum(axis=1) for each in fullest]
    size = fft.next_fast_len(_PADDING * len(fullest[0]), real=True)
    weakest, whole = powers = np.zeros((2, size // 2 + 1))
    for counts in fullest:
        powers += _powers(counts, size)
    lowest = math.ceil(FEWEST_TEETH * size / len(fullest[0]))
    # Without a comb, the least of four powers is exponential with mean 1/4, and this is a sum of a few.
    threshold = (math.log(size / _FALSE_ALARM) + 3 * (len(fullest) - 1)) / _PARTS
    lines = np.where(weakest > threshold, whole, 0.0)
    strongest = lowest + int(np.argmax(lines[lowest:-_PADDING]))
    if not lines[strongest] or not _is_a_line(whole, strongest):
        return None
    # Narrow teeth have harmonics as strong as the fundamental, so the strongest line may be any of them.
    strong = (whole > _HARMONIC_SHARE * whole[strongest]) & (weakest > threshold / _PARTS)
    fractions = np.rint(strongest / np.arange(1, strongest // lowest + 1)).astype(int)
    frequency, harmonic = _top_near(whole, fractions[strong[fractions]].min()), 2
    # Each harmonic is found as precisely as the fundamental, which makes the high ones worth more.
    while harmonic * frequency < size / 4 and strong[round(harmonic * frequency)]:
        frequency, harmonic = _top_near(whole, round(harmonic * frequency)) / harmonic, 2 * harmonic
    return float(merged * size / frequency)


def _powers(counts: Integers, size: int) -> tuple[Floats, Floats]:
    """Return the least power of any quarter, and the power of the whole, both in units of shot noise."""
    kept = _outside_peaks(counts)
    counts = counts * kept
    edges = np.linspace(0, len(counts), _PARTS + 1).astype(int)
    sums = np.add.reduceat(counts, edges[:-1])
    weakest, whole = np.full(size // 2 + 1, np.inf), np.zeros(size // 2 + 1, np.complex64)
    for start, end, total in zip(edges[:-1], edges[1:], sums, strict=False):
        part = np.zeros(size, np.float32)
        part[start:end] = counts[start:end] - kept[start:end] * (total / kept[start:end].sum())
        spectrum = fft.rfft(part)
        weakest = np.minimum(weakest, np.abs(spectrum) ** 2 / max(total, 1))
        whole += spectrum
    return weakest, np.abs(whole).astype(float) ** 2 / max(sums.sum(), 1)


def _outside_peaks(counts: Integers) -> Integers:
    """Return 0 for the bins of the few blocks that tower over the rest, which would hide a faint comb."""
    blocks = np.arange(len(counts)) * _BLOCKS // len(counts)
    sums = np.bincount(blocks, counts)
    usual = np.sort(sums)[-4]
    kept: Integers = (sums <= 2 * usual + 5 * math.sqrt(usual + 1)).astype(np.int64)[blocks]
    return kept


def _is_a_line(power: Floats, top: int) -> bool:
    """Slopes, humps and lone spikes have power at every frequency, and a comb only at its own."""
    return bool(power[top] > 5 * np.median(power[max(top - 8 * _PADDING, 0) : top + 8 * _PADDING + 1]))


def _top_near(power: Floats, guess: int) -> float:
    """Return the top of the line at that place, from a parabola through its three highest points."""
    top = guess - _PADDING + 1 + int(np.argmax(power[guess - _PADDING + 1 : guess + _PADDING]))
    before, at, after = np.sqrt(power[top - 1 : top + 2])
    return top + float(np.clip(0.5 * (before - after) / min(before - 2 * at + after, -1e-12), -1, 1))
