"""The part of the state that a bench can see. An arm without a QWP is blind to y, the circular component."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats

STOKES_NAMES = {"x": "x (D−A)", "y": "y (R−L)", "z": "z (H−V)"}


@dataclass(frozen=True)
class MeasuredSubspace:
    """Which Bloch components a bench measures.

    Vectors and matrices keep their full size. What is unseen stays in the model as a nuisance, free to take
    any value that leaves the state physical, so that the trace of it which a flawed HWP passes does no harm.
    """

    unseen: tuple[str, ...]
    """For each arm, the components that it is blind to, such as "y"."""
    traces: tuple[float, ...] = ()
    """For each arm, the most y that a lone HWP's known error lets into its axis; by default none."""

    @property
    def whole(self) -> bool:
        """Whether the bench can determine the state."""
        return not any(self.unseen)

    @cached_property
    def linear_only(self) -> tuple[bool, ...]:
        """For each arm, whether it is blind to circular polarization."""
        return tuple("y" in each for each in self.unseen)

    @cached_property
    def names(self) -> list[str]:
        """The names of all Bloch components: x, y and z, or for pairs ix, iy, and so on to zz."""
        return ["".join(letters) for letters in itertools.product("ixyz", repeat=len(self.unseen))][1:]

    @cached_property
    def seen(self) -> NDArray[np.bool_]:
        """For each Bloch component, whether it can be measured."""
        return np.array([not any(map(str.__contains__, self.unseen, name)) for name in self.names])

    @property
    def blind_spot(self) -> str | None:
        """Sentences that say what the bench cannot see, or None if it sees the whole state."""
        if self.whole:
            return None
        if len(self.unseen) > 2 or not {*self.unseen} <= {"", "y"}:
            blind = [
                f"arm {number} cannot see {' or '.join(STOKES_NAMES[name] for name in names)}"
                for number, names in enumerate(self.unseen, 1)
                if names
            ]
            return (
                f"On this bench, {', and '.join(blind)}. It measures {self.seen.sum()} of the "
                f"{len(self.seen)} Bloch components, which do not determine the density matrix or the purity."
            )
        if len(self.unseen) == 1:
            return (
                "This bench cannot see circular polarization: the Bloch component y (R−L). It measures "
                "x (D−A) and z (H−V), which do not determine the density matrix or the purity."
            )
        if all(self.linear_only):
            cause = "Both arms are linear analysers"
        else:
            cause = f"Arm {self.linear_only.index(True) + 1} is a linear analyser"
        unseen = ", ".join(name.upper() for name in itertools.compress(self.names, ~self.seen))
        return (
            f"{cause}, so this bench cannot see {unseen}, which involve circular light (R−L). The other "
            f"{self.seen.sum()} components do not determine the density matrix."
        )

    @cached_property
    def reach(self) -> Floats:
        """For each arm its trace, or infinity if it reaches every axis."""
        traces = self.traces or (0.0,) * len(self.linear_only)
        return np.where(self.linear_only, traces, np.inf)

    def loss(self, metric: Floats) -> Floats:
        """Turn a loss δᵀ H δ into that of the seen part: the least that any unseen error would leave."""
        if self.whole:
            return metric
        unseen = ~self.seen
        rest = metric - metric[:, unseen] @ np.linalg.solve(metric[np.ix_(unseen, unseen)], metric[unseen])
        return np.ascontiguousarray(rest * np.outer(self.seen, self.seen))


def full_space(arms: int) -> MeasuredSubspace:
    """Return what a bench measures if it can analyse every polarization."""
    return MeasuredSubspace(("",) * arms)
