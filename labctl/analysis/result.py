"""A result: the estimate, its figures of merit, its warnings and, for a run, how it ended."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from calibration import elements
from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.elements import unit_of
from calibration.file import Calibration
from calibration.window import Window
from labctl.analysis.accidentals import Accidentals, delayed_window_warnings
from labctl.analysis.checks import FitChecks
from labctl.analysis.error_budget import grouped, limited_by_bench, remedy, shares_in_words
from labctl.analysis.key_rate import KeyRate
from labctl.analysis.listing import (
    GAP,
    BaseResult,
    Detail,
    Figure,
    Listing,
    Prominence,
    bloch_figures,
    component_figures,
    infidelity_figure,
    merit_figure,
)
from labctl.analysis.polarization import FIGURE_NAMES, Polarization
from labctl.analysis.poor_fit import PoorFit
from labctl.analysis.statements import fit_rows
from labctl.base.arrays import Complexes, Floats
from labctl.base.errors import InputError
from labctl.base.formatting import decimals
from labctl.base.pauli import arms_of, rho_from_bloch
from labctl.base.remarks import Remark, abridged, coded
from labctl.base.states import StateLike, parse_state, photons_in_words, storable_state
from labctl.base.stokes import STOKES_NAMES, stokes_order
from labctl.inference import quantities
from labctl.inference.diagnostics import Test
from labctl.inference.estimate import Estimate
from labctl.inference.intervals import Quantity
from labctl.inference.losses import infidelity
from labctl.inference.merits import Merit, fidelity_to, reported_merits
from labctl.records.progress import Row
from labctl.records.run import RunSummary

_VECTORS = ("bloch", "bloch_std", "stokes", "stokes_std")
_ESTIMATORS = {
    "mle": "by maximum likelihood",
    "hedged": "by hedged maximum likelihood",
    "bayes": "from its posterior distribution",
}
_MAIN_FIGURES = ("fidelity", "purity", "concurrence")


class Result(BaseResult):
    """What labctl reports. Figures are worked out when first asked for.

    `estimate` is the reason why there is none, for a run that ended before its settings determined a
    state. Asking for that state then raises the reason. With `ideal_optics` the estimate stays as it is even
    if its fit is poor. A table's result `shows_textbook` figures, for comparison with other programs.
    """

    allows_for_optics = True
    _intervals = "Intervals are Bayesian credible intervals, widened for the bias near a pure state."

    def __init__(
        self,
        estimate: Estimate | InputError,
        *,
        trials: int,
        photons: float,
        analysers: Sequence[Analyser],
        target: StateLike | None = None,
        window: Window | None = None,
        calibration: Calibration | None = None,
        ideal_optics: bool = False,
        shows_textbook: bool = False,
        key_rate: KeyRate | None = None,
        warnings: Sequence[Remark] = (),
        notes: Sequence[Remark] = (),
        run: RunSummary | None = None,
    ) -> None:
        self._first = estimate
        self._analysers = analysers
        self._window, self._calibration = window, calibration
        self._ideal_optics, self._shows_textbook = ideal_optics, shows_textbook and not ideal_optics
        self._known_warnings, self._known_notes = warnings, [*notes, *(key_rate.notes if key_rate else ())]
        self.key_rate = key_rate
        self.trials = trials
        self.photons = photons
        self.target = target
        self.run = run
        self.has_state = isinstance(estimate, Estimate)

    blind_spot: str | None = None
    """Which part of the state the bench cannot see, if any. The result is then a `PartialResult`."""

    @property
    def has_estimate(self) -> bool:
        """Whether the data determine a state."""
        return isinstance(self._first, Estimate)

    @property
    def estimate(self) -> Estimate:
        """The state with its covariance and posterior samples."""
        return self.fitted

    @property
    def fitted(self) -> Estimate:
        """The estimate, even if it is of a part of the state and has placeholders for the rest."""
        return self._checks.estimate

    @property
    def arms(self) -> int:
        """1 for one photon, 2 for pairs, and so on."""
        return len(self._analysers)

    @cached_property
    def counted(self) -> str:  # type: ignore[override]
        """What `photons` counts, in words."""
        if isinstance(self._first, Estimate) and self._first.observations.variance.any():
            return "equivalent photons"
        return {1: "photons", 2: "pairs"}.get(self.arms, "coincidences")

    @property
    def heading(self) -> str:
        """What kind of state it is, as pages and comparisons name it."""
        return "Photon pairs" if self.arms == 2 else photons_in_words(self.arms).capitalize()

    @cached_property
    def method(self) -> str:  # type: ignore[override]
        """The estimator, and the kind of interval."""
        what = "The part of the state that the bench can see" if self.blind_spot else "The state"
        return f"{what} was estimated {_ESTIMATORS[self.fitted.estimator]}. {self._intervals}"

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
    def polarization(self) -> Polarization:
        """The degree of polarization, azimuth and ellipticity, with their errors and intervals."""
        _one_photon(self.bloch)
        return Polarization(self.fitted)

    @property
    def stokes(self) -> Floats:
        """(S0, S1, S2, S3) = (1, H−V, D−A, R−L), on which a Mueller matrix acts."""
        return stokes_order(_one_photon(self.bloch), 1.0)

    @property
    def stokes_std(self) -> Floats:
        """The standard errors of `stokes`."""
        return stokes_order(_one_photon(self.bloch_std), 0.0)

    @property
    def degree_of_polarization(self) -> float | None:
        """The length of the Bloch vector; None if the bench has no QWP."""
        return self.polarization.value("degree_of_polarization")

    @property
    def azimuth_deg(self) -> float | None:
        """The angle of the ellipse's long axis, from H towards D; None for circular or unpolarized light."""
        return self.polarization.value("azimuth_deg")

    @property
    def ellipticity_deg(self) -> float | None:
        """The ellipticity angle, 45° for R; None for unpolarized light, or if the bench has no QWP."""
        return self.polarization.value("ellipticity_deg")

    @property
    def polarization_figures(self) -> Listing:
        """The Stokes parameters, the degree of polarization and the ellipse."""
        titles = (f"Stokes {name}" for name in STOKES_NAMES)
        values, stds = self.stokes[1:], self.stokes_std[1:]
        stokes = component_figures("stokes", titles, values, stds, first=1, prominence=Prominence.DETAIL)
        return stokes + self.polarization.figures

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Fidelity if there is a target, purity and entropy; for pairs also the measures of entanglement."""
        return {name: self.estimate.merit(each) for name, each in self._merits.items()}

    @cached_property
    def error_budget(self) -> dict[str, dict[str, float]]:
        """For each of the `quantities` and the expected infidelity, the shares of its sources of error."""
        budgets = self._budgets | {"expected_infidelity": self.fitted.infidelity_budget}
        return {name: grouped(budget) for name, budget in budgets.items()}

    @property
    def poor_fit(self) -> PoorFit | None:
        """Why the fit is poor, or None if it is good."""
        return self._checks.poor_fit if isinstance(self._first, Estimate) else None

    @cached_property
    def uncorrected(self) -> dict[str, float]:
        """The raw `quantities`, without the correction for accidentals. Empty if there was none."""
        return self._values_at(self._accidentals.uncorrected) if self._accidentals else {}

    @cached_property
    def textbook(self) -> dict[str, float]:
        """For a table, the `quantities` as other programs give them: with optics taken to be ideal."""
        return self._values_at(self._textbook) if self._textbook else {}

    @cached_property
    def _textbook(self) -> Estimate | None:
        if not (self._shows_textbook and isinstance(first := self._first, Estimate)):
            return None
        return Estimate(first.model.data, first.estimator, first.subspace)

    def _values_at(self, other: Estimate) -> dict[str, float]:
        return {name: float(self._merits[name].function(other.bloch)) for name in self.quantities}

    @cached_property
    def _merits(self) -> dict[str, Merit]:
        found = {} if self.target is None else {"fidelity": fidelity_to(parse_state(self.target, self.arms))}
        return found | reported_merits(self.arms)

    @cached_property
    def _budgets(self) -> dict[str, dict[str, float]]:
        return {name: self.fitted.error_budget(self._merits[name]) for name in self.quantities}

    @cached_property
    def _accidentals(self) -> Accidentals | None:
        of_coincidences = self._window is not None or self.arms > 1
        if of_coincidences and isinstance(self._first, Estimate) and self._first.model.data.background.any():
            return Accidentals(self.fitted, self._window)
        return None

    @cached_property
    def _checks(self) -> FitChecks:
        if isinstance(self._first, InputError):
            raise self._first
        return FitChecks(self._first, textbook=self._ideal_optics)

    @cached_property
    def chsh_settings(self) -> list[dict[str, Any]]:
        """For pairs, the axes and mount angles of the largest E(a,b) + E(a,b') + E(a',b) − E(a',b')."""
        if self.arms != 2 or not all(analyser.mounts for analyser in self._analysers):
            return []
        settings, std = [], float(np.nanmax(self.bloch_std))
        linear_only = [analyser.linear_only for analyser in self._analysers]
        for arm, axes in enumerate(quantities.chsh_axes(self.bloch, linear_only, std)):
            analyser = self._analysers[arm]
            for name, axis in zip(("ab"[arm], "ab"[arm] + "'"), axes.tolist(), strict=True):
                values = zip(analyser.mounts, plate_angles(analyser, axis), strict=True)
                readings = {f"{mount}_{unit_of(mount)}": value for mount, value in values}
                settings.append({"name": name, "arm": arm + 1, "axis": axis, **readings})
        return settings

    @property
    def fit(self) -> Test:
        """How well one state explains the counts, before allowing for the cause of a poor fit."""
        return self._checks.test

    @property
    def true_infidelity(self) -> float | None:
        """In a dry run, the infidelity to the state that was simulated."""
        if self.run is None or self.run.true_bloch is None:
            return None
        return float(infidelity(self.bloch, self.run.true_bloch))

    @cached_property
    def warnings(self) -> list[Remark]:
        """Everything that casts doubt on the result."""
        own = (
            self._checks.warnings
            if isinstance(self._first, Estimate)
            else [abridged("undetermined", self._first)]
        )
        return [*self._known_warnings, *own, *delayed_window_warnings(self._window)]

    @cached_property
    def notes(self) -> list[Remark]:
        """What was assumed or left out, and what limits the precision, though nothing seems wrong."""
        notes = [*coded("blind_spot", filter(None, [self.blind_spot])), *self._known_notes]
        if isinstance(self._first, InputError):
            return notes
        notes += [self._accidentals.note] if self._accidentals else []
        main = [self._budgets[name] for name in _MAIN_FIGURES if name in self._budgets]
        for budget in (self.fitted.infidelity_budget, *main[:1]):
            if limited_by_bench(budget):
                notes.append(remedy(budget, self._calibration, self.fitted.subspace))
        return list(dict.fromkeys(notes))

    @cached_property
    def state_listing(self) -> Listing:
        """One photon's Bloch vector, and the figures of merit."""
        figures = bloch_figures(self.bloch, self.bloch_std) if self.arms == 1 else []
        others = {"raw": self.uncorrected, "textbook": self.textbook}
        for name in self.quantities:
            beside = {kind: values[name] for kind, values in others.items() if values}
            figures.append(self._merit_figure(name, others=beside))
        return figures

    def _merit_figure(self, name: str, **how: Any) -> Figure:
        return merit_figure(name, self.quantities[name], self._stored_target, **how)

    @cached_property
    def listing(self) -> Listing:
        """The state, and how precise it is."""
        if not self.has_estimate:
            return []
        expected = infidelity_figure("expected_infidelity", "Expected infidelity", self.expected_infidelity)
        density = [GAP, self._density_row(), GAP] if self.arms == 2 else []
        listing = [*self.state_listing, *density, *self._for_the_lab(), expected]
        if self.estimate.model.blocks:
            first, *rest = map(": ".join, budget_rows(self))
            listing += [("Error budget", first), Detail("  of each figure", "\n".join(rest))]
        if (missed := self.true_infidelity) is not None:
            listing.append(
                infidelity_figure("true_infidelity", "True infidelity", missed, ", to the simulated state")
            )
        return [*listing, *fit_rows(self.fit)]

    def _density_row(self) -> Row:
        """Set the real and imaginary parts side by side."""
        places = min(decimals(float(self.rho_std.real.max())), 4)
        real, imag = (
            [" ".join(f"{value:+z.{places}f}" for value in row) for row in part]
            for part in (self.rho.real, self.rho.imag)
        )
        lines = zip(("", *basis_of(2)), ("Re ρ", *real), ("Im ρ", *imag), strict=True)
        return "", "\n".join(f"{basis:<4}{left:<{len(real[0])}}    {right}" for basis, left, right in lines)

    def _for_the_lab(self) -> Listing:
        """Return what a polarimeter would show of one photon, or where to set the mounts for a Bell test."""
        if self.arms == 1:
            return [GAP, *self.polarization_figures, GAP]
        lines = []
        for each in self.chsh_settings:
            angles = "  ".join(f"{name} {text:>7}" for name, text in readings_in_words(each).items())
            lines.append(f"{each['name']:<2} arm {each['arm']}: {angles}")
        settings = [Detail("CHSH settings", "\n".join(lines))] if lines else []
        return [*(self.key_rate.listing if self.key_rate else ()), *settings, GAP]

    @property
    def _stored_target(self) -> object:
        return storable_state(self.target, self.arms)

    def _values(self) -> dict[str, Any]:
        content: dict[str, Any] = {"target": self._stored_target}
        if not self.has_estimate:
            own = {1: (*_VECTORS, *FIGURE_NAMES), 2: ("concurrence",)}.get(self.arms) or self._own_values()
            return content | dict.fromkeys((*own, "rho", "purity", "expected_infidelity"))
        content |= {"rho": self.rho, "rho_std": self.rho_std}
        for name in ("calibration_infidelity", "scatter_infidelity"):
            content[name] = getattr(self.estimate, name)
        return content | self._fit_dict()

    def _fit_dict(self) -> dict[str, Any]:
        """Return all that holds whether or not the whole state was seen."""
        content: dict[str, Any] = {"estimator": self.fitted.estimator, "ideal_optics": self._ideal_optics}
        content |= self._own_values()
        content |= self.key_rate.values if self.key_rate else {}
        content["error_budget"] = self.error_budget
        content["fit"] = {**asdict(self.fit), "converged": self.fitted.converged}
        content["poor_fit"] = self.poor_fit and self.poor_fit.to_dict()
        content["accidentals"] = None
        if accidentals := self._accidentals:
            content["accidentals"] = accidentals.to_dict() | {
                "uncorrected": self._other_dict(accidentals.uncorrected)
            }
        content["textbook"] = self._textbook and self._other_dict(self._textbook)
        if self.run and self.run.true_bloch is not None:
            content |= {"true_bloch": self.run.true_bloch.tolist(), "true_infidelity": self.true_infidelity}
        return content

    def _own_values(self) -> dict[str, Any]:
        """Return what only this number of photons has."""
        return {name: getattr(self, name) for name in (_VECTORS if self.arms == 1 else ["chsh_settings"])}

    def _other_dict(self, other: Estimate) -> dict[str, Any]:
        return {"rho": other.rho if other.subspace.whole else None, **self._values_at(other)}

    def __repr__(self) -> str:
        return f"Result({self.estimate if self.has_estimate else self._first!r}, warnings={self.warnings!r})"


def basis_of(arms: int) -> tuple[str, ...]:
    """Return the names of a density matrix's rows, such as HH, HV, VH and VV."""
    return tuple(map("".join, itertools.product("HV", repeat=arms)))


def budget_rows(result: Result) -> list[tuple[str, str]]:
    """Return the title and the error budget of the expected infidelity and of the main figures."""
    titles = {"expected_infidelity": "Infidelity"} | {name: name.capitalize() for name in _MAIN_FIGURES}
    budgets = result.error_budget
    return [(title, shares_in_words(budgets[name])) for name, title in titles.items() if name in budgets]


def _one_photon(components: Floats) -> Floats:
    if len(components) != 3:
        state = "a pair" if len(components) == 15 else photons_in_words(arms_of(components))
        raise InputError(f"Stokes parameters and the ellipse describe one photon, and this is {state}.")
    return components


def matrix_std(covariance: Floats) -> Complexes:
    """Return the standard errors of the real and imaginary parts of ρ, from the Bloch vector's covariance."""
    size = len(covariance)
    changes = rho_from_bloch(np.eye(size)) - rho_from_bloch(np.zeros(size))
    real, imag = (
        np.sqrt(np.abs(np.einsum("kij,kl,lij->ij", part, covariance, part)))
        for part in (changes.real, changes.imag)
    )
    return np.asarray(real + 1j * imag)


def readings_in_words(setting: Mapping[str, Any]) -> dict[str, str]:
    """Return the angles and voltages in one of the `chsh_settings`, by the labels of their elements."""
    forms = {"deg": "{:z.2f}°", "v": "{:z.3f} V"}
    parts = ((*key.partition("_")[::2], value) for key, value in setting.items())
    return {elements.label(name): forms[unit].format(value) for name, unit, value in parts if unit in forms}
