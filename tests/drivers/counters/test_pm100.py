import numpy as np
import pytest
from scipy.signal import lfilter

from drivers.counters.pm100 import mean_and_error_w
from drivers.errors import InstrumentError, SettingsError, TransientError
from simulators.emulators.pm100 import Pm100Emulator
from tests.drivers.counters.rig import CASES, Rig, Transcript

CASE = CASES["pm100"]


NO_ERROR = ("SYST:ERR?", '+0,"No error"')
READ, FETCH = ("READ?", "1.34324e-5", 0.3), ("FETC?", "1.34324e-5")


def meter(model="PM100D", keys=None, **options):
    return CASE.having(lambda light: Pm100Emulator(light, model, **options), **keys or {})


def transcript(*counting, on_usb=False):
    filter_is_off = [("INP:FILT?", "0")] * (1 if on_usb else 2)
    steps = [
        *[("*IDN?", "THORLABS,PM100D,P0012345,2.4.0")] * 2,
        ("*CLS", ""),
        *[("SYST:SENS:IDN?", '"S120C","16060232","2-JUN-2021",1,18,33')] * 2,
        *[("SENS:CORR:WAV? MIN", "4.000000E+02")] * 2,
        *[("SENS:CORR:WAV? MAX", "1.100000E+03")] * 2,
        *[("SENS:CORR:WAV 810", ""), ("SENS:CORR:WAV?", "8.100000E+02")],
        *[("SENS:POW:REF:STAT 0", ""), NO_ERROR],
        *[("SENS:POW:UNIT W", ""), ("CONF:POW", ""), ("SENS:POW:RANG:AUTO 1", ""), NO_ERROR],
        *[("INP:FILT?", "0")] * 2,
        *filter_is_off,
        *[("SENS:AVER:COUN 1", ""), NO_ERROR, *[("READ?", "0", 0.005)] * 3],
        *[("SENS:AVER:COUN 61", ""), ("SENS:AVER:COUN?", "61"), *[("READ?", "0", 0.19)] * 3],
        *filter_is_off,
        *[("SENS:AVER:COUN 100", ""), ("SENS:AVER:COUN?", "100")],
        *counting,
    ]
    return Transcript(
        *((f"{asked}\n".encode(), reply and f"{reply}\n".encode(), *delay) for asked, reply, *delay in steps)
    )


def test_transcript_of_readings_without_scatter():
    script = transcript(*[READ, FETCH] * 40, ("SENS:POW:UNIT?", "W"))
    reading = CASE.open(script)[0].count(12)
    assert (reading.seconds, reading.singles[1]) == pytest.approx((12, 1.34324e-5))
    assert reading.std_w[1] == pytest.approx(1.34324e-10, rel=1e-6, abs=0)
    assert not script.steps


@pytest.mark.parametrize("resource", ["USB0::0x1313::0x8075::P5000001::INSTR", "MyMeter"])
def test_on_usb_each_reading_is_asked_for_once_and_nothing_is_read_unasked(resource):
    script = transcript(*[READ] * 40, ("SENS:POW:UNIT?", "W"), on_usb=True)
    counter, _ = CASE.having(resource=resource).open(script)
    assert script.clock.now_s() == pytest.approx(3 * 0.195)  # an unanswered read would have added a wait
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


def test_a_unit_changed_on_the_panel_is_noticed_and_put_right():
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


def after_a_fall_to_20_microwatts(rig):
    rig.clock.sleep(2)
    rig.turn(np.degrees(np.arccos(0.02**0.5)) / 2)
    return rig.counter.count(0.1)


@pytest.mark.parametrize(("model", "keys"), [("PM400", {}), ("PM101", {}), ("PM100D", {"settle_s": 0})])
def test_the_low_pass_filter_has_settled_before_the_first_reading(model, keys):
    rig = Rig(meter(model, keys, low_pass=True), power_noise_w=1e-12)
    assert after_a_fall_to_20_microwatts(rig).singles[1] == pytest.approx(20e-6, rel=1e-4)
    assert rig.device.low_pass


def test_a_filter_switched_on_at_the_panel_is_waited_for():
    rig = Rig(meter("PM400"), power_noise_w=1e-12)
    rig.device.low_pass = True
    assert after_a_fall_to_20_microwatts(rig).singles[1] == pytest.approx(20e-6, rel=1e-4)


def test_the_filter_can_be_turned_off_to_save_the_wait():
    rig = Rig(meter("PM400", {"low_pass": False}, low_pass=True))
    start_s = rig.clock.now_s()
    assert rig.count_is_true(0.1)
    assert rig.clock.now_s() - start_s < 0.21


def test_errors_behind_the_filter_are_near_the_true_scatter():
    rig = Rig(meter("PM400", low_pass=True), power_noise_w=1e-6)
    rig.clock.sleep(2)
    z = [((each := rig.counter.count(0.1)).singles[1] - 1e-3) / each.std_w[1] for _ in range(60)]
    assert np.sqrt(np.mean(np.square(z))) < 1.4


@pytest.mark.parametrize(
    "model", ["PM100D2", "PM100D3", "PM101", "PM101U", "PM103", "PM103A", "PM16-121", "PM160", "PM160T"]
)
def test_newer_models_read_the_mean_power(model):
    rig = Rig(meter(model))
    assert rig.counter.count(0.5).singles[1] == pytest.approx(1e-3, rel=0.01)
    assert rig.device.wavelength_nm == 810
    assert rig.count_is_true(0.2)


def test_a_filter_that_the_meter_lacks_cannot_be_asked_for():
    with pytest.raises(SettingsError, match="Remove low_pass"):
        Rig(meter("PM16-121", {"low_pass": True}))


@pytest.mark.parametrize("sample_s", [1 / 3000, 1e-3, 3e-3, 0.01])
def test_the_sampling_rate_is_timed_and_not_assumed(sample_s):
    rig = Rig(meter(sample_s=sample_s))
    start_s = rig.clock.now_s()
    reading = rig.counter.count(5)
    assert reading.seconds == pytest.approx(5, rel=0.02)
    assert rig.clock.now_s() - start_s == pytest.approx(reading.seconds + 0.1)


def test_no_more_time_is_recorded_than_passed():
    rig = Rig(meter(sample_s=0.0025))  # near enough to the documented 3 ms to be taken for it
    start_s = rig.clock.now_s()
    assert rig.counter.count(5).seconds <= rig.clock.now_s() - start_s - 0.099


def test_zeroing_removes_the_offset():
    rig = Rig(meter(offset_w=3e-6), power_noise_w=1e-9, beam_blocked_s=(0.0, 100.0))
    assert rig.counter.zero() == pytest.approx(3e-6, rel=0.01)
    assert rig.counter.count(1).singles[1] == pytest.approx(0, abs=1e-8)


def test_zeroing_in_the_light_fails_and_changes_nothing():
    rig = Rig(CASE)
    with pytest.raises(InstrumentError, match="Block all light"):
        rig.counter.zero()
    assert rig.count_is_true(0.1)


@pytest.mark.parametrize(
    ("model", "flags"), [("PM103", 0x4), ("PM103", 0x21), ("PM101", 0x5), ("PM100D", 0x1)]
)
def test_the_wavelength_is_set_whatever_the_sensors_flags_say(model, flags):
    assert Rig(meter(model, sensor=f"S120C,1,1-JAN-2026,1,18,{flags}")).device.wavelength_nm == 810


def test_only_a_head_without_a_wavelength_may_refuse_one():
    assert Rig(meter(sensor="Adapter,1,1-JAN-2026,1,1,17", fixed_wavelength=True)).count_is_true(0.1)
    with pytest.raises(InstrumentError, match="not by 810"):
        Rig(meter("PM103", fixed_wavelength=True))


@pytest.mark.parametrize("model", ["PM103", "PM100D3"])
def test_an_energy_head_is_refused_though_its_first_flag_is_set(model):
    with pytest.raises(InstrumentError, match="ES111C does not measure power"):
        Rig(meter(model, sensor="ES111C,1,1-JAN-2020,3,1,69"))


@pytest.mark.parametrize(
    ("resource", "words"), [("TCPIP0::meter::2000::SOCKET", "PM103E.*USB"), ("ASRL9::INSTR", "115200 baud")]
)
def test_a_meter_that_does_not_answer_gets_advice_for_its_link(resource, words):
    with pytest.raises(InstrumentError, match=words):
        Rig(meter("PM103E", {"resource": resource}, on_socket=True))
