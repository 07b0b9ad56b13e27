"""Histograms of the time differences between channels: the raw record of a search for delays."""

import io
import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from drivers.protocols import Pair
from drivers.tags.engine import Bins, Correlator
from labctl.base.arrays import Floats, Integers
from labctl.base.errors import InputError, RunError
from labctl.records import disk

DEFAULT_RANGE_NS = 5000.0
"""A kilometre of fibre, either way."""
LONGEST_RANGE_NS = 1e6

_FINEST_BIN_PS = 20
_FEWEST_BINS = 1024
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

    @property
    def range_ns(self) -> float:
        """How far each histogram reaches to either side of its centre."""
        return self.bins.count // 2 * self.bin_ns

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
    half = max(math.ceil(1000 * range_ns / width_ps), _FEWEST_BINS // 2)
    starts_ps = {pair: centres_ps.get(pair, 0) // tick_ps * tick_ps - half * width_ps for pair in pairs}
    return Histograms(Bins(starts_ps, width_ps, width_ps, 2 * half + 1), tick_ps)


def save_histograms(histograms: Histograms, path: Path) -> None:
    """Write NumPy's .npz format, whole or not at all."""
    np.savez_compressed(
        content := io.BytesIO(),
        pairs=list(histograms.counts),
        starts_ps=list(histograms.bins.starts_ps.values()),
        counts=list(histograms.counts.values()),
        bin_ps=histograms.bins.width_ps,
        tick_ps=histograms.tick_ps,
        channels=list(histograms.singles),
        singles=list(histograms.singles.values()),
        seconds=histograms.seconds,
    )
    try:
        disk.replace_bytes(path, content.getvalue())
    except OSError as error:
        raise RunError(f"{disk.write_failure(path, error)}.") from None


def load_histograms(path: Path) -> Histograms:
    """Read what `save_histograms` wrote."""
    try:
        with path.open("rb") as file, np.load(file) as saved:
            pairs, counts = [(first, second) for first, second in saved["pairs"].tolist()], saved["counts"]
            starts_ps, bin_ps = (
                dict(zip(pairs, saved["starts_ps"].tolist(), strict=True)),
                int(saved["bin_ps"]),
            )
            return Histograms(
                Bins(starts_ps, bin_ps, bin_ps, counts.shape[1]),
                int(saved["tick_ps"]),
                float(saved["seconds"]),
                dict(zip(saved["channels"].tolist(), saved["singles"].tolist(), strict=True)),
                dict(zip(pairs, counts, strict=True)),
            )
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run labctl delays again.") from None
