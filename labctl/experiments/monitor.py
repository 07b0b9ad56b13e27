"""Live count rates, for aligning."""

from collections import deque
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from labctl.analysis.key_rate import sifted_pairs
from labctl.analysis.rates import RatesResult, Series, as_values, in_digits, key_series, rate_series
from labctl.base.errors import InputError
from labctl.base.options import Seconds, option
from labctl.base.states import storable_state
from labctl.bench.description import MOST_ARMS
from labctl.bench.model import BenchModel, Fields
from labctl.bench.pointing import setting_readings
from labctl.lab.experiment import LONGEST_GATE_S, Experiment, Gate, Readout, Setup, Step
from labctl.records.options import Options, as_plain
from labctl.records.progress import SHORTEST_OUTAGE_S, Gauge
from labctl.records.reader import Columns, subset
from labctl.records.run import Run

_TREND_GATES = 150


class MonitorOptions(Options):
    """What `labctl monitor` takes."""

    setting: Annotated[Any, BeforeValidator(as_plain)] = option(
        "SETTING",
        "First turn the plates to this setting, such as HD or hwp=22.5, as labctl move does. By default they "
        "stay where they are.",
        default=None,
        kw_only=False,
    )
    target: Any = option(
        "STATE",
        "For pairs on fixed detectors in two bases, the state that says which outcomes are errors. By "
        "default they are the rarer ones.",
        default=None,
    )
    dwell: Seconds = option(
        "T",
        "The time to count for each reading, up to 5 s. The default is 0.2 s.",
        default=0.2,
        le=LONGEST_GATE_S,
    )

    @property
    def open_ended(self) -> bool:
        """Without a limit it goes on until Ctrl-C."""
        return not self.limited


class Monitor(Experiment[MonitorOptions]):
    """Show live count rates, for aligning.

    These are singles, coincidences, accidentals and heralding efficiency. It runs until Ctrl-C or a limit.
    """

    name = command = "monitor"
    options_model = MonitorOptions
    selects_states = False
    most_arms, takes_fixed_detectors = MOST_ARMS, True
    waits_for_light = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._in_place = self.options.setting is None
        self._latest = self._series(dict.fromkeys(setup.model.raw_fields, np.empty(0)))
        self._times_s: deque[float] = deque(maxlen=_TREND_GATES)
        self._trends: list[deque[float | None]] = [deque(maxlen=_TREND_GATES) for _ in self._latest]

    @classmethod
    def planned(cls, options: MonitorOptions, model: BenchModel, dry_run: bool) -> MonitorOptions:
        """Refuse a setting or a target that the bench cannot take."""
        if options.setting is not None:
            setting_readings(options.setting, model.bench, model.analysers, {})
        _check_target(options, model)
        return options.model_copy(update={"target": storable_state(options.target, 2)})

    def next_step(self) -> Step:
        """Count again, after one move at the start."""
        options, setup = self.options, self.setup
        if self._in_place:
            return Step(options.dwell)
        self._in_place = True
        readings = setting_readings(
            options.setting, setup.model.bench, setup.model.analysers, setup.commanded
        )
        return Step(options.dwell, readings=readings)

    def learn(self, gate: Gate) -> None:
        """Keep this gate's figures, and a trend of fixed length with a blank for each missed gate."""
        self._latest = self._series(gate.trial)
        times_s, now_s, blanks = self._times_s, gate.trial["time_s"], 0
        if len(times_s) > 1:
            period_s = (times_s[-1] - times_s[0]) / (len(times_s) - 1)
            if (missed_s := now_s - times_s[-1] - period_s) > max(period_s, SHORTEST_OUTAGE_S):
                blanks = min(round(missed_s / period_s), _TREND_GATES)
                times_s.extend(now_s - period_s * gates for gates in range(blanks, 0, -1))
        times_s.append(now_s)
        for trend, series in zip(self._trends, self._latest, strict=True):
            trend.extend([*[None] * blanks, series.mean])

    def replay(self, trials: Columns) -> None:
        """Take in only the trials that the trend still shows."""
        super().replay(subset(trials, slice(-_TREND_GATES, None)))

    def readout(self) -> Readout:
        """Give the latest gate's figures."""
        trend_s = self._times_s[-1] - self._times_s[0] if self._times_s else 0.0
        gauges = [
            _gauge(series, trend, trend_s) for series, trend in zip(self._latest, self._trends, strict=True)
        ]
        rows = [
            (gauge.label, f"{gauge.digits} {gauge.unit}")
            for gauge, series in zip(gauges, self._latest, strict=True)
            if series.key not in ("rates_hz", "coincidences_hz")  # every run shows those
        ]
        return Readout(as_values(self._latest) if self._trends[0] else {}, rows, gauges)

    @classmethod
    def analyse(cls, run: Run, options: MonitorOptions) -> RatesResult:
        """Average each figure over the run."""
        _check_target(options, run.model)
        return RatesResult(run, options.target)

    def _series(self, trial: Fields) -> list[Series]:
        model = self.setup.model
        return [*key_series(model, trial, self.options.target), *rate_series(model, trial)]


def _check_target(options: MonitorOptions, model: BenchModel) -> None:
    if options.target is not None and not sifted_pairs(model.bench):
        raise InputError(
            "--target gives error rates, which need two arms of fixed detectors with H, V, D and A. "
            "Leave it out, or use labctl run."
        )


def _gauge(series: Series, trend: deque[float | None], trend_s: float) -> Gauge:
    known, one = [value for value in trend if value is not None], np.ones(1)
    peak = " ".join(in_digits(series._replace(amount=max(known) * one, per=one))) if known else ""
    size, _ = series.scaled()
    in_unit = [None if value is None else value / size for value in trend]
    return Gauge(series.label, *in_digits(series), in_unit, peak and f"peak {peak}", trend_s)
