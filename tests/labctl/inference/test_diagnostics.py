"""The tests of a fit: quiet on clean data, and loud on the faults that they are for."""

import numpy as np
import pytest
from scipy.linalg import expm, null_space
from scipy.stats import chisquare, kstest

from labctl import Estimate
from labctl.inference.causes import drift_test
from labctl.inference.diagnostics import misfit_test
from tests.labctl.inference.counting import XYZ, counted, observed
from tests.labctl.physics import (
    SIGMA,
    bloch_of,
    born,
    deviance,
    minimise_over_states,
    projectors,
    random_axes,
    random_rho,
)

TIMES_S = np.linspace(-0.5, 0.5, 30)


def test_the_statistic_is_pearsons():
    counts = np.array([[70, 30], [40, 60], [55, 45], [50, 50]])
    found = misfit_test(Estimate(observed(counts, projectors(XYZ[[0, 1, 2, 0]]))))
    assert found.dof == 1
    assert found.chi_square == pytest.approx(chisquare([70, 30, 50, 50], [60, 40, 60, 40]).statistic)


@pytest.mark.parametrize(("dimension", "detectors"), [(2, 2), (2, 1), (4, 2)])
def test_p_values_of_clean_data_are_uniform(dimension, detectors):
    rng, p_values = np.random.default_rng(1), []
    for _ in range(80):
        axes = random_axes(rng, len(TIMES_S), dimension // 2)
        estimate = Estimate(counted(rng, random_rho(rng, dimension), axes, 3000, detectors))
        p_values.append((misfit_test(estimate).p_value, drift_test(estimate.fit).p_value))
    assert all(kstest(each, "uniform").pvalue > 0.005 for each in np.transpose(p_values))


def test_single_photons_raise_no_false_alarm():
    rng, p_values = np.random.default_rng(2), []
    for _ in range(10):
        estimate = Estimate(counted(rng, random_rho(rng, 2, 1), random_axes(rng, 300, 1), 1))
        p_values.append(misfit_test(estimate).p_value)
    assert min(p_values) > 0.01


def test_noise_beyond_shot_noise_is_a_misfit():
    rng = np.random.default_rng(3)
    operators = projectors(random_axes(rng, 20, 1))
    means = 1e4 * born(operators, random_rho(rng, 2)) * rng.normal(1, 0.04, (20, 2))
    estimate = Estimate(observed(rng.poisson(means), operators))
    assert misfit_test(estimate).p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 4])
def test_the_drift_statistic_is_the_likelihood_ratio(dimension):
    rng = np.random.default_rng(4)
    rho, operators = random_rho(rng, dimension), projectors(random_axes(rng, len(TIMES_S), dimension // 2))
    if dimension == 2:  # a turn about the state itself does nothing
        generators = np.tensordot(null_space([bloch_of(rho)]).T, SIGMA[1:], 1)
    else:
        generators = [np.kron(*pair) for s in SIGMA[1:] for pair in ((s, SIGMA[0]), (SIGMA[0], s))]

    def turned(rates):
        turns = expm(-0.5j * TIMES_S[:, None, None] * np.tensordot(rates, generators, 1))[:, None]
        return turns.conj().swapaxes(-1, -2) @ operators @ turns

    counts = rng.poisson(3000 * born(turned(np.full(len(generators), 0.08)), rho))
    estimate = Estimate(observed(counts, operators))
    _, least = minimise_over_states(
        lambda state, *rates: deviance(state, turned(rates), counts), rho, np.zeros(len(generators))
    )
    found = drift_test(estimate.fit)
    assert found.chi_square == pytest.approx(deviance(estimate.rho, operators, counts) - least, abs=2)
    assert found.p_value < 0.02


def test_three_settings_cannot_show_drift():
    estimate = Estimate(observed([[700, 300], [400, 600], [550, 450]], projectors(XYZ)))
    assert drift_test(estimate.fit).dof == 0
