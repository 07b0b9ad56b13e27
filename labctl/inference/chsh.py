"""The CHSH value S of counts at two bases in each arm, with its error and the chance of a false violation.

Each arm has the bases a and a′ (or b and b′). A trial's `choice` for an arm says what its transmitted port
passed: 0 for a, 1 for a′, and 2 and 3 for the states orthogonal to those. Any ports may be counted, as long
as the trials together cover all 16 pairs of outcomes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special only when that is used
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.chi_square import chi_square_tail
from labctl.inference.diagnostics import Test
from labctl.inference.intervals import Quantity, Variances
from labctl.inference.observations import Observations

Choices = NDArray[np.int_]

TEXTBOOK_SIGNS = (1, 1, 1, -1)
"""S = E(a,b) + E(a,b′) + E(a′,b) − E(a′,b′)."""

_SIGN_PATTERNS = np.vstack([1 - 2 * np.eye(4), 2 * np.eye(4) - 1])
_MOST_PATTERNS_AT_TWO = 4  # a local model can reach S = 2 with at most this many patterns at once
_FIRST, _SECOND = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])
_PRODUCT = _FIRST * _SECOND
# Price and Bonett, Comput. Stat. Data Anal. 45, 449 (2004): keeps a sum of proportions honest at few counts.
_ADDED_COUNTS = 0.25
_SAME_AXIS = np.cos(np.radians(6.0))  # on the sphere, which is 3° of a polarizer


class Cells(NamedTuple):
    """Sums over trials. Rows are ab, ab′, a′b and a′b′; columns are the outcomes ++, +−, −+ and −−."""

    counts: Floats
    exposure: Floats
    """Includes the detectors' efficiency."""
    background: Floats
    variance: Floats
    """Of analogue readings; 0 for photon counts."""

    def has_light(self, corrected: bool) -> bool:
        """Return whether every pair of bases has counts, or if `corrected`, more than its background."""
        return bool(np.all(((self.counts - corrected * self.background) / self.exposure).sum(axis=1) > 0))


@dataclass(frozen=True)
class Chsh:
    """S, and the four correlations that it is made of."""

    s: Quantity
    correlations: Floats
    """E(a,b), E(a,b′), E(a′,b) and E(a′,b′)."""
    correlations_std: Floats
    signs: tuple[int, ...]
    """S is the sum of the correlations with these signs."""
    standard_errors: float
    """How far S lies outside the range from −2 to 2."""
    p_value: float
    """At most this often would counting noise take S so far outside if it were really within."""
    variances: Variances
    """Of S."""


def find_choices(axes: Floats) -> Choices | None:
    """Return the (trials, 2) choices of (trials, 2, 3) axes, or None unless each arm has two bases."""
    choices = np.full(axes.shape[:2], -1)
    for own, arm in zip(choices.T, axes.transpose(1, 0, 2), strict=True):
        for basis in range(2):
            if own.min() >= 0:
                return None
            overlaps = np.where(own < 0, arm @ arm[own.argmin()], 0.0)
            own[overlaps > _SAME_AXIS], own[overlaps < -_SAME_AXIS] = basis, basis + 2
    return choices if choices.min() >= 0 else None


def gather_cells(data: Observations, axes: Floats, choices: Choices) -> Cells:
    """Add each port of each trial to the pair of outcomes that it counted."""
    operators = data.operators.reshape(*data.counts.shape, 4, 4)
    slopes = np.stack([operators[..., 1:, 0], operators[..., 0, 1:]], axis=2)
    reflected = np.einsum("tpak,tak->tpa", slopes, axes) < 0
    outcome = (reflected ^ (choices[:, None] >= 2)) @ [2, 1]
    place = 4 * ((choices % 2) @ [2, 1])[:, None] + outcome
    # Weighted by the size of their polarized parts, the ports of a leaky analyser still add up to all light.
    efficiency = 4 * np.linalg.norm(operators[..., 1:, 1:], axis=(2, 3))
    counted = data.exposure > 0
    parts = data.counts, data.exposure * efficiency, data.background, data.variance
    sums = np.array([np.bincount(place[counted], part[counted], 16) for part in parts], dtype=float)
    return Cells(*sums.reshape(4, 4, 4))


def chsh(
    cells: Cells,
    signs: Sequence[int] | None = None,
    *,
    corrected: bool = False,
    perturbed: Sequence[Cells] = (),
    noise_scale: float = 1.0,
    misfit: float = 0.0,
    passes: Sequence[tuple[float, Cells]] = (),
) -> Chsh:
    """Work out S, from the raw counts or `corrected` for their background.

    Without `signs` fixed beforehand, the pattern that gives the largest S is taken, and the interval and the
    p-value allow for that choice. `perturbed` are the cells again for each one-sigma error of a calibration.
    `noise_scale` multiplies the counting noise, and `misfit` is further scatter in units of that noise.
    `passes` are parts of the data that disagree, each with its weight, and the error includes their spread.
    """
    correlations, _ = _correlations(cells, corrected)
    shrunk, stds = _correlations(cells, corrected, _ADDED_COUNTS)
    noise, stds = float(stds @ stds), math.hypot(noise_scale, misfit) * stds
    patterns = _SIGN_PATTERNS if signs is None else np.array([signs])
    best = patterns[np.argmax(patterns @ correlations)]
    others = *((1.0, each) for each in perturbed), *passes
    shifts = np.reshape(
        [weight**0.5 * (_correlations(other, corrected)[0] - correlations) for weight, other in others],
        (-1, 4),
    )
    optics, spread = (float(each @ each) for each in np.split(shifts @ best, [len(perturbed)]))
    variances = Variances(noise_scale**2 * noise, optics, poor_fit=misfit**2 * noise + spread)
    std = max(math.sqrt(sum(variances)), 1e-12)
    value, centre = float(best @ correlations), float(best @ shrunk)

    lead_std = np.linalg.norm((best - patterns) * stds, axis=1)
    contenders = np.count_nonzero((best - patterns) @ correlations <= 3 * lead_std)
    low = min(centre + std * float(scipy.special.ndtri(0.025 / contenders)), value)
    high = max(centre + std * float(scipy.special.ndtri(0.975)), value)
    chance = float(scipy.special.ndtr((2 - abs(centre)) / std))
    chance *= _MOST_PATTERNS_AT_TWO if signs is None else 1
    return Chsh(
        Quantity(value, std, low, high),
        correlations,
        np.linalg.norm([stds, *shifts], axis=0),
        tuple(int(sign) for sign in best),
        (abs(value) - 2) / std,
        min(chance, 1.0),
        variances,
    )


def consistency_test(cells: Cells, steady_source: bool) -> Test:
    """Test that neither arm's outcomes depend on the other's basis, and that a steady source was steady.

    Without this a pair of bases is not a fair sample of the light, and S can exceed 2 for any state.
    """
    pairs = np.eye(4)
    arms = np.repeat(np.eye(2), 2, axis=0), np.tile(np.eye(2), (2, 1))
    terms = (np.ones((4, 1)), np.ones(4)), (arms[0], _FIRST), (arms[1], _SECOND), (pairs, _PRODUCT)
    design = np.hstack([np.kron(rows, outcomes[:, None]) for rows, outcomes in terms])
    signal, exposure = cells.counts - cells.background, cells.exposure
    if not steady_source:
        exposure = exposure * np.abs(signal / exposure).sum(axis=1, keepdims=True)
    design *= exposure.reshape(16, 1) / exposure.max()
    expected = cells.counts.ravel()
    for _ in range(4):
        std = np.sqrt(cells.variance.ravel() if cells.variance.all() else np.maximum(expected, 2.0))
        solution = np.linalg.lstsq(design / std[:, None], signal.ravel() / std, rcond=None)[0]
        expected = design @ solution + cells.background.ravel()
    statistic, dof = float((((cells.counts.ravel() - expected) / std) ** 2).sum()), 7 if steady_source else 4
    return Test(statistic, dof, chi_square_tail(dof, statistic))


def _correlations(cells: Cells, corrected: bool, added: float = 0.0) -> tuple[Floats, Floats]:
    """Return the four correlations and their standard errors, with `added` photons in every cell."""
    counts = cells.counts + np.where(cells.variance > 0, 0.0, added)
    rates = (counts - corrected * cells.background) / cells.exposure
    rates_std = np.sqrt(np.where(cells.variance > 0, cells.variance, counts)) / cells.exposure
    totals = rates.sum(axis=1)
    correlations = rates @ _PRODUCT / totals
    stds = np.linalg.norm((_PRODUCT - correlations[:, None]) * rates_std, axis=1) / totals
    return correlations, stds
