"""What every time tagger does with delays, accidentals and lost tags; then each library's own troubles."""

import itertools
import sys
from contextlib import suppress
from itertools import count
from types import MethodType

import pytest

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Wiring
from drivers.registry import Connections, counter_driver
from drivers.tags.stream import Tagger, joined
from simulators.clock import VirtualClock
from simulators.libraries.base import LIBRARY_FAULTS
from simulators.libraries.qutag import UPTIME_PS
from tests.drivers.counters.fake_tagger import TaggerRig
from tests.drivers.counters.rig import PORT, Case, Rig
from tests.drivers.counters.tagger_rigs import LIBRARY_CASES, LibraryRig

TDC1 = Case("tdc1", PORT | {"timestamps": True}, 2, 3, herald=1)
SPARSE = {"rate_hz": 20_000.0}


@pytest.fixture(params=[*LIBRARY_CASES, "tdc1", "swabian"])
def make(request, monkeypatch):
    def make_rig(added_ns=0.0, cable_ns=0.0, **simulation):
        """The herald's cable is that much shorter, and that much is added to its tags."""
        herald = LIBRARY_CASES.get(request.param, TDC1).herald
        keys, simulation = (
            {"delay_ns": {herald: added_ns}},
            simulation | {"cable_delay_ns": {herald: -cable_ns}},
        )
        if request.param == "swabian":
            return TaggerRig(monkeypatch, simulation=simulation, timestamps=True, **keys)
        if request.param == "tdc1":
            return Rig(TDC1.having(**keys), **simulation)
        return LibraryRig(LIBRARY_CASES[request.param].having(**keys), **simulation)

    return make_rig


@pytest.fixture(params=LIBRARY_CASES)
def rig(request):
    return LibraryRig(LIBRARY_CASES[request.param], **SPARSE)


@pytest.mark.parametrize("cable_ns", [37.4, -25_000.0])
def test_a_delay_makes_up_for_a_cable(make, cable_ns):
    rig = make(cable_ns, cable_ns, **SPARSE)
    reading = rig.counter.count(0.1)
    assert rig.ledger.backs(reading, 0)
    assert rig.transmitted_share(reading) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("busy_s", [0.08, 0.15, 0.4])
def test_a_computer_that_is_busy_for_a_while_gives_a_true_count(rig, busy_s):
    answer, true = rig.device._answer, []
    for busy_at in range(0, 60, 4):
        calls = count()

        def late_answer(*call, calls=calls, busy_at=busy_at):
            code = answer(*call)
            rig.clock.sleep(busy_s * (next(calls) == busy_at))
            return code

        rig.device._callback = type(rig.device._callback)(late_answer)
        rig.device.attach()
        with suppress(TransientError):
            true.append(rig.count_is_true(0.1))
    assert all(true)
    assert len(true) >= 12


def test_without_it_only_accidentals_are_left(make):
    rig = make(0.0, 37.4, **SPARSE)
    assert rig.transmitted_share(rig.counter.count(0.1)) < 0.002


def test_a_stream_has_the_tags_as_they_came(make):
    rig, chunks = make(37.4, 37.4, heralding_efficiency=1.0, **SPARSE), []
    assert isinstance(rig.counter, Tagger)
    assert rig.counter.stream(0.05, lambda tags: chunks.append(joined(tags))) == 0.05
    times, channels = joined(*chunks)
    heralds, photons = times[channels == rig.case.herald], times[channels == rig.case.transmitted]
    assert (photons[:500] - heralds[:500]).mean() == pytest.approx(37_400, abs=200)


@pytest.mark.parametrize(("pump_rate_hz", "width_s"), [(None, 10e-9), (40e6, 25e-9)])
def test_the_delayed_window_measures_the_accidentals(pump_rate_hz, width_s):
    case = Case("multiharp", {}, 1, 2, herald=0, pump_rate_hz=pump_rate_hz)
    reading = LibraryRig(case, rate_hz=5e5).counter.count(0.2)
    expected = reading.singles[0] * reading.singles[1] * width_s / 0.2
    assert reading.accidentals[0, 1] == pytest.approx(expected, abs=4 * expected**0.5)
    assert reading.accidentals[0, 2] == 0


def test_darkness_counts_as_nothing(make):
    reading = make(rate_hz=0.0).counter.count(0.3)
    assert (reading.seconds, sum(reading.singles.values())) == (0.3, 0)


@pytest.mark.parametrize("fault", LIBRARY_FAULTS)
@pytest.mark.parametrize("recovers", [True, False])
def test_a_fault_spoils_the_gate_and_only_that_gate(rig, fault, recovers):
    rig.device.plan(fault)
    start_s = rig.clock.now_s()
    with pytest.raises(TransientError, match="overrun" if fault == "overrun" else "Check the"):
        rig.counter.count(0.1)
    assert rig.clock.now_s() - start_s < 5
    rig.turn(45)
    rig.clock.sleep(1.0)
    if recovers:
        rig.counter.recover()
    assert rig.count_is_true(0.1)


def test_a_gate_cut_short_by_ctrl_c_does_not_reach_the_next(rig):
    def interrupt(tags):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rig.counter.stream(1.0, interrupt)
    rig.turn(45)
    assert rig.count_is_true(0.1)


def test_a_closed_tagger_stays_closed(rig):
    rig.counter.close()
    with pytest.raises(InstrumentError, match="closed"):
        rig.counter.count(0.1)
    assert not rig.device.is_open


def test_a_library_is_loaded_from_the_path_in_the_bench_file(rig):
    rig.counter.close()
    case = rig.case.having(library=rig.device.path)
    with Connections(rig.clock) as connections:
        rig.counter = counter_driver(case.driver).open(case.settings, case.wiring, connections)
        assert rig.count_is_true(0.1)
    assert not rig.device.is_open


@pytest.mark.parametrize(
    ("name", "vendor"), [("multiharp", "picoquant"), ("hydraharp", "picoquant"), ("qutag", "qutools")]
)
def test_a_missing_library_is_named_with_where_to_get_it(name, vendor, tmp_path):
    case = LIBRARY_CASES[name].having(library=str(tmp_path))
    with pytest.raises(InstrumentError, match=rf"Cannot load \w+ from .*\.(so|dll).*{vendor}\.com"):
        counter_driver(name).open(case.settings, case.wiring, Connections(VirtualClock()))


def test_another_devices_library_is_refused():
    case = LIBRARY_CASES["qutag"].having(library=LibraryRig(LIBRARY_CASES["multiharp"]).device.path)
    with pytest.raises(InstrumentError, match="has no function TDC_"):
        counter_driver("qutag").open(case.settings, case.wiring, Connections(VirtualClock()))


def test_an_input_that_this_model_lacks(rig):
    rig.counter.close()
    rig.case = Case(rig.case.driver, {}, 1, 9 if rig.case.driver == "qutag" else 5)
    with pytest.raises(SettingsError, match=r"has no channel .* 1 to [48]"):
        rig.open()
    assert not rig.device.is_open


@pytest.mark.parametrize(
    ("name", "keys", "wiring", "words"),
    [
        ("multiharp", {"threshold_v": 2.5}, Wiring((1, 2)), "from -1.2 to 1.2 V"),
        ("multiharp", {"threshold_v": {1: 0.5}}, Wiring((1, 2)), "no level for channel 2"),
        ("hydraharp", {"threshold_v": 0.5}, Wiring((1, 2)), "from -1 to 0 V"),
        ("hydraharp", {}, Wiring((1, 9)), "no channel 9"),
        ("qutag", {}, Wiring((0, 1)), "no channel 0"),
        ("qutag", {}, Wiring((1, 2), ((1, 2),)), "needs window_ns"),
        ("tdc1", TDC1.keys, Wiring((1, 2), ((1, 2),), 3.0), "must be 2, 4, 6"),
        ("tdc1", PORT | {"delay_ns": {1: 4}}, Wiring((1, 3), ((1, 3),), 2.0), "timestamps = true"),
    ],
)
def test_impossible_settings_are_refused_before_anything_opens(name, keys, wiring, words):
    driver = counter_driver(name)
    with pytest.raises(SettingsError, match=words):
        driver.check_wiring(driver.settings(**keys), wiring)


class TestPicoQuant:
    @pytest.fixture(params=["multiharp", "hydraharp"])
    def rig(self, request):
        return LibraryRig(LIBRARY_CASES[request.param], **SPARSE)

    def test_the_serial_number_chooses_among_several(self, rig):
        rig.counter.close()
        rig.device.serials = {5: 1043212, 2: 1040001}
        with pytest.raises(SettingsError, match=r"Several .* 1040001, 1043212"):
            rig.open()
        with pytest.raises(TransientError, match="found 1040001, 1043212"):
            rig.open(serial="7")
        rig.counter = rig.open(serial=1043212)
        assert rig.counter.identity.serial == "1043212"
        assert rig.count_is_true(0.1)

    def test_a_device_that_another_program_holds(self, rig):
        rig.device.held_elsewhere = True
        with pytest.raises(TransientError, match=r"DEVICE_BUSY.*no other program"):
            rig.counter.recover()

    @pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's names")
    @pytest.mark.parametrize("pattern", ["{}lib.so", "lib{}lib.so"], ids=["PicoQuant's folder", "snAPI's"])
    def test_the_library_is_found_in_its_folder_under_each_of_its_names(self, rig, pattern, tmp_path):
        rig.counter.close()
        (tmp_path / pattern.format(rig.device.LIBRARY[:2].lower())).symlink_to(rig.device.path)
        case = rig.case.having(library=str(tmp_path))
        with Connections(rig.clock) as connections:
            rig.counter = counter_driver(case.driver).open(case.settings, case.wiring, connections)
            assert rig.count_is_true(0.1)

    def test_a_reader_that_falls_behind_overruns_the_fifo(self, rig):
        rig.device.fifo_records = 20_000
        with pytest.raises(TransientError, match="overrun"):
            rig.counter.stream(1.0, lambda tags: rig.clock.sleep(0.5))

    def test_dropped_counts_spoil_the_gate_and_a_hardware_error_the_run(self, rig):
        rig.device.flags = 0x40
        with pytest.raises(TransientError, match="tags were lost"):
            rig.counter.count(0.1)
        rig.device.flags = 0x10
        with pytest.raises(InstrumentError, match="hardware error") as caught:
            rig.counter.count(0.1)
        assert not isinstance(caught.value, TransientError)


@pytest.mark.parametrize(
    ("name", "lacks", "pulses_mv"),
    [
        ("multiharp", set(), -1500),
        ("multiharp", {"MH_SetSyncChannelEnable"}, -800),
        ("hydraharp", set(), -800),
    ],
)
def test_a_laser_left_on_the_unused_sync_input_does_no_harm(name, lacks, pulses_mv):
    rig = LibraryRig(Case(name, {}, 1, 2, herald=3), **SPARSE)
    rig.counter.close()
    rig.device.lacks, rig.device.laser_sync_mv = lacks, pulses_mv
    rig.counter = rig.open()
    assert rig.count_is_true(0.1)


def test_on_linux_a_device_that_does_not_open_may_need_a_udev_rule(rig, monkeypatch):
    rig.device.plan("disconnect")
    rig.device._draw_fault()
    monkeypatch.setattr(sys, "platform", "linux")
    with pytest.raises(TransientError, match="udev rule"):
        rig.counter.recover()


def test_a_backlog_longer_than_the_hydraharps_buffer_is_read_in_parts():
    rig, sizes = LibraryRig(LIBRARY_CASES["hydraharp"]), []
    rig.counter.stream(0.5, lambda tags: (sizes.append(len(tags.times_ps)), rig.clock.sleep(0.5)))
    assert max(sizes) > 100_000
    assert sum(sizes) == sum(len(gate.tags.tags.times_ps) for gate in rig.ledger.gates)


def test_an_old_hydraharp_library_is_refused():
    rig = LibraryRig(LIBRARY_CASES["hydraharp"])
    rig.device.version = 1.2
    with pytest.raises(InstrumentError, match=r"HHLib 3\.0 or later, but found 1\.2"):
        rig.counter.recover()


class TestQutag:
    @pytest.fixture
    def rig(self):
        return LibraryRig(LIBRARY_CASES["qutag"], **SPARSE)

    def test_the_demo_mode_without_a_device_is_never_entered(self, rig):
        rig.counter.close()
        with pytest.raises(TransientError, match="No connection"):
            rig.open(device_id=3)

    def test_a_device_with_another_clock_is_refused(self, rig):
        rig.device.timebase_s = 81e-12
        with pytest.raises(InstrumentError, match="not a quTAG"):
            rig.counter.recover()

    def test_the_first_qutag_is_named_and_no_update_is_advised_for_it(self, rig):
        rig.counter.close()
        rig.device.lacks = {"TDC_getChannelCount", "TDC_setChannelDelay"}
        with pytest.raises(InstrumentError, match=r"first quTAG.*no update") as caught:
            rig.open()
        assert "too old" not in str(caught.value)

    @pytest.mark.parametrize("batch_s", [0.5, 2.0])
    def test_tags_that_come_in_batches_are_waited_for(self, rig, batch_s):
        rig.device.batch_s = batch_s
        for seconds in (0.05, 0.1, 0.45):
            called_s, reading = rig.clock.now_s(), rig.counter.count(seconds)
            assert rig.ledger.backs(reading, called_s)
            assert rig.transmitted_share(reading) == pytest.approx(0.2, rel=0.1)

    @pytest.mark.parametrize("stalled_read", [2, 3, 4, 5])
    def test_a_computer_that_stalls_after_a_read_does_not_open_the_gate_early(self, rig, stalled_read):
        read, calls = rig.counter._read_tags, itertools.count(1)

        def read_and_stall():
            tags = read()
            rig.clock.sleep(0.4 if next(calls) == stalled_read else 0.0)
            return tags

        rig.counter._read_tags = read_and_stall
        rig.clock.sleep(0.5)
        called_s, reading = rig.clock.now_s(), rig.counter.count(0.05)
        assert rig.ledger.backs(reading, called_s - 0.05)
        assert rig.transmitted_share(reading) == pytest.approx(0.2, rel=0.2)

    def test_clicks_whose_tags_never_come_are_not_darkness(self, rig):
        rig.device.batch_s = 60.0
        with pytest.raises(TransientError, match="lags behind"):
            rig.counter.count(0.1)

    def test_a_ring_buffer_that_went_round_spoils_the_gate(self):
        rig = LibraryRig(LIBRARY_CASES["qutag"], rate_hz=3e5)
        with pytest.raises(TransientError, match="overrun"):
            rig.counter.stream(2.0, lambda tags: rig.clock.sleep(0.9))

    def test_tags_that_were_held_up_do_not_pass_for_fresh_ones(self, rig):
        rig.clock.sleep(1.0)
        rig.device.latency_s = 0.5

        def catch_up(tags):
            if len(tags.times_ps):
                rig.device.latency_s = 0.01

        with pytest.raises(TransientError, match="held up"):
            rig.counter.stream(1.0, catch_up)

    @pytest.mark.parametrize("lags_s", [(0.09, 0.01), (0.11, 0.04), (0.13, 0.04), (0.3, 0.01)], ids=str)
    @pytest.mark.parametrize("held_s", [0.03, 0.15])
    def test_a_lag_that_shrinks_never_opens_the_gate_before_the_call(self, rig, lags_s, held_s):
        rig.clock.sleep(1.0)
        rig.device.latency_s, asked_s, updates = lags_s[0], rig.clock.now_s(), rig.device.on_updates

        def on_updates(_):
            rig.device.latency_s = lags_s[rig.clock.now_s() > asked_s + held_s]
            return updates()

        rig.device.on_updates = MethodType(on_updates, rig.device)
        chunks = []
        try:
            rig.counter.stream(0.2, lambda tags: chunks.append(joined(tags)))
        except TransientError:
            assert held_s > 0.1  # a lag that ends before the gate opens costs no second try
        else:
            first_ps = joined(*chunks).times_ps.min() - UPTIME_PS
            assert rig.bench.light.tags.origin_s + first_ps / 1e12 > asked_s

    @pytest.mark.slow
    def test_faint_light_is_counted_without_bias(self):
        rig = LibraryRig(LIBRARY_CASES["qutag"], rate_hz=10.0, heralding_efficiency=1.0)
        assert sum(rig.counter.count(0.05).singles[1] for _ in range(100)) == pytest.approx(50, abs=14)


class TestTdc1:
    @pytest.mark.parametrize("fault", ["late", "split", "stall", "disconnect", "missing", "truncated"])
    @pytest.mark.parametrize("spared", [0, 1, 3, 5, 6])
    def test_a_fault_on_the_cable_gives_a_true_count_or_an_error(self, fault, spared):
        rig = Rig(TDC1, **SPARSE)
        rig.cable.plan(*[None] * spared, fault)
        try:
            assert rig.count_is_true(0.1)
        except TransientError:
            rig.counter.recover()
        assert rig.cable.injected[fault]
        assert rig.count_is_true(0.1)

    @pytest.mark.parametrize("late_s", [0.05, 0.15, 0.4])
    def test_a_gate_that_opens_late_is_whole_or_an_error(self, late_s):
        rig = Rig(TDC1, **SPARSE)
        obey = rig.device.obey
        rig.device.obey = lambda command: rig.device.after(
            late_s * (command == "counts?"), lambda: obey(command)
        )
        with suppress(TransientError):
            assert rig.count_is_true(0.1)

    def test_it_counts_in_hardware_again_after_a_stream(self):
        rig = Rig(Case("tdc1", PORT, 3, 4, herald=1), **SPARSE)
        rig.counter.stream(0.1, lambda tags: None)
        rig.ledger.gates.clear()
        assert rig.count_is_true(0.1)

    def test_a_slowly_pulsed_beam_is_not_taken_for_lost_tags(self):
        rig = Rig(TDC1, rate_hz=1e5, pump_rate_hz=1000.0, jitter_ns=200.0)
        assert rig.count_is_true(0.1)
