import numpy as np
import pytest

from calibration.analyser import Analyser
from calibration.detectors import accidentals, live_fraction
from tests.calibration.jones import ORDERS, jones_axis, random_plates


@pytest.mark.parametrize(
    ("qwp_deg", "hwp_deg", "axis"),
    [
        (0, 0, (0, 0, 1)),
        (0, 45, (0, 0, -1)),
        (45, 22.5, (1, 0, 0)),
        (45, -22.5, (-1, 0, 0)),
        (45, 0, (0, 1, 0)),
        (0, -22.5, (0, 1, 0)),
        (-45, 0, (0, -1, 0)),
        (0, 22.5, (0, -1, 0)),
    ],
)
def test_angles_mean_what_they_do_in_the_kwiat_package(qwp_deg, hwp_deg, axis):
    assert Analyser().axis(qwp_deg, hwp_deg) == pytest.approx(axis)


@pytest.mark.parametrize("order", ORDERS)
def test_axes_agree_with_jones_matrices(order):
    rng = np.random.default_rng(0)
    for _ in range(10):
        analyser, readings = random_plates(rng, order, 40), rng.uniform(0, 360, (5, 2))
        expected = np.array([jones_axis(analyser, *pair) for pair in readings])
        assert analyser.axes(*readings.T) == pytest.approx(expected)
        assert analyser.axis(*readings[0]) == pytest.approx(expected[0])


def test_ports_share_h_and_v_as_the_leaks_say():
    ports = Analyser(leak_h=0.03, leak_v=0.001, efficiency_ratio=0.8).ports
    assert ports @ (1, 1) == pytest.approx([0.97, 0.8 * 0.03])
    assert ports @ (1, -1) == pytest.approx([0.001, 0.8 * 0.999])


def test_each_parameter_changes_alone():
    for name in Analyser().parameters:
        assert Analyser().with_parameters({name: 0.25}).parameters == Analyser().parameters | {name: 0.25}


def test_live_fraction_undoes_dead_time():
    true_hz = np.array([1e3, 5e6])
    counts = 2 * true_hz / (1 + true_hz * 30e-9)
    assert counts / live_fraction(counts, 2.0, 30.0) == pytest.approx(2 * true_hz)


def test_accidentals_match_the_kwiat_package():
    assert accidentals(1e5, 2e5, 2.0, 5.0) == pytest.approx(50)
