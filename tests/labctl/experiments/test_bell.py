import numpy as np
import pytest

import labctl
from labctl.base.states import parse_state
from labctl.inference.quantities import chsh_at, chsh_axes, largest_chsh
from tests.labctl.experiments.daily import bench, measure, stopped_after

FOUR = ("plates", 2), ("plates", 2)
POLARIZERS = ("polarizer", 1), ("polarizer", 1)
AT_THE_BOUND = f"phi+:{0.5**0.5}"


def degrees(axes):
    assert np.abs(axes[..., 1]).max() < 1e-6
    return (np.degrees(np.arctan2(axes[..., 0], axes[..., 2])).round(4) / 2 % 180).ravel().tolist()


@pytest.mark.parametrize(
    ("arms", "settings"), [(FOUR, 4), ((("hwp", 2), ("hwp", 1)), 8), (POLARIZERS, 16)], ids=str
)
def test_each_kind_of_bench_gives_s_at_the_textbook_settings(arms, settings):
    result = measure("bell", bench(*arms), "phi+:0.9", no_swap=True)
    assert result.s == pytest.approx(0.9 * 8**0.5, abs=4 * result.s_std)
    assert (result.violates, result.run.settings, result.warnings) == (True, settings, [])
    assert degrees(result.axes) == pytest.approx([45, 0, 22.5, 67.5])


def test_the_settings_are_the_best_within_reach():
    state = [1, 0, 0, 1j]
    for arms, best in (FOUR, 8**0.5), ((("hwp", 2), ("plates", 2)), 8**0.5), (POLARIZERS, 2):
        result = measure("bell", bench(*arms), state, target=state)
        assert result.s == pytest.approx(best, abs=4 * result.s_std)


def test_plain_settings_never_cost_an_exact_state_anything_and_survive_noise():
    rng = np.random.default_rng(0)
    for state in "phi-", "psi+", "psi-", "HH", "RD", "mixed", "0.8,0,0,0.6", "1,0,0,1+0.1j":
        bloch = parse_state(state, 2)
        assert chsh_at(bloch, chsh_axes(bloch, std=0.0)) == pytest.approx(largest_chsh(bloch), abs=1e-8)
    for _ in range(20):
        estimate = parse_state("phi+:0.97", 2) + 0.005 * rng.standard_normal(15)
        assert degrees(chsh_axes(estimate)) == pytest.approx([45, 0, 22.5, 67.5])


def test_unequal_detectors_fake_a_violation_only_if_they_are_trusted():
    keys = bench(*FOUR, arm=[{"efficiency_ratio": 0.6}] * 2)
    assert measure("bell", keys, AT_THE_BOUND, no_swap=True, dwell=4).s > 2.05
    result = measure("bell", keys, AT_THE_BOUND)
    assert result.s == pytest.approx(2, abs=3 * result.s_std)


@pytest.mark.parametrize("period_s", [2.9, 5.3, 11.0])
def test_a_changing_source_does_not_move_s(period_s):
    result = measure(
        "bell", bench(*POLARIZERS, brightness_drift=0.3, brightness_period_s=period_s), AT_THE_BOUND
    )
    assert result.s == pytest.approx(2, abs=3 * result.s_std)
    assert result.s_std < 0.015
    assert any("brightness changed" in note for note in result.notes)


def test_a_blocked_beam_does_not_move_s():
    result = measure("bell", bench(*POLARIZERS, beam_blocked_s=[6.3, 9.0]), AT_THE_BOUND)
    assert result.s == pytest.approx(2, abs=3 * result.s_std)


@pytest.mark.parametrize(("state", "s"), [("psi-", -(8**0.5)), ("phi-", 0), ("psi+", 0)])
def test_another_bell_state_than_the_target_is_named(state, s):
    result = measure("bell", bench(*FOUR), state)
    assert result.s == pytest.approx(s, abs=4 * result.s_std)
    assert result.violates == bool(s) != ("not violated" in result.verdict)
    assert f"fit another Bell state, {state}" in result.verdict
    assert f"--target {state}" in result.warnings[0]


def test_a_state_that_is_no_bell_state_is_pointed_out():
    result = measure("bell", bench(*FOUR), "HH")
    assert (result.other_state, "another state" in result.warnings[0]) == (None, True)


def test_a_stopped_test_goes_on_with_the_same_angles(tmp_path, monkeypatch):
    keys = bench(*FOUR)
    early = stopped_after(
        1, monkeypatch, lambda: labctl.bell(keys, photons=40_000, dry_run=True, out=tmp_path)
    )
    assert (early.s, early.to_dict()["violates"]) == (None, False)
    result = labctl.resume(tmp_path)
    assert 40_000 <= result.photons < 46_000
    trials = result.measurement.trials
    assert (
        len(set(zip(trials["arm2_choice"], trials["arm2_qwp_deg"], trials["arm2_hwp_deg"], strict=True))) == 4
    )
    assert labctl.load(tmp_path).result.to_dict()["s"] == result.s
    assert {"chsh", "correlations"} <= result.figures().keys()


@pytest.mark.slow
@pytest.mark.parametrize("arms", [FOUR, POLARIZERS], ids=["plates", "polarizers"])
def test_an_earlier_run_gives_the_settings_and_none_of_the_counts(arms, tmp_path):
    with labctl.Lab(bench(*arms), dry_run=True, seed=1, state="psi+:0.95", progress=False) as lab:
        lab.run(photons=50_000, trials=100, out=tmp_path / "state")
        result = lab.bell(source=tmp_path / "state", dwell=0.1, out=tmp_path / "bell")
        assert result.s == pytest.approx(0.95 * 8**0.5, abs=4 * result.s_std)
        assert result.trials == 16
        assert [each % 22.5 for each in degrees(result.axes)] == pytest.approx([0] * 4)
        with pytest.raises(labctl.InputError, match="gives no state"):
            lab.bell(source=result)
        with pytest.raises(labctl.InputError, match="not both"):
            lab.bell(source=result, target="phi+")


def test_one_arm_is_refused():
    with pytest.raises(labctl.InputError, match="photon pairs"):
        labctl.bell(bench(("hwp", 2)))
