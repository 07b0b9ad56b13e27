"""States of three or more photons, against operators and kets that are written out."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from calibration.analyser import AxisAnalyser
from calibration.tolerances import Tolerances
from labctl import InputError
from labctl.analysis.checks import FitChecks
from labctl.base.pauli import pair_operators, port_operators, rho_from_bloch
from labctl.base.states import parse_state
from labctl.inference.barrier import barrier_terms
from labctl.inference.estimate import Estimate
from labctl.inference.joint import Point
from labctl.inference.linearised import Linearised
from labctl.inference.losses import infidelity
from labctl.inference.merits import fidelity_at_best_phase, reported_merits
from labctl.inference.model import Arm, Evaluation, Model
from labctl.inference.observations import observe
from labctl.inference.priors import with_optics
from labctl.inference.products import product_operators
from labctl.inference.pure_targets import pure_target


def pauli_axes(photons):
    return np.eye(3)[np.array(list(itertools.product(range(3), repeat=photons)))]


def random_axes(rng, trials, photons):
    axes = rng.normal(size=(trials, photons, 3))
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def projectors(axes):
    """The matrix of each of a trial's ports, by Kronecker products."""
    arms = [[rho_from_bloch(sign * axis) for sign in (1, -1)] for axis in axes]
    return [functools.reduce(np.kron, each) for each in itertools.product(*arms)]


def model_of(state, axes, photons_per_trial, rng, *, ideal=True, ports=2, background=0.0):
    arms = [Arm(f"arm{n}", AxisAnalyser(), own, ports) for n, own in enumerate(axes.swapaxes(0, 1))]
    rho = rho_from_bloch(parse_state(state, len(arms)))
    shares = np.einsum("tkij,ji->tk", np.array([projectors(each) for each in axes]), rho).real.clip(min=0)
    counts = rng.poisson(photons_per_trial * shares[:, : ports ** len(arms)] + background)
    operators = product_operators([port_operators(arm.controls)[:, :ports] for arm in arms])
    return with_optics(
        Model(observe(counts, operators, background=background), arms), Tolerances(), exact=ideal
    )


@pytest.mark.parametrize("axes", [pauli_axes(3), random_axes(np.random.default_rng(0), 40, 4)])
def test_sums_over_products_are_those_over_the_operators_written_out(axes):
    rng, arms = np.random.default_rng(1), [port_operators(own) for own in axes.swapaxes(0, 1)]
    arms[1] = 0.7 * arms[1][:, :1]
    dense, products = functools.reduce(pair_operators, arms), product_operators(arms)
    state, weights = rng.normal(size=dense.shape[2]), rng.random(dense.shape[:2])
    for found, expected in (
        (products @ state, dense @ state),
        (products[3:5, 1][..., 0], dense[3:5, 1, 0]),
        (products.weighted_sum(weights), np.einsum("tk,tki->i", weights, dense)),
        (products.gram(weights), np.tensordot(weights[..., None] * dense, dense, ((0, 1), (0, 1)))),
        (observe(weights, dense).operators, dense),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_operators_that_are_no_products_are_refused():
    entangled = np.append(1.0, parse_state("ghz", 3))
    with pytest.raises(InputError, match="must be products"):
        observe([[1]], entangled[None, None])


@pytest.mark.parametrize("ports", [1, 2])
def test_the_information_and_slopes_agree_with_finite_differences(ports):
    rng = np.random.default_rng(2)
    model = model_of("w:0.8", random_axes(rng, 90, 3), 500, rng, ideal=False, ports=ports, background=1.0)
    (block,) = model.blocks
    amounts = 0.02 * (1 + rng.random(block.width))  # turns add up only while they are small
    point = Point(model, [amounts], None)
    np.testing.assert_allclose(point.gram, point.design.T @ point.design, atol=1e-7)
    step = 1e-5 * rng.normal(size=block.width)
    moved = Linearised(Evaluation(model, [amounts + step]).data, point.bloch, point.counts.brightness)
    (slopes,) = point.evaluation.slopes(point.counts)
    np.testing.assert_allclose(
        slopes @ step, moved.expected - point.counts.expected, atol=0.005 * np.abs(slopes @ step).max()
    )


def test_the_barrier_is_the_logarithm_of_the_determinant():
    bloch, step = parse_state("w:0.7", 4), 1e-5 * np.random.default_rng(3).normal(size=255)
    below, here, above = (np.linalg.slogdet(rho_from_bloch(bloch + n * step))[1] for n in (-1, 0, 1))
    slope, curvature = barrier_terms(bloch)
    assert slope @ step == pytest.approx((above - below) / 2, rel=1e-4)
    assert step @ curvature @ step == pytest.approx(2 * here - above - below, rel=1e-4)


@pytest.mark.parametrize(("state", "photons"), [("ghz:0.98", 1e3), ("w", 1e2), ("ghz:0.999999", 1e7)])
def test_no_state_is_likelier_than_the_estimate(state, photons):
    model = model_of(state, pauli_axes(3), photons, np.random.default_rng(4))
    estimate, counts = Estimate(model), model.data.counts
    matrices = np.array([projectors(each) for each in pauli_axes(3)])

    def likelihood_and_step(rho):  # the diluted RρR iteration never lowers the likelihood
        shares = np.einsum("tkij,ji->tk", matrices, rho).real.clip(min=1e-300)
        step = np.eye(8) + np.tensordot(counts / shares, matrices) / counts.sum()
        return (counts * np.log(shares)).sum(), step @ rho @ step / np.trace(step @ rho @ step)

    found, rho = likelihood_and_step(estimate.rho)[0], estimate.rho + 1e-9 * (np.eye(8) / 8 - estimate.rho)
    for _ in range(500):
        best, rho = likelihood_and_step(rho)
    assert estimate.converged
    assert np.linalg.eigvalsh(estimate.rho)[0] > -1e-12
    assert found > best - 0.02


@pytest.mark.slow
def test_intervals_cover_though_the_likeliest_state_is_biased():
    rng, axes = np.random.default_rng(5), random_axes(np.random.default_rng(6), 60, 3)
    fidelities = [Estimate(model_of("w", axes, 100, rng)).fidelity("w") for _ in range(20)]
    values = np.array([each.value for each in fidelities])
    assert 1 - values.mean() > 2 * values.std()
    assert sum(each.high == 1 for each in fidelities) >= 18


@pytest.mark.parametrize("state", ["ghz", "w", "w:0.9"])
def test_the_infidelity_is_near_the_expected_one_even_for_a_pure_state(state):
    rng, truth = np.random.default_rng(14), parse_state(state, 3)
    estimates = [Estimate(model_of(state, pauli_axes(3), 2000, rng)) for _ in range(6)]
    actual = sum(infidelity(each.bloch, truth) for each in estimates)
    assert 0.5 < actual / sum(each.expected_infidelity for each in estimates) < 1.5


def test_steering_hardly_lowers_the_expected_infidelity_of_a_noisy_state():
    model = model_of("ghz:0.97", pauli_axes(3), 1000, np.random.default_rng(15))
    assert Estimate(model, steered=True).expected_infidelity > 0.9 * Estimate(model).expected_infidelity


def test_the_figures_of_a_w_state_with_phases():
    ket = np.zeros(8, complex)
    ket[[1, 2, 4]] = np.exp([0.0, 1.0j, -2.0j])
    estimate = Estimate(model_of(ket, pauli_axes(3), 20_000, np.random.default_rng(7)))
    target = pure_target(parse_state("w", 3))
    assert estimate.fidelity("w").value == pytest.approx(abs(ket.sum()) ** 2 / 9, abs=0.005)
    assert estimate.merit(fidelity_at_best_phase(target)).low > 0.99
    np.testing.assert_allclose(
        np.exp(1j * np.diff(target.best_phases(estimate.bloch))), np.exp([3j, -1j]), atol=0.02
    )
    concurrence = estimate.merit(reported_merits(3)["concurrence_1_3"])
    assert 0.6 < concurrence.low < 2 / 3 < concurrence.high < 0.73


def test_the_fidelity_to_a_mixed_target_has_an_interval_that_holds():
    estimate = Estimate(model_of("ghz:0.9", pauli_axes(3), 2000, np.random.default_rng(8)))
    assert estimate.fidelity("ghz:0.9").high == 1
    assert 0.75 < estimate.fidelity("ghz:0.9").low < estimate.fidelity("ghz:0.9").value


@pytest.mark.parametrize(
    ("state", "photons", "limit"),
    [("ghz", 5, 1 / 2), ("w", 4, 3 / 4), ("HVD", 3, 1), (np.kron([1, 0, 0, 1], [1, 0, 0, 1]), 4, 1)],
)
def test_the_most_fidelity_without_all_photons_entangled(state, photons, limit):
    assert pure_target(parse_state(state, photons)).biseparable_limit == pytest.approx(limit)


def test_a_missing_setting_is_named():
    with pytest.raises(InputError, match=r"Unmeasured: X⊗X⊗X\. Three photons need counts at 27 settings"):
        Estimate(model_of("ghz", pauli_axes(3)[1:], 100, np.random.default_rng(9)))


def test_an_arm_that_takes_r_for_l_is_named():
    model = model_of("w:0.95", pauli_axes(3), 1000, np.random.default_rng(10))
    mirrored = model.mirrored(1).data.operators
    counts = np.random.default_rng(11).poisson(1000 * (mirrored @ np.append(1.0, parse_state("w:0.95", 3))))
    checks = FitChecks(
        Estimate(replace(model, data=model.data._replace(counts=1.0 * counts))), textbook=False
    )
    assert "check that of arm 2" in checks.warnings[0]
    assert checks.estimate.fidelity("w").value == pytest.approx(0.956, abs=0.01)


@pytest.mark.slow
def test_counts_of_five_photons_that_scatter_too_much_widen_the_errors():
    model = model_of("ghz:0.5", pauli_axes(5), 1000, np.random.default_rng(12))
    first = Estimate(model.data._replace(counts=4 * model.data.counts))
    checks = FitChecks(first, textbook=False)
    assert checks.poor_fit.cause == "unexplained"
    assert np.median(checks.estimate.bloch_std / first.bloch_std) == pytest.approx(2, rel=0.2)


def test_splitters_that_do_not_leak_are_not_taken_to_leak_less_than_nothing():
    model = model_of("ghz:0.98", pauli_axes(4), 1000, np.random.default_rng(13), ideal=False)
    fidelity = Estimate(model).fidelity("ghz")
    assert 0.955 < fidelity.low < 0.98 + 0.02 / 16 < fidelity.high
