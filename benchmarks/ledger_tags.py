"""Hold a reading against the time tags that a tagger really saw, with nothing of labctl's engine."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drivers.protocols import Reading
from drivers.tags.stream import Tags, joined

_ROUNDING_PS = 1000


class Stretch(NamedTuple):
    """The tags between two times on a tagger's clock, which showed zero at `origin_s`."""

    origin_s: float
    start_ps: int
    end_ps: int
    tags: Tags


def explained_by_tags(
    stretches: Sequence[Stretch], reading: Reading, window_ns: float, cables_ns: Mapping[int, float]
) -> bool:
    """Say whether some gate of the reading's length, within the stretches, holds exactly its counts."""
    gate_ps = round(reading.seconds * 1e12)
    for _, start_ps, end_ps, (times, channels) in _unbroken(stretches):
        by_channel = {channel: times[channels == channel] for channel in reading.singles}
        # What a gate holds changes only as one of its ends passes a tag.
        starts = np.concatenate(([start_ps], times + 1, times - gate_ps + 1))
        starts = starts[(start_ps <= starts) & (starts + gate_ps <= end_ps + _ROUNDING_PS)]
        for channel, own in by_channel.items():
            starts = starts[
                own.searchsorted(starts + gate_ps) - own.searchsorted(starts) == reading.singles[channel]
            ]
        for start in starts:
            gated = {
                channel: own[(start <= own) & (own < start + gate_ps)] for channel, own in by_channel.items()
            }
            if all(
                count
                == _coincidences(gated[a], gated[b], cables_ns.get(b, 0) - cables_ns.get(a, 0), window_ns)
                for (a, b), count in reading.coincidences.items()
            ):
                return True
    return False


def _coincidences(first: np.ndarray, second: np.ndarray, lag_ns: float, window_ns: float) -> int:
    opens = first + round(1000 * (lag_ns - window_ns / 2))
    return int((second.searchsorted(opens + round(1000 * window_ns)) - second.searchsorted(opens)).sum())


def _unbroken(stretches: Sequence[Stretch]) -> Iterator[Stretch]:
    """Join the stretches that follow on from one another, the latest first."""
    runs: list[list[Stretch]] = []
    for each in stretches:
        if runs and (runs[-1][-1].origin_s, runs[-1][-1].end_ps) == (each.origin_s, each.start_ps):
            runs[-1].append(each)
        else:
            runs.append([each])
    for run in reversed(runs):
        yield run[0]._replace(end_ps=run[-1].end_ps, tags=joined(*(each.tags for each in run)))
