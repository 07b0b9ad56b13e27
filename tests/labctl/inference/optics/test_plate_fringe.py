import csv

import numpy as np
import pytest

from calibration.errors import CalibrationError
from calibration.sweep import SweepGate
from labctl.inference.optics.fringe import fit_fringe
from tests.calibration.benches import V, flawed, gate


@pytest.mark.parametrize(
    ("name", "column", "minimum_deg", "std_deg"),
    [
        ("lynn_hwp_sweep.csv", "A_HWP", -9.52, 0.06),
        ("lynn_qwp_sweep.csv", "A_QWP", -8.75, 0.06),
        ("lynn_pump_hwp_full_turn.csv", "C_UV_HWP", 2.42, 0.03),
    ],
)
def test_measured_sweeps_give_the_reference_zeros(reference_data, name, column, minimum_deg, std_deg):
    with (reference_data / name).open() as file:
        gates = [SweepGate(0.0, float(row[column]), 1.0, (float(row["C4"]),)) for row in csv.DictReader(file)]
    fringe = fit_fringe("hwp", gates)
    assert fringe.minimum_deg == pytest.approx(minimum_deg, abs=0.02)
    assert fringe.std_deg == pytest.approx(std_deg, abs=0.005)


@pytest.mark.parametrize("kind", ["one", "two", "one herald", "one meter"])
@pytest.mark.parametrize("plate", ["qwp", "hwp"])
def test_zeros_scatter_as_their_errors_say(plate, kind):
    rng = np.random.default_rng(0)
    other = "hwp" if plate == "qwp" else "qwp"
    pulls = []
    for _ in range(25):
        truth = flawed(rng).with_parameters({f"{other}_retardance_deg": 0})
        gates = [gate(rng, truth, V, (angle, angle), kind, 1e3) for angle in np.arange(0, 90, 6.0)]
        fringe = fit_fringe(plate, gates)
        pulls.append((fringe.minimum_deg - getattr(truth, plate).zero_deg) / fringe.std_deg)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.parametrize("angles", [np.arange(0, 90, 5.0), np.zeros(10), np.radians(np.arange(0, 90, 5))])
def test_readings_without_a_fringe_are_refused(angles):
    counts = np.random.default_rng(1).poisson(1000, len(angles))
    with pytest.raises(CalibrationError, match="no fringe"):
        fit_fringe(
            "hwp", [SweepGate(0.0, angle, 1.0, (count,)) for angle, count in zip(angles, counts, strict=True)]
        )


def test_angles_in_radians_are_refused():
    angles = np.radians(np.arange(-15, 15, 1.5))
    gates = [SweepGate(0.0, angle, 1.0, (round(1000 - 990 * np.cos(4 * angle)),)) for angle in angles]
    with pytest.raises(CalibrationError, match="in degrees"):
        fit_fringe("hwp", gates)
