"""`Lab`: one opening for many jobs, Ctrl-C in a loop, progress, and the functions beside it."""

import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench
from benchmarks.soak_benches import BENCHES
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml
from labctl.lab import open_bench
from labctl.reports.console import stderr
from tests.commands import invoke, invoke_json

REALISTIC = Path(__file__).parents[3] / "examples" / "realistic.toml"

pytestmark = pytest.mark.usefixtures("in_an_empty_folder", "few_draws")


@pytest.fixture
def plugged_in(monkeypatch):
    """Real drivers on emulators. `openings` has the connections of each time that the bench was opened."""
    bench = BENCHES["Elliptec, TDC1"]
    emulated, openings = EmulatedLab(bench, np.array([1.0, 0.0, 0.0]), 1), []
    monkeypatch.setattr(
        open_bench, "Connections", lambda _: openings.append(emulated.connections()) or openings[-1]
    )
    return SimpleNamespace(bench=bench, openings=openings)


def test_many_jobs_open_the_bench_once(plugged_in):
    with labctl.Lab(plugged_in.bench, progress=False) as lab:
        lab.move("D")
        bright = lab.count(0.2)
        lab.move("A")
        dark = lab.count(0.2)
        results = [lab.run(photons=5000, label=label) for label in ("a", 2)]
    assert bright.singles[3] > 50 * dark.singles[3]
    assert [labctl.load(each.run.folder).result.to_dict()["label"] for each in results] == ["a", "2"]
    (connections,) = plugged_in.openings
    assert not any(link.is_open for link in connections._links.values())


def test_bad_input_opens_nothing(plugged_in):
    lab = labctl.Lab(plugged_in.bench)
    for job in (
        lambda: lab.move("Q"),
        lambda: lab.count(-1),
        lambda: lab.run(design="best"),
        lambda: lab.calibrate("R"),
        lambda: lab.calibrate("H", state="D"),
    ):
        with pytest.raises(labctl.InputError):
            job()
    assert plugged_in.openings == []


def test_check_is_a_function(plugged_in, monkeypatch):
    monkeypatch.setattr("labctl.api.checking.Connections", lambda *_, **__: open_bench.Connections(None))
    assert labctl.check(plugged_in.bench, seconds="200ms").to_dict()["problems"] == []


def test_a_calibration_serves_the_runs_that_follow():
    with labctl.Lab(REALISTIC, dry_run=True, seed=1, state="R:0.99", progress=False) as lab:
        before = lab.run(photons=200_000)
        lab.calibrate("H")
        after = lab.run(photons=200_000)
    assert after.expected_infidelity < before.expected_infidelity / 2
    assert after.true_infidelity < 1e-4
    assert labctl.load(after.run.folder).calibration == lab.calibration


def test_runs_of_a_dry_lab_differ_but_repeat_with_its_seed():
    def two_runs():
        with labctl.Lab(seed=5, progress=False) as lab:
            return [lab.run(photons=2000) for _ in range(2)]

    first, second = two_runs()
    assert first.run.true_bloch.tolist() == second.run.true_bloch.tolist()
    assert first.bloch.tolist() != second.bloch.tolist()
    assert two_runs()[1].bloch.tolist() == second.bloch.tolist()
    assert labctl.run(seed=5, photons=2000).bloch.tolist() == first.bloch.tolist()


def ctrl_c(progress):
    signal.raise_signal(signal.SIGINT)


def test_ctrl_c_ends_a_loop_of_runs_with_the_result_saved():
    with labctl.Lab(seed=1) as lab:
        with pytest.raises(KeyboardInterrupt) as stopped:
            [lab.run(out=name, progress=ctrl_c) for name in ("a", "b")]
        assert stopped.value.result.run.status == labctl.load("a").result.run.status == "interrupted"
        assert not Path("b").exists()
        assert lab.resume("a", progress=False).run.status == "completed"
    with pytest.raises(KeyboardInterrupt) as stopped:
        labctl.run(progress=ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        labctl.resume(stopped.value.result.run.folder, progress=ctrl_c)


def test_a_long_count_adds_up_its_gates():
    with labctl.Lab(ideal_bench(rate_hz=1e4), dry_run=True, seed=1, state="H") as lab:
        reading = lab.count("1min")
    assert (reading.seconds, reading.singles[1]) == (pytest.approx(60), pytest.approx(6e5, rel=0.01))


@pytest.mark.parametrize(
    ("setting", "axes"),
    [
        ("HD", [(0, 0, 1), (1, 0, 0)]),
        ("r, v", [(0, 1, 0), (0, 0, -1)]),
        ("_L", [(0, 0, 1), (0, -1, 0)]),
        ("22.5,-45", [(0.5**0.5, 0, 0.5**0.5), (-1, 0, 0)]),
        ([[0.6, 0, 0.8], [1, 1j]], [(0.6, 0, 0.8), (0, 1, 0)]),
        ("arm2.hwp=45", [(0, 0, 1), (0, 0, -1)]),
        ({"arm1.hwp": -45}, [(0, 0, -1), (0, 0, 1)]),
    ],
)
def test_each_form_of_a_setting(setting, axes):
    assert labctl.move(ideal_bench(arms=2), setting, dry_run=True).axes == pytest.approx(
        np.array(axes), abs=1e-9
    )


@pytest.mark.parametrize("setting", ["H", "HDV", "HQ", "hwp=3", "arm1.hwp=x", "", [[0, 0, 0], "H"], "nan,0"])
def test_a_setting_that_is_unclear_is_refused(setting):
    with pytest.raises(labctl.InputError):
        labctl.move(ideal_bench(arms=2), setting, dry_run=True)


def test_a_state_that_an_arm_cannot_select_is_refused():
    bench = {
        "arm": [{"hwp": {"driver": "manual"}, "transmitted": 1}],
        "counter": {"driver": "tdc1", "port": "x"},
    }
    with pytest.raises(labctl.InputError, match="need a quarter-wave plate"):
        labctl.move(bench, "R", dry_run=True)


def every_progress(bench, **options):
    """Return a run's result, and its progress before every trial and at the end."""
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("labctl.lab.loop._DISPLAY_SHARE", 1e9)
        patch.setattr("labctl.api.watching._CALLBACK_PERIOD_S", 0.0)
        return labctl.run(bench, dry_run=True, seed=1, progress=seen.append, **options), seen


def test_progress_shows_the_figures_of_the_result():
    labctl.calibrate(REALISTIC, "H", dry_run=True, seed=1, photons=200_000, out="c.json")
    Path("bench.toml").write_text('calibration = "c.json"\n' + REALISTIC.read_text("utf-8"), "utf-8")
    result, seen = every_progress("bench.toml", photons=500_000, state="D:0.99", target="D")
    assert result.estimate.calibration_infidelity > result.expected_infidelity / 2
    assert seen[-1].values["expected_infidelity"] == pytest.approx(result.expected_infidelity, rel=0.06)
    assert seen[-1].values["fidelity"] == pytest.approx(result.fidelity, abs=1e-3)
    assert (seen[0].values, seen[-1].fraction) == ({}, 1.0)


@pytest.mark.parametrize("limit", [{"target_infidelity": 2e-3}, {"photons": 30_000}, {"seconds": "1min"}])
def test_progress_of_pairs_goes_with_time_and_has_no_early_figure(limit):
    result, seen = every_progress(ideal_bench(arms=2, rate_hz=5000.0, move_seconds=1.0), **limit)
    halfway = min(seen, key=lambda each: abs(each.elapsed_s - result.run.seconds / 2))
    assert halfway.fraction == pytest.approx(0.5, abs=0.17)
    assert not any("concurrence" in each.values for each in seen[:9])
    assert "concurrence" in seen[-2].values


@pytest.mark.parametrize(
    ("arms", "detectors", "design"),
    [(1, 2, "aif"), (1, 2, "xyz"), (1, 1, "aif"), (2, 2, "aif"), (2, 1, "aif")],
)
@pytest.mark.parametrize("limit", [{"seconds": "8h"}, {"photons": 10**9}, {"target_infidelity": 1e-8}])
def test_a_long_run_has_a_state_within_half_a_minute(arms, detectors, design, limit):
    bench = ideal_bench(arms, detectors, rate_hz=2e4, move_seconds=0.4)
    opening = (3 if detectors == 2 else 4) ** arms
    result = labctl.run(bench, dry_run=True, seed=1, design=design, trials=opening, **limit)
    assert result.has_estimate
    assert result.run.seconds < 30


def test_a_notebook_gets_one_cell_that_is_updated(monkeypatch):
    shown = []
    cell = SimpleNamespace(update=lambda content, raw: shown.append(content["text/plain"]))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: cell))
    monkeypatch.setattr(stderr, "is_jupyter", True)
    labctl.Lab(seed=1).run(photons=2000)
    assert ("Expected infidelity" in shown[-2], shown[-1]) == (True, "")


def test_a_result_has_its_figures_and_can_be_reported_and_exported():
    result = labctl.run(seed=1, photons=2000, state=[1, 1j], target=[1, 1j], out="run")
    assert result.fidelity == result.quantities["fidelity"].value > 0.99
    assert result.figures()["density"].axes
    assert labctl.report(result).path == Path("run", "report.html")
    assert labctl.export("run", "trials.csv").trials == result.trials
    with pytest.raises(labctl.InputError, match="already worked out"):
        labctl.export(result, "other.csv", estimator="bayes")


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("5min", 300), ("0.5 h", 1800), ("1h30min", 5400), ("20s", 20)]
)
def test_a_time_may_have_a_unit(text, seconds):
    invoke_json("run", "--seconds", text, "--trials", 1, "--out", "run")
    assert labctl.load("run").header.options.seconds == seconds


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --seconds 5m", "5min"),
        (
            "run --target-infidelity 0.999",
            "Did you mean a fidelity of 0.999? Then give --target-infidelity 0.001",
        ),
    ],
)
def test_a_limit_that_was_probably_meant_otherwise_is_refused(line, message):
    outcome = invoke(*line.split())
    assert (outcome.exit_code, message in outcome.stderr) == (2, True)


def test_a_design_that_never_leaves_one_axis_fails_at_once():
    Path("d.py").write_text(
        "class Park:\n    def choose(self, tracker, photons):\n        return [0, 0, 1]\n"
    )
    with pytest.raises(labctl.RunError, match="Unmeasured: x"):
        labctl.run(design="d.py:Park")


@pytest.mark.parametrize(
    "line", ["run bench.toml --dry-run", "analyze run --calibration big.json", "calibrate --from big.json"]
)
def test_a_huge_calibration_is_refused_unread(line):
    with Path("big.json").open("wb") as file:
        file.truncate(30_000_000)
    Path("bench.toml").write_text('calibration = "big.json"\n' + bench_toml(ideal_bench()), "utf-8")
    outcome = invoke(*line.split())
    assert (outcome.exit_code, "larger than 20 MB" in outcome.stderr) == (2, True)


@pytest.mark.parametrize(("zero_deg", "warns"), [(None, False), ("fitted", False), (25.0, True), (0.5, True)])
def test_a_zero_that_changed_since_the_calibration_draws_a_warning(zero_deg, warns):
    bench = ideal_bench(arm=[{"hwp": {"zero_error_deg": 3.0}}]).model_dump(exclude_unset=True)
    found = labctl.calibrate(bench, "H", dry_run=True, seed=1, out="c.json")
    if zero_deg:
        fitted_deg = round(found.arms[0].analyser.hwp.zero_deg, 1)
        bench["arm"][0]["hwp"]["zero_deg"] = fitted_deg if zero_deg == "fitted" else zero_deg
    result = labctl.run(bench | {"calibration": "c.json"}, dry_run=True, seed=1, trials=1)
    assert any("remounted" in each for each in result.warnings) == warns
