"""What a calibration file keeps of the preparation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibration.analyser import Analyser
from calibration.assumptions import Assumption
from calibration.preparation import Preparation
from calibration.sweep import Sweep, SweepGate
from calibration.uncertainty import Covariance, FitQuality, covariance_fault, principal_steps
from calibration.window import NO_WINDOW, StoredWindow


@dataclass(frozen=True)
class PreparationCalibration:
    """A preparation's fitted plates and input light, and the sweep behind them."""

    optics: Preparation
    parameters: tuple[str, ...] = ()
    """The fitted ones of its parameters, in the order of the covariance."""
    covariance: tuple[tuple[float, ...], ...] = ()
    """From the noise of this sweep alone."""
    response: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """For each fitted parameter of the analyser, the derivative of `parameters` in it."""
    fit: FitQuality | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    declared: Preparation | None = None
    """What was believed beforehand, from which a refit starts."""
    gates: tuple[SweepGate, ...] = ()
    """What the analyser saw."""
    angles_deg: tuple[tuple[float, ...], ...] = ()
    """For each gate, the readings of the preparation's mounts."""
    window: StoredWindow = NO_WINDOW
    assumption_codes: tuple[Assumption, ...] = ()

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
        if [len(row) for row in self.angles_deg] != [len(self.optics.mounts)] * len(self.gates):
            return "angles_deg must have a reading of each mount for each gate"
        return Sweep(None, self.gates).fault()
