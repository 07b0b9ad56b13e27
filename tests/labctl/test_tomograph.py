import numpy as np
import pytest

from labctl import InputError, Tomograph, hilbert_schmidt, infidelity
from tests.labctl.physics import bloch_of, born, projectors, random_axes, random_rho


def measure(tomograph, state, blocks, rng):
    axes = []
    for photons in blocks:
        axes.append(tomograph.ask(photons))
        plus = rng.binomial(photons, (1 + axes[-1] @ state) / 2)
        tomograph.tell(axes[-1], plus, photons - plus)
    return np.array(axes)


def scaled_infidelity(design, radius, blocks, runs):
    rng, losses = np.random.default_rng(1), []
    for seed in range(runs):
        state, tomograph = radius * random_axes(rng), Tomograph(design, seed=seed)
        measure(tomograph, state, blocks, rng)
        losses.append(sum(blocks) * infidelity(tomograph.estimate().bloch, state))
    return np.mean(losses)


def test_single_photons_come_close_to_the_quantum_limit():
    assert scaled_infidelity("aif", 0.9, [1] * 500, runs=150) == pytest.approx(9 / 4, rel=0.25)


def test_adapting_beats_xyz_on_pure_states():
    blocks = np.geomspace(10, 20_000, 36).astype(int).tolist()
    assert scaled_infidelity("aif", 1.0, blocks, 60) < 4 < 20 < scaled_infidelity("xyz", 1.0, blocks, 60)


def test_xyz_cycles_and_urs_follows_its_seed():
    def axes(design, seed):
        return measure(Tomograph(design, seed=seed), np.zeros(3), [1] * 6, np.random.default_rng(0))

    np.testing.assert_array_equal(axes("xyz", 1), np.tile(np.eye(3), (2, 1)))
    np.testing.assert_array_equal(axes("urs", 1), axes("urs", 1))
    assert not np.allclose(axes("urs", 1), axes("urs", 2))


def test_any_axis_may_be_told_and_an_estimate_does_not_change_afterwards():
    tomograph = Tomograph()
    for axis, plus in (([0, 0, -1], 200), ((0.6, 0.8, 0), 500), (np.array([1.0, 0, 0]), 500)):
        tomograph.tell(axis, plus, 1000 - plus)
    tomograph.tell([0, 1, 0], 0, 0)
    first = tomograph.estimate()
    for _ in range(100):
        tomograph.tell([0, 0, 1], 0, 1000)
    np.testing.assert_allclose(first.rho, [[0.8, 0], [0, 0.2]], atol=1e-9)
    assert (first.photons, first.trials) == (3000, 4)
    assert first.bloch_std[2] == pytest.approx(0.8 / 1000**0.5, rel=0.01)


def test_pairs():
    rng = np.random.default_rng(2)
    rho, tomograph = random_rho(rng, 4, 1), Tomograph(arms=2, seed=1)
    for _ in range(50):
        axes = tomograph.ask(1000)
        tomograph.tell_pair(axes, *rng.poisson(1000 * born(projectors([axes])[0], rho)))
    assert infidelity(tomograph.estimate().bloch, bloch_of(rho)) < 100 / 50_000


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda t: t.tell([0, 0, 1], -1, 5), "plus must be a count"),
        (lambda t: t.tell([0, 0, 1], 1, float("nan")), "minus must be a count"),
        (lambda t: t.tell([0, 0, 2], 1, 5), "length 2"),
        (lambda t: t.tell([0, float("nan"), 1], 1, 5), "length nan"),
        (lambda t: t.tell([0, 1], 1, 5), "three numbers"),
        (lambda t: t.tell_pair(np.eye(3)[:2], 1, 1, 1, 1), "arms=2"),
        (lambda t: t.ask(0), "positive"),
        (lambda t: t.estimate("best"), "mle, hedged, bayes"),
        (lambda t: Tomograph("aaf"), "aif"),
        (lambda t: Tomograph().estimate(), "no counts"),
    ],
)
def test_a_mistake_is_named_and_loses_nothing(mistake, message):
    tomograph = Tomograph("xyz")
    measure(tomograph, np.zeros(3), [10] * 3, np.random.default_rng(0))
    with pytest.raises(InputError, match=message):
        mistake(tomograph)
    assert tomograph.estimate().photons == 30


def test_a_figure_of_ones_own_sees_one_state_at_a_time():
    tomograph = Tomograph()
    for axis in np.eye(3):
        tomograph.tell(axis, 600, 400)
    estimate = tomograph.estimate()
    assert estimate.quantity(lambda s: s[0]).std == pytest.approx(estimate.bloch_std[0], rel=0.1)
    assert estimate.quantity(np.linalg.norm).high < 0.5
    assert estimate.quantity(lambda s: s[..., 0]) == estimate.quantity(lambda s: s[0])
    with pytest.raises(InputError, match="one number"):
        estimate.quantity(lambda s: s)
    assert np.isfinite(tomograph.ask(1e-300)).all()


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Tomograph(seed=-1),
        lambda: Tomograph().ask("5"),
        lambda: Tomograph().tell(np.array([0, 1j, 1]), 1, 2),
        lambda: Tomograph(arms=2).tell_pair([[0, 0, 1], [0, 1]], 1, 2, 3, 4),
        lambda: infidelity("H", "V"),
        lambda: infidelity([0, 0, 2], [0, 0, 1]),
        lambda: hilbert_schmidt(np.diag([1, 0]), np.diag([0, 1])),
        lambda: hilbert_schmidt([1, 0, 0, 1], [1, 0, 0, -1]),
    ],
)
def test_odd_arguments_are_refused(misuse):
    with pytest.raises(InputError):
        misuse()
