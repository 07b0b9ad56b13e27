"""The source's brightness at each setting, from singles that ought not to have changed.

A detector's singles depend on the source and on its own arm's setting, but never on the other arm's. So the
counts of detector d at setting s are Poisson with the mean brightness[s] × rate[d, group] × seconds, where
the group is the setting of d's own arm. This holds for every state and any detector efficiencies.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.chi_square import chi_square_tail
from labctl.inference.diagnostics import Test

_SWEEPS = 25


class Singles(NamedTuple):
    """Each field is (settings, detectors)."""

    counts: Floats
    """Less any dark counts that are known."""
    live_s: Floats
    groups: NDArray[np.int_]
    """Numbers from 0, equal wherever one detector's arm had one setting. No two detectors share one."""


def relative_brightness(singles: Singles) -> Floats:
    """Return the likeliest brightness at each setting, with a mean of about 1. It is never quite 0."""
    brightness, totals = np.ones(len(singles.counts)), singles.counts.sum(axis=1) + 0.5
    for _ in range(_SWEEPS):  # iterative proportional fitting
        brightness *= totals / (_expected(singles, brightness).sum(axis=1) + 0.5)
    return brightness


def steadiness_test(singles: Singles, dispersion: float = 1.0) -> Test:
    """Return the score test of a steady source. Photons that come in pairs have a `dispersion` above 1."""
    settings = len(singles.counts)
    expected = _expected(singles, np.ones(settings))
    by_group = np.zeros((settings, singles.groups.max() + 1))
    by_group[np.arange(settings)[:, None], singles.groups] = expected
    information = np.diag(expected.sum(axis=1)) - by_group / by_group.sum(axis=0).clip(1e-300) @ by_group.T
    score = (singles.counts - expected).sum(axis=1)
    sizes, directions = np.linalg.eigh(information)
    known = sizes > 1e-9 * max(expected.sum(), 1.0)
    statistic = float(((score @ directions[:, known]) ** 2 / sizes[known]).sum() / dispersion)
    dof = int(known.sum())
    return Test(statistic, dof, chi_square_tail(dof, statistic) if dof else 1.0)


def _expected(singles: Singles, brightness: Floats) -> Floats:
    offered, groups = singles.live_s * brightness[:, None], singles.groups.ravel()
    rates = np.bincount(groups, singles.counts.ravel()) / np.bincount(groups, offered.ravel()).clip(1e-300)
    return np.asarray(offered * rates[singles.groups])
