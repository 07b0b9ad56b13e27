"""Stokes vectors, which hold the Bloch vector's components in the order of classical optics.

S1 = H − V, S2 = D − A and S3 = R − L, with R = (1, i)/√2. So (x, y, z) is (S2, S3, S1), and S0 is 1.
"""

import numpy as np

from labctl.base.arrays import Floats

STOKES_ORDER = [0, 3, 1, 2]
"""The places of S0, S1, S2 and S3 in (1, x, y, z)."""
STOKES_NAMES = ("S1 (H-V)", "S2 (D-A)", "S3 (R-L)")


def stokes_order(components: Floats, first: float) -> Floats:
    """Return numbers that belong to x, y and z in the order S0, S1, S2, S3, with `first` for S0."""
    return np.append(first, components)[STOKES_ORDER]


def azimuth_deg(bloch: Floats) -> Floats:
    """Return the angle of the polarization ellipse's long axis, from H towards D, between −90° and 90°."""
    return np.asarray(np.degrees(np.arctan2(bloch[..., 0], bloch[..., 2])) / 2)


def ellipticity_deg(bloch: Floats) -> Floats:
    """Return the ellipticity angle, whose tangent is the ratio of the ellipse's axes. R has 45°."""
    return np.asarray(np.degrees(np.arctan2(bloch[..., 1], np.hypot(bloch[..., 0], bloch[..., 2]))) / 2)
