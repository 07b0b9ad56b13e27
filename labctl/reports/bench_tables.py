"""What a result was measured with, as tables: the run's options, the bench and the calibration."""

from collections.abc import Iterator, Sequence

from calibration.elements import ORDINALS, label
from calibration.file import Calibration
from calibration.preparation import PREPARED
from drivers.own_code import short_name
from labctl.analysis.optics.wording import capitalised, labels, parameter_rows, preparation_rows
from labctl.base.options import flag
from labctl.bench.devices import Device
from labctl.bench.instruments import device_names, role
from labctl.inference.subspace import full_space
from labctl.records.header import Header
from labctl.reports.settings_words import in_words, unit_of, value_words
from labctl.reports.text_table import TextTable, chi_square_row, with_minus_signs


def run_table(header: Header) -> TextTable:
    """List what was asked of a run, and the software that carried it out."""
    options = header.options.model_dump(exclude_none=True, exclude={"estimator", "target"})
    rows = [("Started", readable_time(header.started))]
    rows += [
        (flag(name), ("yes" if value else "no") if isinstance(value, bool) else value_words(value))
        for name, value in options.items()
        if not isinstance(value, dict)
    ]
    rows.append(("Software", ", ".join(f"{name} {version}" for name, version in header.software.items())))
    return TextTable("Run", rows, prose=True)


def bench_table(header: Header) -> TextTable:
    """List each instrument with its settings and with what it said it was."""
    bench, identities = header.bench, device_names(header.devices)

    def described(device: Device, name: str) -> str:
        settings = device.model_dump(exclude_defaults=True, exclude={"driver"})
        if volts := settings.get("curve", {}).get("volts"):
            settings["curve"] = (
                f"from a table of {len(volts)} points between {volts[0]:g} and {volts[-1]:g} V"
            )
        read_back = header.devices[name].settings if name in header.devices else None
        reported = f"It reported {in_words(read_back)}" if read_back else ""
        driven = ", ".join(filter(None, (f"Driver {short_name(device.driver)}", in_words(settings))))
        return capitalised(". ".join(filter(None, (identities.get(name), driven, reported))))

    rows = [("Wavelength", f"{bench.wavelength_nm:g} nm")] if bench.wavelength_nm else []
    if (pump_hz := bench.pump_rate_hz) is not None:
        rows.append(("Pump", f"Pulsed at {pump_hz / 1e6:g} MHz" if pump_hz else "Continuous"))
    if preparation := bench.preparation:
        rows.append(("Preparation input", value_words(preparation.input)))
        for name, words in _in_turn(preparation.order):
            rows.append((f"Preparation {words}", described(preparation.mounts[name], PREPARED + name)))
    for index, arm in enumerate(bench.arm):
        prefix = f"Arm {index + 1} " if len(bench.arm) > 1 else ""
        for number, (key, plate) in enumerate(arm.compensator_mounts.items(), 1):
            rows.append((capitalised(f"{prefix}compensator {number}"), described(plate, role(index, key))))
        for name, words in _in_turn(arm.order):
            rows.append((capitalised(prefix + words), described(arm.mounts[name], role(index, name))))
        undeclared = [key for key in ("dark_hz", "dead_time_ns") if not any(getattr(arm, key))]
        detectors = arm.model_dump(
            exclude_defaults=True, exclude={"order", "elements", "compensator", *arm.mounts, *undeclared}
        )
        rows.append((f"{prefix}detectors" if prefix else "Detectors", capitalised(in_words(detectors))))
    rows.append(("Counter", described(bench.counter, "counter")))
    return TextTable("Bench", rows, prose=True)


def simulation_table(header: Header) -> TextTable:
    """List the light and the flaws of a dry run."""
    settings = header.bench.simulation.model_dump(exclude_defaults=True, exclude={"state"})
    bloch = [round(each, 6) + 0.0 for each in header.true_bloch or ()]  # --state replaces the bench file's
    if len(bloch) == 3:
        rows = [("State", f"Bloch vector {value_words(bloch)}")]
    else:
        named = zip(full_space(len(header.bench.arm)).names, bloch, strict=True)
        parts = [f"⟨{name.upper()}⟩ {value_words(each)}" for name, each in named if each]
        rows = [("State", ", ".join(parts) or "Fully mixed")]
    for key, title in (("channel", "Channel"), ("arm", "Flaws")):
        tables = settings.pop(key, ())
        for number, table in enumerate(tables, 1):
            rows.append((_of_arm(title, number, len(tables)), capitalised(in_words(table)) or "None"))
    rows += [("Source and mounts", capitalised(in_words(settings)))] if settings else []
    return TextTable("Simulation", rows, prose=True)


def origin_table(calibration: Calibration) -> TextTable:
    """List when, at what wavelength and with which instruments a calibration was made."""
    rows = [("Made", readable_time(calibration.created) or "at an unknown time")]
    if calibration.simulated:
        rows.append(("Source", "A dry run, which says nothing about real optics"))
    if calibration.wavelength_nm:
        rows.append(("Wavelength", f"{calibration.wavelength_nm:g} nm"))
    return TextTable("Calibration", [*rows, *calibration.devices.items()], prose=True)


def analyser_tables(calibration: Calibration) -> Iterator[TextTable]:
    """List each arm's fitted parameters, and how well they describe the sweep."""
    for number, arm in enumerate(calibration.arms, 1):
        rows = with_minus_signs(parameter_rows(arm))
        if not rows and arm.analyser.mounts:  # written by hand
            rows = [
                (labels(arm.analyser).get(name, name), value_words(value, unit_of(name)))
                for name, value in arm.analyser.parameters.items()
            ]
        rows.append(("Elements", ", then ".join(map(label, arm.analyser.order)) or "none that can be set"))
        if turning := arm.analyser.turning:
            senses = ", ".join(f"{element.sense:+d}" for element in turning.values())
            rows.append((f"Sense of {', '.join(map(label, turning))}", senses.replace("-", "−")))
        if arm.fit and arm.fit.chi_square is not None:
            rows.append(chi_square_row(arm.fit.chi_square, arm.fit.dof))
            if arm.fit.error_scale >= 1.005:
                rows.append(("Errors widened", f"{arm.fit.error_scale:.2f} times"))
        yield TextTable(_of_arm("Calibrated analyser", number, len(calibration.arms)), rows, prose=True)


def preparation_tables(calibration: Calibration) -> Iterator[TextTable]:
    """List the same for the preparation, if it was calibrated."""
    if preparation := calibration.preparation:
        rows = with_minus_signs(preparation_rows(preparation, calibration.arms[0]))
        rows.append(("Elements", ", then ".join(map(label, preparation.optics.order))))
        if (fit := preparation.fit) and fit.chi_square is not None:
            rows.append(chi_square_row(fit.chi_square, fit.dof))
        remark = (
            "A turn of the input does almost the same as a shift of the HWP's zero. The prepared states are "
            "known far better than either."
        )
        has_hwp = "hwp" in preparation.optics.mounts
        yield TextTable("Calibrated preparation", rows, remark=remark if has_hwp else "", prose=True)


def readable_time(iso: str) -> str:
    """Write an ISO 8601 time with spaces in it."""
    return f"{iso[:10]} {iso[11:19]} {iso[19:]}".strip() if iso[10:11] == "T" and "." not in iso else iso


def _of_arm(title: str, number: int, arms: int) -> str:
    return f"{title}, arm {number}" if arms > 1 else title


def _in_turn(order: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each element with words that say, if there are several, when the light meets it."""
    for name, place in zip(order, ORDINALS, strict=False):
        plain = len(order) == 1 or label(name).startswith(place)
        yield name, label(name) if plain else f"{label(name)}, {place}"
