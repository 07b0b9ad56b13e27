"""Error bars, intervals and the posterior, against formulas, brute force and repetition."""

import numpy as np
import pytest

import labctl
from labctl import Estimate, InputError, Tomograph, infidelity
from labctl.base.kernel import branch
from labctl.inference import quantities
from labctl.inference.barrier import log_bures_density
from labctl.inference.merits import reported_merits
from labctl.inference.model import Block, Model
from tests.labctl.inference.counting import NINE, XYZ, counted, observed
from tests.labctl.physics import SIGMA, bloch_of, born, projectors, random_axes, random_rho


def rho_of(bloch):
    return (SIGMA[0] + np.tensordot(bloch, SIGMA[1:], 1)) / 2


def test_standard_errors_are_binomial():
    estimate = Estimate(observed([[7000, 3000], [400, 600], [55_000, 45_000]], projectors(XYZ)))
    expected = np.sqrt((1 - np.array([0.4, -0.2, 0.1]) ** 2) / [1e4, 1e3, 1e5])
    np.testing.assert_allclose(estimate.bloch_std, expected, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "rank", "detectors", "most"),
    [(2, 2, 2, 1.15), (2, 2, 1, 1.15), (2, 1, 2, 1.3), (4, 4, 2, 1.3), (4, 1, 2, 3.5)],
)
def test_expected_infidelity_is_the_mean_over_repetitions(dimension, rank, detectors, most):
    """For pure pairs at fixed settings it errs on the safe side, as the manual says."""
    rng = np.random.default_rng(1)
    rho, axes = random_rho(rng, dimension, rank), random_axes(rng, 6 * dimension, dimension // 2)
    if rank == dimension:
        rho = 0.8 * rho + 0.2 * np.eye(dimension) / dimension
    estimates = [Estimate(counted(rng, rho, axes, 10_000, detectors)) for _ in range(1600 // dimension**2)]
    true = np.mean([infidelity(each.bloch, bloch_of(rho)) for each in estimates])
    assert 0.8 < np.mean([each.expected_infidelity for each in estimates]) / true < most


def test_expected_infidelity_stays_small_when_the_data_push_out_of_the_ball():
    estimate = Estimate(observed([[9e5, 1e5], [9e5, 1e5], [5e5, 5e5]], projectors(XYZ)))
    assert estimate.expected_infidelity < 1e-4


@pytest.mark.parametrize("counts", [[[9, 1], [4, 6], [7, 3]], [[30, 0], [14, 16], [17, 13]]])
def test_the_posterior_agrees_with_importance_sampling(counts):
    hemisphere = np.random.default_rng(2).standard_normal((400_000, 4))
    states = hemisphere[:, :3] / np.linalg.norm(hemisphere, axis=1, keepdims=True)  # the Bures prior
    plus, minus = np.transpose(counts)
    weights = np.prod((1 + states) ** plus * (1 - states) ** minus, axis=1)
    mean = np.average(states, axis=0, weights=weights)
    spread = np.sqrt(np.average((states - mean) ** 2, axis=0, weights=weights))

    estimate = Estimate(observed(counts, projectors(XYZ)), "bayes")
    np.testing.assert_array_less(np.abs(estimate.samples.mean(axis=0) - mean), 0.1 * spread)
    np.testing.assert_allclose(estimate.samples.std(axis=0), spread, rtol=0.1)
    rivals = (estimate.bloch, mean, Estimate(estimate.observations).bloch)
    assert np.argmin([np.average(infidelity(each, states), weights=weights) for each in rivals]) == 0


def test_the_prior_of_pairs_is_the_bures_density():
    rng, offsets = np.random.default_rng(3), []
    for _ in range(5):
        rho = random_rho(rng, 4)
        weights = np.linalg.eigvalsh(rho)
        offsets.append(
            log_bures_density(bloch_of(rho), branch(len(rho) > 2))
            + np.log(weights[:, None] + weights).sum() / 2
        )
    np.testing.assert_allclose(offsets, offsets[0], rtol=1e-8)


@pytest.mark.parametrize("radius", [0.5, 1.0])
def test_an_interval_reaches_fidelity_one_when_the_state_is_the_target(radius):
    """benchmarks/intervals.py measures coverage properly. A plain quantile interval would score 0."""
    rng, reached, wrongly = np.random.default_rng(4), [], []
    for _ in range(40):
        state = radius * random_axes(rng)
        estimate = Estimate(counted(rng, rho_of(state), random_axes(rng, 8, 1), 5000))
        reached.append(estimate.fidelity(state).high == 1)
        wrongly.append(estimate.fidelity(0.8 * state).high == 1)
    assert sum(reached) >= 34
    assert not any(wrongly)


def test_an_interval_far_from_its_bounds_is_two_standard_errors_wide():
    estimate = Estimate(observed([[7000, 3000], [4000, 6000], [5500, 4500]], projectors(XYZ)))
    found = estimate.fidelity("D")
    std = (0.7 * 0.3 / 1e4) ** 0.5
    assert found.value == pytest.approx(0.7)
    assert found.std == pytest.approx(std, rel=0.05)
    assert (found.low, found.high) == pytest.approx((0.7 - 1.96 * std, 0.7 + 1.96 * std), abs=0.2 * std)
    assert estimate.merit(reported_merits(1)["purity"]) == estimate.quantity(quantities.purity)


@pytest.mark.slow
def test_noise_does_not_make_a_werner_state_violate_chsh(monkeypatch):
    """At visibility 1/√2 the largest value is 2. Plain quantiles claim more in half of all runs."""
    monkeypatch.setattr("labctl.inference.posterior.DRAWS", 150)
    rng, bell, visibility = np.random.default_rng(5), np.array([1, 0, 0, 1]) / 2**0.5, 0.5**0.5
    rho = visibility * np.outer(bell, bell) + (1 - visibility) * np.eye(4) / 4
    estimates = [Estimate(counted(rng, rho, NINE, 2000)) for _ in range(60)]
    found = [each.merit(reported_merits(2)["chsh"]) for each in estimates]
    assert sum(each.quantity(quantities.largest_chsh).low > 2 for each in estimates) >= 20
    assert sum(each.low <= 2 <= each.high for each in found) >= 52
    assert 0.7 < np.mean([((each.value - 2) / each.std) ** 2 for each in found]) < 1.8


def test_the_calibration_adds_its_own_error():
    counts, tilt = [[5e7, 5e7], [5e7, 5e7], [9e7, 1e7]], 0.003
    turns = np.zeros((3, 1, 3, 1))
    turns[0, 0, 1] = tilt
    estimate = Estimate(Model(observed(counts, projectors(XYZ)), blocks=[Block("calibration", turns=turns)]))
    assert estimate.bloch_std == pytest.approx([0.8 * tilt, 1e-4, 0.6e-4], rel=0.08)
    assert estimate.calibration_infidelity == pytest.approx((0.8 * tilt) ** 2 / 4, rel=0.02)
    assert estimate.fidelity("D").std == pytest.approx(0.4 * tilt, rel=0.05)


@pytest.mark.parametrize(
    ("counts", "axes", "detectors", "named"),
    [
        ([[5, 5], [9, 1]], XYZ[[0, 2]], 2, "y (R−L)"),
        ([[5, 5], [0, 0], [9, 1]], XYZ, 2, "y (R−L)"),
        ([[5], [3], [9]], XYZ, 1, "four settings"),
        (np.ones((8, 4)), NINE[:8], 2, "Z⊗Z"),
        (np.zeros((3, 2)), XYZ, 2, "no counts"),
    ],
)
def test_what_is_unmeasured_is_named(counts, axes, detectors, named):
    with pytest.raises(InputError) as refusal:
        Estimate(observed(counts, projectors(axes, detectors)))
    assert named in str(refusal.value)


@pytest.mark.slow
def test_the_fidelity_interval_of_a_pure_pair_holds_a_truth_below_one(monkeypatch):
    """All drawn states are too mixed, so the middle 95 % of them would hold it one time in five."""
    monkeypatch.setattr("labctl.inference.posterior.DRAWS", 400)
    rng, operators, held = np.random.default_rng(4), projectors(NINE), []
    for _ in range(25):
        rho = random_rho(rng, 4, 1)
        target = np.linalg.eigh(rho + 0.7 * random_rho(rng, 4, 1))[1][:, -1]
        found = Estimate(observed(rng.poisson(2000 * born(operators, rho).clip(0)), operators))
        interval = found.fidelity(np.outer(target, target.conj()))
        held.append(interval.low <= np.vdot(target, rho @ target).real <= interval.high < 1)
    assert sum(held) >= 19


def test_a_clearly_mixed_pair_keeps_the_middle_of_its_posterior():
    rng, operators = np.random.default_rng(5), projectors(NINE)
    rho = 0.7 * random_rho(rng, 4, 1) + 0.3 * np.eye(4) / 4
    found = Estimate(observed(rng.poisson(20_000 * born(operators, rho)), operators))
    interval = found.quantity(lambda bloch: bloch @ bloch)
    middle = np.quantile((found.samples**2).sum(axis=1), [0.025, 0.975])
    assert (interval.low, interval.high) == pytest.approx(middle)


def steered_bell_pair(rng, seed, blocks=40):
    rho = 0.98 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + 0.02 * np.eye(4) / 4
    tomograph = Tomograph(arms=2, seed=seed)
    for block in range(blocks):
        axes = tomograph.ask(pairs := 100 * 1.1**block)
        tomograph.tell_pair(axes, *rng.poisson(pairs * born(projectors(axes[None]), rho))[0])
    return tomograph.estimate()


def test_a_steered_pair_has_its_interval_stretched_upwards_only():
    estimate = steered_bell_pair(np.random.default_rng(0), 0)
    steered, plain = (each.fidelity("phi+") for each in (estimate, Estimate(estimate.observations)))
    assert (steered.value, steered.low) == pytest.approx((plain.value, plain.low))
    assert 0.2 < (steered.high - plain.high) / plain.std < 1


@pytest.mark.slow
def test_the_fidelity_interval_of_a_steered_pair_is_seldom_too_low(monkeypatch):
    monkeypatch.setattr("labctl.inference.posterior.DRAWS", 400)
    rng = np.random.default_rng(1)
    intervals = [steered_bell_pair(rng, seed).fidelity("phi+") for seed in range(150)]
    assert np.mean([each.value for each in intervals]) < 0.985  # the bias that it allows for
    assert np.mean([each.high < 0.985 for each in intervals]) < 0.05
    assert np.mean([each.low > 0.985 for each in intervals]) < 0.04


@pytest.mark.parametrize(("visibility", "least", "most"), [(1.0, 1e-5, 2e-2), (0.999, 1e-4, 5e-3)])
def test_uncertain_optics_do_not_draw_the_posterior_onto_the_pure_states(
    monkeypatch, visibility, least, most
):
    monkeypatch.setattr("labctl.inference.posterior.DRAWS", 400)
    axes = dict(zip("DRHALV", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
    table = {
        a + b: round(2000 * (1 + visibility * axes[a] * [1, -1, 1] @ axes[b])) for a in axes for b in axes
    }
    assert least < np.median(1 - quantities.purity(labctl.load(table).result.estimate.samples)) < most
