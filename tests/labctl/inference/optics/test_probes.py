import csv
from dataclasses import replace

import numpy as np
import pytest

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.errors import CalibrationError
from calibration.sweep import SweepGate
from labctl.inference.optics.probes import fit_probes
from tests.calibration.benches import gate

SIX = [(0, 0), (0, 45), (45, 22.5), (45, -22.5), (45, 0), (-45, 0)]
TRUTH = Analyser(efficiency_ratio=0.9).with_parameters({"qwp_retardance_deg": 92, "hwp_retardance_deg": 176})


def random_states(rng, number):
    states = rng.normal(size=(number, 3))
    return states / np.linalg.norm(states, axis=1, keepdims=True)


@pytest.fixture
def olomouc(reference_data):
    with (reference_data / "olomouc_1q_retardance.csv").open() as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    gates = [
        SweepGate(r["proj_qwp_deg"], r["proj_hwp_deg"], 1.0, (r["transmitted"], r["reflected"])) for r in rows
    ]
    return [gates[first : first + 6] for first in range(0, 48, 6)]


def test_measured_probes_give_the_published_retardances(olomouc):
    arm, states = fit_probes(Analyser(("hwp", "qwp")), olomouc)
    assert 4.2 < arm.analyser.hwp.retardance_deg - 180 < 5.1
    assert -1.7 < arm.analyser.qwp.retardance_deg - 90 < -1.0
    # That laboratory's plates retard with the opposite sign, which mirrors y.
    assert states[0] == pytest.approx((-0.403, -0.758, 0.490), abs=0.01)


def test_the_wrong_plate_order_is_refused(olomouc):
    with pytest.raises(CalibrationError, match="HWP first and the plates turning in the same sense"):
        fit_probes(Analyser(), olomouc)


@pytest.mark.parametrize("kind", ["two", "one"])
def test_retardances_are_recovered_within_their_errors(kind):
    rng = np.random.default_rng(0)
    states = random_states(rng, 10) * rng.normal(0.99, 0.003, (10, 1))
    arm, fitted = fit_probes(Analyser(), [[gate(rng, TRUTH, s, a, kind, 1e6) for a in SIX] for s in states])
    for name in "qwp_retardance_deg", "hwp_retardance_deg":
        assert abs(arm.analyser.parameters[name] - TRUTH.parameters[name]) < 3 * arm.std[name] < 2
    assert fitted == pytest.approx(states, abs=0.02)
    assert arm.warnings == ()


def test_impure_probes_are_flagged():
    rng = np.random.default_rng(1)
    states = random_states(rng, 10) * rng.uniform(0.7, 1, (10, 1))
    arm, _ = fit_probes(Analyser(), [[gate(rng, TRUTH, s, a, rate_hz=1e6) for a in SIX] for s in states])
    assert "do not seem nearly pure" in " ".join(arm.warnings)


def test_too_few_probes_or_settings_are_refused():
    rng = np.random.default_rng(2)
    truth = replace(TRUTH, efficiency_ratio=1)
    three = [plate_angles(Analyser(), axis) for axis in np.eye(3)]
    with pytest.raises(CalibrationError, match=r"too few|do not determine the retardances"):
        fit_probes(Analyser(), [[gate(rng, truth, s, a) for a in three] for s in random_states(rng, 2)])
    with pytest.raises(CalibrationError, match="settings of probe 1"):
        fit_probes(Analyser(), [[gate(rng, truth, s, a) for a in SIX[:4]] for s in random_states(rng, 8)])
