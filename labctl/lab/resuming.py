"""What may change when a run is resumed, and what may not."""

from collections.abc import Mapping
from pathlib import Path

from drivers.own_code import short_name
from labctl.base.errors import InputError
from labctl.bench.description import Bench
from labctl.bench.fields import mount_fields
from labctl.bench.file import load_bench
from labctl.bench.instruments import Instruments, analyser_roles, device_names, mounts_by_role
from labctl.lab.apparatus import Apparatus
from labctl.records.header import FORMAT_VERSION, Header
from labctl.records.log import Log
from labctl.records.options import Options
from labctl.records.reader import Columns


def amended(
    header: Header, model: type[Options], limits: Mapping[str, object], bench: Bench | None, source: Path
) -> Header:
    """Return the header, read from `source`, with any new limits and with the connections of `bench`."""
    options, old = header.options_as(model), header.bench
    if given := {name: value for name, value in limits.items() if value is not None}:
        options = model.checked(**options.model_dump(exclude=set(model.limits)) | given)
    header = header.model_copy(update={"options": options.stored(), "format_version": FORMAT_VERSION})
    if bench is None:
        _check_drivers(old, source)
        return header
    before, now = _fixed_parts(old), _fixed_parts(bench)
    if changed := [part for part in before if before[part] != now[part]]:
        raise InputError(
            f"That bench differs from the run's in its {' and '.join(changed)}. Only ports and driver "
            "settings may change on resuming; start a new run instead."
        )
    kept = {"calibration": old.calibration, "simulation": old.simulation}
    return header.model_copy(update={"bench": bench.model_copy(update=kept)})


def check_same_devices(header: Header, instruments: Instruments) -> None:
    """Refuse other instruments than the run began with, such as two mounts whose ports were swapped."""
    before = device_names(header.devices)
    for role, now in device_names(instruments.identities).items():
        if before.get(role, now) != now:
            raise InputError(
                f"The run was made with {before[role]} as {role}, but {now} is there now. If the ports have "
                "changed, correct the bench file and give it with --bench."
            )


def put_plates_back(apparatus: Apparatus, bench: Bench, past: Columns, log: Log) -> None:
    """Return a preparation and any compensators to where the run left them, or it would pool two states."""
    if not len(past["trial"]):
        return
    others = [name for name in apparatus.commanded_deg if name not in analyser_roles(bench)]
    left_deg = {name: float(past[mount_fields(name, len(bench.arm))[0]][-1]) for name in others}
    moved = {name: angle_deg for name, angle_deg in left_deg.items() if not apparatus.is_at(name, angle_deg)}
    if moved:
        moves = (f"{name} from {apparatus.read_back_deg[name]:.2f}° to {moved[name]:.2f}°" for name in moved)
        log.info("notice", message=f"Turning plates back to where this run left them: {', '.join(moves)}.")
        apparatus.move(moved)


def _fixed_parts(bench: Bench) -> dict[str, object]:
    devices = (*mounts_by_role(bench).values(), bench.counter)
    return {
        "wavelength": bench.wavelength_nm,
        "channels": (bench.wiring.channels, bench.wiring.pairs),
        "coincidence window": bench.wiring.window_ns,
        "pump": bench.pump_rate_hz,
        "optics": (
            [(arm.analyser, [mount.holding(mount.plate) for mount in arm.compensator]) for arm in bench.arm],
            bench.preparation and bench.preparation.optics,
        ),
        "drivers": [short_name(device.driver) for device in devices],
    }


def _check_drivers(bench: Bench, source: Path) -> None:
    """A run opens without its drivers, so nothing has yet checked that they are installed and agree."""
    try:
        load_bench(bench.model_dump(exclude_none=True))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
