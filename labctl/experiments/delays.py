"""Find the coincidence peaks of a bench with a time tagger, or in a file of time tags."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from drivers.tags.counting import peak_ps
from drivers.tags.engine import Correlator
from labctl.analysis.delays.remarks import ENOUGH_ACCIDENTALS
from labctl.analysis.delays.result import PLOT_NAME, Delays, pair_row
from labctl.analysis.delays.search import PeakSearch, search
from labctl.analysis.delays.tag_files import file_histograms
from labctl.base.errors import InputError
from labctl.base.options import OptionalSeconds, Parsed, PathLike, flag, option
from labctl.base.states import linear_axis
from labctl.bench.description import MOST_ARMS
from labctl.bench.file import BenchSource
from labctl.bench.instruments import mounts_by_role, role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.bench.tagging import added_delays_ns, lights_every_pair, require_tagger
from labctl.experiments.budget import Budget, check_time_along
from labctl.inference.comb import FEWEST_TEETH
from labctl.lab.experiment import LONGEST_GATE_S, Experiment, Gate, Readout, Setup, Step
from labctl.lab.job import BenchArgument
from labctl.records.folder import Outcome
from labctl.records.histograms import (
    DEFAULT_RANGE_NS,
    LONGEST_RANGE_NS,
    Histograms,
    empty_histograms,
    load_histograms,
    save_histograms,
)
from labctl.records.options import LIMITS, Options
from labctl.records.reader import Columns
from labctl.records.run import Run

_FILE_NAME = "histograms.npz"
_IMAGES = (".png", ".pdf", ".svg")
_FOR_FILES = ("range_ns", "channels", "tick_ps", "out", "progress")
_STEEP_V = 1.5, 5.0  # where the retardance of common cells changes most
_FIRST_GATE_S = 0.1
_MOST_TAGS_IN_GATE = 2e6
_ENOUGH_COINCIDENCES = 500
_FAINT_SHARE = 0.1
# At the first, every pair of detectors sees the photons of any Bell state. The rest are for other states.
_POLARIZATIONS_DEG = ((45.0, 0.0), (0.0, 45.0), (135.0, 90.0), (90.0, 135.0))


class DelaysOptions(Options):
    """The options of `labctl delays`."""

    limits = ("seconds",)
    default_limit: ClassVar[dict[str, float]] = {"seconds": 20.0}

    range_ns: float | None = option(
        "X",
        "The largest delay to look for, in either direction. The default is 5000 ns.",
        default=None,
        gt=0,
        le=LONGEST_RANGE_NS,
    )
    channels: Parsed[Sequence[int] | str | None, Any] = option(
        "LIST", "In a file, the channels to search, such as 1,3.", default=None
    )
    tick_ps: float | None = option(
        "X", "The unit of a file's times, if the file does not give it.", default=None
    )
    seconds: OptionalSeconds = option(
        "T", "The longest time to spend on the bench. The default is 20 s.", default=None, panel=LIMITS
    )
    out: Parsed[PathLike | None, Any] = option(
        "PATH", "For a bench, a new run folder. For a file, the plot or its folder.", default=None
    )


class FindDelays(Experiment[DelaysOptions]):
    """Find the coincidence peaks, with a time tagger or in a file of tags.

    It gives the delays between the detectors, the best coincidence window and the pump's repetition rate.
    They take effect once they are in the bench file. On a bench, the plates turn until the peaks are
    clear.
    """

    name = command = "delays"
    options_model = DelaysOptions
    bench_argument = BenchArgument("A bench file, or a file of time tags.", metavar="BENCH|FILE")
    most_arms, takes_fixed_detectors = MOST_ARMS, True
    uses_calibration = False
    waits_for_light = False  # until the delays are right, a lit bench has no coincidences

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._histograms: Histograms | None = None
        self._found: PeakSearch | None = None
        self._gates = 0
        self._budget = Budget(setup, self.options.seconds, None)

    @classmethod
    def from_file(cls, bench: BenchSource | None, **options: Any) -> Delays | None:
        """Search a file of time tags."""
        if not isinstance(bench, str | os.PathLike) or _is_bench_file(path := Path(bench)):
            return None
        checked = DelaysOptions.checked(**options)
        if idle := [name for name in options if name not in _FOR_FILES and options[name] is not False]:
            raise InputError(
                f"{flag(idle[0])} is for a bench, and {bench} is not a bench file. Leave it out."
            )
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Give a bench file or a file of tags; labctl analyze shows a run."
            )
        histograms, form, warnings = file_histograms(
            path, checked.range_ns or DEFAULT_RANGE_NS, _channel_numbers(checked.channels), checked.tick_ps
        )
        result = Delays.of_file(path, form, histograms, warnings)
        # By default in the working folder, since folders of data are often shared or read-only.
        out = Path(checked.out or "")
        result.save_plot(out if out.suffix.lower() in _IMAGES else out / f"{path.stem}-{PLOT_NAME}")
        return result

    @classmethod
    def planned(cls, options: DelaysOptions, model: BenchModel, dry_run: bool) -> DelaysOptions:
        """Refuse a bench without tags or without pairs, and make room for the comb of a slow pump."""
        if options.channels is not None:
            raise InputError("--channels is for a file of time tags. A bench file names its own channels.")
        if options.tick_ps is not None:
            raise InputError("--tick-ps is for a file of time tags. A tagger on the bench gives its own.")
        bench = model.bench
        require_tagger(bench)
        if not bench.wiring.pairs:
            raise InputError(
                "This bench counts no coincidences, so it needs no delays. For heralded photons, add herald "
                "and window_ns to [counter]."
            )
        if not any(
            mount.driver == "manual" for mount in mounts_by_role(bench).values()
        ):  # those stay at first
            path = [_readings(model, 0, {})]
            check_time_along(options.seconds, path, bench, dry_run)
        comb_ns = 0.6 * FEWEST_TEETH * 1e9 / bench.pump_rate_hz if bench.pump_rate_hz else 0.0
        range_ns = options.range_ns or min(max(DEFAULT_RANGE_NS, comb_ns), LONGEST_RANGE_NS)
        return options.model_copy(update={"range_ns": range_ns})

    def next_step(self) -> Step:
        """Count for twice as long as so far. Move first, if a pair of detectors sees little."""
        gate_s = _FIRST_GATE_S
        if histograms := self._histograms:
            rate_hz = max(sum(histograms.singles.values()), 1) / histograms.seconds
            gate_s = min(2 * histograms.seconds, _MOST_TAGS_IN_GATE / rate_hz, LONGEST_GATE_S)
        budget = self._budget
        if self._found:
            strongest = max(each.coincidences or 0.0 for each in self._found.pairs)
            moves = self._weakest_peak() <= _FAINT_SHARE * strongest and budget.has_time_for(budget.move_s)
        else:
            moves = not self.setup.by_hand
        gate_s = min(gate_s, max(budget.time_left_s(), _FIRST_GATE_S))
        readings = _readings(self.setup.model, self._gates, self.setup.commanded)
        return Step(gate_s, readings=readings if moves else None, with_tags=True)

    def gate_s(self, step: Step, move_s: float) -> float:
        """Count for long enough to be worth the move, and no longer than is left."""
        self._budget.moved(move_s)
        return self._budget.in_time_s(max(step.seconds, self._budget.least_dwell_s))

    def learn(self, gate: Gate) -> None:
        """Add the gate's tags to the histograms, and save those."""
        assert gate.tags is not None
        bench, (tags, tick_ps) = self.setup.model.bench, gate.tags
        if self._histograms is None:
            # Around the delays in use, so that a second search can look closely at a distant peak.
            pairs, delays_ns = bench.wiring.twofolds, added_delays_ns(bench)
            centres_ps = {pair: peak_ps(pair, delays_ns) for pair in pairs}
            range_ns = self.options.range_ns or DEFAULT_RANGE_NS
            self._histograms = empty_histograms(pairs, range_ns, tick_ps, centres_ps)
        correlator = Correlator(bench.wiring.channels, self._histograms.bins)
        correlator.add(tags)
        self._histograms.add(correlator, gate.trial["seconds"])
        if self.setup.folder:
            save_histograms(self._histograms, self.setup.folder / _FILE_NAME)
        self._gates += 1
        self._budget.counted(gate.trial, len(tags.times_ps))
        self._found = search(self._histograms)

    def replay(self, trials: Columns) -> None:
        """Go on from the saved histograms, since the journal holds no tags."""
        self._gates = len(trials["trial"])
        self._histograms = _saved(self.setup.folder)
        self._found = search(self._histograms) if self._histograms else None

    def finished(self) -> Outcome | None:
        """End early once every peak is clear, and there are enough accidentals to show a comb."""
        clear = self._weakest_peak() >= _ENOUGH_COINCIDENCES
        if (
            clear
            and self._found
            and (self._found.pump_rate_hz or self._found.accidentals >= ENOUGH_ACCIDENTALS)
        ):
            return Outcome("completed", "Found the delay of every detector.")
        return super().finished()

    def readout(self) -> Readout:
        """Show each pair's peak so far."""
        if not self._found:
            return Readout({}, [])
        delays_ns = {str(channel): ns for channel, ns in self._found.delays_ns.items()}
        return Readout({"delays_ns": delays_ns}, [pair_row(each) for each in self._found.pairs])

    @classmethod
    def analyse(cls, run: Run, options: DelaysOptions) -> Delays:
        """Search the saved histograms."""
        return Delays.of_run(run, _saved(run.folder) or empty_histograms((), DEFAULT_RANGE_NS, 1, {}))

    @classmethod
    def conclude(cls, run: Run, options: DelaysOptions) -> Delays:
        """Also plot them."""
        result = cls.analyse(run, options)
        result.save_plot(result.plot)
        return result

    def _weakest_peak(self) -> float:
        """Return the coincidences in the weakest of the peaks that the search waits for."""
        if self._found and lights_every_pair(self.setup.model.bench):
            return min(each.coincidences or 0.0 for each in self._found.pairs)
        return self._found.weakest_tie() if self._found else 0.0


def _readings(model: BenchModel, gate: int, standing: Mapping[str, float]) -> dict[str, float]:
    """Return a setting that is unlike the last. For cells of unknown curves, any other voltages will do."""
    angles_deg = _POLARIZATIONS_DEG[gate % len(_POLARIZATIONS_DEG)]
    arms = zip(model.analysers, itertools.cycle(angles_deg), strict=False)
    axes = [None if each.without_curve else linear_axis(angle_deg) for each, angle_deg in arms]
    readings, rng = mount_angles(model.analysers, axes, standing), np.random.default_rng(gate)
    for arm, analyser in enumerate(model.analysers):
        for name in analyser.without_curve:
            volts = rng.uniform(*_STEEP_V)
            readings[role(arm, name)] = float(np.clip(volts, *analyser.retarders[name].usable_v))
    return readings


def _saved(folder: Path | None) -> Histograms | None:
    return load_histograms(folder / _FILE_NAME) if folder and (folder / _FILE_NAME).exists() else None


def _is_bench_file(path: Path) -> bool:
    """Go by the name, or by a table that only a bench file has, in any usual encoding."""
    with suppress(OSError), path.open("rb") as file:
        if re.search(rb"\[\s*(counter\s*\]|\[\s*arm\s*\]\])", file.read(1 << 16).replace(b"\0", b"")):
            return True
    return path.suffix.lower() == ".toml"


def _channel_numbers(channels: Sequence[int] | str | None) -> list[int] | None:
    if channels is None:
        return None
    words = re.split(r"[,\s&]+", channels.strip()) if isinstance(channels, str) else list(map(str, channels))
    if not all(word.isdecimal() for word in words) or len(set(map(int, words))) < 2:
        raise InputError(f"--channels takes two or more channel numbers, such as 1,3, and not {channels!r}.")
    return list(map(int, words))
