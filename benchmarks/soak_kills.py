"""Kill real labctl processes at random moments, resume their runs, and see that nothing was lost."""

import json
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import labctl
from benchmarks.common import print_table
from benchmarks.ledger import Audit
from benchmarks.soak_benches import BENCHES, EstimateErrors, mixed_state
from drivers.protocols import SystemClock
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml
from labctl.records.folder import RunFolder

_PATIENCE_S = 300.0
_EARLY_SHARE = 0.25
# One line of the table each: the bench, whether it is emulated or a dry run, and the photons per trial.
_KINDS = (
    ("Elliptec, TDC1", False, 20),
    ("APT, heralded TDC1", True, 10_000),
    ("Pairs: ESP, Elliptec, TDC1", False, 1000),
    ("Elliptec, TDC1", True, 10_000),
)


@dataclass
class KillTally:
    """What befell one kind of run."""

    kills: int = 0
    trials: int = 0
    failures: list[str] = field(default_factory=list)


def soak_kills(kills: int, kills_per_run: int) -> list[str]:
    """Kill at least that many processes. Print the figures, and return the failures."""
    tallies = {kind: KillTally() for kind in _KINDS}
    errors = EstimateErrors()
    for seed in range(-(-kills // kills_per_run)):
        kind = _KINDS[seed % len(_KINDS)]
        _kill_and_resume(*kind, seed, kills_per_run, tallies[kind], errors)
    print_table(
        ["Bench", "Instruments", "Kills", "Trials", "Trials lost or wrong, other faults"],
        (
            (name, "emulated" if emulated else "dry run", tally.kills, tally.trials, len(tally.failures))
            for (name, emulated, _), tally in tallies.items()
        ),
    )
    figures, failures = errors.verdict()
    print(figures, end="\n\n")
    return failures + [failure for tally in tallies.values() for failure in tally.failures]


def _kill_and_resume(
    name: str, emulated: bool, per_trial: int, seed: int, kills: int, tally: KillTally, errors: EstimateErrors
) -> None:
    bench = BENCHES[name]
    state = mixed_state(bench, seed)
    bench = bench.model_copy(
        update={"simulation": bench.simulation.model_copy(update={"state": state.tolist()})}
    )
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder, audit = RunFolder(scratch / "run"), None
        if emulated:
            lab = EmulatedLab(bench, state, seed, SystemClock())
            audit = Audit(lab.simulator, folder.journal_path)
            bench = cleanup.enter_context(lab.served())
        (scratch / "bench.toml").write_text(bench_toml(bench), "utf-8")
        options = ["--trials", 10**9, "--per-trial", per_trial, "--seed", seed, "--out", folder.path]
        command = ["run", scratch / "bench.toml", *options, *([] if emulated else ["--dry-run"])]
        seen = []
        startup_s = None
        for _ in range(kills):
            journal, startup_s = _kill(command, folder, startup_s, 1.5 if emulated else 0.3)
            seen.append(journal)
            if (status := folder.outcome().status) != "killed":
                tally.failures.append(f"{name}: a killed run says that it is {status}.")
            command = ["resume", folder.path]
        result = labctl.resume(folder.path, trials=_journal(folder).count(b"\n") + 12)
        tally.failures += [f"{name}: {flaw}" for flaw in _flaws(folder, seen, result.trials, audit)]
    tally.kills += kills
    tally.trials += result.trials
    errors.add(result, state)


def _kill(
    command: list[object], folder: RunFolder, startup_s: float | None, running_s: float
) -> tuple[bytes, float]:
    """Start a command and kill it: mostly while it measures, at times while it gets ready.

    Returns the journal as it was an instant before, and how long getting ready takes.
    """
    size, began_s = len(_journal(folder)), time.monotonic()
    arguments = [sys.executable, "-m", "labctl", *map(str, command)]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        try:
            if startup_s and random.random() < _EARLY_SHARE:
                time.sleep(random.uniform(0.5, 1.0) * startup_s)
            else:
                while not (folder.journal_path.exists() and folder.journal_path.stat().st_size > size):
                    if process.poll() is not None or time.monotonic() - began_s > _PATIENCE_S:
                        raise SystemExit(f"labctl {command[0]} took no trial (exit code {process.poll()}).")
                    time.sleep(0.005)
                startup_s = time.monotonic() - began_s
                time.sleep(random.uniform(0.0, running_s))
            if process.poll() is not None:
                raise SystemExit(f"labctl {command[0]} ended by itself, with code {process.returncode}.")
            return _journal(folder), startup_s
        finally:
            process.kill()


def _flaws(folder: RunFolder, seen: list[bytes], analysed: int, audit: Audit | None) -> list[str]:
    journal = _journal(folder)
    numbers = [json.loads(line)["trial"] for line in journal.splitlines()]
    checks = {
        "a journalled trial is gone.": all(
            journal.startswith(each[: each.rfind(b"\n") + 1]) for each in seen
        ),
        "the result does not hold each trial once.": numbers == list(range(1, analysed + 1)),
        "the run did not complete.": folder.outcome().status == "completed",
    }
    if audit:
        # A kill can cost the gate that was open or on its way, and a retry the gate that it repeats.
        retries = folder.log_path.read_text("utf-8").count('"event": "fault"')
        checks["finished gates are missing."] = len(audit.gates) - len(numbers) <= len(seen) + retries
        checks |= {f"wrong trial {trial}": False for trial in audit.wrong_trials()}
    return [flaw for flaw, holds in checks.items() if not holds]


def _journal(folder: RunFolder) -> bytes:
    return folder.journal_path.read_bytes() if folder.journal_path.exists() else b""
