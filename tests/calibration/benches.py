"""Sweeps drawn from Jones matrices and textbook detectors, for benches whose flaws are known."""

from dataclasses import replace

import numpy as np

from calibration.analyser import Analyser, Plate
from calibration.plan import extinctions, survey
from calibration.sweep import Sweep, SweepGate
from calibration.window import Window
from tests.calibration.jones import jones_axis

H, V, D, R = (0.0, 0.0, 1.0), (0.0, 0.0, -1.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


def flawed(rng, **changes):
    analyser = Analyser(
        qwp=Plate(zero_deg=rng.uniform(-20, 20), retardance_deg=90 + rng.uniform(-3, 3)),
        hwp=Plate(zero_deg=rng.uniform(-20, 20), retardance_deg=180 + rng.uniform(-3, 3)),
        leak_h=0.03,
        leak_v=0.001,
        efficiency_ratio=rng.uniform(0.85, 1.15),
    )
    return replace(analyser, **changes)


def gate(rng, truth, state, angles, kind="two", rate_hz=1e5, seconds=1.0):
    """Measure once. The kind names the detectors: one or two, with a herald or as a power meter."""
    h = (1 + jones_axis(truth, *angles) @ state) / 2
    transmitted = (1 - truth.leak_h) * h + truth.leak_v * (1 - h)
    ports = 1 if "one" in kind else 2
    light_hz = rate_hz * np.array([transmitted, truth.efficiency_ratio * (1 - transmitted)]).clip(0)[:ports]
    setting = dict(zip(truth.mounts, angles, strict=True))
    if "meter" in kind:
        std_w = 1e-11 * np.sqrt(light_hz + 100)
        return SweepGate.at(setting, seconds, tuple(rng.normal(1e-11 * light_hz, std_w)), std_w=tuple(std_w))
    arriving_hz = light_hz + truth.dark_hz[:ports]
    live = 1 / (1 + arriving_hz * truth.dead_time_ns[:ports] * 1e-9)
    singles = rng.poisson(arriving_hz * live * seconds)
    if "herald" not in kind:
        return SweepGate.at(setting, seconds, tuple(singles.tolist()))
    heralds = rng.poisson(20 * rate_hz * seconds)
    pairs = rng.poisson(0.3 * light_hz * live * seconds + singles * heralds * 10e-9 / seconds)
    return SweepGate.at(
        setting, seconds, tuple(singles.tolist()), heralds=heralds, coincidences=tuple(pairs.tolist())
    )


def sweep(rng, truth, state=H, kind="two", rate_hz=1e5, drift=0.0, landing_deg=0.0, named=None):
    home = (0.0,) * len(truth.mounts)
    settings = survey(40, home) + extinctions(truth, state, home)
    gates = []
    for index, angles in enumerate(settings):
        landed = rng.normal(angles, landing_deg)
        measured = gate(rng, truth, state, landed, kind, rate_hz * (1 + drift * np.sin(index / 5)))
        readings = {f"{name}_deg": angle for name, angle in zip(truth.mounts, angles, strict=True)}
        gates.append(replace(measured, **readings))
    return Sweep(named or state, tuple(gates), Window(10.0, 0.0, 0.0))
