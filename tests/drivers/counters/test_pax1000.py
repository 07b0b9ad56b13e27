"""The polarimeter: its conventions, its stale results and its error bars."""

import cmath
import math
from contextlib import suppress

import numpy as np
import pytest

from drivers.counters.pax1000 import PolarimeterResult, decode_result, six_powers
from drivers.errors import SettingsError, TransientError
from drivers.protocols import Wiring
from drivers.registry import Connections, counter_driver
from simulators.clock import VirtualClock
from simulators.emulators.faults import FAULTS, FaultInjector
from simulators.emulators.memory import MemoryLink
from simulators.emulators.pax1000 import Pax1000Emulator

DRIVER = counter_driver("pax1000")
SETTINGS = DRIVER.settings(resource="USB0::0x1313::0x8031::M1::INSTR")
WIRING = Wiring((1, 2, 3, 4, 5, 6), wavelength_nm=810)


class Beam:
    """A milliwatt whose Stokes vector can be changed. Light from before a change is unpolarized."""

    def __init__(self):
        self.clock, self.stokes, self.changed_s = VirtualClock(), (1, 0, 0), 0.0

    def power_w(self, start_s, seconds):
        stokes = self.stokes if start_s >= self.changed_s else (0, 0, 0)
        return dict(enumerate((1e-3 * (1 + sign * part) / 6 for part in stokes for sign in (1, -1)), 1))


class Rig:
    def __init__(self, wiring=WIRING):
        self.beam = Beam()
        self.device = Pax1000Emulator(self.beam)
        self.cable = FaultInjector(self.device, seed=1, restarts=True)
        links = {SETTINGS.resource: MemoryLink(self.cable)}
        DRIVER.check_wiring(SETTINGS, wiring)
        self.counter = DRIVER.open(SETTINGS, wiring, Connections(self.beam.clock, links))
        self.rng = np.random.default_rng(0)

    def follows_a_change(self, seconds=0.0):
        self.beam.stokes, self.beam.changed_s = self.rng.uniform(-0.57, 0.57, 3), self.beam.clock.now_s()
        expected = {channel: 3 * watts for channel, watts in self.beam.power_w(math.inf, 0).items()}
        return self.counter.count(seconds).singles == pytest.approx(expected, rel=1e-6)


def test_a_line_from_a_real_instrument():
    result = decode_result(
        "1170,95294,5,134283776,6,5856,29712,3.349497e-2,1.38085,-8.918476e-2,-2.549722e-1,9.227656e-1,7.660135e-5"
    )
    assert result[:4] == (1170, 5, 0.03349497, 7.660135e-5)
    assert np.divide(result.differences_w, result.power_w) == pytest.approx(
        [0.7926, -0.1429, 0.4504], abs=1e-4
    )


def test_light_that_turns_clockwise_as_one_faces_the_source_is_our_l():
    # Our retarder gives its slow axis the phase e^(+iδ), which is a delay only if time goes as e^(−iωt).
    x, y = ((part * cmath.exp(-0.1j)).real for part in (1, -1j))
    assert math.atan2(y, x) < 0  # so L = (1, −i) turns clockwise, which Thorlabs calls right-handed
    right_handed = decode_result(f"2,0,5,0,0,0,0,0.02,0,0,{math.pi / 4},1,1e-3")
    watts = six_powers([right_handed] * 8).singles
    assert (watts[5], watts[6]) == pytest.approx((0, 1e-3))


def test_errors_give_the_scatter_of_each_stokes_parameter_and_ignore_flicker():
    rng, stokes, noise = np.random.default_rng(1), np.array([0.6, -0.3, 0.7]), np.array([1e-3, 2e-3, 5e-3])
    scores = []
    for _ in range(400):
        powers_w = 1e-3 * (1 + 0.05 * rng.standard_normal(12))
        results = [
            PolarimeterResult(0, 5, 0.02, each, tuple(each * (stokes + noise * rng.standard_normal(3))))
            for each in powers_w
        ]
        reading = six_powers(results)
        watts, std_w = (np.reshape(list(each.values()), (3, 2)) for each in (reading.singles, reading.std_w))
        scores.append((watts[:, 0] - watts[:, 1] - stokes * watts.sum(axis=1)) / np.hypot(*std_w.T))
    assert np.std(scores, axis=0) == pytest.approx([1, 1, 1], abs=0.12)


def test_never_uses_light_from_before_the_call():
    rig = Rig()
    for step in range(25):
        rig.beam.clock.sleep(0.0013 * step)  # every phase of the plate's turn
        assert rig.follows_a_change()


@pytest.mark.parametrize(("asked_s", "used_s"), [(0, 0.16), (0.5, 0.5), (3, 3)])
def test_uses_a_near_gate_and_reports_it(asked_s, used_s):
    assert Rig().counter.count(asked_s).seconds == pytest.approx(used_s, abs=0.021)


def test_whatever_befalls_the_replies_a_reading_is_true_or_an_error():
    rig, good = Rig(), 0
    rig.cable.kinds, rig.cable.rate = (
        [each for each in FAULTS if each != "digit"],
        0.015,
    )  # USB has a checksum
    while rig.cable.injected.total() < 80:
        with suppress(TransientError):
            assert rig.follows_a_change()
            good += 1
    assert good > 20


def test_a_restart_is_no_reading_and_is_mended():
    rig = Rig()
    rig.device.power_cycle()
    with pytest.raises(TransientError, match="no new result"):
        rig.counter.count(0.1)
    assert rig.follows_a_change()
    assert rig.device.wavelength_m == pytest.approx(810e-9)


def test_closing_stops_the_motor():
    rig = Rig()
    assert rig.device.spinning
    rig.counter.close()
    rig.counter.close()
    assert not rig.device.spinning


@pytest.mark.parametrize(
    ("wiring", "words"),
    [
        (Wiring((1, 2), wavelength_nm=810), "detectors = { H = 1, V = 2, D = 3, A = 4, R = 5, L = 6 }"),
        (Wiring(WIRING.channels), "add wavelength_nm"),
        (Wiring(WIRING.channels, wavelength_nm=1550), "does not cover 1550 nm"),
    ],
)
def test_refusals(wiring, words):
    with pytest.raises(SettingsError, match=words):
        Rig(wiring)
