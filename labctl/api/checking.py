"""`labctl.check`: the command of the same name, for scripts."""

from collections.abc import Callable

from drivers.connections import Connections, ask_at_terminal
from drivers.protocols import SystemClock
from labctl.base.errors import InputError
from labctl.bench.file import BenchSource, load_bench
from labctl.experiments.check.checkup import Checkup
from labctl.lab.interrupts import deferred_interrupts
from labctl.records.options import Options

_LONGEST_GATE_S = 60.0


def check(bench: BenchSource, *, seconds: float | str = 0.5, zero: bool = False) -> Checkup:
    """Connect to a bench's instruments, turn the plates and count for `seconds` at each of four settings.

    Faults are not raised, but listed in `to_dict()`. With `zero`, a power meter is zeroed first.
    """
    checkup = planned_check(bench, seconds, zero)
    carry_out(checkup)
    return checkup


def planned_check(
    bench: BenchSource,
    seconds: float | str,
    zero: bool,
    ask: Callable[[str], str] = ask_at_terminal,
    on_step: Callable[[str], None] = lambda _: None,
    on_alarm: Callable[[str], None] = lambda _: None,
) -> Checkup:
    """Return a check that has not begun."""
    gate_s = Options.checked(seconds=seconds).seconds or 0.0
    if gate_s > _LONGEST_GATE_S:
        raise InputError(f"--seconds must be above 0 and at most {_LONGEST_GATE_S:g}, not {gate_s:g}.")
    return Checkup(
        load_bench(bench), Connections(SystemClock(), ask=ask), gate_s, on_step, on_alarm, zero=zero
    )


def carry_out(checkup: Checkup) -> None:
    """Do a check, so that being terminated, like Ctrl-C, stops the mounts."""
    with deferred_interrupts() as stop, stop.at_once():
        checkup.run()
