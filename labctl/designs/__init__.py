"""Designs choose the next measurement from what is known so far. No I/O."""

import importlib
from collections.abc import Callable

import numpy as np

from labctl.designs.protocol import Design
from labctl.errors import InputError

# Imported when first used, so that a run compiles only the kernels that it needs.
DESIGNS = {
    "aif": "a_optimal:for_infidelity",
    "ahs": "a_optimal:for_hilbert_schmidt",
    "xyz": "fixed:pauli",
    "urs": "urs:UniformlyRandom",
    "fixed-16": "fixed:sixteen",
    "fixed-36": "fixed:thirty_six",
}


def make_design(design: str | Design, rng: np.random.Generator) -> Design:
    """Return the design of that name, drawing its random numbers from `rng`; a user's own passes through."""
    if not isinstance(design, str):
        if not callable(getattr(design, "choose", None)):
            raise InputError(f"{design!r} is not a design: it needs a method choose(tracker, photons).")
        return design
    if design.lower() not in DESIGNS:
        raise InputError(f"Unknown design {design!r}. Choose one of {', '.join(DESIGNS)}.")
    module, name = DESIGNS[design.lower()].split(":")
    factory: Callable[[np.random.Generator], Design]
    factory = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return factory(rng)
