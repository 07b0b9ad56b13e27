import math

import numpy as np
import pytest
from scipy.special import chdtrc, chdtri, chndtrix

from labctl.inference.chi_square import chi_square_quantile, chi_square_tail


@pytest.mark.parametrize("dof", [0.03, 0.7, 1, 2, 4, 20.5, 301, 1e4, 1e6])
def test_it_agrees_with_scipy(dof):
    near_the_mean = np.maximum(dof + np.sqrt(2 * dof) * np.linspace(-8, 30, 77), 0)
    for statistic in (*near_the_mean, *np.geomspace(1e-12, 1e12, 49), math.inf):
        assert chi_square_tail(dof, statistic) == pytest.approx(chdtrc(dof, statistic), rel=1e-7, abs=1e-290)


def test_nonsense_gives_no_number():
    assert all(math.isnan(chi_square_tail(*each)) for each in ((0, 1), (math.nan, 1), (1, math.nan)))


@pytest.mark.parametrize("dof", [1, 2, 3, 9, 15])
def test_quantiles_agree_with_scipy(dof):
    shift = chi_square_quantile(0.95, dof)
    assert shift == pytest.approx(chdtri(dof, 0.05), rel=1e-6)
    for share in (0.025, 0.975):
        assert chi_square_quantile(share, dof, shift) == pytest.approx(chndtrix(share, dof, shift), rel=1e-5)
