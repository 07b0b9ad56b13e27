"""What may change when a run is resumed, and what may not."""

from pathlib import Path

from labctl.base.errors import InputError
from labctl.bench.description import Bench
from labctl.bench.file import load_bench
from labctl.bench.instruments import Instruments, device_names
from labctl.records.header import Header
from labctl.records.options import LIMITS, checked_options


def amended(header: Header, limits: dict[str, float | None], bench: Bench | None, source: Path) -> Header:
    """Return the header, read from `source`, with any new limits and with the connections of `bench`."""
    options, old = header.options, header.bench
    if any(value is not None for value in limits.values()):
        options = checked_options(**options.model_dump(exclude=set(LIMITS)), **limits)
    if bench is None:
        _check_drivers(old, source)
        return header.model_copy(update={"options": options})
    before, now = _fixed_parts(old), _fixed_parts(bench)
    if changed := [part for part in before if before[part] != now[part]]:
        raise InputError(
            f"That bench differs from the run's in its {' and '.join(changed)}. Only ports and driver "
            "settings may change on resuming; start a new run instead."
        )
    moved = old.model_copy(update={"arm": bench.arm, "counter": bench.counter})
    return header.model_copy(update={"options": options, "bench": moved})


def check_same_devices(header: Header, instruments: Instruments) -> None:
    """Refuse other instruments than the run began with, such as two mounts whose ports were swapped."""
    before = device_names(header.devices)
    for role, now in device_names(instruments.identities).items():
        if before.get(role, now) != now:
            raise InputError(
                f"The run was made with {before[role]} as {role}, but {now} is there now. If the ports have "
                "changed, correct the bench file and give it with --bench."
            )


def _fixed_parts(bench: Bench) -> dict[str, object]:
    mounts = [mount for arm in bench.arm for mount in arm.mounts.values()]
    return {
        "wavelength": bench.wavelength_nm,
        "channels": (bench.wiring.channels, bench.wiring.pairs, bench.wiring.window_ns),
        "optics": [arm.analyser for arm in bench.arm],
        "drivers": [device.driver for device in (*mounts, bench.counter)],
    }


def _check_drivers(bench: Bench, source: Path) -> None:
    """A run opens without its drivers, so nothing has yet checked that they are installed and agree."""
    try:
        load_bench(bench.model_dump(exclude_none=True))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
