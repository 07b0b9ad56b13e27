"""The installed `labctl run`, in a process of its own, drives the real drivers over real ports."""

import json
import sys
from contextlib import ExitStack

import pytest

from drivers.protocols import SystemClock
from labctl.base.pauli import rho_from_bloch
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml
from tests.commands import spawn
from tests.labctl.bench.labs import assert_recovers, make_bench, random_state

HAS_PTYS = sys.platform != "win32"
QUICK = {"move_seconds": 0.02, "speed_deg_s": 2000.0}


def run_side_by_side(folder, runs):
    """Carry out (bench, pty, arguments, largest error bar) runs at once, since they mostly wait."""
    with ExitStack() as cleanup:
        started = []
        for seed, (bench, pty, arguments, largest_std) in enumerate(runs):
            bloch = random_state(seed, len(bench.arm))
            lab = EmulatedLab(bench, bloch, seed, SystemClock())
            home = folder / str(seed)
            home.mkdir()
            served = cleanup.enter_context(lab.served(pty=pty and HAS_PTYS))
            (home / "bench.toml").write_text(bench_toml(served), "utf-8")
            words = ("run", "bench.toml", *arguments, "--ideal-optics", "--json")  # as the emulators' are
            process = cleanup.enter_context(spawn(*words, cwd=home))
            cleanup.callback(process.kill)
            started.append((process, home, lab, bloch, largest_std))
        for process, home, lab, bloch, largest_std in started:
            output, errors = process.communicate()
            assert process.returncode == 0, errors
            result = json.loads(output)
            assert not result["simulated"]
            assert_recovers(result, rho_from_bloch(bloch), largest_std)
            assert_journal_has_the_true_angles(home / result["run"], lab)


def assert_journal_has_the_true_angles(run, lab):
    last = json.loads((run / "trials.jsonl").read_text("utf-8").splitlines()[-1])
    arms = lab.simulator.stages
    for number, stages in enumerate(arms, 1):
        for plate, stage in stages.items():
            field = f"arm{number}_{plate}_deg" if len(arms) > 1 else f"{plate}_deg"
            assert last[field] == pytest.approx(stage.true_deg(), abs=0.003)


def test_elliptec_and_tdc1_over_ptys_recover_random_states(tmp_path):
    benches = [make_bench("elliptec", "tdc1", heralded=each, **QUICK) for each in (False, True)]
    run_side_by_side(tmp_path, [(bench, True, ["--photons", 50_000], 0.006) for bench in benches])


def test_the_visa_counters_recover_a_state_through_pyvisa_py(tmp_path):
    limits = ["--trials", 6, "--photons", 1e6]
    run_side_by_side(
        tmp_path,
        [
            (make_bench("esp", "sr400", rate_hz=1e6, **QUICK), True, limits, 0.05),
            (make_bench("smc100", "keysight53220", rate_hz=1e6, **QUICK), False, limits, 0.05),
            (make_bench("esp", "pm100", **QUICK), False, ["--trials", 8], 0.05),
        ],
    )


def test_pairs_through_four_mounts_and_a_tdc1(tmp_path):
    bench = make_bench("smc100", "tdc1", 2, rate_hz=500_000, **QUICK)
    run_side_by_side(tmp_path, [(bench, True, ["--trials", 16, "--photons", 1e6], 0.02)])
