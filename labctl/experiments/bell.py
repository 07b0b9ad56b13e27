"""A CHSH Bell test, at settings that are fixed before anything is counted."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field

from labctl.analysis.bell import BellResult
from labctl.analysis.bell_run import CHOICES, analyse_bell_run
from labctl.analysis.result import Result
from labctl.analysis.settings import Unfinished
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import state_name, with_error
from labctl.base.options import option
from labctl.base.remarks import Remark
from labctl.base.states import parse_state, storable_state
from labctl.bench.model import BenchModel
from labctl.experiments.laps import LapOptions, Laps, Stop, readings_along
from labctl.inference.quantities import chsh_at, chsh_axes
from labctl.lab.experiment import Readout
from labctl.lab.job import OpenLab
from labctl.records.options import as_plain
from labctl.records.run import Run

_NAMES = ("a", "a'", "not a", "not a'"), ("b", "b'", "not b", "not b'")
_Axis = Annotated[list[float], Field(min_length=3, max_length=3)]


class Chosen(BaseModel):
    """The settings of a test. The run keeps them, so resuming it needs no earlier run."""

    axes: Annotated[list[_Axis], Field(min_length=4, max_length=4)]
    """The Bloch axes of a, a′, b and b′."""
    expected_s: float
    """What the state that they were chosen for would give."""


class BellOptions(LapOptions):
    """What `labctl bell` takes, and the settings that follow from it."""

    target: Annotated[Any, BeforeValidator(as_plain)] = option(
        "STATE", "Use the best settings for this state. The default is phi+.", default=None
    )
    source: Any = option(
        "RUN",
        "Use the best settings for the state that this run or file of counts measured. In Python it can be "
        "a result.",
        default=None,
    )
    no_swap: bool = option(
        "",
        "Do not repeat each setting with the two outcomes exchanged. This is faster, but assumes that an "
        "arm's two detectors are equally efficient.",
        default=False,
    )
    chosen: Chosen = option(default=Chosen(axes=[[0.0, 0.0, 1.0]] * 4, expected_s=0.0), init=False)
    """Filled in when the run is planned."""


class BellTest(Laps[BellOptions]):
    """Test the CHSH inequality on photon pairs.

    The value S comes from fresh counts, at the best settings that the arms can reach. An arm also takes the
    opposite of each setting, unless it has two calibrated detectors.
    """

    name = command = "bell"
    options_model = BellOptions
    open_to_analysis = ()  # the target only chose the settings
    dark_settings_in_a_row = 1  # no outcome of a Bell test is that rare, so each gets a second look

    @classmethod
    def carry_out(cls, lab: OpenLab, *, source: Any = None, **options: Any) -> Any:
        """Load the earlier result. The run stores only its name, and the settings that follow from it."""
        return lab.measure(cls, source=None if source is None else lab.result_of(source), **options)

    @classmethod
    def planned(cls, options: BellOptions, model: BenchModel, dry_run: bool) -> BellOptions:
        """Choose the best settings within the arms' reach."""
        if len(model.analysers) != 2:
            raise InputError("A Bell test needs photon pairs: a bench with two [[arm]] tables.")
        if options.source is not None and options.target is not None:
            raise InputError("Give either --target or --from, but not both.")
        linear_only = [analyser.linear_only for analyser in model.analysers]
        if options.source is None:
            target = storable_state("phi+" if options.target is None else options.target, 2)
            bloch, std, stored = parse_state(target, 2), 0.0, {"target": target}  # type: ignore[arg-type]
        else:
            name = _name_of(options.source)
            bloch, std, stored = *_known_state(options.source, name), {"source": name}
        axes = chsh_axes(bloch, linear_only, std)
        chosen = Chosen(axes=axes.reshape(4, 3).tolist(), expected_s=chsh_at(bloch, axes))
        return super().planned(options.model_copy(update=stored | {"chosen": chosen}), model, dry_run)

    @classmethod
    def rehearse(cls, options: BellOptions, model: BenchModel) -> list[str]:
        """Say so if no violation can be expected."""
        super().rehearse(options, model)
        if (expected := options.chosen.expected_s) > 2 + 1e-9:
            return []
        sentences = [f"Even at its best settings, that state gives only S = {expected:.2f}."]
        if any(analyser.linear_only for analyser in model.analysers):
            sentences.append("An arm without a quarter-wave plate reaches only linear polarization.")
        return [" ".join(sentences)]

    @classmethod
    def lap(cls, options: BellOptions, model: BenchModel) -> list[Stop]:
        """Go through the second arm's settings for each of the first's, with one arm moving at a time."""
        arms = []
        for arm, own in enumerate(np.reshape(options.chosen.axes, (2, 2, 3))):
            axes = [*own, *-own] if _swaps(arm, model, options.no_swap) else [*own]
            arms.append(list(enumerate(readings_along(arm, model.analysers[arm], axes))))
        first, second = arms
        return [
            Stop(one | other, dict(zip(CHOICES, (i, j), strict=True)), f"{_NAMES[0][i]}, {_NAMES[1][j]}")
            for i, one in first
            for j, other in (second[::-1] if i % 2 else second)
        ]

    def figures(self, result: BellResult | Unfinished) -> Readout:
        """Give the raw S, once every outcome has been counted."""
        if isinstance(result, Unfinished):
            return Readout({}, [])
        values = {"s": result.s, "s_std": result.s_std, "correlations": result.correlations.tolist()}
        return Readout(values, [("S, raw", with_error(result.s, result.s_std))])

    @classmethod
    def analyse(cls, run: Run, options: BellOptions) -> BellResult | Unfinished:
        """Work out S, and compare it with what the settings were chosen for."""
        result = analyse_bell_run(run)
        if isinstance(result, Unfinished):
            return result
        expected = options.chosen.expected_s
        state = f"the state in {options.source}" if options.source else state_name(options.target)
        result.notes.append(
            Remark(
                "settings_chosen",
                f"The settings were chosen before counting, for {state}, which would give S = "
                f"{expected:.3f}.",
            )
        )
        if other := result.other_state:
            result.warnings.append(
                Remark(
                    "other_state",
                    f"The settings were chosen for {state}, but the source is in another state: the counts "
                    f"fit {other}. If that is intended, give --target {other}.",
                )
            )
        elif (result.corrected or result.raw).s.high < 0.7 * expected:
            result.warnings.append(
                Remark(
                    "other_state",
                    f"S is far below what {state} would give, so the source is probably in another state. "
                    "Measure it with labctl run, and give that run with --from.",
                )
            )
        return result


def _swaps(arm: int, model: BenchModel, no_swap: bool) -> bool:
    """Return whether an arm must also transmit the opposite of each of its settings."""
    calibrated = model.calibration and "efficiency_ratio" in model.calibration.arms[arm].parameters
    return len(model.bench.arm[arm].channels) == 1 or not (calibrated or no_swap)


def _name_of(earlier: Any) -> str:
    paths = earlier.measurement.paths if earlier.measurement else ()
    return ", ".join(map(str, paths)) or "the earlier result"


def _known_state(earlier: Any, name: str) -> tuple[Floats, float]:
    """Return an earlier result's Bloch vector, with 0 for what it did not see, and its largest error."""
    if not (isinstance(earlier, Result) and earlier.arms == 2 and earlier.has_state):
        raise InputError(f"{name} gives no state of a photon pair. Give --from a tomography of pairs.")
    bloch = np.nan_to_num(earlier.bloch)
    return bloch, float(np.nanmax(earlier.bloch_std))
