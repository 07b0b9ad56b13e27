"""What an arm without a QWP sees: bounds against a general optimiser, and the designs' choices."""

import numpy as np
import pytest
from scipy.optimize import minimize

from labctl.base.errors import InputError
from labctl.base.pauli import IDEAL_PORTS, bloch_from_rho, setting_operators
from labctl.base.states import parse_state
from labctl.designs import DESIGNS, make_design
from labctl.inference import quantities
from labctl.inference.estimate import Estimate
from labctl.inference.losses import infidelity, infidelity_metric
from labctl.inference.observations import observe
from labctl.inference.seen import SeenPart
from labctl.inference.subspace import MeasuredSubspace
from labctl.inference.tracker import Tracker

FOR_ANY_BENCH = ("aif", "ahs", "xyz", "urs")


def measure(bloch, subspace, design="xyz", detectors=2, settings=16, photons=1e9):
    """Return a tracker that has seen exact counts, and the axes that the design chose."""
    tracker = Tracker((IDEAL_PORTS[:detectors],) * len(subspace.linear_only), subspace)
    chooser, chosen = make_design(design, np.random.default_rng(0)), []
    for _ in range(settings):
        chosen.append(chooser.choose(tracker, photons))
        operators = setting_operators([chosen[-1]], tracker.ports)
        tracker.add(observe(photons * operators @ np.append(1.0, bloch), operators))
        tracker.settings += 1
    return tracker, np.array(chosen)


def seen_part(bloch, subspace, **options):
    return SeenPart(Estimate(measure(bloch, subspace, **options)[0].observations, subspace=subspace))


def state_from(numbers):
    root = (numbers[:16] + 1j * numbers[16:]).reshape(4, 4)
    rho = root @ root.conj().T
    return bloch_from_rho(rho / rho.trace())


def test_one_photons_fidelity_is_a_value_or_a_range_as_the_target_allows():
    seen = seen_part(np.array([0.6, -0.5, 0.0]), MeasuredSubspace(("y",)))
    assert seen.bloch == pytest.approx([0.6, np.nan, 0.0], abs=1e-6, nan_ok=True)
    assert seen.fidelity(parse_state("D", 1)).value == pytest.approx(0.8)
    assert seen.fidelity(parse_state("R", 1)) is None
    assert seen.fidelity(parse_state("D:0.5", 1)) is None  # a mixed target's fidelity depends on the purity
    assert seen.fidelity_bounds(parse_state("R", 1)) == pytest.approx((0.1, 0.9), abs=1e-3)
    assert seen.bounds == {"purity": pytest.approx((0.68, 1.0), abs=1e-3)}


@pytest.mark.parametrize("linear_only", [(True, True), (False, True)])
def test_a_pairs_fidelity_range_is_that_of_all_states_with_the_seen_components(linear_only):
    rng, subspace, target = (
        np.random.default_rng(1),
        MeasuredSubspace(tuple("y" if each else "" for each in linear_only)),
        parse_state("phi+", 2),
    )
    truth = 0.7 * target + 0.3 * state_from(rng.standard_normal(32))
    agrees = {"type": "eq", "fun": lambda numbers: (state_from(numbers) - truth)[subspace.seen]}
    extremes = [
        minimize(lambda x, s=sign: s * state_from(x) @ target, rng.standard_normal(32), constraints=agrees)
        for sign in (1, -1)
    ]
    seen = seen_part(truth, subspace)
    expected = [(1 + state_from(each.x) @ target) / 4 for each in extremes]
    assert seen.fidelity_bounds(target) == pytest.approx(expected, abs=2e-3)
    assert 0 < seen.bounds["concurrence"][0] < quantities.concurrence(truth)


def test_the_loss_of_the_seen_part_is_the_infidelity_without_y():
    bloch, error, without_y = np.array([0.5, 0.6, -0.4]), 1e-4 * np.array([1, 30, -2]), np.array([1, 0, 1])
    loss = error @ MeasuredSubspace(("y",)).loss(infidelity_metric(bloch)) @ error
    assert loss == pytest.approx(infidelity(bloch * without_y, (bloch + error) * without_y), rel=1e-3)


@pytest.mark.parametrize("design", FOR_ANY_BENCH)
@pytest.mark.parametrize(
    ("linear_only", "detectors", "fewest"), [((True,), 2, 2), ((True,), 1, 3), ((True, False), 2, 6)]
)
def test_designs_stay_within_reach_and_complete_what_can_be_seen(design, linear_only, detectors, fewest):
    state = parse_state("D" * len(linear_only) + ":0.9", len(linear_only))
    tracker, axes = measure(
        state,
        MeasuredSubspace(tuple("y" if each else "" for each in linear_only)),
        design,
        detectors,
        12,
        1e4,
    )
    assert not axes[:, 0, 1].any()
    assert np.linalg.norm(axes, axis=-1) == pytest.approx(1)
    assert (tracker.fewest_settings, tracker.complete) == (fewest, True)
    assert tracker.expected_infidelity < 1e-3
    assert (tracker.covariance.diagonal()[~tracker.subspace.seen] == 1).all()


def test_the_search_learns_x_and_z_in_spite_of_a_flawed_hwps_trace_of_y():
    state = np.array([0.5, 0.6, -0.4])
    tracker, axes = measure(state, MeasuredSubspace(("y",), (0.08,)), "aif", 1, 24, 1e4)
    assert axes[:, 0, 1].min() < 0 < axes[:, 0, 1].max() <= 0.08
    assert tracker.bloch[::2] == pytest.approx(state[::2], abs=2e-3)
    assert tracker.expected_infidelity < 3e-5
    assert np.isnan(SeenPart(Estimate(tracker.observations, subspace=tracker.subspace)).bloch[1])


class Circular:
    def choose(self, tracker, photons):
        return [(0, 1, 0)] * len(tracker.ports)


@pytest.mark.parametrize("design", [*sorted(set(DESIGNS) - set(FOR_ANY_BENCH)), Circular])
def test_designs_that_need_circular_light_are_refused(design):
    arms = 2 if str(design).startswith("fixed") else 1
    with pytest.raises(InputError, match=r"circular polarization|linear analyser"):
        measure(np.zeros(4**arms - 1), MeasuredSubspace(("y",) * arms), design)
