"""The compiled fit against SciPy on density matrices."""

import numpy as np
import pytest

from labctl import Estimate
from labctl.inference.likelihood import likelihood_derivatives
from tests.labctl import physics
from tests.labctl.inference.counting import NINE, XYZ, counted, observed
from tests.labctl.physics import born, deviance, minimise_over_states, projectors, random_axes, random_rho


def assert_no_state_is_likelier(estimate, truth, operators, counts, exposure=1.0):
    def cost(rho):
        return deviance(rho, operators, counts, exposure)

    theirs, least = minimise_over_states(lambda rho: cost(rho) / counts.sum() ** 0.5, truth)
    assert estimate.converged
    assert np.linalg.eigvalsh(estimate.rho)[0] >= -1e-15
    assert cost(estimate.rho) <= cost(theirs) + 1e-6 + 1e-10 * counts.sum()
    np.testing.assert_allclose(estimate.rho, theirs, atol=max(0.05 / counts.sum() ** 0.5, 3e-5))
    assert least >= -1e-9


@pytest.mark.parametrize("detectors", [1, 2])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("photons", [3, 1e3, 1e9])
def test_one_photon_agrees_with_scipy(photons, rank, detectors):
    rng = np.random.default_rng([int(photons), rank, detectors])
    for _ in range(4):
        rho, axes = random_rho(rng, 2, rank), random_axes(rng, 12, 1)
        axes[0, 0] = -physics.bloch_of(rho) / np.linalg.norm(physics.bloch_of(rho))  # no counts if pure
        operators, exposure = projectors(axes, detectors), rng.uniform(0.5, 2, (12, detectors))
        counts = rng.poisson(photons * exposure * born(operators, rho))
        estimate = Estimate(observed(counts, operators, exposure=exposure))
        assert_no_state_is_likelier(estimate, rho, operators, counts, exposure)


@pytest.mark.parametrize("detectors", [1, 2])
@pytest.mark.parametrize("kind", ["complex", "pure", "product", "asymmetric"])
def test_pairs_agree_with_scipy(kind, detectors):
    rng = np.random.default_rng([len(kind), detectors])
    lopsided = np.array([0, 0.9, 0.3j, 0.1]) / 0.91**0.5
    rho = {
        "complex": random_rho(rng, 4),
        "pure": random_rho(rng, 4, 1),
        "product": np.kron(random_rho(rng, 2, 1), random_rho(rng, 2)),
        "asymmetric": 0.8 * np.outer(lopsided, lopsided.conj()) + 0.2 * np.diag([1, 0, 0, 0]),
    }[kind]
    operators = projectors(random_axes(rng, 40, 2), detectors)
    counts = rng.poisson(2000 * born(operators, rho))
    estimate = Estimate(observed(counts, operators))
    assert_no_state_is_likelier(estimate, rho, operators, counts)
    np.testing.assert_allclose(estimate.rho, rho, atol=0.04)


@pytest.mark.parametrize("dimension", [2, 4])
def test_the_hedged_estimate_adds_half_the_log_determinant(dimension):
    rng = np.random.default_rng(dimension)
    rho, operators = random_rho(rng, dimension, 1), projectors(XYZ if dimension == 2 else NINE)
    counts = rng.poisson(30 * born(operators, rho))
    theirs, _ = minimise_over_states(
        lambda each: deviance(each, operators, counts) - np.linalg.slogdet(each)[1], rho
    )
    np.testing.assert_allclose(Estimate(observed(counts, operators), "hedged").rho, theirs, atol=2e-4)


@pytest.mark.parametrize("analogue", [False, True])
def test_backgrounds_and_analogue_noise_are_part_of_the_model(analogue):
    rng = np.random.default_rng(5)
    rho, operators = random_rho(rng, 2), projectors(random_axes(rng, 10, 1), detectors=1)
    background, variance = rng.uniform(100, 600, (10, 1)), analogue * rng.uniform(50, 900, (10, 1))
    means = 1000 * born(operators, rho) + background
    counts = rng.normal(means, variance**0.5) if analogue else rng.poisson(means)

    def cost(state, thousands):
        mean = 1000 * thousands * born(operators, state) + background
        if analogue:
            return ((counts - mean) ** 2 / variance).sum()
        return 2 * (mean - counts + counts * np.log(counts / mean)).sum()

    estimate = Estimate(observed(counts, operators, background=background, variance=variance))
    np.testing.assert_allclose(estimate.rho, minimise_over_states(cost, rho, [1.0])[0], atol=1e-4)


@pytest.mark.parametrize(
    ("counts", "bloch"),
    [
        ([[70, 30], [40, 60], [55, 45]], [0.4, -0.2, 0.1]),
        ([[5e8, 5e8], [1e9, 0], [5e8, 5e8]], [0, 1, 0]),
        ([[1, 0], [1, 0], [0, 1]], np.array([1, 1, -1]) / 3**0.5),
    ],
)
def test_cases_that_can_be_solved_by_hand(counts, bloch):
    np.testing.assert_allclose(Estimate(observed(counts, projectors(XYZ))).bloch, bloch, atol=1e-7)


@pytest.mark.parametrize("arms", [1, 2])
@pytest.mark.parametrize("detectors", [1, 2])
def test_it_converges_on_lopsided_data(arms, detectors):
    """Nearly pure states, long stays on dark settings and systematic errors, as adaptive runs give them."""
    rng = np.random.default_rng([arms, detectors])
    for _ in range(25):
        rho, axes = random_rho(rng, 2**arms, rank=1), random_axes(rng, 20 * arms, arms)
        operators = projectors(axes, detectors)
        shares = born(operators, rho)
        exposure = 10 ** rng.uniform(0, 5) / (shares.min(axis=1, keepdims=True) + 1e-3) ** 2
        counts = rng.poisson(exposure * shares * rng.lognormal(0, rng.choice([0, 0.05]), shares.shape))
        estimate = Estimate(observed(counts, operators, exposure=exposure))
        assert estimate.converged
        assert deviance(estimate.rho, operators, counts, exposure) <= deviance(
            rho, operators, counts, exposure
        )


def test_the_closed_form_is_the_general_likelihood():
    rng = np.random.default_rng(6)
    plain = counted(rng, random_rho(rng, 2), random_axes(rng, 9, 1), 1000)
    plain = plain._replace(exposure=rng.uniform(0.5, 1, (9, 2)))
    found = []
    for data in (plain, plain._replace(background=np.full((9, 2), 1e-12))):
        slope, curvature, profiling = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 3))
        likelihood_derivatives(data, np.array([0.1, 0.5, -0.3]), slope, curvature, profiling)
        found.append(np.vstack([slope, curvature, profiling]))
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_two_detectors_are_immune_to_a_drifting_source():
    counts, operators = np.array([[700.0, 300], [400, 600], [550, 450]]), projectors(XYZ)
    flickering = counts * [[1], [0.2], [7]]
    np.testing.assert_allclose(Estimate(observed(flickering, operators)).bloch, [0.4, -0.2, 0.1], atol=1e-9)


def test_swapping_the_photons_only_permutes_the_matrix():
    rng = np.random.default_rng(7)
    rho, axes = random_rho(rng, 4, 2), random_axes(rng, 15, 2)
    counts = rng.poisson(500 * born(projectors(axes), rho))
    order = [0, 2, 1, 3]
    straight = Estimate(observed(counts, projectors(axes))).rho
    swapped = Estimate(observed(counts[:, order], projectors(axes[:, ::-1]))).rho
    np.testing.assert_allclose(swapped, straight[order][:, order], atol=1e-7)
    assert np.abs(swapped - straight).max() > 0.05


@pytest.mark.parametrize("axes", [XYZ, NINE], ids=["one photon", "pairs"])
def test_one_port_and_two_port_forms_of_the_same_counts_agree(axes):
    rng, operators = np.random.default_rng(8), projectors(axes)
    dimension = operators.shape[-1]
    counts = rng.poisson(300 * born(operators, random_rho(rng, dimension, 1)))
    together = Estimate(observed(counts, operators))
    apart = Estimate(observed(counts.reshape(-1, 1), operators.reshape(-1, 1, dimension, dimension)))
    np.testing.assert_allclose(apart.rho, together.rho, atol=1e-7)
