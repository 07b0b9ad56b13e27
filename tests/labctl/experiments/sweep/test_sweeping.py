"""A sweep sets the right values at the right times, and goes on after what it can survive."""

import json
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import labctl
from benchmarks.soak_sweeps import soak_sweep_kills
from labctl.bench.variables import grid_of
from labctl.experiments.monitor import Monitor
from labctl.lab import apparatus
from tests.commands import invoke, invoke_json
from tests.labctl.experiments.sweep.pump import EXAMPLES, JOB, SOURCE, Pump, lines, rate_hz

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def sweep(pump, variables, **options):
    return labctl.sweep(pump.bench(), variables, "monitor", out="s", **JOB | options)


def statuses(result):
    return [point.status for point in result.points]


def assert_measured_at_its_values(result):
    for point in result.points:
        expected_hz = rate_hz(point.values["pump_mw"], point.values.get("temp_c"))
        assert point.result.coincidences_hz == pytest.approx(expected_hz, abs=5 * (expected_hz / 3) ** 0.5)
        assert [each["trial"] for each in lines(point.result.run.folder / "trials.jsonl")] == [1, 2, 3]


def test_each_point_is_measured_at_its_values_and_only_what_changes_is_set(pump):
    result = sweep(pump, {"temp_c": [30, 40], "pump_mw": np.array([1.0, 5.0, 20.0])})
    assert [list(each.values.values()) for each in result.points] == [
        [t, p] for t in (30, 40) for p in (1, 5, 20)
    ]
    assert_measured_at_its_values(result)
    assert (pump.done("temperature"), pump.done("set")) == ([30, 40], [1, 5, 20] * 2)
    assert [each.read_back for each in result.points[:2]] == [{"pump_mw": 1.01}, {"pump_mw": 5.01}]
    assert [(each["status"], len(each["points"])) for each in pump.ends] == [("completed", 6)]
    stored = json.loads(Path("s/result.json").read_bytes())
    assert labctl.load("s").result.to_dict() == result.to_dict() == stored


@pytest.mark.parametrize(
    ("text", "values"),
    [("30:35:3", [30, 32.5, 35]), ("1, -5,2e1", [1, -5, 20]), ("0.3:-0.3:3", [0.3, 0, -0.3]), ("7", [7])],
)
def test_values_as_they_are_typed(text, values):
    assert grid_of({"x": text}) == {"x": values}
    assert grid_of({"x": "0:1:11"})["x"][3] == 0.3


@pytest.mark.parametrize(
    ("variables", "options", "words"),
    [
        ({"temp_c": [30], "pump_mw": [1, 50.5]}, {}, "50.5 is outside its range"),
        ({"pump_mw": [1, np.nan]}, {}, "nan.* is not a number"),
        ({"pump_mw": "1,,2"}, {}, "'' is not a number"),
        ({"pump_mw": "1:2"}, {}, "three parts"),
        ({"pump_mw": "1:2:0"}, {}, "must be whole"),
        ({"pump_mw": "1:2:1e12"}, {}, "must be whole"),
        ({"pump_mw": "1:2:1000", "temp_c": "1:2:1000"}, {}, "1,000,000 points"),
        ({"pump_mw": []}, {}, "no values"),
        ({}, {}, "needs a variable"),
        ({"pump": [1]}, {}, "can sweep pump_mw, temp_c, arm1.polarizer"),
        ({"polarizer": [1], "arm1.polarizer": [2]}, {}, "Two variables"),
        ({"prepare": ["H"]}, {}, "no plates to prepare"),
        ({"pump_mw": [1]}, {"trials": None}, "Give it a limit"),
        ({"pump_mw": [1]}, {"dwell": "soon"}, "--dwell"),
    ],
)
def test_bad_input_is_refused_before_anything_is_set(pump, variables, options, words):
    with pytest.raises(labctl.InputError, match=words):
        sweep(pump, variables, **options)
    assert (pump.calls, pump.ends, list(Path().iterdir())) == ([], [], [])


def test_a_dry_run_calls_nothing_and_predicts_the_settling(pump):
    bench = pump.bench(
        pump_mw={"driver": pump.set_power, "settle_s": 5},
        temp_c={"driver": pump.set_temperature, "settle_s": 100},
    )
    result = labctl.sweep(bench, {"temp_c": [1, 2], "pump_mw": [1, 2, 3]}, "monitor", dry_run=True, **JOB)
    assert result.run.seconds == pytest.approx(2 * 100 + 4 * 5 + 6 * 3)
    assert (pump.calls, pump.ends) == ([], [])
    assert len({point.result.coincidences_hz for point in result.points}) == 6


def test_the_command_takes_the_options_of_every_job_on_either_side():
    before = invoke_json(
        "sweep", SOURCE, "pump_mw=1,20", "--dry-run", "--seed", 1, "--", "monitor", "--trials", 2
    )
    after = invoke_json(
        "sweep", SOURCE, "pump_mw=1,20", "--", "monitor", "--trials", 2, "--dry-run", "--seed", 1
    )
    rates = [[each["result"]["coincidences_hz"] for each in one["points"]] for one in (before, after)]
    assert rates[0] == rates[1] == pytest.approx([2000, 40_000], rel=0.15)
    assert [each["values"] for each in before["points"]] == [{"pump_mw": 1}, {"pump_mw": 20}]
    assert "Predicted duration" in invoke("analyze", before["run"]).stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pump_mw=1", "then -- and a job"),
        ("-- run", "Give the variables"),
        ("pump_mw=1 pump_mw=2 -- run", "given twice"),
        ("pump_mw=1 -- report", "no job called 'report'"),
        ("pump_mw=1 -- run --tarjet H", "--tarjet"),
        ("pump_mw=1 --seed 1 -- run --seed 2", "both before and after"),
    ],
)
def test_a_mistyped_command_is_explained(words, message):
    outcome = invoke("sweep", SOURCE, "--dry-run", *words.split())
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_a_mount_gives_the_law_of_malus_and_cannot_be_taken_from_its_job():
    with labctl.Lab(state="H", seed=1, progress=False) as lab:
        lab.move({"qwp": 0})
        table = lab.sweep({"hwp": [-22.5, 0, 15, 45]}, "monitor", **JOB).to_dataframe()
        with pytest.raises(labctl.InputError, match=r"sets arm1\.hwp itself"):
            lab.sweep({"hwp": [10, 20]}, "run", out="refused")
    assert not Path("refused").exists()
    assert list(table.rates_hz_3) == pytest.approx([50_000, 100_000, 75_000, 0], abs=1000)
    assert list(table.hwp_read_back) == pytest.approx(list(table.hwp))


def test_prepared_states_are_measured_in_turn():
    bench = labctl.Lab(EXAMPLES / "channel.toml").bench
    flawless = bench.model_copy(update={"simulation": type(bench.simulation)(), "ideal_optics": True})
    result = labctl.sweep(flawless, {"prepare": "H,D,R"}, "run", dry_run=True, photons=3000, design="xyz")
    assert np.array([each.result.bloch for each in result.points]) == pytest.approx(
        np.eye(3)[[2, 0, 1]], abs=0.15
    )
    assert max(each.result.true_infidelity for each in result.points) < 0.01


class Parameter:
    """What labctl uses of a QCoDeS parameter."""

    name, label, unit = "power", "Pump power", "mW"

    def __init__(self, pump):
        self.set, self.get = pump.set_power, lambda: pump.power + 0.5

    def __call__(self):
        raise AssertionError

    def validate(self, value):
        if value > 9:
            raise ValueError("too bright")


def test_functions_and_parameters_are_variables(pump):
    power = Parameter(pump)
    with pytest.raises(labctl.InputError, match="too bright"):
        sweep(pump, {power: [1, 10]})
    assert not pump.calls
    pump.faults["count", 4] = labctl.InstrumentError("unplugged")
    with pytest.raises(labctl.RunError):
        sweep(pump, {pump.set_temperature: [30], power: [2, 4]})
    pump.faults.clear()
    with pytest.raises(labctl.InputError, match="Pass it again"):
        labctl.resume("s", bench=pump.bench())
    table = labctl.resume("s", bench=pump.bench(), variables=[power, pump.set_temperature]).to_dataframe()
    assert (list(table.power_read_back), list(table.set_temperature)) == ([2.5, 4.5], [30, 30])
    assert (table.attrs["units"]["power"], table.attrs["titles"]["power"]) == ("mW", "Pump power")


@pytest.mark.slow
def test_a_real_qcodes_parameter_is_checked_set_and_read(pump):
    qcodes = pytest.importorskip("qcodes")
    limits = qcodes.validators.Ints(0, 9)
    power = qcodes.Parameter(
        "pump_mw", set_cmd=pump.set_power, get_cmd=lambda: pump.power + 0.25, vals=limits
    )
    with pytest.raises(labctl.InputError, match="cannot be 10"):
        sweep(pump, {power: [1, 10]})
    assert_measured_at_its_values(result := sweep(pump, {power: "1:3:3"}))
    assert list(result.to_dataframe().pump_mw_read_back) == [1.25, 2.25, 3.25]


def test_a_cell_is_swept_in_volts_within_its_range():
    with labctl.Lab(EXAMPLES / "cells.toml", dry_run=True, progress=False) as lab:
        with pytest.raises(labctl.InputError, match="its range is"):
            lab.sweep({"retarder2": [2, 500]}, "monitor", **JOB)
        volts = lab.sweep({"retarder2": [2, 3]}, "monitor", **JOB).to_xarray().retarder2_read_back
    assert (list(volts), volts.units) == (pytest.approx([2, 3], abs=0.01), "V")


def test_a_point_whose_variable_reads_back_as_nan_is_not_measured(pump):
    def set_power(power):
        return pump.set_power(power) * (np.nan if power == 2 else 1)

    result = labctl.sweep(pump.bench(pump_mw={"driver": set_power}), {"pump_mw": [1, 2, 3]}, "monitor", **JOB)
    assert statuses(result) == ["completed", "failed", "completed"]
    assert "returned nan, so pump_mw is not known" in result.warnings[0]
    assert 2 not in pump.done("count")


@pytest.mark.parametrize("action", ["set", "count"])
def test_a_failed_point_is_recorded_and_tried_again_only_on_request(pump, action):
    pump.faults[action, 2] = ValueError("mode hop")
    result = sweep(pump, {"pump_mw": [1, 2, 3]})
    assert (result.run.status, statuses(result)) == ("completed", ["completed", "failed", "completed"])
    assert [each.code for each in result.warnings] == ["point_failed"]
    assert "mode hop" in result.to_dict()["points"][1]["result"]["reason"]
    assert np.isnan(result.to_dataframe().coincidences_hz[1])
    pump.faults.clear()
    assert_measured_at_its_values(labctl.resume("s", bench=pump.bench()))
    assert pump.done("count") == [1] * 3 + [3] * 3 + [2] * 3


@pytest.mark.parametrize(
    ("fault", "last_set"), [(OSError("unplugged"), 2), (RuntimeError("unplugged"), 4)], ids=["link", "other"]
)
def test_lost_instruments_end_the_sweep_which_then_resumes(pump, monkeypatch, fault, last_set):
    monkeypatch.setattr(apparatus, "_PAUSES_S", (0.0, 0.0))
    pump.faults = {("count", power): fault for power in range(2, 7)}
    with pytest.raises(labctl.RunError, match="unplugged") as caught:
        sweep(pump, {"pump_mw": "1:6:6"})
    assert (caught.value.result.run.status, pump.done("set")[-1]) == ("failed", last_set)
    assert [each["status"] for each in pump.ends] == ["failed"]
    pump.faults.clear()
    assert_measured_at_its_values(labctl.resume("s", bench=pump.bench()))
    assert len(pump.done("count")) == 18


def test_ctrl_c_stops_within_a_point_and_a_new_lab_sets_the_variables_again(pump):
    def count(seconds):
        if len(pump.done("count")) == 4:
            signal.raise_signal(signal.SIGINT)
        return pump.count(seconds)

    def with_counter(bench, function):
        return bench | {"counter": bench["counter"] | {"driver": function}}

    with pytest.raises(KeyboardInterrupt) as caught:
        labctl.sweep(
            with_counter(pump.bench(), count),
            {"temp_c": [30], "pump_mw": [1, 2, 3]},
            "monitor",
            out="s",
            **JOB,
        )
    assert statuses(caught.value.result) == ["completed", "interrupted"]
    with pytest.raises(labctl.InputError, match="one point of a sweep"):
        labctl.resume("s/points/0002")
    pump.power = pump.temperature = None
    pump.calls[:] = [("count", 0)] * 5
    assert_measured_at_its_values(labctl.resume("s", bench=with_counter(pump.bench(), count)))
    assert pump.calls[5:8] == [("temperature", 30), ("set", 2), ("count", 2)]


def test_whatever_a_kill_leaves_is_completed_and_nothing_is_measured_twice(pump):
    sweep(pump, {"pump_mw": "1:4:4"})
    first, second, *_ = Path("s/points.jsonl").read_bytes().splitlines(keepends=True)
    Path("s/points.jsonl").write_bytes(first + second[:50])
    for name in "result.json", "log.jsonl", "points/0002/result.json", "points/0003/result.json":
        Path("s", name).unlink()
    shutil.rmtree("s/points/0004")
    Path("s/points/0004").mkdir()
    for litter in "trials.jsonl", "run.lock", "run.partial":
        Path("s/points/0004", litter).touch()
    killed = labctl.load("s").result
    assert (killed.run.status, statuses(killed)) == ("killed", ["completed"] * 3)
    again = Pump()
    assert_measured_at_its_values(result := labctl.resume("s", bench=again.bench()))
    assert (statuses(result), again.done("count")) == (["completed"] * 4, [4] * 3)
    assert Path("s/points/0003/result.json").exists()
    labctl.resume("s", bench=again.bench())
    assert again.done("set") == [4]


def test_the_bench_goes_on_while_a_result_is_worked_out(pump, monkeypatch):
    last_set, analyse = threading.Event(), Monitor.analyse

    def slow_analysis(run, options):
        assert last_set.wait(60)
        return analyse(run, options)

    def set_power(power):
        pump.set_power(power)
        if power == 3:
            last_set.set()

    monkeypatch.setattr(Monitor, "analyse", slow_analysis)
    assert statuses(sweep(pump, {set_power: [1, 2, 3]})) == ["completed"] * 3


@pytest.mark.parametrize("job", ["run", "monitor"])
def test_no_point_is_lost_or_cut_short_while_the_laser_is_off(job):
    bench = labctl.Lab().bench
    outages = bench.simulation.model_copy(update={"beam_blocked_s": ((0.0, 100.0), (132.0, 700.0))})
    result = labctl.sweep(
        bench.model_copy(update={"simulation": outages}),
        {print: [1, 2, 3]},
        job,
        dry_run=True,
        seed=1,
        seconds=30,
        wait_for_light="1h",
    )
    table = result.to_dataframe()
    assert list(table.counts_hz) == pytest.approx([100_000] * 3, rel=0.01)
    assert table.photons.min() > 0.7 * table.photons.max()
    assert result.run.seconds == pytest.approx(100 + 568 + 90, abs=10)


@pytest.mark.slow
def test_real_processes_are_killed_and_nothing_is_lost():
    assert soak_sweep_kills(2, "5,10", "30") == []


def test_a_value_that_was_not_reached_is_warned_of(pump):
    def saturating(power):
        return pump.set_power(min(power, 2))

    (warning,) = sweep(pump, {saturating: [1, 2, 3]}).warnings
    assert (warning.code, warning[:17]) == ("read_back_differs", "At saturating = 3")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bench", "job", "column"),
    [
        ("pairs", "bell --seconds 30", "s_std"),
        ("ideal", "scan", "counts_std_hz"),
        ("ideal", "calibrate --input H --seconds 60", "arm1_qwp_retardance_std_deg"),
        ("tagger", "delays --seconds 1", "peak_1_3_position_std_ns"),
        ("ideal", "certify --state D --target D --above 0.9", "verdict"),
    ],
)
def test_any_job_can_be_swept(bench, job, column):
    shutil.copy(EXAMPLES / "source.py", ".")
    variable = '\n[variables.x]\ndriver = "source.py:set_power"\n'
    Path("bench.toml").write_text((EXAMPLES / f"{bench}.toml").read_text("utf-8") + variable, "utf-8")
    invoke_json("sweep", "bench.toml", "x=1,2", "--dry-run", "--seed", 1, "--out", "s", "--", *job.split())
    assert labctl.load("s").result.to_dataframe()[column].notna().all()
