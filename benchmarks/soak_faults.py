"""Whole runs through the real drivers and bad cables, with every journalled trial audited."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.common import print_table
from benchmarks.ledger import Audit
from benchmarks.soak_benches import BENCHES, EstimateErrors, mixed_state
from drivers.errors import InstrumentError
from drivers.protocols import SystemClock
from labctl.analysis.result import Result
from labctl.base.errors import RunError
from labctl.bench.description import Bench
from labctl.bench.emulation import EmulatedLab
from labctl.bench.instruments import controls_by_role
from labctl.experiments.monitor import Monitor
from labctl.experiments.tomography import Tomography
from labctl.lab import session
from labctl.lab.experiment import AnyExperiment, Step
from labctl.lab.planning import plan
from labctl.records.folder import RunFolder
from simulators.emulators.base import Emulator
from simulators.emulators.faults import FAULTS, Fault, FaultInjector
from simulators.libraries.base import StandIn

UNCHECKED_COUNTERS = ("tdc1", "de2")
"""Their counts have no checksum and cannot be asked for twice, so a changed digit passes in principle."""

_FAULTS_PER_TRIAL_AND_CABLE = 0.2
_PHOTONS_PER_TRIAL = 20_000
_MOST_RESTARTS = 10
_MOST_RUNS = 200
_GIVE_UPS_PER_FAULT = 0.02


@dataclass
class FaultTally:
    """What befell one bench."""

    faults: Counter[str] = field(default_factory=Counter)
    trials: int = 0
    wrong: list[str] = field(default_factory=list)
    give_ups: list[str] = field(default_factory=list)
    """Why a run stopped, or did not open, and had to be started again."""


class Scrambling(Monitor):
    """Set a compensator at random for each trial, since a run leaves it alone."""

    def next_step(self) -> Step:
        """Move every element."""
        controls, rng = controls_by_role(self.setup.model.bench), self.setup.rng
        return Step(0.2, readings={role: rng.uniform(each.low, each.high) for role, each in controls.items()})


def soak_faults(faults: int, trials: int, *, real_ports: bool) -> list[str]:
    """Inject at least that many faults into runs of that many trials. Print the figures; return failures.

    Without `real_ports` the drivers reach the emulators in memory, on a virtual clock.
    """
    errors = EstimateErrors()

    def soak(name: str) -> FaultTally:
        tally = FaultTally()
        for number in range(_MOST_RUNS):
            seed = 1000 * number + 10 * list(BENCHES).index(name)
            result = _run(name, seed, trials, tally, real_ports=real_ports)
            if isinstance(result, Result):
                errors.add(result, mixed_state(BENCHES[name], seed))
            if tally.faults.total() >= faults / len(BENCHES):
                break
        return tally

    for name in BENCHES:
        _replies_per_trial(name)  # compiles now, and not while a driver keeps time
    with ThreadPoolExecutor(len(BENCHES) if real_ports else 1) as pool:
        tallies = dict(zip(BENCHES, pool.map(soak, BENCHES), strict=True))
    total = FaultTally()
    for each in tallies.values():
        total.faults += each.faults
        total.trials += each.trials
        total.wrong += each.wrong
        total.give_ups += each.give_ups
    print_table(
        ["Bench", "Faults", "Trials", "Wrong trials", "Runs that gave up"],
        (
            (name, each.faults.total(), each.trials, len(each.wrong), len(each.give_ups))
            for name, each in (tallies | {"All": total}).items()
        ),
    )
    figures, failures = errors.verdict()
    print(", ".join(f"{total.faults[kind]} {kind}" for kind in (*FAULTS, "overrun")) + ".", figures, sep="\n")
    print(*(f"Gave up: {reason}\n" for reason in total.give_ups), sep="")
    if total.faults.total() < faults:
        failures.append(f"Only {total.faults.total()} faults were injected.")
    if len(total.give_ups) > 2 * real_ports + _GIVE_UPS_PER_FAULT * total.faults.total():
        failures.append(f"{len(total.give_ups)} runs gave up.")
    return failures + total.wrong


def soak_blind_spot(trials: int) -> list[str]:
    """Change digits where no driver can know. That the audit does know shows that it can fail."""
    rows = []
    for name, bench in BENCHES.items():
        if (
            bench.counter.driver in UNCHECKED_COUNTERS
            and len(bench.arm) == 1
            and not _streams_unchecked(bench)
        ):
            tally = FaultTally()
            result = _run(name, 0, trials, tally, counter_faults=["digit"])
            rows.append((name, tally.trials, len(tally.wrong), "yes" if result.warnings else "no"))
    print_table(["Bench", "Trials", "Wrong trials", "Result has a warning"], rows)
    return [] if any(row[2] for row in rows) else ["The audit did not notice changed digits."]


def _streams_unchecked(bench: Bench) -> bool:
    """The TDC1's tags have no checksum and no serial numbers, so not every lost or changed byte shows."""
    return bench.counter.driver == "tdc1" and "timestamps" in (bench.counter.model_extra or {})


def _run(
    name: str,
    seed: int,
    trials: int,
    tally: FaultTally,
    *,
    real_ports: bool = False,
    counter_faults: Sequence[Fault] = (),
) -> Any:
    bench = BENCHES[name]
    clock = SystemClock() if real_ports else None
    lab, cables = _cabled_lab(bench, seed, clock)
    for cable, replies in zip(cables, _replies_per_trial(name), strict=True):
        cable.rate = _FAULTS_PER_TRIAL_AND_CABLE / replies
    if _streams_unchecked(bench):
        cables[-1].kinds = ["late", "split", "stall", "disconnect"]
    elif bench.counter.driver in (*UNCHECKED_COUNTERS, "pax1000"):  # the last has only USB, with its checksum
        cables[-1].kinds = counter_faults or [kind for kind in FAULTS if kind != "digit"]
    with ExitStack() as cleanup:
        folder = RunFolder(Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "run"))
        audit = Audit(lab.simulator, folder.journal_path, in_turn=bench.counter.driver == "keysight53220")
        if real_ports:
            bench = cleanup.enter_context(lab.served(here=True))
        result = _see_through(bench, folder, trials, tally, None if real_ports else lab)
        tally.wrong += [
            f"{name}, seed {seed}: trial {each['trial']} is wrong." for each in audit.wrong_trials()
        ]
    tally.trials += result.trials
    for cable in cables:
        tally.faults += cable.injected
    return result


def _see_through(
    bench: Bench, folder: RunFolder, trials: int, tally: FaultTally, lab: EmulatedLab | None
) -> Any:
    """Finish a run as its user would, starting or resuming it again whenever it gives up."""
    job: AnyExperiment = Scrambling if bench.arm[0].compensator else Tomography
    options: dict[str, Any] = {} if job is Scrambling else {"per_trial": _PHOTONS_PER_TRIAL}
    header = plan(job, bench, dry_run=False, trials=trials, seed=0, **options)
    for _ in range(_MOST_RESTARTS):
        connections = lab.connections() if lab else None
        try:
            if folder.header_path.exists():
                return session.resume(job, folder, {}, bench=connections)
            return session.start(job, header, folder.path, bench=connections)
        except (InstrumentError, RunError) as error:
            if isinstance(error, RunError) and not isinstance(error.__cause__, InstrumentError | RunError):
                raise  # a fault of labctl's own
            tally.give_ups.append(str(error))
            (lab.simulator.clock if lab else SystemClock()).sleep(3.0)
    raise SystemExit(f"A run gave up {_MOST_RESTARTS} times, lastly with: {tally.give_ups[-1]}")


def _cabled_lab(
    bench: Bench, seed: int, clock: SystemClock | None
) -> tuple[EmulatedLab, list[FaultInjector | StandIn]]:
    """Return a lab and its cables, sound as yet. The counter's is the last."""
    cables: list[FaultInjector | StandIn] = []
    seeds: Iterator[int] = itertools.count(seed)

    def cabled(emulator: Emulator) -> Emulator:
        cables.append(cable := FaultInjector(emulator, seed=next(seeds), restarts=True))
        return cable

    lab = EmulatedLab(bench, mixed_state(bench, seed), seed, clock, cabled)
    return lab, [*cables, lab.stand_in] if lab.stand_in else cables


@cache
def _replies_per_trial(name: str) -> list[float]:
    """Rehearse without faults: some devices answer once a trial, and some a hundred times."""
    lab, cables = _cabled_lab(BENCHES[name], 0, None)
    with tempfile.TemporaryDirectory() as scratch:
        trials = _see_through(BENCHES[name], RunFolder(scratch), 20, FaultTally(), lab).trials
    return [cable.carried / trials for cable in cables]
