"""The bench behind a `Tomograph`: one whose user moves and counts, so that it has optics but no drivers."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibration.analyser import Analyser
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from labctl.analysis.checks import assumptions_of
from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.partial_result import result_of
from labctl.analysis.result import Result
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.remarks import coded
from labctl.base.states import StateLike, storable_state
from labctl.bench.description import Bench
from labctl.bench.fields import counts_field, mount_fields
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.inference.estimate import Estimate
from labctl.inference.observations import Observations
from labctl.records.journal import Trial
from labctl.records.run import warnings_of
from labctl.tables.flat import flat_columns
from labctl.tables.table import Table

CalibrationSource = str | os.PathLike[str] | Calibration | CalibrationResult


class OwnBench:
    """Turns axes into angles and counts into trials, through the same model as a run's."""

    def __init__(self, arms: int, detectors: int, source: CalibrationSource | None) -> None:
        self._calibration = calibration = _calibration_from(source)
        if calibration and len(calibration.arms) != arms:
            raise InputError(f"That calibration needs arms={len(calibration.arms)}.")
        analysers = [arm.analyser for arm in calibration.arms] if calibration else [Analyser()] * arms
        if detectors == 2 and any("polarizer" in analyser.mounts for analyser in analysers):
            raise InputError("A turning polarizer has one detector. Give detectors=1.")
        tables = [
            {name: {"driver": "manual"} for name in analyser.mounts}
            | {port: 2 * arm + index for index, port in enumerate(("transmitted", "reflected")[:detectors])}
            for arm, analyser in enumerate(analysers)
        ]
        # No singles are told, so the window's width has no effect.
        counter = {"driver": "none", "window_ns": 1.0}
        bench = Bench.model_validate({"arm": tables, "counter": counter, "ideal_optics": calibration is None})
        self.model = BenchModel(bench, calibration)
        self._roles = [placed.role for placed in bench.placed_mounts]
        self._keys = [role.removeprefix("arm1.") if arms == 1 else role for role in self._roles]
        self._standing_deg: dict[str, float] = {}
        self._trials: list[Trial] = []
        flawed = arms == 1 and any((*analysers[0].dark_hz, *analysers[0].dead_time_ns))
        self._needs_seconds = detectors == 1 or flawed

    def angles_deg(self, axes: Sequence[Sequence[float]]) -> dict[str, float]:
        """Return the readings that select an axis on each arm, and take the mounts to go there."""
        self._standing_deg = mount_angles(self.model.analysers, axes, self._standing_deg)
        return {
            key: float(self._standing_deg[role]) for key, role in zip(self._keys, self._roles, strict=True)
        }

    def axes_at(self, angles_deg: Mapping[str, float]) -> Floats:
        """Return the axis that each arm selects at these readings."""
        return np.asarray(self.model.axes(self._angle_fields(angles_deg))[0])

    def add(
        self,
        axes: Sequence[Sequence[float]],
        counts: Sequence[float],
        seconds: float | None,
        angles_deg: Mapping[str, float] | None,
    ) -> Observations:
        """Keep a trial, and return what it observed. `counts` are in the order of the ports."""
        if seconds is None and self._needs_seconds:
            raise InputError(
                "Give the counting time as seconds=. A single detector needs it to compare its counts, and "
                "so does a calibration with dark counts or dead time."
            )
        wiring = self.model.bench.wiring
        trial = self._angle_fields(self.angles_deg(axes) if angles_deg is None else angles_deg)
        trial |= dict.fromkeys(map(counts_field, wiring.channels), 0.0)
        trial |= dict(zip(map(counts_field, wiring.pairs or wiring.channels), counts, strict=True))
        trial["seconds"] = 1.0 if seconds is None else _number("seconds", seconds, above=0.0)
        trial["trial"] = trial["setting"] = len(self._trials) + 1
        observations = self.model.observations(trial)
        self._trials.append(trial)
        return observations

    def estimate(self, estimator: str, *, steered: bool) -> Estimate:
        """Return the estimate of what the bench can see."""
        names = ("trial", "setting", *self.model.raw_fields)
        return self.model.estimate(
            {name: np.array([each[name] for each in self._trials]) for name in names},
            estimator,
            steered=steered,
        )

    def check_sees_everything(self) -> None:
        """Refuse to show an estimate of which a part would be a mere placeholder."""
        if self.model.blind_spot:
            raise InputError(f"{self.model.blind_spot} Call result() for what it does measure.")

    def result(
        self, estimate: Estimate, target: StateLike | None, observations: Observations, axes: Floats
    ) -> Result:
        """Test an estimate's fit. Drift is looked for in the order in which the trials were told."""
        calibration, analysers = self._calibration, self.model.analysers
        lacking = (
            calibration.missing_detectors([len(ports) for ports in self.model.ports]) if calibration else []
        )
        result = result_of(
            estimate,
            trials=estimate.trials,
            photons=estimate.photons,
            analysers=analysers,
            target=storable_state(target, len(analysers)),
            calibration=calibration,
            ideal_optics=calibration is None,
            warnings=coded("calibration_mismatch", lacking) + warnings_of(calibration),
            notes=assumptions_of(calibration),
        )
        seconds = np.array([trial["seconds"] for trial in self._trials]) if self._needs_seconds else None
        labels = [f"trial {number}" for number in range(1, len(axes) + 1)]
        table = Table(observations, axes, labels, seconds)
        return Measurement(result, flat_columns(table), table, (), labels, calibration=calibration).result

    def _angle_fields(self, angles_deg: Mapping[str, float]) -> Trial:
        if set(angles_deg) != set(self._keys):
            raise InputError(f"angles_deg must have the keys {', '.join(self._keys)}.")
        fields = Trial()
        for key, role in zip(self._keys, self._roles, strict=True):
            fields |= dict.fromkeys(
                mount_fields(role, len(self.model.analysers)), _number(key, angles_deg[key])
            )
        return fields


def _calibration_from(source: CalibrationSource | None) -> Calibration | None:
    if isinstance(source, CalibrationResult):
        return source.calibration
    try:
        return source if source is None or isinstance(source, Calibration) else load_calibration(source)
    except CalibrationError as error:
        raise InputError(str(error)) from None


def _number(name: str, value: Any, above: float = -math.inf) -> float:
    try:
        if above < value < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    wanted = "a number above zero" if above == 0 else "a number"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")
