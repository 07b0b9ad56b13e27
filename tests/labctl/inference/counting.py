"""Observations made from the independent projectors of `physics`."""

import numpy as np

from labctl.inference.observations import observe
from tests.labctl.physics import born, coordinates, projectors

XYZ = np.eye(3)[:, None]
NINE = np.array([[a, b] for a in np.eye(3) for b in np.eye(3)])


def observed(counts, operators, **details):
    return observe(counts, coordinates(operators) / operators.shape[-1], **details)


def counted(rng, rho, axes, photons, detectors=2):
    """Offer that many photons to each setting."""
    operators = projectors(axes, detectors)
    return observed(rng.poisson(photons * born(operators, rho)), operators)
