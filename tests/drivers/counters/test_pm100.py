import numpy as np
import pytest
from scipy.signal import lfilter

from drivers.counters.pm100 import mean_and_error_w
from drivers.errors import InstrumentError, SettingsError, TransientError
from simulators.emulators.pm100 import Pm100Emulator
from tests.drivers.counters.rig import CASES, Rig, Transcript

CASE = CASES["pm100"]


def transcript(*counting, wavelength="8.100000E+02"):
    steps = [
        *[("*IDN?", "THORLABS,PM100D,P0012345,2.4.0")] * 2,
        ("*CLS", ""),
        *[("SYST:SENS:IDN?", '"S120C","16060232","2-JUN-2021",1,18,33')] * 2,
        *[("SENS:CORR:WAV? MIN", "4.000000E+02")] * 2,
        *[("SENS:CORR:WAV? MAX", "1.100000E+03")] * 2,
        *[("SENS:CORR:WAV 810", ""), ("SENS:CORR:WAV?", wavelength)],
        *[("SENS:POW:UNIT W", ""), ("CONF:POW", ""), ("SENS:POW:REF:STAT 0", "")],
        *[("SENS:POW:RANG:AUTO 1", ""), ("SYST:ERR?", '+0,"No error"')],
        *[("SENS:AVER:COUN 100", ""), ("SENS:AVER:COUN?", "100")],
        *counting,
    ]
    return Transcript(*((f"{asked}\n".encode(), reply and f"{reply}\n".encode()) for asked, reply in steps))


def test_transcript_of_readings_without_scatter():
    script = transcript(*[("READ?", "1.34324e-5"), ("FETC?", "1.34324e-5")] * 40, ("SENS:POW:UNIT?", "W"))
    reading = CASE.open(script)[0].count(12)
    assert (reading.seconds, reading.singles[1]) == pytest.approx((12, 1.34324e-5))
    assert reading.std_w[1] == pytest.approx(1.34324e-10, rel=1e-6, abs=0)
    assert not script.steps


@pytest.mark.parametrize("resource", ["USB0::0x1313::0x8075::P5000001::INSTR", "MyMeter"])
def test_on_usb_each_reading_is_asked_for_once_and_nothing_is_read_unasked(resource):
    script = transcript(*[("READ?", "1.34324e-5")] * 40, ("SENS:POW:UNIT?", "W"))
    counter, _ = CASE.having(resource=resource).open(script)
    assert script.clock.now_s() == 0  # a read that gets no answer would have waited
    assert counter.count(12).singles[1] == pytest.approx(1.34324e-5)
    assert not script.steps


@pytest.mark.parametrize("reply", ["9.9E37", "-9.9E37", "INFINITY", "-INFINITY", "NAN"])
def test_an_overload_is_no_reading(reply):
    counter, _ = CASE.open(transcript(("READ?", reply)))
    with pytest.raises(TransientError, match="overloaded"):
        counter.count(12)


def test_the_error_can_be_used_as_a_known_sigma():
    samples = np.random.default_rng(0).normal(-1e-9, 1e-6, (20_000, 32)).tolist()
    z = np.array([(mean + 1e-9) / error for mean, error in map(mean_and_error_w, samples)])
    assert z.var() == pytest.approx(1, abs=0.03)
    assert np.mean(abs(z) < 1.96) == pytest.approx(0.95, abs=0.006)


@pytest.mark.parametrize(("readings", "largest_z"), [(32, 1.4), (200, 1.1)])
def test_the_error_allows_for_a_low_pass_filter(readings, largest_z):
    noise = np.random.default_rng(0).normal(0, 1e-6, (2000, 50 + readings))
    filtered = lfilter([1], [1, -0.62], noise)[:, 50:]  # 15 Hz, read every 5 ms: z would scatter by 2.1
    z = np.array([mean / error for mean, error in map(mean_and_error_w, filtered.tolist())])
    assert 0.9 < z.std() < largest_z


def test_the_error_matches_the_noise_of_the_light():
    rig = Rig(CASE, power_noise_w=2e-6)
    errors_w = [(each := rig.counter.count(0.4)).std_w[1] * each.seconds**0.5 for _ in range(20)]
    assert np.mean(errors_w) == pytest.approx(2e-6, rel=0.1)


def test_a_fixed_range_that_is_too_low_overloads():
    with pytest.raises(TransientError, match="raise range_w"):
        Rig(CASE.having(range_w=1e-4)).counter.count(0.1)


def test_a_unit_changed_on_the_panel_is_noticed_and_mended():
    rig = Rig(CASE)
    rig.device.unit = "DBM"
    with pytest.raises(TransientError, match="'DBM', not by W"):
        rig.counter.count(0.1)
    assert rig.count_is_true(0.1)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"limits_nm": (900, 1700)}, SettingsError, "900 to 1700 nm, not 810"),
        ({"sensor": "no sensor,,,0,0,0"}, InstrumentError, "Plug in the head"),
        ({"sensor": "ES111C,1,1-JAN-2020,3,1,34"}, InstrumentError, "ES111C does not measure power"),
        ({"model": "PM100"}, InstrumentError, "this driver is for"),
    ],
)
def test_an_unsuitable_meter_is_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        Rig(CASE.having(lambda light: Pm100Emulator(light, **options)))


def test_a_pm400_is_set_to_the_wavelength_and_timed_by_its_own_samples():
    rig = Rig(CASE.having(lambda light: Pm100Emulator(light, "PM400")))
    assert rig.device.wavelength_nm == 810
    assert rig.count_is_true(0.5)
