"""A study's figures against exact values."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import sqrtm

import labctl
from labctl.base.pauli import rho_from_bloch
from labctl.designs import make_design
from labctl.inference.losses import hilbert_schmidt_metric, infidelity_metric
from labctl.studies.bounds import quantum_bounds
from labctl.studies.ensembles import parse_ensemble
from labctl.studies.rows import select
from labctl.studies.tally import Tally
from labctl.studies.trajectory import look_back, measure

STATE = np.array([0.3, -0.5, 0.6])


def study(*bench, **options):
    return labctl.study(*bench, workers=1, progress=False, **options)


def drawn(state, arms=1):
    return parse_ensemble(state, arms).draw(np.random.default_rng(0), 4000)


SLOW_TO_COMPILE = [pytest.param(name, marks=pytest.mark.slow) for name in ("n88", "hh11")]


@pytest.mark.parametrize("name", ["aif", "ahs", "xyz", "urs", *SLOW_TO_COMPILE])
def test_a_compiled_trajectory_is_what_ask_and_tell_give(name):
    chances, rng = np.random.default_rng(1).random(60), np.random.default_rng(2)
    store = measure(name, make_design(name, rng), STATE, chances, rng).store
    tomograph = labctl.Tomograph(name, seed=2)
    for chance, operators, counts in zip(chances, store.operators, store.counts, strict=True):
        asked, axis = tomograph.ask(), 2 * operators[0, 1:]
        plus = int(chance < (1 + axis @ STATE) / 2)
        assert asked == pytest.approx(axis, abs=1e-9)
        assert counts.tolist() == [plus, 1 - plus]
        tomograph._tracker.add_ideal(*axis, *counts)  # tell would round the axis, and so break ties anew
        tomograph._tracker.settings += 1
    estimates = np.empty((2, 3))
    assert look_back(store, STATE, np.array([20, 60]), estimates, np.empty((2, 3, 3)))
    assert estimates[1] == pytest.approx(tomograph.estimate().bloch, abs=1e-6)


def test_xyz_has_the_binomial_variance_and_that_is_its_cramer_rao_bound():
    result = study(design="xyz", state=STATE / 2, photons=[60, 300], runs=1500)
    few, many = select(result.losses, loss="hilbert_schmidt")
    exact = 3 * (3 - STATE @ STATE / 4) / 4
    for row in (few, many):
        assert row["mean"] == pytest.approx(exact / row["photons"], abs=3 * row["std"])
        assert row["cramer_rao"] == pytest.approx(exact / row["photons"])
        assert row["std"] == pytest.approx(row["mean"] * np.sqrt(2 / 3 / 1500), rel=0.1)  # chi-square, 3 dof
    assert many["slope"] == pytest.approx(-1, abs=3 * many["slope_std"])


def test_infidelity_matches_a_sum_over_all_outcomes():
    """With three photons the likeliest state is a corner of the cube, pulled onto the sphere."""
    corners = np.array(list(itertools.product((1, -1), repeat=3)))
    exact = np.prod((1 + corners * STATE) / 2, axis=1) @ (1 - corners @ STATE / np.sqrt(3)) / 2
    [row] = select(study(design="xyz", state=STATE, photons=3, runs=2000).losses, loss="infidelity")
    assert row["mean"] == pytest.approx(exact, abs=3 * row["std"])


def test_aif_nears_the_gill_massar_bound_and_xyz_does_not():
    result = study(design="xyz,aif", runs=500)
    aif, xyz = result.ranking
    assert (aif["design"], aif["gill_massar"]) == ("aif", pytest.approx(2.25e-3))
    assert aif["infidelity"] == pytest.approx(2.3e-3, abs=3 * aif["infidelity_std"])
    assert aif["slope"] == pytest.approx(-1, abs=0.1)
    assert xyz["slope"] == pytest.approx(-0.75, abs=0.15)
    assert all(row["cramer_rao"] is None for row in select(result.losses, loss="infidelity"))


def test_axes_that_leave_the_state_open_get_a_warning_and_no_bound():
    class OneAtATime:
        def choose(self, tracker, photons):
            return np.eye(3)[tracker.settings // 10]

    result = study(design=OneAtATime, state="mixed", photons=[20, 30], runs=5)
    assert [row["cramer_rao"] for row in result.losses] == [None, pytest.approx(0.075)] * 2
    assert "did not determine the state in up to 5 of the runs" in result.warnings[0]


def test_standard_errors_match_the_scatter_between_studies():
    rng, figures = np.random.default_rng(0), []
    for _ in range(1000):
        shared, first, last = rng.exponential(size=(3, 200))
        values = np.column_stack([2 * shared + first, shared + last / 2])
        tally = Tally.of({"loss": values[:70]}, []) + Tally.of({"loss": values[70:]}, [])
        figures.append([tally.mean("loss", 1), tally.std("loss", 1), *tally.log_ratio("loss", 0, 1)])
    means, mean_stds, ratios, ratio_stds = np.transpose(figures)
    assert [mean_stds.mean(), ratio_stds.mean()] == pytest.approx([means.std(), ratios.std()], rel=0.07)


def test_the_worst_state_for_xyz_is_nearly_pure_and_off_its_axes():
    result = study(design="xyz", state=["worst", "bures"], photons=[300], runs=200)
    worst, average = result.ranking
    assert worst["infidelity"] > 1.3 * average["infidelity"]
    infidelity, distance = (
        np.array(parse_ensemble(row["worst_state"], 1).bloch) for row in select(result.losses, state="worst")
    )
    assert np.linalg.norm(infidelity) > 0.89
    assert np.abs(infidelity).max() < 0.75
    assert np.linalg.norm(distance) < 0.98


@pytest.mark.parametrize(
    ("state", "distribution"),
    [("bures", lambda r: 2 / np.pi * (np.arcsin(r) - r * np.sqrt(1 - r**2))), ("euclid", lambda r: r**3)],
)
def test_radii_follow_their_distribution(state, distribution):
    assert stats.kstest(np.linalg.norm(drawn(state), axis=1), distribution).pvalue > 0.01


def test_states_of_one_radius_point_anywhere():
    states = drawn("radius:0.8")
    assert np.linalg.norm(states, axis=1) == pytest.approx(0.8)
    assert all(stats.kstest(column, stats.uniform(-0.8, 1.6).cdf).pvalue > 0.01 for column in states.T)


@pytest.mark.parametrize(("state", "purity"), [("bures", 81 / 144), ("euclid", 8 / 17)])
def test_pairs_have_the_known_mean_purity(state, purity):
    """(5d² + 1) / 2d(d² + 2) and 2d / (d² + 1)."""
    assert (1 + (drawn(state, 2) ** 2).sum(axis=1).mean()) / 4 == pytest.approx(purity, abs=0.005)


def test_local_rotations_keep_a_bell_state_entangled():
    states = drawn("rotated:phi+:0.9", 2)
    correlations = np.insert(states, 0, 1, axis=1).reshape(-1, 4, 4)[:, 1:, 1:]
    assert np.linalg.svd(correlations, compute_uv=False) == pytest.approx(0.9)
    assert np.abs(states.mean(axis=0)).max() < 0.04


@pytest.mark.parametrize("arms", [1, 2])
@pytest.mark.parametrize(
    ("loss", "metric"), [("infidelity", infidelity_metric), ("hilbert_schmidt", hilbert_schmidt_metric)]
)
def test_quantum_bounds_follow_from_the_bures_metric(arms, loss, metric):
    state = drawn("euclid", arms)[0]
    ratio = metric(state) @ np.linalg.inv(4 * infidelity_metric(state))
    bounds = quantum_bounds(loss, state[None])
    assert bounds["quantum_cramer_rao"] == pytest.approx(np.trace(ratio))
    dimension = len(rho_from_bloch(state))
    assert bounds["gill_massar"] == pytest.approx(np.trace(sqrtm(ratio)).real ** 2 / (dimension - 1))
