"""A result: the estimate, its figures of merit, its warnings and, for a run, how it ended."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.file import Calibration
from calibration.window import Window
from labctl.analysis.accidentals import Accidentals, Figure
from labctl.analysis.checks import FitChecks
from labctl.analysis.polarization import TITLES, PolarimeterFigures
from labctl.analysis.setup import Setup
from labctl.base.arrays import Complexes, Floats
from labctl.base.display import Displayed
from labctl.base.errors import InputError
from labctl.base.pauli import rho_from_bloch
from labctl.base.states import StateLike, parse_state, storable_state
from labctl.inference import quantities
from labctl.inference.diagnostics import Test, misfit_test
from labctl.inference.estimate import Estimate
from labctl.inference.intervals import Quantity
from labctl.inference.losses import infidelity
from labctl.inference.merits import Merit, fidelity_to, reported_merits
from labctl.inference.wide_errors import WideErrors
from labctl.records.run import RunSummary

if TYPE_CHECKING:
    from labctl.analysis.poor_fit import PoorFit


class Result(PolarimeterFigures, Displayed):
    """What labctl reports. Figures are worked out when first asked for.

    `estimate` is the reason why there is none, for a run that ended before its settings determined a
    state. Asking for that state then raises the reason.
    """

    def __init__(
        self,
        estimate: Estimate | InputError,
        *,
        trials: int,
        photons: float,
        analysers: Sequence[Analyser],
        target: StateLike | None = None,
        times_s: Floats | None = None,
        angles_deg: Sequence[Sequence[Floats]] | None = None,
        window: Window | None = None,
        calibration: Calibration | None = None,
        maybe_pulsed: bool = True,
        warnings: Sequence[str] = (),
        notes: Sequence[str] = (),
        run: RunSummary | None = None,
    ) -> None:
        self._estimate = estimate
        self._analysers = analysers
        self._setup = Setup(analysers, times_s, angles_deg, window, calibration)
        self._maybe_pulsed = maybe_pulsed
        self._known_warnings = warnings
        self.trials = trials
        self.photons = photons
        self.target = target
        self.notes = list(notes)
        """What was assumed or left out, though nothing suggests that it is wrong."""
        self.run = run

    blind_spot: str | None = None
    """Which part of the state the bench cannot see, if any. The result is then a `PartialResult`."""

    @property
    def has_estimate(self) -> bool:
        """Whether the data determine a state."""
        return isinstance(self._estimate, Estimate)

    @property
    def estimate(self) -> Estimate:
        """The state with its covariance and posterior samples."""
        if isinstance(self._estimate, InputError):
            raise self._estimate
        return self._estimate

    def fitted(self) -> tuple[Estimate, WideErrors | None]:
        """Return the estimate, even one of a part of the state, and after a poor fit its wide errors."""
        return self.estimate, self.poor_fit.errors if self.poor_fit else None

    @property
    def arms(self) -> int:
        """1 for one photon, 2 for pairs."""
        return len(self._analysers)

    @property
    def counted(self) -> str:
        """What `photons` counts, in words."""
        if self.has_estimate and self.estimate.observations.variance.any():
            return "equivalent photons"
        return "photons" if self.arms == 1 else "pairs"

    @property
    def bloch(self) -> Floats:
        """The Bloch vector."""
        return self.estimate.bloch

    @property
    def bloch_std(self) -> Floats:
        """The standard error of each Bloch component."""
        return self.estimate.bloch_std

    @property
    def rho(self) -> Complexes:
        """The density matrix."""
        return self.estimate.rho

    @property
    def rho_std(self) -> Complexes:
        """The standard errors of the density matrix's real and imaginary parts, as one complex matrix."""
        return matrix_std(self.estimate.covariance)

    @property
    def purity(self) -> float:
        """Tr ρ²."""
        return self.estimate.purity

    @property
    def fidelity(self) -> float:
        """The fidelity to the `target`. Its error and interval are in `quantities`."""
        if self.target is None:
            raise InputError('No target was given. Give one, or call result.estimate.fidelity("H").')
        return self.quantities["fidelity"].value

    @property
    def concurrence(self) -> float:
        """For pairs, Wootters' concurrence. Its error and interval are in `quantities`."""
        return self.estimate.concurrence

    @property
    def expected_infidelity(self) -> float:
        """The mean infidelity to expect between the estimate and the true state."""
        return self.estimate.expected_infidelity

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Fidelity if there is a target, purity and entropy; for pairs also the measures of entanglement."""
        return {name: self.estimate.merit(each) for name, each in self._merits.items()}

    @property
    def poor_fit(self) -> "PoorFit | None":
        """Why the fit is poor, or None if it is good."""
        return self._checks.poor_fit if self.has_estimate else None

    @cached_property
    def wide_quantities(self) -> dict[str, Quantity]:
        """`quantities` with errors that allow for the cause of a poor fit. A good fit changes nothing."""
        if not self.poor_fit:
            return self.quantities
        widen = self.poor_fit.errors.widen
        return {name: widen(self._merits[name], each) for name, each in self.quantities.items()}

    @property
    def bloch_wide_std(self) -> Floats:
        """`bloch_std`, allowing for the cause of a poor fit."""
        return np.sqrt(self.wide_covariance.diagonal())

    @property
    def rho_wide_std(self) -> Complexes:
        """`rho_std`, allowing for the cause of a poor fit."""
        return matrix_std(self.wide_covariance)

    @property
    def wide_covariance(self) -> Floats:
        """The covariance of `bloch`, allowing for the cause of a poor fit."""
        return self.poor_fit.errors.covariance if self.poor_fit else self.estimate.covariance

    @property
    def floor_source(self) -> str:
        """In words, what gives the part of the expected infidelity that more photons do not lower."""
        window = self._setup.window
        if not (window and window.relative_std):
            return "the calibration"
        calibrated = self.estimate.calibration_changes.shape[-1] > 1
        return "the calibration and the window" if calibrated else "the coincidence window"

    @cached_property
    def _merits(self) -> dict[str, Merit]:
        found = {} if self.target is None else {"fidelity": fidelity_to(parse_state(self.target, self.arms))}
        return found | reported_merits(self.arms)

    @cached_property
    def uncorrected(self) -> dict[str, float]:
        """`quantities` without the correction for accidentals, if a warning doubts that; otherwise empty."""
        if not (self._accidentals and self._accidentals_warning):
            return {}
        bloch = self._accidentals.uncorrected.bloch
        return {name: float(merit.function(bloch)) for name, merit in self._merits.items()}

    @cached_property
    def _accidentals(self) -> Accidentals | None:
        window = self._setup.window
        if not (window and self.has_estimate):
            return None
        return Accidentals(self.estimate, window, maybe_pulsed=self._maybe_pulsed)

    @cached_property
    def _accidentals_warning(self) -> str | None:
        if not (self._accidentals and self._accidentals.may_matter):
            return None
        sight, figures = self.estimate.sight, {}
        for name, each in self.wide_quantities.items() if sight.whole else ():
            figures[name.replace("chsh", "largest CHSH value")] = Figure(
                self._merits[name].function, each.std
            )
        for index in np.flatnonzero(sight.seen).tolist():
            component = Figure(itemgetter(index), float(self.bloch_wide_std[index]))
            figures[f"Bloch component {sight.names[index]}"] = component
        return self._accidentals.warning(figures)

    @cached_property
    def _checks(self) -> FitChecks:
        return FitChecks(self.estimate, self.fit, self._setup)

    @property
    def chsh_settings(self) -> list[dict[str, Any]]:
        """For pairs, the axes and mount angles of the largest E(a,b) + E(a,b') + E(a',b) − E(a',b')."""
        if self.arms != 2:
            return []
        settings, std = [], float(np.nanmax(self.bloch_std))
        linear_only = [analyser.linear_only for analyser in self._analysers]
        for arm, axes in enumerate(quantities.chsh_axes(self.bloch, linear_only, std)):
            analyser = self._analysers[arm]
            for name, axis in zip(("ab"[arm], "ab"[arm] + "'"), axes.tolist(), strict=True):
                angles = zip(analyser.mounts, plate_angles(analyser, axis), strict=True)
                readings = {f"{mount}_deg": angle_deg for mount, angle_deg in angles}
                settings.append({"name": name, "arm": arm + 1, "axis": axis, **readings})
        return settings

    @cached_property
    def fit(self) -> Test:
        """How well the state explains the counts."""
        return misfit_test(self.estimate)

    @property
    def true_infidelity(self) -> float | None:
        """In a dry run, the infidelity to the state that was simulated."""
        if self.run is None or self.run.true_bloch is None:
            return None
        return float(infidelity(self.bloch, self.run.true_bloch))

    @cached_property
    def warnings(self) -> list[str]:
        """Everything that casts doubt on the result."""
        if not self.has_estimate:
            return [*self._known_warnings, str(self._estimate)]
        return [*self._known_warnings, *self._checks.warnings, *filter(None, [self._accidentals_warning])]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""
        content: dict[str, Any] = self.run.to_dict() if self.run else {}
        content |= {"photons": int(self.photons) if self.photons.is_integer() else self.photons}
        content |= {"trials": self.trials, "target": storable_state(self.target, self.arms)}
        if self.has_estimate:
            content |= self._state_dict()
        else:
            own = (
                ("bloch", "bloch_std", "stokes", "stokes_std", *TITLES)
                if self.arms == 1
                else ("concurrence",)
            )
            content |= dict.fromkeys((*own, "rho", "purity", "expected_infidelity"))
        return content | {"warnings": self.warnings, "notes": self.notes}

    def _state_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"estimator": self.estimate.estimator}
        if self.arms == 1:
            content |= {"bloch": self.bloch.tolist(), "bloch_std": self.bloch_std.tolist()}
            content |= {"bloch_wide_std": self.bloch_wide_std.tolist(), **self._polarization_dict()}
        for name in ("rho", "rho_std", "rho_wide_std"):
            matrix = getattr(self, name)
            content[name] = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        for name, each in self.quantities.items():
            content |= {name: each.value, f"{name}_std": each.std, f"{name}_interval": [each.low, each.high]}
            wide = self.wide_quantities[name]
            content |= {f"{name}_wide_std": wide.std, f"{name}_wide_interval": [wide.low, wide.high]}
        if self.arms == 2:
            content["chsh_settings"] = self.chsh_settings
        content["expected_infidelity"] = self.expected_infidelity
        content["calibration_infidelity"] = self.estimate.calibration_infidelity
        content["scatter_infidelity"] = self.estimate.scatter_infidelity
        content["fit"] = {**asdict(self.fit), "converged": self.estimate.converged}
        content["poor_fit"] = self.poor_fit.to_dict() if self.poor_fit else None
        content["accidentals"] = self._accidentals.to_dict() if self._accidentals else None
        if self._accidentals and self.uncorrected:
            raw = self._accidentals.uncorrected.rho
            rho = {"real": raw.real.tolist(), "imag": raw.imag.tolist()}
            content["accidentals"]["uncorrected"] = {"rho": rho, **self.uncorrected}
        if self.run and self.run.true_bloch is not None:
            content |= {"true_bloch": self.run.true_bloch.tolist(), "true_infidelity": self.true_infidelity}
        return content

    def __repr__(self) -> str:
        return f"Result({self._estimate!r}, warnings={self.warnings!r})"


def matrix_std(covariance: Floats) -> Complexes:
    """Return the standard errors of the real and imaginary parts of ρ, from the Bloch vector's covariance."""
    size = len(covariance)
    changes = rho_from_bloch(np.eye(size)) - rho_from_bloch(np.zeros(size))
    real, imag = (
        np.sqrt(np.abs(np.einsum("kij,kl,lij->ij", part, covariance, part)))
        for part in (changes.real, changes.imag)
    )
    return np.asarray(real + 1j * imag)
