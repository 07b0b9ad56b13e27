"""Each surveyed design against its criterion as the paper states it, searched by brute force."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import entr, ndtri, xlogy
from scipy.stats import qmc

import labctl
from labctl.base.pauli import IDEAL_PORTS, rho_from_bloch
from labctl.designs import make_design
from labctl.designs.particles import new_cloud, update_cloud
from labctl.inference.tracker import Tracker
from tests.commands import invoke, invoke_json
from tests.labctl.physics import unit

SURVEYED = ["two-step", "n88", "fkf00-entropy", "fkf00-fidelity", "hf08", "hf11", "hh11"]
STATES = [(0.2, -0.3, 0.1), (0.5, 0.5, -0.5), (-0.6, 0.0, 0.79)]


def even_directions(dimensions, power):
    return unit(ndtri(qmc.Sobol(dimensions, seed=1).random_base2(power)))


AXES = even_directions(3, 8)
_HEMISPHERE = even_directions(4, 15)
BURES, HEIGHTS = _HEMISPHERE[:, :3], np.abs(_HEMISPHERE[:, 3])


class History:
    """Lopsided data, so that one axis is clearly the best next."""

    def __init__(self, state, photons=(40, 8, 20, 12)):
        rng = np.random.default_rng(4)
        self.axes = unit(rng.standard_normal((len(photons), 3)) + 2 * np.eye(len(photons), 3))
        self.plus = rng.binomial(photons, (1 + self.axes @ state) / 2).astype(float)
        self.minus = photons - self.plus
        self.tracker = Tracker((IDEAL_PORTS,))
        for axis, plus, minus in zip(self.axes, self.plus, self.minus, strict=True):
            self.tracker.add_ideal(*axis, plus, minus)
        self.tracker.settings = 3

    def choices(self, name, count=1, seed=0):
        design, chosen = make_design(name, np.random.default_rng(seed)), []
        for turn in range(count):
            self.tracker.settings = 3 + turn
            chosen.append(design.choose(self.tracker, 1.0)[0])
        return np.array(chosen)

    def log_likelihood(self, states):
        along = states @ self.axes.T
        return (xlogy(self.plus, 1 + along) + xlogy(self.minus, 1 - along)).sum(axis=-1)

    def posterior(self):
        """Return the Bures points that matter, with their heights and weights."""
        weights = np.exp(self.log_likelihood(BURES) - self.log_likelihood(BURES).max())
        kept = weights > 1e-5
        return BURES[kept], HEIGHTS[kept], weights[kept] / weights[kept].sum()


def merit(criterion, chosen, axes=AXES):
    """Return 1 for the best of the axes and 0 for the worst."""
    values = [criterion(axis) for axis in axes]
    return (criterion(chosen) - min(values)) / np.ptp(values)


def cramer_rao(axes, weights, state):
    fisher = (axes.T * (weights / (1 - (axes @ state) ** 2))) @ axes
    return np.trace(np.linalg.solve(fisher, np.eye(3) + np.outer(state, state) / (1 - state @ state))) / 4


@pytest.mark.parametrize("name", ["n88", "two-step:50"])
@pytest.mark.parametrize("state", STATES)
def test_no_mixture_of_axes_has_a_lower_cramer_rao_bound(name, state):
    history = History(state)
    estimate = history.tracker.bloch

    def bound(numbers):
        axes, shares = unit(numbers[:12].reshape(4, 3)), np.exp(numbers[12:])
        return cramer_rao(axes, shares / shares.sum(), estimate)

    lowest = minimize(bound, np.random.default_rng(0).standard_normal(16)).fun
    assert cramer_rao(history.choices(name, 3), 1 / 3, estimate) == pytest.approx(lowest, rel=1e-4)


def test_n88_draws_its_axes_at_random():
    history = History(STATES[1])
    along = [abs(history.choices("n88", seed=seed)[0] @ history.tracker.bloch) > 0.1 for seed in range(300)]
    assert np.mean(along) == pytest.approx(1 / 3, abs=0.08)


def test_two_step_updates_once():
    rng, tomograph, asked = np.random.default_rng(0), labctl.Tomograph("two-step:60"), []
    for _ in range(150):
        asked.append(tomograph.ask())
        plus = int(rng.random() < (1 + asked[-1] @ STATES[1]) / 2)
        tomograph.tell(asked[-1], plus, 1 - plus)
    assert np.array_equal(asked[:60], np.tile(np.eye(3), (20, 1)))
    assert np.array_equal(asked[60:], np.tile(asked[60:63], (30, 1)))
    assert asked[60] @ unit(np.array(STATES[1])) > 0.8


@pytest.mark.parametrize("state", STATES)
def test_fkf00_entropy_has_the_least_predictable_outcome(state):
    history = History(state)
    first, _, third = history.choices("fkf00-entropy", 3)
    estimate, covariance = history.tracker.bloch, history.tracker.covariance
    assert merit(lambda axis: entr((1 + np.array([1, -1]) * (axis @ estimate)) / 2).sum(), first) >= 1
    assert merit(lambda axis: axis @ covariance @ axis, first, unit(np.cross(AXES, estimate))) > 1 - 1e-9
    assert third == pytest.approx(unit(estimate))


@pytest.mark.parametrize("state", STATES)
def test_fkf00_fidelity_has_the_highest_fidelity_after_the_next_photon(state):
    history = History(state)
    points, heights, weights = history.posterior()

    def fidelity(axis):
        total = 0.0
        for outcome in (1, -1):
            joint = weights * (1 + outcome * points @ axis) / 2
            mean, height = joint @ points, joint @ heights
            guess = mean / np.hypot(np.linalg.norm(mean), height)  # Bagan and others' optimal guess
            total += joint @ (1 - labctl.infidelity(points, guess))
        return total

    assert np.mean([merit(fidelity, history.choices("fkf00-fidelity", seed=s)[0]) for s in (0, 1)]) > 0.9


@pytest.mark.parametrize("state", STATES)
def test_hh11_gains_the_most_information_as_ff00_defines_it(state):
    history = History(state)
    points, _, weights = history.posterior()

    def divergence(axis):
        total = 0.0
        for outcome in (1, -1):
            joint = weights * (1 + outcome * points @ axis) / 2
            total += xlogy(joint, joint / joint.sum() / weights).sum()
        return total

    assert np.mean([merit(divergence, history.choices("hh11", seed=seed)[0]) for seed in (0, 1)]) > 0.9


@pytest.mark.parametrize("state", STATES)
def test_hf08_has_the_highest_fidelity_integrated_over_all_states(state):
    history = History(state)
    points = np.vstack([BURES[:2048], -BURES[:2048]])

    def refit(axis, outcome):
        """Maximise the hedged likelihood in coordinates that cannot leave the ball."""

        def cost(free):
            bloch = free / np.sqrt(1 + free @ free)
            hedge = np.log(1 - bloch @ bloch) / 2
            return -history.log_likelihood(bloch) - np.log(1 + outcome * axis @ bloch) - hedge

        hedged = history.tracker.bloch
        free = minimize(cost, hedged / np.sqrt(1 - hedged @ hedged)).x
        return free / np.sqrt(1 + free @ free)

    def fidelity(axis):
        return sum(
            np.mean((1 + outcome * points @ axis) / 2 * (1 - labctl.infidelity(points, refit(axis, outcome))))
            for outcome in (1, -1)
        )

    assert merit(fidelity, history.choices("hf08")[0], AXES[:48]) > 0.9


@pytest.mark.parametrize("state", STATES)
def test_hf11_is_least_biased_towards_the_outcomes_so_far(state):
    history = History(state)
    seen = rho_from_bloch(np.vstack([history.axes, -history.axes]))
    counts = np.concatenate([history.plus, history.minus])

    def entropy(axis):
        return counts @ entr(np.einsum("iab,xba->ix", seen, rho_from_bloch([axis, -axis])).real).sum(axis=1)

    assert merit(entropy, history.choices("hf11")[0]) > 0.98


@pytest.mark.parametrize("state", STATES)
def test_particles_have_the_moments_of_the_posterior(state):
    history, cloud = History(state), new_cloud(20_000)
    update_cloud(cloud, history.tracker.track, np.random.default_rng(0))
    points, heights, weights = history.posterior()
    assert cloud.mean == pytest.approx([*weights @ points, weights @ heights], abs=0.015)
    assert cloud.covariance[:3] == pytest.approx(np.cov(points.T, aweights=weights, ddof=0), abs=0.005)


@pytest.mark.parametrize("radius", [0.0, 0.99, 1.0])
def test_particles_survive_huge_blocks(radius):
    history, cloud = History(radius * unit(np.ones(3)), photons=np.full(4, 10**9)), new_cloud()
    update_cloud(cloud, history.tracker.track, np.random.default_rng(0))
    assert 1 / (cloud.weights**2).sum() > 30


@pytest.mark.parametrize("name", SURVEYED)
def test_a_run_recovers_the_state(name, tmp_path):
    result = invoke_json("run", "--design", name, "--state", "0.5,-0.5,0.6", "--seed", 1, "--out", tmp_path)
    assert result["true_infidelity"] < 1e-3


@pytest.mark.parametrize(
    ("ports", "bench"), [((IDEAL_PORTS, IDEAL_PORTS), "photon pairs"), ((IDEAL_PORTS[:1],), "one detector")]
)
@pytest.mark.parametrize("name", SURVEYED)
def test_other_benches_are_refused(name, ports, bench):
    with pytest.raises(labctl.InputError, match=f"{bench}. Choose aif"):
        make_design(name, np.random.default_rng(0)).choose(Tracker(ports), 1.0)


OWN = """
from dataclasses import dataclass

@dataclass
class Tilted:
    rng: object

    def choose(self, tracker, photons):
        return [(0.6, 0.8, 0), (0, 0.6, 0.8), (0.8, 0, 0.6)][tracker.settings % 3]

class Long:
    def choose(self, tracker, photons):
        return (1, 1, 0)

class Broken:
    def choose(self, tracker, photons):
        return tracker.nothing
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "my design.py").write_text(OWN, encoding="utf-8-sig", newline="\r\n")
    return tmp_path / "my design.py"


def test_a_run_measures_what_a_design_in_a_file_asks_for(own, tmp_path):
    invoke_json(
        "run", "--design", f"{own}:Tilted", "--per-trial", 500, "--trials", 6, "--out", tmp_path / "run"
    )
    expected = [(0.6, 0.8, 0), (0, 0.6, 0.8), (0.8, 0, 0.6)] * 2
    assert labctl.load(tmp_path / "run").axes[:, 0] == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("{}", "Name the class"),
        ("{}:Tilt", "It has Tilted, Long, Broken"),
        ("{}:dataclass", "needs a method choose"),
        ("{}:Long", "must return a unit vector"),
        ("{}:Broken", "line 17: AttributeError"),
        ("{}.absent.py:Tilted", "absent.py"),
        ("hh12", "Choose one of aif"),
        ("aif:3", "Choose one of aif"),
        ("two-step:few", "two-step:3000"),
    ],
)
def test_a_faulty_design_is_refused_before_the_run_begins(design, message, own, tmp_path):
    outcome = invoke("run", "--design", design.format(own), "--out", tmp_path / "run")
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert not (tmp_path / "run").exists()


def test_a_syntax_error_is_located(own):
    own.write_text("import math\nclass Tilted\n", encoding="utf-8")
    with pytest.raises(labctl.InputError, match=r"SyntaxError.*line 2"):
        labctl.Tomograph(f"{own}:Tilted")
