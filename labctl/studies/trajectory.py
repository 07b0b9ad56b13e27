"""The paper's scheme: perfect optics, and a new axis for every photon.

A built-in design's whole trajectory is one call into the kernels that the live loop uses.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from labctl.base.arrays import Floats, Integers
from labctl.base.kernel import kernel
from labctl.base.pauli import IDEAL_PORTS
from labctl.designs.protocol import Design
from labctl.designs.sphere import row, unit
from labctl.designs.surveyed import Rule, Surveyed
from labctl.designs.theorem import a_optimal_axis
from labctl.inference.fit import refit_hedged, remove_hedge
from labctl.inference.likelihood import add_information
from labctl.inference.observations import Observations
from labctl.inference.tracker import Track, Tracker, absorb_ideal, new_track, trials_between
from labctl.inference.vectors import IDENTITY, Vector, inner


def measure(name: str, design: Design, state: Floats, chances: Floats, rng: np.random.Generator) -> Track:
    """Measure one photon for each of the `chances`, which are uniform in [0, 1) and decide its port.

    `name` is that of a built-in design, and `rng` the generator that the design was made with.
    """
    if isinstance(design, Surveyed):
        rule, memory = design.rule, design.memory
    elif name in _PAPER_RULES:
        rule, memory = _PAPER_RULES[name]
    else:
        return measure_in_python(design, state, chances)
    track = new_track(len(chances))
    _compiled_with(rule)(track, tuple(state.tolist()), chances, memory, rng)
    return track


def measure_in_python(design: Design, state: Floats, chances: Floats) -> Track:
    """Do the same for any design, by asking it once for each photon."""
    tracker = Tracker((IDEAL_PORTS,))
    tracker.make_room(len(chances))
    for chance in chances.tolist():
        axis = design.choose(tracker, 1.0)[0]
        plus = float(chance < (1 + axis @ state) / 2)
        x, y, z = axis.tolist()
        tracker.add_ideal(x, y, z, plus, 1 - plus)
        tracker.settings += 1
    return tracker.track


@kernel
def look_back(
    store: Observations, state: Floats, photons: Integers, estimates: Floats, fisher: Floats
) -> bool:
    """Write the maximum-likelihood estimate, and the Fisher matrix at `state`, after each number of photons.

    Returns whether every fit converged.
    """
    hedged, information = np.zeros(3), np.zeros((4, 4))
    converged, first = True, 0
    for index, end in enumerate(photons):
        data = trials_between(store, end - end, end)  # a literal 0 would compile it anew
        converged &= refit_hedged(data, hedged)
        likeliest = hedged.copy()
        converged &= remove_hedge(data, likeliest)
        add_information(trials_between(store, first, end), state, np.ones(end - first), information)
        for i in range(3):
            estimates[index, i] = likeliest[i]
            for j in range(3):
                fisher[index, i, j] = information[max(i, j) + 1, min(i, j) + 1]
        first = end
    return converged


_rule: Rule  # filled in by _compiled_with


def _trajectory(track: Track, state: Vector, chances: Floats, memory: Any, rng: np.random.Generator) -> None:
    for turn in range(len(chances)):
        axis = IDENTITY[turn] if turn < 3 else _rule(track, turn, memory, rng)  # noqa: F821
        plus = 1.0 if chances[turn] < (1 + inner(axis, state)) / 2 else 0.0
        absorb_ideal(track, axis[0], axis[1], axis[2], plus, 1 - plus)


@functools.cache
def _compiled_with(rule: Rule) -> Callable[..., None]:
    """Return `_trajectory` for one rule. As an argument or in a closure, it would defeat the disk cache."""
    function = FunctionType(_trajectory.__code__, globals() | {"_rule": rule})
    function.__qualname__ += rule.__qualname__
    return kernel(function)


@kernel
def _a_optimal_axis(track: Track, turn: int, for_infidelity: bool, rng: np.random.Generator) -> Vector:
    return row(a_optimal_axis(track.bloch, track.information, 1.0, for_infidelity), 0)


@kernel
def _blind_axis(track: Track, turn: int, random: bool, rng: np.random.Generator) -> Vector:
    if random:
        return unit((rng.standard_normal(), rng.standard_normal(), rng.standard_normal()))
    return IDENTITY[turn % 3]


_PAPER_RULES: dict[str, tuple[Rule, bool]] = {
    "aif": (_a_optimal_axis, True),
    "ahs": (_a_optimal_axis, False),
    "xyz": (_blind_axis, False),
    "urs": (_blind_axis, True),
}
