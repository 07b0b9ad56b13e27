"""A fault is retried a few times after resynchronising, is logged, and never becomes data."""

import math
import signal
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import ideal_bench
from benchmarks.ledger import Audit
from benchmarks.soak_benches import BENCHES
from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Reading
from labctl.base.errors import RunError
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import load_bench
from labctl.bench.simulation import simulated_bench
from labctl.experiments.tomography import Tomography
from labctl.lab import open_bench, session
from labctl.lab.apparatus import Apparatus
from labctl.lab.planning import plan
from labctl.lab.watcher import Watcher
from labctl.records.folder import RunFolder
from labctl.records.log import open_log
from simulators.emulators.faults import FAULTS, FaultInjector
from tests.labctl.lab.rigs import STATE, largest_z, lines, raising

ALWAYS = range(1, 10**9)
FEW = {"trials": 8, "per_trial": 10_000}


def test_a_failed_count_is_taken_again_after_recovering(rig):
    rig.on("counter.count", [3, 4], raising(TransientError("no reply")))
    assert rig.run(**FEW).trials == 8
    own = [call for call in rig.calls if call.startswith("counter")]
    assert own[2:7] == ["counter.count", "counter.recover"] * 2 + ["counter.count"]
    assert [(each["action"], each["attempt"]) for each in rig.events("fault")] == [("count", 1), ("count", 2)]
    assert rig.notices == ["Fault in a count: no reply"] * 2


@pytest.mark.parametrize(
    "reading",
    [
        Reading(0.1, {1: -5, 2: 7}),
        Reading(0.1, {1: 7, 2: math.nan}),
        Reading(0.1, {1: math.inf, 2: 7}),
        Reading(0.1, {1: 7}),
        Reading(0.0, {1: 7, 2: 7}),
        Reading(math.nan, {1: 7, 2: 7}),
        Reading(0.1, {1: 7, 2: 7}, std_w={1: 0.0, 2: 1.0}),
    ],
)
def test_an_impossible_reading_is_not_data(rig, reading):
    rig.on("counter.count", [3], lambda *_: reading)
    rig.run(**FEW)
    assert all(trial["counts_1"] + trial["counts_2"] > 500 for trial in rig.trials)
    assert "impossible reading" in rig.events("fault")[0]["message"]


@pytest.mark.parametrize("error_deg", [3.0, math.nan])
def test_a_bad_landing_is_moved_again_before_counting(rig, error_deg):
    rig.on("arm1.hwp.finish_move", [2], lambda finish: finish() + error_deg)
    rig.run(**FEW)
    assert all(trial["hwp_deg"] == pytest.approx(trial["hwp_commanded_deg"]) for trial in rig.trials)
    assert [each["action"] for each in rig.events("fault")] == ["move"]
    assert rig.calls.count("counter.count") == 8


@pytest.mark.parametrize("call", ["counter.count", "arm1.qwp.start_move", "arm1.hwp.finish_move"])
def test_retries_are_bounded_and_the_run_can_go_on_later(rig, call):
    rig.on(call, range(5, 13), raising(TransientError("no reply")))
    kept = rig.fail("failed 8 times in a row. The last time: no reply", trials=20, per_trial=10_000)
    assert rig.calls.count(call) == 12
    assert kept.trials == len(rig.trials) >= 4
    assert largest_z(kept) < 4
    assert rig.resume().trials == 20


def test_a_recovery_that_fails_uses_up_attempts_too(rig):
    rig.on("counter.count", [2], raising(TransientError("lost")))
    rig.on("counter.recover", ALWAYS, raising(TransientError("still lost")))
    assert not rig.fail("still lost", **FEW).has_estimate


def test_a_lasting_fault_is_not_retried(rig):
    rig.on("counter.count", [5], raising(InstrumentError("overloaded")))
    assert rig.fail("^overloaded$", **FEW).trials == 4
    assert "counter.recover" not in rig.calls


def test_a_bug_in_a_driver_still_leaves_the_result_and_its_traceback(rig):
    rig.on("counter.count", [5], lambda *_: 1 / 0)
    rig.on("arm1.qwp.stop", ALWAYS, raising(OSError("gone")))
    assert rig.fail("ZeroDivisionError.*log.jsonl", **FEW).trials == 4
    assert "1 / 0" in rig.events("failure")[0]["exception"]


def knocking(rig, then=None):
    def count(real, seconds):
        rig.simulator.stages[0]["hwp"].move_to(77.7)
        return then() if then else real(seconds)

    return count


def test_a_mount_that_is_knocked_in_a_long_gate_is_put_back(rig):
    rig.on("counter.count", [4], knocking(rig))
    result = rig.run(ideal_bench(landing_error_deg=0.02), trials=6, per_trial=450_000)
    assert "went from" in rig.events("fault")[0]["message"]
    assert largest_z(result) < 4
    assert result.fit.p_value > 1e-3


def test_after_a_fault_of_the_counter_the_mounts_are_not_trusted(rig):
    rig.on("counter.count", [4], knocking(rig, raising(TransientError("the hub restarted"))))
    result = rig.run(**FEW)
    assert len(rig.events("fault")) == 2
    assert largest_z(result) < 4


def test_after_a_fault_in_a_move_the_mount_that_stood_still_is_sent_again(rig):
    def restart(finish):
        rig.simulator.stages[0]["qwp"].move_to(77.7)
        raise TransientError("the bus restarted")

    bench = ideal_bench()
    instruments = open_bench.simulated_instruments(simulated_bench(bench, np.array(STATE), 1))
    apparatus = Apparatus(instruments, bench, open_log())
    apparatus.move({"arm1.qwp": 10.0, "arm1.hwp": 20.0})
    rig.on("arm1.hwp.finish_move", [2], restart)
    assert apparatus.move({"arm1.hwp": 30.0}) == {"arm1.qwp": 10.0, "arm1.hwp": 30.0}
    assert [stage.true_deg() for stage in rig.simulator.stages[0].values()] == [10.0, 30.0]


def test_the_likelihood_uses_the_angles_read_back(rig):
    result = rig.run(ideal_bench(landing_error_deg=2.0), photons=2_000_000)
    assert max(abs(trial["hwp_deg"] - trial["hwp_commanded_deg"]) for trial in rig.trials) > 2
    assert largest_z(result) < 4
    assert result.fit.p_value > 1e-3
    steering = [rig.trials[-1][f"estimate_{name}"] for name in "xyz"]
    assert steering == pytest.approx(STATE, abs=0.006)


def test_an_empty_gate_is_a_trial_and_no_fault(rig):
    result = rig.run(trials=300, per_trial=1)
    assert sum(trial["counts_1"] + trial["counts_2"] == 0 for trial in rig.trials) > 50
    assert (result.trials, rig.notices) == (300, [])


def test_no_light_at_all_ends_the_run(rig):
    assert rig.fail("Nothing was counted", ideal_bench(rate_hz=0.0)).run.seconds < 60


def test_too_high_a_rate_stops_the_run_at_once(rig):
    rig.on("counter.count", [5], lambda count, seconds: replace(count(seconds), singles={1: 9, 2: 10**6}))
    assert rig.fail(r"Channel 2 counts .* above the limit of 5e\+06/s", **FEW).trials == 4
    assert rig.calls.count("counter.count") == 5


def test_shot_noise_just_below_the_limit_does_not_stop_it(rig):
    assert rig.run(ideal_bench(rate_hz=4.9e6), state="H", trials=300, per_trial=3).run.status == "completed"


class Wired:
    """A run through the real Elliptec and TDC1 drivers, with a cable to each that can be told to fail."""

    def __init__(self, path, bench=BENCHES["Elliptec, TDC1"]):
        self.folder = RunFolder(path)
        self.lab = EmulatedLab(bench, STATE, 1, wrap=lambda each: FaultInjector(each, seed=1, restarts=True))
        self.audit = Audit(self.lab.simulator, self.folder.journal_path)
        self.connections = self.lab.connections()
        self.header = plan(Tomography, bench, dry_run=False, trials=12, per_trial=10_000)

    def run(self, once_open=lambda: None):
        watcher = Watcher()
        watcher.started = lambda *_: once_open()
        return session.start(
            Tomography, self.header, self.folder.path, watcher=watcher, bench=self.connections
        )

    def open_ports(self):
        return [port for port, link in self.connections._links.items() if link.is_open]


@pytest.mark.parametrize("port", ["elliptec", "counter"])
def test_every_kind_of_fault_through_the_real_drivers(tmp_path, port):
    wired = Wired(tmp_path)
    cable = wired.lab.emulators[port]
    kinds = [kind for kind in FAULTS if port == "elliptec" or kind not in ("digit", "jam")]
    gap = [None] * (9 if port == "elliptec" else 2)
    result = wired.run(lambda: cable.plan(*(each for kind in kinds for each in (*gap, kind))))
    assert set(cable.injected) == set(kinds)
    assert sum(event["event"] == "fault" for event in lines(wired.folder.log_path)) >= 2
    assert (result.run.status, result.trials) == ("completed", 12)
    assert list(wired.audit.wrong_trials()) == []
    assert wired.open_ports() == []


@pytest.mark.parametrize("port", ["elliptec", "counter"])
def test_a_lost_link_is_reopened(tmp_path, port):
    wired = Wired(tmp_path)
    result = wired.run(lambda: wired.lab.emulators[port].plan(*[None] * 7, "disconnect"))
    assert any("Lost the link" in event.get("message", "") for event in lines(wired.folder.log_path))
    assert (result.trials, list(wired.audit.wrong_trials())) == (12, [])


def test_the_audit_notices_a_wrong_count_or_angle(tmp_path):
    wired = Wired(tmp_path)
    wired.run()
    journal = wired.folder.journal_path
    true, last = journal.read_text("utf-8"), lines(journal)[-1]
    for name in ("counts_3", "hwp_deg"):
        before, _, after = true.rpartition(f'"{name}":{last[name]}')
        journal.write_text(f'{before}"{name}":{last[name] + 1}{after}', "utf-8", newline="")
        assert [trial["trial"] for trial in wired.audit.wrong_trials()] == [12]


def test_a_link_that_stays_lost_ends_the_run_with_all_ports_closed(tmp_path):
    wired = Wired(tmp_path)
    with pytest.raises(RunError, match="has not come back"):
        wired.run(lambda: setattr(wired.lab.emulators["counter"], "plugged_in", False))
    assert wired.folder.outcome().status == "failed"
    assert wired.open_ports() == []
    assert wired.lab.simulator.clock.now_s() < 300


def test_a_bench_that_does_not_open_leaves_no_folder_and_no_open_port(tmp_path):
    wired = Wired(tmp_path / "run")
    wired.lab.emulators["elliptec"].plugged_in = False
    with pytest.raises(InstrumentError, match="unplugged"):
        wired.run()
    assert (wired.open_ports(), list(tmp_path.iterdir())) == ([], [])


def test_ctrl_c_at_a_manual_mounts_prompt_counts_nothing(tmp_path):
    plates = {plate: {"driver": "manual"} for plate in ("qwp", "hwp")}
    counter = {"driver": "tdc1", "port": "counter"}
    bench = load_bench({"arm": [plates | {"transmitted": 3, "reflected": 4}], "counter": counter})
    wired = Wired(tmp_path, bench)

    def leave_the_plate_alone(question):
        if " to 0°" not in question:
            signal.raise_signal(signal.SIGINT)
        return "\n"

    wired.connections.ask = leave_the_plate_alone
    with pytest.raises(KeyboardInterrupt) as stopped:
        wired.run()
    assert (stopped.value.result.run.status, stopped.value.result.trials) == ("interrupted", 0)
