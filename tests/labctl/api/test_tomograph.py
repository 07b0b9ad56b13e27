import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench
from labctl import InputError, Tomograph, calibrate, hilbert_schmidt, infidelity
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


def transmitted_share(angles_deg, ket, qwp_error_deg=0.0, hwp_error_deg=0.0):
    """Jones calculus of a QWP, a HWP and a splitter, written out here to be independent."""
    for angle_deg, retardance in (
        (angles_deg["qwp"] - qwp_error_deg, 1j),
        (angles_deg["hwp"] - hwp_error_deg, -1),
    ):
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        turn = np.array([[cos, -sin], [sin, cos]])
        ket = turn @ np.diag([1, retardance]) @ turn.T @ ket
    return min(abs(ket[0]) ** 2, 1.0)


def measured_by_angles(tomograph, detectors=2, **errors):
    rng = np.random.default_rng(1)
    for _ in range(30):
        axis = tomograph.ask(5000)
        share = 0.01 + 0.98 * transmitted_share(tomograph.angles_deg(axis), np.array([0.6, 0.8j]), **errors)
        tomograph.tell(axis, *rng.poisson([5000 * share, 5000 * (1 - share)])[:detectors], seconds=0.1)
    return tomograph.result(target=[0.6, 0.8j])


@pytest.mark.parametrize("detectors", [1, 2])
def test_the_angles_select_the_axis_with_one_detector_or_two(detectors):
    result = measured_by_angles(Tomograph(seed=1, detectors=detectors), detectors)
    assert (np.abs(result.bloch - [0, 0.98 * 0.96, -0.98 * 0.28]) < 3.5 * result.bloch_std).all()
    assert result.warnings == []


def test_flawed_plates_fail_the_test_of_fit_unless_they_are_calibrated():
    errors = {"qwp_error_deg": 4.0, "hwp_error_deg": -2.0}
    assert "Poor fit" in measured_by_angles(Tomograph(seed=1), **errors).warnings[0]
    flaws = {plate: {"zero_error_deg": errors[f"{plate}_error_deg"]} for plate in ("qwp", "hwp")}
    findings = calibrate(ideal_bench(arm=[flaws]), "H", dry_run=True, seed=1)
    result = measured_by_angles(Tomograph(seed=1, calibration=findings), **errors)
    assert (result.warnings, result.fidelity) == ([], pytest.approx(0.99, abs=1e-3))


def test_one_detector_needs_the_time_and_takes_no_second_count():
    tomograph = Tomograph(detectors=1)
    with pytest.raises(InputError, match="seconds="):
        tomograph.tell([0, 0, 1], 5)
    with pytest.raises(InputError, match="nothing counts minus"):
        tomograph.tell([0, 0, 1], 5, 0.1)


def test_pairs_on_one_detector_each_have_a_concurrence():
    tomograph, rng = Tomograph(seed=1, arms=2, detectors=1), np.random.default_rng(1)
    for _ in range(40):
        first, second = axes = tomograph.ask(4000)
        assert set(tomograph.angles_deg(axes)) == {"arm1.qwp", "arm1.hwp", "arm2.qwp", "arm2.hwp"}
        tomograph.tell_pair(axes, rng.poisson(1000 * (1 - 0.9 * first @ second)), seconds=1.0)
    assert tomograph.estimate().concurrence == pytest.approx((3 * 0.9 - 1) / 2, abs=0.03)


@pytest.mark.parametrize(("arms", "detectors"), [(1, 2), (1, 1), (2, 2)])
def test_a_result_can_be_exported_and_reported(arms, detectors, tmp_path):
    tomograph, rng = labctl.Tomograph(seed=1, arms=arms, detectors=detectors), np.random.default_rng(1)
    tell = tomograph.tell if arms == 1 else tomograph.tell_pair
    for _ in range(20):
        tell(tomograph.ask(1000), *rng.poisson(500, detectors**arms), seconds=0.5)
    result = tomograph.result()
    assert labctl.export(result, tmp_path / "counts.csv").trials == 20
    loaded = labctl.load(tmp_path / "counts.csv", ideal_optics=True).result
    assert loaded.rho == pytest.approx(result.rho, abs=1e-3)
    if detectors == 1:
        assert "Density matrix" in labctl.report(result, out=tmp_path).path.read_text("utf-8")


def test_a_quantity_prints_to_the_precision_of_its_error():
    assert str(labctl.Quantity(0.97123456, 0.0031234, 0.965, 0.977)) == "0.9712 ± 0.0031"
