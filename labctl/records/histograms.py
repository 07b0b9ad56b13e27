"""Histograms of the time differences between channels: the raw record of a search for delays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from drivers.protocols import Pair
from drivers.tags.engine import Bins, Correlator
from labctl.base.arrays import Floats, Integers

DEFAULT_RANGE_NS = 5000.0
"""A kilometre of fibre, either way."""

_FINEST_BIN_PS = 20
_MOST_BINS = 1 << 19
_MOST_BINS_IN_ALL = 1 << 22


@dataclass
class Histograms:
    """For each pair, how often the second channel clicked a given time after the first."""

    bins: Bins
    tick_ps: int
    """The step of the tagger's clock. Each bin is a whole number of them."""
    seconds: float = 0.0
    singles: dict[int, int] = field(default_factory=dict)
    counts: dict[Pair, Integers] = field(default_factory=dict)

    def add(self, correlator: Correlator, seconds: float) -> None:
        """Add what a correlator with the same bins has counted."""
        self.seconds += seconds
        self.singles = {key: self.singles.get(key, 0) + count for key, count in correlator.singles.items()}
        self.counts = {pair: self.counts.get(pair, 0) + row for pair, row in correlator.counts.items()}

    @property
    def bin_ns(self) -> float:
        """The width of a bin."""
        return self.bins.width_ps / 1000

    def place_ns(self, pair: Pair, place: float) -> float:
        """Return the time difference at a place among a pair's bins, where bin k is centred on k."""
        # A bin's lower edge is the first of its ticks, and its last tick is one short of its upper edge.
        return (
            self.bins.starts_ps[pair] + (self.bins.width_ps - self.tick_ps) / 2
        ) / 1000 + place * self.bin_ns

    def differences_ns(self, pair: Pair) -> Floats:
        """Return the centre of each of a pair's bins."""
        return self.place_ns(pair, 0) + self.bin_ns * np.arange(self.bins.count)


def empty_histograms(
    pairs: Sequence[Pair], range_ns: float, tick_ps: int, centres_ps: Mapping[Pair, int]
) -> Histograms:
    """Return histograms that reach that far to either side of their centres, as finely as is sensible."""
    most = min(_MOST_BINS, _MOST_BINS_IN_ALL // max(len(pairs), 1))
    width_ps = tick_ps * math.ceil(max(_FINEST_BIN_PS, 2000 * range_ns / most) / tick_ps)
    half = max(math.ceil(1000 * range_ns / width_ps), 32)
    starts_ps = {pair: centres_ps.get(pair, 0) // tick_ps * tick_ps - half * width_ps for pair in pairs}
    return Histograms(Bins(starts_ps, width_ps, width_ps, 2 * half + 1), tick_ps)
