"""What a bench's preparation really made, and how to set it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from calibration.preparation import preparation_roles
from calibration.preparation_record import PreparationCalibration
from calibration.tolerances import Flaw, Source, Tolerances, retarder_flaws
from calibration.uncertainty import principal_steps
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import StateLike
from labctl.bench.instruments import fields_by_role
from labctl.bench.model import BenchModel, Fields
from labctl.bench.pointing import REACHED_DEG, check_curves, setting_axes
from labctl.inference.channels.model import DEPOLARIZATION, PreparingOptics, channel_model, model_of_inputs
from labctl.inference.model import PREPARATION, Arm, Block, Key, Model
from labctl.inference.priors import OPTICS, blocks_of, parameter_key


class PreparationModel:
    """A bench's preparation, calibrated or as declared, with the model of the analyser behind it."""

    def __init__(self, model: BenchModel) -> None:
        table, calibration = model.bench.preparation, model.calibration
        if table is None:
            raise InputError(
                "This bench has no plates to prepare a state with. Describe them in a [preparation] table of "
                "the bench file, as in examples/channel.toml."
            )
        self._model = model
        self.calibration = calibration.preparation if calibration else None
        self.optics = table.optics
        if calibration and self.calibration:  # a run may use a less flattering analyser than was fitted
            self.optics = self.calibration.following(calibration.arms[0].analyser, model.analysers[0])
        if self.optics.mounts != table.optics.mounts:
            raise InputError(
                "The calibration was made for a preparation with different plates. Calibrate the "
                "preparation again, with labctl calibrate BENCH --preparation."
            )
        self.optics = self.optics.driven_as(table.optics)
        self.roles = preparation_roles(self.optics)
        self.fields = [fields_by_role(model.bench)[role][1] for role in self.roles]
        """The journal's fields for the angles and voltages that were read back."""

    def angles(self, state: Iterable[float], standing_deg: Mapping[str, float]) -> dict[str, float]:
        """Return the mount readings by role that come nearest to a Bloch vector's direction."""
        check_curves(self.optics, "the preparation")
        near = tuple(standing_deg.get(name, 0.0) for name in self.roles)
        return dict(zip(self.roles, self.optics.angles(state, near), strict=True))

    def angles_for(self, state: StateLike | float, standing_deg: Mapping[str, float]) -> dict[str, float]:
        """Do the same for a state as a user writes it. One that the plates cannot make is refused."""
        try:
            (wanted,) = setting_axes(state, 1)
        except InputError:
            wanted = None
        if wanted is None:
            raise InputError(
                f"{state!r} is not a state that plates can prepare. Give H, V, D, A, R or L, an angle of "
                "linear polarization such as 22.5, or a Bloch vector of length 1 such as 0.6,0,0.8."
            )
        if not self.reaches(wanted):
            raise InputError(
                f"The preparation cannot turn its input into {state!r}. To reach every state it needs linear "
                "light, and a half-wave and a quarter-wave plate or two retarders of enough range."
            )
        return self.angles(wanted, standing_deg)

    def reaches(self, direction: Floats) -> bool:
        """Return whether the plates can come close to a unit vector."""
        check_curves(self.optics, "the preparation")
        made = np.array(self.optics.state(*self.optics.angles(direction)))
        return bool(made @ direction > np.linalg.norm(made) * math.cos(math.radians(REACHED_DEG)))

    def state(self, angles_deg: Mapping[str, float]) -> list[float]:
        """Return the Bloch vector that is prepared at these mount readings."""
        if self.optics.without_curve:
            return [math.nan] * 3
        return list(self.optics.state(*(angles_deg[name] for name in self.roles)))

    def readings(self, trials: Fields) -> list[Floats]:
        """Return the angles or voltages that were read back from each element."""
        if np.size(trials["seconds"]) and (
            lacking := [n for n in self.fields if not np.isfinite(trials.get(n, np.nan)).all()]
        ):
            raise InputError(f"A trial in the journal has no {lacking[0]}. Restore the file.")
        return [np.atleast_1d(trials.get(name, np.empty(0))) for name in self.fields]

    def inputs(self, trials: Fields) -> Floats:
        """Return the (trials, 3) Bloch vectors that were prepared."""
        return self.optics.states(*self.readings(trials))

    def of(self, trials: Fields) -> Model:
        """Return the model of what lies between the preparation and the analyser, in many trials."""
        outputs, bench = self._model.of(trials, trials["setting"]), self._model.bench
        readings = np.column_stack(self.readings(trials))
        if outputs.pools is not None:  # the trials of a pool share one setting
            readings = readings[np.unique(outputs.pools, return_index=True)[1]]
        inputs = model_of_inputs(PreparingOptics(self.optics), readings)
        (arm,) = inputs.arms
        of_data_sheets = blocks_of(((arm, flaw) for flaw in _data_sheet_flaws(arm, bench.tolerances)), inputs)
        room = {(PREPARATION, DEPOLARIZATION): max(arm.optics.parameters[DEPOLARIZATION], 0.0)}
        suspects = [each for each in of_data_sheets if each.name != Source.RETARDANCE_DRIFT]
        inputs = replace(inputs, suspects=suspects, room=room)
        if bench.ideal_optics:
            return channel_model(inputs, outputs)
        inputs = inputs.with_blocks(
            *(each for each in of_data_sheets if each.name == Source.RETARDANCE_DRIFT)
        )
        if not (record := self.calibration):
            unknown = [replace(block, name=OPTICS) for block in inputs.suspects]
            return channel_model(inputs.with_blocks(*unknown), outputs)
        own = Block(Source.CALIBRATION, _changes(record, principal_steps(record.covariance).T))
        blocks = [_with_response(block, record, outputs.arms[0].name) for block in outputs.blocks]
        return channel_model(inputs.with_blocks(own), replace(outputs, blocks=blocks))


def _data_sheet_flaws(arm: Arm, tolerances: Tolerances) -> Iterator[Flaw]:
    """Yield the plates' flaws, and those of an input that a polarizer as good as the analyser's has made."""
    assert isinstance(arm.optics, PreparingOptics)
    sizes = {name: getattr(tolerances, name) for name in ("zero_deg", "retardance_deg", "ellipticity_deg")}
    sizes["azimuth_deg"] = tolerances.zero_deg
    for name in arm.optics.parameters:
        if size := sizes.get(name.partition("_")[2]):
            yield Flaw(Source.AXES, {name: size})
    yield from retarder_flaws(arm.optics.plates, tolerances)
    yield Flaw(Source.LEAKAGE, {DEPOLARIZATION: 2 * tolerances.leak_v}, one_sided=True)


def _changes(record: PreparationCalibration, steps: Floats) -> dict[Key, Floats]:
    """Return a block's changes, given a row of steps for each of the fitted parameters."""
    rows = dict(zip(record.parameters, steps, strict=True))
    if "input_polarization" in rows:
        rows[DEPOLARIZATION] = -rows.pop("input_polarization")
    return {(PREPARATION, name): row for name, row in rows.items()}


def _with_response(block: Block, record: PreparationCalibration, arm: str) -> Block:
    """Let an error of the analyser's calibration move the preparation too, which was measured through it."""
    steps = [
        np.outer(response, block.changes[key])
        for name, response in record.response.items()
        if (key := parameter_key(arm, name)) in block.changes
    ]
    if not steps or block.name not in (Source.CALIBRATION, Source.INPUT):
        return block
    return replace(block, changes={**block.changes, **_changes(record, np.sum(steps, axis=0))})
