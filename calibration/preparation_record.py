"""What a calibration file keeps of the preparation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.assumptions import Assumption
from calibration.preparation import Preparation
from calibration.sweep import Sweep, SweepGate
from calibration.uncertainty import Covariance, FitQuality, covariance_fault, principal_steps
from calibration.window import NO_WINDOW, StoredWindow


@dataclass(frozen=True)
class PreparationCalibration:
    """A preparation's fitted plates and input light, and the sweep behind them."""

    optics: Preparation
    """The fitted elements, their `order`, and the `input_bloch` of the light."""
    parameters: tuple[str, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    """The fitted numbers, among them `input_azimuth_deg`, `input_ellipticity_deg` and `input_polarization`,
    with this sweep's noise alone."""
    response: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """Their derivatives in each fitted parameter of the analyser."""
    fit: FitQuality | None = None
    assumptions: tuple[str, ...] = ()
    assumption_codes: tuple[Assumption, ...] = ()
    warnings: tuple[str, ...] = ()
    declared: Preparation | None = None
    """As for an arm."""
    gates: tuple[SweepGate, ...] = ()
    """What the analyser saw."""
    angles_deg: tuple[tuple[float, ...], ...] = ()
    volts: tuple[tuple[float, ...], ...] = ()
    """For each gate, the readings of the preparation's mounts, and of its cells."""
    window: StoredWindow = NO_WINDOW
    """The coincidence window."""

    @property
    def readings(self) -> Floats:
        """The (elements, gates) angles and volts, in the order of the optics' `mounts`."""
        found = dict(zip(self.optics.turning, np.transpose(self.angles_deg), strict=True))
        found |= dict(zip(self.optics.retarders, np.transpose(self.volts), strict=True))
        return np.array([found[name] for name in self.optics.mounts])

    def at(self, readings: Sequence[Mapping[str, float]]) -> Self:
        """Return a copy with the angles and volts of each gate, which are given by element."""
        angles_deg, volts = (
            tuple(tuple(row[name] for name in names) for row in readings if names)
            for names in (self.optics.turning, self.optics.retarders)
        )
        return replace(self, angles_deg=angles_deg, volts=volts)

    @property
    def unfitted(self) -> bool:
        """Whether it holds a sweep that has not been fitted."""
        return bool(self.gates) and self.fit is None

    def std(self, of_analyser: Sequence[str], their_covariance: Covariance) -> dict[str, float]:
        """Return each fitted parameter's standard error, with the share of the analyser's parameters."""
        size = len(self.parameters)
        slopes = np.array([self.response.get(name, [0.0] * size) for name in of_analyser])
        shifts = principal_steps(their_covariance) @ slopes.reshape(len(of_analyser), size)
        variances = np.diag(np.reshape(self.covariance, (size, size))) + (shifts**2).sum(axis=0)
        return dict(zip(self.parameters, np.sqrt(variances).tolist(), strict=True))

    def following(self, fitted: Analyser, other: Analyser) -> Preparation:
        """Return the optics that the sweep would have given through a slightly different analyser."""
        before, after, own = fitted.parameters, other.parameters, self.optics.parameters
        values = np.array([own[name] for name in self.parameters])
        for name in self.response.keys() & before.keys():
            values += np.multiply(self.response[name], after[name] - before[name])
        return self.optics.with_parameters(dict(zip(self.parameters, values.tolist(), strict=True)))

    def fault(self) -> str | None:
        """Say what makes this entry unusable, if anything."""
        for optics in filter(None, (self.optics, self.declared)):
            if optics.polarizer or optics.elements_fault():
                return "the order must name a hwp, a qwp or both, or each element of a list once"
            if not {plate.sense for plate in optics.plates.values()} <= {1, -1}:
                return "a plate's sense must be 1 or -1"
            if not 0 < math.hypot(*optics.input_bloch) <= 1.001:
                return "input_bloch must have a length above 0, and at most 1"
        if fault := covariance_fault(self.parameters, self.covariance, self.optics.parameters):
            return fault
        if any(len(row) != len(self.parameters) for row in self.response.values()):
            return "each response must have one number for each parameter"
        for key, noun, names in (
            ("angles_deg", "mount", self.optics.turning),
            ("volts", "retarder", self.optics.retarders),
        ):
            if [len(row) for row in getattr(self, key)] != [len(names) for _ in self.gates if names]:
                return f"{key} must have a reading of each {noun} for each gate"
        return Sweep(None, self.gates).fault()
