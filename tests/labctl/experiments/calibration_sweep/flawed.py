"""Bench files whose simulated optics are far from what they declare."""

import pytest

from labctl.bench.description import Bench
from labctl.bench.file import bench_toml

FLAWS = (
    {
        "qwp": {"zero_error_deg": 18.0, "retardance_error_deg": -2.0},
        "hwp": {"zero_error_deg": -19.0, "retardance_error_deg": 3.0},
        "leak_h": 0.03,
        "leak_v": 0.001,
        "efficiency_ratio": 0.85,
    },
    {
        "qwp": {"zero_error_deg": -11.0, "retardance_error_deg": 1.5},
        "hwp": {"zero_error_deg": 7.0, "retardance_error_deg": -2.5},
        "leak_h": 0.02,
        "leak_v": 0.002,
        "efficiency_ratio": 1.1,
    },
)
METER = {"driver": "pm100", "resource": "USB0::0x1313::0x8078::P0000001::INSTR"}


def bench_file(path, detectors=(2,), *, counter=None, herald=None, mount="elliptec", flaws=(), **simulation):
    """Write a bench with that many detectors in each arm. `flaws` adds to those of every arm."""
    arms = [
        {plate: _mount(mount, f"{plate}{index}") for plate in ("qwp", "hwp")}
        | dict(
            zip(("transmitted", "reflected")[:count], _channels(index, len(detectors), counter), strict=False)
        )
        for index, count in enumerate(detectors)
    ]
    counter = counter or {"driver": "tdc1", "port": "counter"}
    if herald or len(arms) == 2:
        counter = counter | {"herald": herald, "window_ns": 2.0}
    simulation["arm"] = [each | dict(flaws) for each in FLAWS[: len(arms)]]
    bench = {"wavelength_nm": 810, "arm": arms, "counter": counter, "simulation": simulation}
    path.write_text(bench_toml(Bench.model_validate(bench)), "utf-8")
    return path


def _mount(driver, port):
    own = {"manual": {}, "apt": {"port": port, "stage": "K10CR1"}, "esp": {"port": port, "axis": 1}}
    return {"driver": driver} | own.get(driver, {"port": port})


def _channels(index, arms, counter):
    return (1, 2) if counter or (arms == 2 and index == 0) else (3, 4)


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def use_calibration(bench, calibration):
    edit(bench, "wavelength_nm", f'calibration = "{calibration.name}"\nwavelength_nm')


def assert_plates_found(arm, flaws=FLAWS[0], largest_std_deg=0.25):
    """Check one arm of the JSON output against the truth, by its own error bars."""
    for plate, nominal_deg in ("qwp", 90), ("hwp", 180):
        zero_deg, error_deg = flaws[plate].values()
        for name, truth in (
            (f"{plate}_zero_deg", zero_deg),
            (f"{plate}_retardance_deg", nominal_deg + error_deg),
        ):
            assert arm["fitted_std"][name] < largest_std_deg
            assert arm["fitted"][name] == pytest.approx(truth, abs=4 * arm["fitted_std"][name])
