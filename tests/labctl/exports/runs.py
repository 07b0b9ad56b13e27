"""Simulated runs of every kind of bench, for the tests of exports."""

import labctl
from calibration.analyser import Analyser, Plate
from calibration.file import ArmCalibration, Calibration

FLAWS = {
    "qwp": {"zero_error_deg": 3.0, "retardance_error_deg": -4.0},
    "hwp": {"zero_error_deg": -2.0, "retardance_error_deg": 5.0},
    "leak_h": 0.03,
    "efficiency_ratio": 0.8,
    "dark_hz": [1000, 2500],
    "dead_time_ns": 300,
}
FLAWED = Analyser(
    qwp=Plate(zero_deg=3.0, retardance_deg=86.0),
    hwp=Plate(zero_deg=-2.0, retardance_deg=185.0),
    leak_h=0.03,
    efficiency_ratio=0.8,
    dark_hz=(1000.0, 2500.0),
    dead_time_ns=(300.0, 300.0),
)
STATES = {1: "0.6,-0.3,0.7", 2: "0.7,0.1j,0.2,0.3+0.6j:0.95"}

# Detectors in each arm, and what else sets the bench apart.
KINDS = {
    "two detectors": ((2,), {}),
    "one detector": ((1,), {}),
    "heralded, one detector": ((1,), {"herald": 9}),
    "calibrated": ((2,), {"calibrated": True}),
    "calibrated and heralded": ((2,), {"calibrated": True, "herald": 9}),
    "pairs": ((2, 2), {}),
    "pairs, two detectors": ((1, 1), {}),
    "pairs, three detectors": ((2, 1), {}),
    "pairs, calibrated": ((2, 2), {"calibrated": True}),
}


def save_calibration(path, arms=1):
    """Write the true flaws as a calibration that is a little unsure of one zero."""
    Calibration((ArmCalibration(FLAWED, ("qwp_zero_deg",), ((1e-4,),)),) * arms).save(path)
    return path


def bench(folder, detectors, *, herald=None, calibrated=False, flawed=False):
    """Describe a bench with this many detectors in each arm."""
    arms = [
        {plate: {"driver": "manual"} for plate in ("qwp", "hwp")}
        | dict(zip(("transmitted", "reflected")[:count], (2 * index + 1, 2 * index + 2), strict=False))
        for index, count in enumerate(detectors)
    ]
    described = {
        "arm": arms,
        "counter": {"driver": "swabian", "serial": "1"},
        "simulation": {"move_seconds": 0.1},
    }
    if herald or len(arms) == 2:
        described["counter"] |= {"window_ns": 20.0} | ({"herald": herald} if herald else {})
        described["simulation"] |= {"heralding_efficiency": 0.3, "rate_hz": 20_000.0}
    if calibrated or flawed:
        described["simulation"]["arm"] = [FLAWS] * len(arms)
    if calibrated:
        described["calibration"] = str(save_calibration(folder / "calibration.json", len(arms)))
    return described


def simulate(folder, kind, **options):
    """Make a run of one of `KINDS`, and return its folder."""
    detectors, features = KINDS[kind]
    options = {"photons": 300_000, "state": STATES[len(detectors)], "seed": 1} | options
    labctl.run(bench(folder, detectors, **features), dry_run=True, out=folder / "run", **options)
    return folder / "run"
