"""The result of a bench that cannot see the whole state."""

from functools import cached_property
from typing import Any

import numpy as np

from labctl.analysis.result import Result
from labctl.analysis.statements import quantity_dict
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import BLOCH_NAMES, QUANTITY_NAMES, fit_words, state_name, with_error
from labctl.base.states import parse_state
from labctl.inference.estimate import Estimate
from labctl.inference.intervals import Quantity
from labctl.inference.merits import reported_merits
from labctl.inference.seen import SeenPart

_BOUND_STEP = 1e-3
_ENDINGS = ("", "_std", "_interval")


class PartialResult(Result):
    """Gives the components that were measured, and refuses every figure that they do not determine."""

    def __init__(self, estimate: Estimate, **known: Any) -> None:
        super().__init__(estimate, **known)
        self.blind_spot = estimate.sight.blind_spot

    @cached_property
    def seen(self) -> SeenPart:
        """What was measured."""
        return SeenPart(self.fitted)

    @property
    def has_estimate(self) -> bool:
        """False, since the data determine only a part of the state."""
        return False

    @property
    def estimate(self) -> Estimate:
        """Raises `InputError`, as do the figures that need the whole state."""
        raise InputError(f"{self.blind_spot} What it does measure is in the result's bloch and bounds.")

    @property
    def bloch(self) -> Floats:
        """The Bloch vector, with NaN for each unseen component."""
        return self.seen.bloch

    @property
    def bloch_std(self) -> Floats:
        """The standard errors of `bloch`, likewise."""
        return self.seen.bloch_std

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The fidelity to the target, if the seen components determine it."""
        fidelity = None if self.target is None else self.seen.fidelity(parse_state(self.target, self.arms))
        return {"fidelity": fidelity} if fidelity else {}

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """For figures that are not determined, ranges that hold them with at least 95 % confidence."""
        if self.target is None or self.quantities:
            return self.seen.bounds
        fidelity = self.seen.fidelity_bounds(parse_state(self.target, self.arms))
        return ({"fidelity": fidelity} if fidelity else {}) | self.seen.bounds

    @property
    def true_infidelity(self) -> None:
        """None, since there is no whole estimate to compare."""

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The figures as labels and text, for the terminal and for reports."""
        rows = seen_rows(self.seen)
        names = dict(QUANTITY_NAMES)
        if self.target is not None:
            names["fidelity"] += f" to {state_name(self.target)}"
        for name, each in self.quantities.items():
            rows.append((names[name], str(each)))
        for name, (low, high) in self.bounds.items():
            outwards = np.floor(low / _BOUND_STEP) * _BOUND_STEP, np.ceil(high / _BOUND_STEP) * _BOUND_STEP
            rows.append((names[name], f"not determined; between {outwards[0]:.3f} and {outwards[1]:.3f}"))
        if chsh := self.seen.chsh:
            rows.append(("Largest CHSH within reach", with_error(chsh.value, chsh.std)))
        rows.append(("Expected infidelity", f"{self.seen.expected_infidelity:.1e}, of the part that is seen"))
        if self.fit.dof:
            rows.append(("Fit", fit_words(self.fit.chi_square, self.fit.dof)))
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it. What is not determined is null."""
        content = super().to_dict()
        figures = [*reported_merits(self.arms), *(() if self.target is None else ("fidelity",))]
        content |= {f"{name}{end}": None for name in figures for end in _ENDINGS}
        content |= dict.fromkeys(("rho_std", "calibration_infidelity", "scatter_infidelity"))
        content |= {"blind_spot": self.blind_spot, **self._fit_dict()}
        if self.arms == 1:
            content |= {name: _with_nulls(getattr(self, name)) for name in ("bloch", "bloch_std")}
        seen = self.seen
        content["seen"] = {
            "components": {name: value for name, (value, _) in seen.components.items()},
            "components_std": {name: std for name, (_, std) in seen.components.items()},
            **(quantity_dict("chsh", seen.chsh) if seen.chsh else {}),
            "expected_infidelity": seen.expected_infidelity,
            "calibration_infidelity": self.fitted.calibration_infidelity,
        }
        return content | {"bounds": {name: list(ends) for name, ends in self.bounds.items()}}

    def __repr__(self) -> str:
        figures = "; ".join(f"{label}: {text}" for label, text in seen_rows(self.seen))
        return f"PartialResult({figures}, warnings={self.warnings!r})"


def result_of(estimate: Estimate | InputError, **known: Any) -> Result:
    """Return the kind of result that suits an estimate's sight. It takes the arguments of `Result`."""
    if isinstance(estimate, Estimate) and not estimate.sight.whole:
        return PartialResult(estimate, **known)
    return Result(estimate, **known)


def seen_rows(seen: SeenPart) -> list[tuple[str, str]]:
    """Return a label and a text for each seen component, and for one photon also for the unseen one."""
    texts = {name: with_error(*figures, sign="+") for name, figures in seen.components.items()}
    if len(seen.bloch) == 3:
        return [(f"Bloch {name}", texts.get(name[0], "not seen by this bench")) for name in BLOCH_NAMES]
    return [(f"⟨{name.upper()}⟩", text) for name, text in texts.items()]


def _with_nulls(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
