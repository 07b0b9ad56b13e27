"""Process tomography of simulated channels."""

import numpy as np
import pytest
from scipy.optimize import minimize

import labctl
from labctl import InputError
from labctl.base.states import NAMED_AXES
from labctl.bench.description import Bench
from labctl.bench.model import BenchModel
from labctl.experiments.process.experiment import Process
from labctl.experiments.process.options import ProcessOptions
from labctl.inference.channels import forms
from tests.commands import invoke, invoke_json
from tests.labctl.experiments.process.benches import (
    ORDINARY,
    SHRINKING,
    bench,
    largest_miss,
    measure,
    transfer_of,
)
from tests.labctl.tables.reading import EXAMPLES


def test_a_known_rotation_is_found_with_its_sense():
    channel = {"rotation_deg": 70, "rotation_axis": [1, 0, 0], "depolarization": 0.04}
    result = measure(bench(channel), photons=100_000, target="rx:70")
    assert result.rotation_deg == pytest.approx(70, abs=4 * result.rotation_std_deg)
    assert result.rotation_axis == pytest.approx([1, 0, 0], abs=0.03)
    assert result.fidelity == pytest.approx(0.97, abs=4 * result.fidelity_std)
    assert result.average_fidelity == pytest.approx(0.98, abs=4 * result.average_fidelity_std)
    assert result.photons == pytest.approx(100_000, rel=0.01)
    assert result.trace_preserving
    assert not result.warnings


def test_adapting_beats_the_standard_settings():
    adaptive, standard = (
        measure(bench(SHRINKING), photons=100_000, design=each) for each in ("adaptive", "standard")
    )
    assert standard.run.settings == 18
    assert 100_000 * adaptive.expected_infidelity < 50 < 300 < 100_000 * standard.expected_infidelity
    assert adaptive.true_infidelity < standard.true_infidelity / 3


@pytest.mark.slow
def test_the_estimate_is_the_likeliest_physical_channel():
    result = measure(bench({"amplitude_damping": 0.3}), photons=3000, design="standard")
    data = result.estimate.observations

    def misfit(choi):
        return -(data.counts * np.log((data.operators @ np.r_[1, choi]).clip(1e-300))).sum()

    def channel(numbers):
        isometry = np.linalg.qr((numbers[:16] + 1j * numbers[16:]).reshape(8, 2))[0]
        return forms.choi_of_transfer(transfer_of(isometry.reshape(4, 2, 2)))

    peer = minimize(lambda numbers: misfit(channel(numbers)), np.random.default_rng(0).standard_normal(32))
    assert misfit(result.estimate.bloch) == pytest.approx(peer.fun, abs=0.005)
    assert np.linalg.eigvalsh(result.choi).min() >= 0
    assert sum(each.conj().T @ each for each in result.kraus) == pytest.approx(np.eye(2), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [{"detectors": 1}, {"detectors": 1, "herald": True}, {"herald": True}, {"preparing": ["qwp"]}],
    ids=str,
)
def test_other_benches(kind):
    result = measure(bench(SHRINKING, **kind), photons=50_000)
    assert largest_miss(result) < 4
    assert result.expected_infidelity < 0.01
    assert result.trace_preserving


def test_loss_is_fitted_and_a_drifting_source_is_not_taken_for_it():
    drifting = {"brightness_drift": 0.3, "brightness_period_s": 20}
    assert measure(bench(SHRINKING, **drifting), photons=100_000).trace_preserving
    result = measure(bench(SHRINKING | {"loss_db": 2, "loss_axis": [0, 1, 0]}, **drifting), photons=100_000)
    assert result.loss_db == pytest.approx(2, abs=4 * result.loss_std_db)
    assert result.loss_axis[1] > 0.95
    assert largest_miss(result) < 4


@pytest.mark.slow
def test_a_polarizer_is_told_from_damping_and_from_a_blocked_beam():
    result = measure(bench({"loss_db": 30}), photons=30_000, target="1,0,0,0")
    assert result.fidelity > 0.99
    assert result.loss_db == pytest.approx(30, abs=4)
    assert result.run.seconds < 300
    assert measure(bench({"amplitude_damping": 1.0}), photons=30_000).trace_preserving


def test_loss_that_is_assumed_away_is_flagged():
    result = measure(bench({"loss_db": 2}), photons=50_000, loss="none", design="standard")
    assert result.trace_preserving
    assert "polarization-dependent loss" in result.warnings[0]


@pytest.mark.slow
def test_a_drifting_channel_fails_the_test_of_fit():
    result = measure(bench(SHRINKING | {"walk_deg_per_root_s": 3}, ideal=False), photons=100_000)
    assert "channel" in result.warnings[0]
    assert result.poor_fit["candidates"].keys() & {"state_drift", "state_jump"}
    assert "state" not in result.warnings[0]


def test_uncalibrated_optics_are_fitted_with_the_channel():
    result = measure(bench(SHRINKING, **ORDINARY), photons=100_000)
    assert largest_miss(result) < 2.5
    assert not result.pauli_transfer_std[0].any()
    assert result.true_infidelity < 4e-3
    assert result.rotation_fidelity_interval[0] < 0.985 < result.rotation_fidelity_interval[1]
    assert result.error_budget["rotation_deg"]["optics"] > 0.8
    assert result.trace_preserving
    assert not result.warnings


def test_a_target_beyond_the_optics_is_foreseen_and_ends_the_run():
    content = bench(SHRINKING, rate_hz=500_000, **ORDINARY)
    options = ProcessOptions(target_infidelity=1e-5)
    (warning,) = Process.rehearse(options, BenchModel(Bench.model_validate(content)))
    assert "out of reach" in warning
    result = measure(content, target_infidelity=1e-5)
    assert result.run.status == "calibration_limited"
    assert result.calibration_infidelity > 0.7 * result.expected_infidelity


def test_the_raw_figures_stand_beside_those_without_accidentals():
    noisy = {"rate_hz": 50_000, "heralding_efficiency": 0.05, "arm": [{"dark_hz": 200_000}]}
    result = measure(bench(SHRINKING, herald=True, ideal=True, **noisy), photons=200_000)
    assert result.rotation_fidelity == pytest.approx(0.985, abs=3 * result.rotation_fidelity_std)
    # The dark counts are unpolarized, so their accidentals depolarize.
    raw = result.accidentals["uncorrected"]["rotation_fidelity"]
    assert raw == pytest.approx(0.985 - 0.75 * 0.016, abs=0.003)
    assert "were subtracted" in result.notes[0]
    assert "raw 0.97" in dict(result.rows)["Process fidelity to that"]


def test_a_table_allows_for_its_plates_and_also_gives_the_textbook_figure(tmp_path):
    # The inputs are turned by 3° about R, as by a HWP whose zero is 0.75° off. The channel does nothing.
    cos, sin = np.cos(np.radians(3)), np.sin(np.radians(3))
    turn = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    rows = [
        f"{a},{b},{round(1e6 * (1 + 0.99 * np.dot(NAMED_AXES[b], turn @ NAMED_AXES[a])))}"
        for a in "HVDARL"
        for b in "HVDARL"
    ]
    path = tmp_path / "counts.csv"
    path.write_text("\n".join(["input,output,counts", *rows]), "utf-8")
    result, textbook = (labctl.load(path, ideal_optics=each).result for each in (False, True))
    assert textbook.rotation_interval_deg[0] > 2.8
    assert result.rotation_interval_deg[0] == 0
    assert result.textbook["fidelity"] == pytest.approx(textbook.fidelity, abs=1e-6)
    assert textbook.fidelity == pytest.approx((1 + 0.99 * (1 + 2 * cos)) / 4, abs=1e-5)


def test_ports_that_saw_nothing_do_not_prove_a_channel_perfect(tmp_path):
    rows = [
        f"{a},{b},{2000 * (1 + np.dot(NAMED_AXES[a], NAMED_AXES[b])):.0f}" for a in "HVDARL" for b in "HVDARL"
    ]
    path = tmp_path / "counts.csv"
    path.write_text("\n".join(["input,output,counts", *rows]), "utf-8")
    # None of 24,000 photons went astray, which allows 3 at 95 %. Each stands for 1.5 / 24,000 of infidelity.
    # The uncalibrated optics put the end near 0.996, with a sampling noise of 0.001.
    assert 0.992 < labctl.load(path).result.rotation_fidelity_interval[0] < 1 - 4.5 / 24_000


def test_a_blocked_beam_is_waited_out():
    result = measure(bench(SHRINKING, beam_blocked_s=[6, 80]), photons=50_000)
    assert result.run.seconds > 80
    assert largest_miss(result) < 4


@pytest.mark.slow
def test_limits():
    assert 5e-4 < measure(bench(SHRINKING), target_infidelity=1e-3).expected_infidelity <= 1e-3
    assert measure(bench(SHRINKING), seconds=40, design="standard").run.seconds == pytest.approx(40, abs=2)
    few = measure(bench(SHRINKING), trials=5, dwell=0.2)
    assert (few.trials, few.pauli_transfer, few.to_dict()["chi"]) == (5, None, None)
    assert "do not determine" in few.warnings[0]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ({"preparing": []}, "no plates"),
        ({"preparing": ["hwp"]}, "one plane"),
        ({"analysing": ["hwp"]}, "circular"),
    ],
)
def test_benches_that_cannot_do_it_are_refused_before_a_port_is_opened(kind, words):
    with pytest.raises(InputError, match=words):
        labctl.process(bench(**kind))


def test_the_command_resumes_analyses_and_reports(tmp_path):
    run = tmp_path / "run"
    first = invoke_json(
        "process",
        EXAMPLES / "channel.toml",
        "--dry-run",
        "--seed",
        2,
        "--trials",
        8,
        "--dwell",
        0.1,
        "--out",
        run,
    )
    assert first["kraus"] is None
    resumed = invoke_json("resume", run, "--photons", 60_000)
    assert resumed["true_infidelity"] < 0.01
    assert np.shape(resumed["pauli_transfer"]) == np.shape(resumed["chi"]["imag"]) == (4, 4)
    again = invoke_json("analyze", run, "--target", "X")
    assert again["pauli_transfer"] == resumed["pauli_transfer"]
    assert again["fidelity"] == pytest.approx(again["chi"]["real"][1][1])
    assert "Process fidelity to identity" in invoke("analyze", run).stdout
    assert {"transfer", "chi", "sphere", "residuals"} <= labctl.load(run).figures().keys()
