"""Designs choose the next measurement from what is known so far."""

import importlib
from collections.abc import Callable

import numpy as np

from labctl.base.errors import InputError
from labctl.designs.protocol import Design

# Imported when first used, so that a run compiles only the kernels that it needs.
DESIGNS = {
    "aif": "a_optimal:for_infidelity",
    "ahs": "a_optimal:for_hilbert_schmidt",
    "xyz": "fixed:pauli",
    "urs": "urs:UniformlyRandom",
    "two-step": "two_step:two_step",
    "n88": "n88:n88",
    "fkf00-entropy": "fkf00_entropy:fkf00_entropy",
    "fkf00-fidelity": "fkf00_fidelity:fkf00_fidelity",
    "hf08": "hf08:hf08",
    "hf11": "hf11:hf11",
    "hh11": "hh11:hh11",
    "fixed-16": "fixed:sixteen",
    "fixed-36": "fixed:thirty_six",
}
MOST_ADAPTIVE_PORTS = 48
"""Beyond this, Pauli settings replace an A-optimal design, whose time grows with the ports' cube."""


def make_design(design: str | Design | type[Design], rng: np.random.Generator) -> Design:
    """Return a design that draws its random numbers from `rng`.

    Takes a name, ``my_design.py:Name``, or a user's own class or object.
    """
    from labctl.designs.own import DesignFile, Own, fresh_copy

    if not isinstance(design, str):
        return Own(design, rng)
    if names_a_file(design):
        return Own(fresh_copy(DesignFile.read(design).load(), rng), rng)
    name, colon, first_photons = design.lower().partition(":")
    if name not in DESIGNS or (colon and name != "two-step"):
        raise InputError(
            f"Unknown design {design!r}. Choose one of {', '.join(DESIGNS)}, or yours as my_design.py:Name."
        )
    module, factory = DESIGNS[name].split(":")
    make: Callable[..., Design] = getattr(importlib.import_module(f"{__name__}.{module}"), factory)
    return make(rng, _photon_count(first_photons)) if colon else make(rng)


def steers_for_infidelity(design: object) -> bool:
    """Return whether this names the design whose bias the intervals of a pair allow for."""
    return isinstance(design, str) and design.lower() == "aif"


def names_a_file(design: str) -> bool:
    """Return whether the text points to a design in a user's file."""
    return ".py:" in design.lower() or design.lower().endswith(".py")


def _photon_count(text: str) -> float:
    try:
        if 1 <= float(text) < np.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a number of photons for the first step. Write it as two-step:3000.")
