"""Fringes: turn one arm through linear polarizations, while any other stays."""

import math
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from labctl.analysis.scan_run import FIXED, POLARIZATION, ScanRunResult, analyse_scan_run, reference_channels
from labctl.analysis.settings import Unfinished
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.options import Parsed, option
from labctl.base.states import linear_axis
from labctl.bench.model import BenchModel
from labctl.bench.pointing import setting_axes, setting_readings
from labctl.experiments.laps import LapOptions, Laps, Stop, readings_along
from labctl.inference.fringe import determines_fringe
from labctl.lab.experiment import Readout, Setup
from labctl.records.options import as_plain
from labctl.records.run import Run

_MOST_ANGLES = 1000
_DARK_RANGE_DEG = 30.0  # about a perfect fringe's minimum, where it looks like a blocked beam

_Settings = str | float | Sequence[str | float] | None


def _names(fixed: Any) -> list[str]:
    """Read "H,D", "HD", 45 or a list of states and angles."""
    if isinstance(fixed, str):
        text = fixed.strip()
        fixed = list(text) if re.fullmatch("[HVDARL]+", text.upper()) else re.split(r"\s*,\s*|\s+", text)
    parts = as_plain(fixed)
    names = [str(part).strip() for part in (parts if isinstance(parts, list) else [parts])]
    return list(dict.fromkeys(name.upper() if len(name) == 1 else name for name in names))


class ScanOptions(LapOptions):
    """What `labctl scan` takes. Angles are of linear polarization, from H towards D."""

    fixed: Annotated[Parsed[_Settings, list[str]], BeforeValidator(_names)] = option(
        "STATES",
        "For pairs, the settings of the arm that stands still, as states or angles. Each gives one fringe. "
        "The default is H,D.",
        default=[],
    )
    arm: int | None = option("N", "The arm that turns. For pairs the default is 2.", default=None, ge=1, le=2)
    start_deg: float = option(
        "ANGLE", "The first angle of linear polarization, from H towards D. The default is 0.", default=0.0
    )
    stop_deg: float = option("ANGLE", "The last angle. The default is 180.", default=180.0)
    step_deg: float = option("ANGLE", "The step between angles. The default is 10.", default=10.0, gt=0)
    all_ports: bool = option("", "Also fit the fringes at the splitters' reflected ports.", default=False)

    @property
    def angles_deg(self) -> Floats:
        """The polarizations, in order."""
        span_deg = self.stop_deg - self.start_deg
        steps = np.arange(math.floor(abs(span_deg) / self.step_deg + 1e-9) + 1)
        return np.asarray(self.start_deg + math.copysign(self.step_deg, span_deg) * steps).round(9)

    @model_validator(mode="after")
    def _gives_a_fringe(self) -> Self:
        if abs(self.stop_deg - self.start_deg) > _MOST_ANGLES * self.step_deg:
            raise ValueError(f"That is over {_MOST_ANGLES:,} angles. Give a larger --step-deg")
        if not determines_fringe(self.angles_deg, 180.0):
            raise ValueError(
                "A fringe needs three angles that differ clearly within its period of 180°. Change "
                "--start-deg, --stop-deg or --step-deg"
            )
        return self


class FringeScan(Laps[ScanOptions]):
    """Measure polarization fringes, and fit their visibility and phase.

    One arm turns through linear polarizations. Angles are those of the polarization that it transmits, so a
    half-wave plate turns half as far.
    """

    name = command = "scan"
    options_model = ScanOptions

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.dark_settings_in_a_row = max(math.ceil(_DARK_RANGE_DEG / self.options.step_deg) + 1, 3)

    @classmethod
    def planned(cls, options: ScanOptions, model: BenchModel, dry_run: bool) -> ScanOptions:
        """Fill in the arm and the fixed settings, and refuse those that the bench cannot take."""
        if len(model.analysers) == 1:
            if options.fixed or options.arm == 2:
                raise InputError(
                    f"{'--fixed' if options.fixed else '--arm 2'} needs a second arm. Leave it out."
                )
            return super().planned(options.model_copy(update={"arm": 1}), model, dry_run)
        arm, fixed = options.arm or 2, options.fixed or ["H", "D"]
        for name in fixed:
            _fixed_axis(name)
            setting_readings(f"{name},_" if arm == 2 else f"_,{name}", model.bench, model.analysers, {})
        return super().planned(options.model_copy(update={"arm": arm, "fixed": fixed}), model, dry_run)

    @classmethod
    def rehearse(cls, options: ScanOptions, model: BenchModel) -> list[str]:
        """Load the optimiser that the live view's fits need."""
        import_module("scipy.optimize")
        return super().rehearse(options, model)

    @classmethod
    def lap(cls, options: ScanOptions, model: BenchModel) -> list[Stop]:
        """Take each fringe in the direction opposite to the last, so that the arm never has to go back."""
        arm, angles_deg = (options.arm or 1) - 1, options.angles_deg.tolist()
        readings = readings_along(arm, model.analysers[arm], [linear_axis(each) for each in angles_deg])
        sweep = list(zip(angles_deg, readings, strict=True))
        if not options.fixed:
            stops = [Stop(own, {FIXED: 0, POLARIZATION: angle}, f"{angle}°") for angle, own in sweep]
            return stops if reference_channels(model.bench, arm) else stops + stops[::-1]
        others = readings_along(1 - arm, model.analysers[1 - arm], list(map(_fixed_axis, options.fixed)))
        return [
            Stop(own | other, {FIXED: index, POLARIZATION: angle}, f"{name}, {angle}°")
            for index, (name, other) in enumerate(zip(options.fixed, others, strict=True))
            for angle, own in (sweep[::-1] if index % 2 else sweep)
        ]

    def figures(self, result: ScanRunResult | Unfinished) -> Readout:
        """Give the raw visibility of each fringe so far."""
        if isinstance(result, Unfinished):
            return Readout({}, [])
        rows = [(each.column, each.text) for each in result.listed_figures.values() if each.compared]
        return Readout({"fringes": [each.to_dict() for each in result.fringes]}, rows)

    @classmethod
    def analyse(cls, run: Run, options: ScanOptions) -> ScanRunResult | Unfinished:
        """Fit the fringes."""
        return analyse_scan_run(run, (options.arm or 1) - 1, options.fixed, options.all_ports)


def _fixed_axis(name: str) -> Floats:
    try:
        (axis,) = setting_axes(name, 1)
    except InputError:
        axis = None
    if axis is None or " " in name:
        raise InputError(f"--fixed: {name!r} is not one of H, V, D, A, R and L, or an angle such as 22.5.")
    return axis
