"""Theorem 1 and the numerical search, against brute force on the criterion tr(H F⁻¹)."""

import numpy as np
import pytest
from scipy.optimize import minimize

from labctl.base.pauli import IDEAL_PORTS
from labctl.designs import make_design
from labctl.designs.theorem import a_optimal_axis
from labctl.inference.barrier import confined_covariance
from labctl.inference.losses import infidelity_metric
from labctl.inference.tracker import Tracker
from tests.labctl.inference.counting import counted
from tests.labctl.physics import coordinates, projectors, random_axes, random_rho, unit


def brute_force(criterion, candidates):
    """Return the least value of the criterion, from the best of many candidates, polished."""
    start = min(candidates, key=criterion)
    scale = abs(criterion(start))
    polished = minimize(
        lambda flat: criterion(unit(flat.reshape(start.shape))) / scale, start.ravel(), method="Nelder-Mead"
    )
    return polished.fun * scale


@pytest.mark.parametrize("for_infidelity", [True, False])
@pytest.mark.parametrize("radius", [0.0, 0.6, 0.99, 1 - 1e-9])
@pytest.mark.parametrize(("so_far", "block"), [(1, 1), (1e3, 1), (1e3, 5e3), (1e9, 1e8)])
def test_theorem_1_agrees_with_brute_force(so_far, block, radius, for_infidelity):
    rng = np.random.default_rng([int(so_far), int(block), int(10 * radius)])
    state = radius * random_axes(rng)
    loss = (np.eye(3) + for_infidelity * np.outer(state, state) / (1 - radius**2)) / 4

    def information(axis):
        return np.outer(axis, axis) / (1 - (axis @ state) ** 2)

    fisher = sum(so_far * rng.random() * information(axis) for axis in random_axes(rng, 5))

    def change(axis):
        return np.trace(loss @ (np.linalg.inv(fisher + block * information(axis)) - np.linalg.inv(fisher)))

    padded = np.pad(np.tril(fisher), (1, 0))
    [axis] = a_optimal_axis(state, padded, float(block), for_infidelity)
    candidates = [*random_axes(rng, 150), unit(state + 1e-12)]
    assert np.linalg.norm(axis) == pytest.approx(1)
    assert change(axis) <= (1 - 1e-6) * brute_force(change, candidates) < 0
    assert axis @ state <= 0, "the transmitted port should be the dark one"


@pytest.mark.parametrize(("arms", "detectors", "efficiency"), [(1, 1, 1), (1, 2, 0.5), (2, 2, 1), (2, 1, 1)])
def test_the_search_finds_the_best_setting_on_any_bench(arms, detectors, efficiency):
    rng, block = np.random.default_rng([arms, detectors]), 2000.0
    rho = 0.95 * random_rho(rng, 2**arms, 1) + 0.05 * np.eye(2**arms) / 2**arms
    tracker = Tracker((IDEAL_PORTS[:detectors] * [[1], [efficiency]][:detectors],) * arms)
    tracker.add(counted(rng, rho, random_axes(rng, 25, arms), 1000, detectors))
    tracker.settings = 25
    known = np.linalg.inv(confined_covariance(tracker.bloch, tracker.track.information))
    loss, weights = infidelity_metric(tracker.bloch), [1, efficiency] if efficiency < 1 else 1

    def expected_loss(axes):
        """Poisson information about (log brightness, *bloch); with two detectors the brightness is new."""
        gradients = (coordinates(projectors([axes], detectors)[0]).T * weights).T / 2**arms
        gradients[:, 0] = gradients @ np.append(1, tracker.bloch)
        new = block * gradients.T / gradients[:, 0] @ gradients
        if detectors == 2:
            new -= np.outer(new[0], new[0]) / new[0, 0]
        return np.trace(loss @ np.linalg.inv(known + new)[1:, 1:])

    before = np.trace(loss @ np.linalg.inv(known)[1:, 1:])
    best_gain = before - brute_force(expected_loss, random_axes(rng, 150 * arms, arms))
    assert before - expected_loss(make_design("aif", rng).choose(tracker, block)) > 0.98 * best_gain
