"""Make the histograms of a file of time tags."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.tags.engine import Correlator
from drivers.tags.files import TagFile, TagFileError, open_tag_file
from drivers.tags.stream import DisorderError
from labctl.base.errors import InputError
from labctl.records.histograms import Histograms, empty_histograms

_MOST_CHANNELS = 8
_FASTEST_DETECTOR_HZ = 2e7
_CHANNEL_NUMBERS = 256


class _Survey(NamedTuple):
    singles: dict[int, int]
    seconds: float
    tick_ps: int


def file_histograms(
    path: Path, range_ns: float, channels: Sequence[int] | None = None
) -> tuple[Histograms, str, list[str]]:
    """Return the histograms of every pair of the channels, the file's format, and any warnings."""
    with _explained(path):
        file = open_tag_file(path)
        survey = _surveyed(file)
        warnings = list(file.warnings)
        chosen = sorted(set(channels)) if channels else _detectors(survey, warnings)
        _require_two(path, chosen, survey)
        histograms = empty_histograms(list(combinations(chosen, 2)), range_ns, survey.tick_ps, {})
        correlator = Correlator(chosen, histograms.bins)
        for tags in file.chunks():
            correlator.add(
                tags if len(chosen) == len(survey.singles) else tags.where(np.isin(tags.channels, chosen))
            )
    histograms.add(correlator, survey.seconds)
    return histograms, file.format, warnings


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except TagFileError as error:
        raise InputError(str(error)) from None
    except DisorderError as error:
        raise InputError(
            f"{path} cannot be used: {error}. It is damaged or joins several measurements, or the tagger's "
            "clock was reset."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _surveyed(file: TagFile) -> _Survey:
    """Read the file once, to learn its channels, its length and the true step of its clock."""
    singles = np.zeros(_CHANNEL_NUMBERS, np.int64)
    first_ps, last_ps, step_ps = None, 0, 0
    for times_ps, channels in file.chunks():
        if len(times_ps):
            singles += np.bincount(channels, minlength=_CHANNEL_NUMBERS)
            first_ps, last_ps = int(times_ps[0]) if first_ps is None else first_ps, int(times_ps[-1])
            if step_ps != 1:
                step_ps = math.gcd(step_ps, int(np.gcd.reduce(times_ps - first_ps)))
    found = {int(channel): int(singles[channel]) for channel in np.flatnonzero(singles)}
    return _Survey(found, max(last_ps - (first_ps or 0), 1) / 1e12, max(file.tick_ps, step_ps))


def _detectors(survey: _Survey, warnings: list[str]) -> list[int]:
    """Choose the channels of a file: the busiest of those that may be detectors."""
    busiest = sorted(survey.singles, key=survey.singles.__getitem__, reverse=True)
    chosen = [each for each in busiest if survey.singles[each] < _FASTEST_DETECTOR_HZ * survey.seconds]
    chosen = (chosen if len(chosen) > 1 else busiest)[:_MOST_CHANNELS]
    if left_out := sorted(set(busiest) - set(chosen)):
        warnings.append(
            f"Only the {len(chosen)} busiest channels below {_FASTEST_DETECTOR_HZ / 1e6:g} MHz were "
            f"searched, and not {', '.join(map(str, left_out))}. Choose others with --channels."
        )
    return sorted(chosen)


def _require_two(path: Path, chosen: Sequence[int], survey: _Survey) -> None:
    present = ", ".join(map(str, survey.singles)) or "none"
    if missing := [channel for channel in chosen if channel not in survey.singles]:
        raise InputError(f"{path} has no tags on channel {missing[0]}. Its channels are: {present}.")
    if len(chosen) < 2:
        raise InputError(
            f"A delay lies between two channels. The channels with tags in {path} are: {present}."
        )
