"""Calibrate a bench from start to end, so that no gate is lost however it ends."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.errors import CalibrationError
from calibration.file import ArmCalibration, Calibration
from drivers.errors import InstrumentError
from drivers.registry import counter_driver
from labctl.analysis.optics.findings import Findings
from labctl.analysis.optics.refitting import refit, unfitted_arms
from labctl.base.errors import InputError, RunError
from labctl.base.formatting import duration
from labctl.base.states import StateLike, parse_state
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments, device_names, open_instruments
from labctl.bench.simulation import simulated_bench, simulated_instruments
from labctl.experiments.calibration_sweep.experiment import Sweeper
from labctl.experiments.calibration_sweep.inputs import arm_inputs, is_dark
from labctl.experiments.calibration_sweep.output import timestamp
from labctl.lab.apparatus import Station
from labctl.lab.interrupts import deferred_interrupts
from labctl.records.log import make_log

_FEWEST_PHOTONS = 10_000
_FIRST_NOTICE_S = 5.0
_NOTICE_PERIOD_S = 20.0


def measure(
    bench: Bench,
    state: StateLike,
    earlier: Calibration | None,
    path: Path | None,
    *,
    photons: int | None,
    dry_run: bool,
    seed: int | None,
    notify: Callable[[str], None],
) -> Findings:
    """Take a sweep, saving every gate in `path` at once, and fit it along with those of `earlier`."""
    if photons is not None and not _FEWEST_PHOTONS <= photons <= 1e15:
        raise InputError(f"--photons must be from {_FEWEST_PHOTONS:,} to 1e15, not {photons}.")
    if photons is not None and counter_driver(bench.counter.driver).analogue:
        raise InputError(
            "A power meter counts no photons. Leave out --photons; to average, add a sweep with --from."
        )
    if is_dark(state):
        _check_dark(bench, earlier)
    inputs = None if is_dark(state) else arm_inputs(state, len(bench.arm), first=earlier is None)
    arms = [ArmCalibration(arm.analyser, channels=arm.channels) for arm in bench.arm]
    if earlier:
        arms = unfitted_arms(earlier, bench)
        _check_same_kind(replace(earlier, arms=tuple(arms)), bench, dry_run)

    with _instruments(bench, state, dry_run, seed) as instruments, _telling_what_was_kept(path):
        devices = {} if dry_run else device_names(instruments.identities)
        if earlier and (differences := earlier.mismatches(None, devices)):
            raise InputError(f"Cannot add to the earlier calibration. {differences[0]}")
        raw = Calibration((), bench.wavelength_nm, devices, timestamp(), simulated=dry_run)
        began_s = instruments.clock.now_s()
        tell_progress = _progress_teller(notify)

        def on_gate(fraction: float) -> None:
            if path:
                replace(raw, arms=tuple(sweeper.arms)).save(path)
            tell_progress(fraction)

        with deferred_interrupts() as stop:
            station = Station(instruments, bench, make_log(notify=notify), stop)
            sweeper = Sweeper(station, bench, arms, stop, on_gate)
            if inputs is None:
                sweeper.measure_dark()
            else:
                sweeper.measure(inputs, photons)
        seconds = instruments.clock.now_s() - began_s
        return Findings(refit(replace(raw, arms=tuple(sweeper.arms))), seconds=seconds)


def _check_dark(bench: Bench, earlier: Calibration | None) -> None:
    if bench.wiring.pairs or counter_driver(bench.counter.driver).analogue:
        raise InputError(
            "This bench needs no dark measurement: in coincidences dark counts are among the accidentals, "
            "and a power meter is zeroed on the instrument. Give --input a state of light."
        )
    if earlier is None:
        raise InputError("A dark measurement adds to a calibration with light. Name that with --from.")


def _check_same_kind(earlier: Calibration, bench: Bench, dry_run: bool) -> None:
    """Refuse, before anything is opened, to add a sweep that could not be fitted with the earlier ones."""
    differences = earlier.mismatches(bench.wavelength_nm, {}, [arm.channels for arm in bench.arm])
    if earlier.simulated != dry_run:
        differences.append("Simulated and measured sweeps do not mix: give --dry-run to both or to neither.")
    analogue = counter_driver(bench.counter.driver).analogue
    for arm, wired in zip(earlier.arms, bench.arm, strict=True):
        for gate in (gate for sweep in arm.sweeps for gate in sweep.gates[:1]):
            recorded = len(gate.singles), gate.heralds is not None, gate.std_w is not None
            if recorded != (len(wired.channels), bool(bench.wiring.pairs), analogue):
                differences.append("It was made with other detectors or heralding. Calibrate again.")
    if differences:
        raise InputError(f"Cannot add to the earlier calibration. {differences[0]}")


@contextmanager
def _instruments(bench: Bench, state: StateLike, dry_run: bool, seed: int | None) -> Iterator[Instruments]:
    if not dry_run:
        with open_instruments(bench) as instruments:
            yield instruments
        return
    if is_dark(state):
        blocked = bench.simulation.model_copy(update={"rate_hz": 0.0})
        bench, state = bench.model_copy(update={"simulation": blocked}), "mixed"
    simulator = simulated_bench(bench, parse_state(state, len(bench.arm)), np.random.SeedSequence(seed))
    yield simulated_instruments(simulator)


def _progress_teller(notify: Callable[[str], None]) -> Callable[[float], None]:
    """Tell now and then how long is left. Whole lines leave room for a manual mount's prompts."""
    began_s = time.monotonic()
    due_s = _FIRST_NOTICE_S

    def tell(fraction: float) -> None:
        nonlocal due_s
        elapsed_s = time.monotonic() - began_s
        if elapsed_s >= due_s and 0.05 < fraction < 1:
            due_s = elapsed_s + _NOTICE_PERIOD_S
            left = duration(round(elapsed_s / fraction - elapsed_s))
            notify(f"{fraction:.0%} of the sweep is done, about {left} to go.")

    return tell


@contextmanager
def _telling_what_was_kept(path: Path | None) -> Iterator[None]:
    """Add to whatever ends a calibration early where its gates are."""
    try:
        yield
    except (CalibrationError, InstrumentError, RunError, KeyboardInterrupt) as error:
        if path is None or not path.exists() or not path.stat().st_size:
            raise
        kept = (
            f"What was measured is in {path}. Give that to --from: alone to fit it, or with the bench file "
            "and --input to add a sweep."
        )
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(kept) from None
        raise RunError(f"{error}\n{kept}") from error
