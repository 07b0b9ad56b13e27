"""The figures of merit that a result reports, with what their intervals must allow for.

At a pure state the posterior is far from Gaussian, so the reach of those bounds comes from simulated runs.
"""

from collections.abc import Callable
from typing import NamedTuple

from labctl.base.arrays import Floats
from labctl.inference import quantities
from labctl.inference.intervals import Bound
from labctl.inference.losses import infidelity
from labctl.inference.rank import PURE_PAIR_REACH

_PURE_PHOTON_REACH = 0.09


class Merit(NamedTuple):
    """A function of Bloch vectors along the last axis, and the ends of its range."""

    function: Callable[[Floats], Floats]
    lowest: Bound | None = None
    highest: Bound | None = None
    curved: bool = False
    """Whether noise pushes it one way, as it does when it splits a Werner state's equal eigenvalues."""

    def curvature_bias(self, samples: Floats, values: Floats) -> float:
        """Return how far noise has pushed it, given states drawn from a posterior and its values for them."""
        # Curvature acts twice: on the noise in the estimate, and again on the posterior's spread around it.
        return 2 * float(values.mean() - self.function(samples.mean(axis=0)))


def fidelity_to(target: Floats) -> Merit:
    """Return the fidelity to a Bloch vector."""
    if len(target) == 3:
        ends = Bound(0.0, _PURE_PHOTON_REACH), Bound(1.0, _PURE_PHOTON_REACH)
    else:
        ends = Bound.fixing(0.0, 7), Bound(1.0, PURE_PAIR_REACH)
    return Merit(lambda bloch: 1 - infidelity(bloch, target), *ends)


def reported_merits(arms: int) -> dict[str, Merit]:
    """Return the figures for one photon or for pairs, by name."""
    if arms == 1:
        return {
            "purity": Merit(quantities.purity, Bound.fixing(0.5, 3), Bound(1.0, 0.004)),
            "entropy": Merit(quantities.entropy, Bound(0.0, 0.007), Bound.fixing(1.0, 3)),
        }
    pure, separable = Bound(1.0, PURE_PAIR_REACH), Bound.fixing(0.0, 5)
    return {
        "purity": Merit(quantities.purity, Bound.fixing(0.25, 15), pure),
        "concurrence": Merit(quantities.concurrence, separable, pure),
        "tangle": Merit(quantities.tangle, separable, pure),
        "negativity": Merit(quantities.negativity, separable, pure),
        "entropy": Merit(quantities.entropy, Bound(0.0, 0.55), Bound.fixing(2.0, 15), curved=True),
        "chsh": Merit(
            quantities.largest_chsh, Bound.fixing(0.0, 9), pure._replace(value=8**0.5), curved=True
        ),
    }
