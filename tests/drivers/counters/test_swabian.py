import sys
from types import SimpleNamespace

import pytest

from drivers.counters.swabian import DRIVER
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Wiring
from drivers.registry import Connections
from drivers.tags.stream import joined
from simulators.clock import VirtualClock
from tests.drivers.counters.fake_tagger import TaggerRig


def test_settings_reach_the_library_in_picoseconds_and_as_a_half_window(monkeypatch):
    library = TaggerRig(monkeypatch, threshold_v=0.8, delay_ns={"1": 12.5}).device
    assert (library.levels, library.delays) == ({1: 0.8, 2: 0.8, 3: 0.8}, {1: 12_500})
    assert library.window_ps == 5000


@pytest.mark.parametrize("trouble", ["backlog", "overflow", "masked", "short", "hang", "unplugged"])
def test_trouble_is_an_error_and_can_be_recovered_from(monkeypatch, trouble):
    rig = TaggerRig(monkeypatch)
    rig.device.trouble = trouble
    with pytest.raises(TransientError, match="Time Tagger 1740000JG2"):
        rig.counter.count(0.1)
    rig.device.trouble = None
    rig.counter.recover()
    assert rig.count_is_true(0.1)


def test_a_wrong_serial_number(monkeypatch):
    with pytest.raises(InstrumentError, match="Check the serial number"):
        TaggerRig(monkeypatch, serial="1")


def test_a_missing_library_or_its_namesake_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", None)
    monkeypatch.setitem(sys.modules, "TimeTagger", SimpleNamespace())
    with pytest.raises(InstrumentError, match=r"labctl-photonics\[swabian\]"):
        DRIVER.open(DRIVER.settings(serial="1"), Wiring((1, 2)), Connections(VirtualClock()))


def test_coincidences_need_a_window():
    with pytest.raises(SettingsError, match="window_ns"):
        DRIVER.check_wiring(DRIVER.settings(serial="1"), Wiring((1, 2), ((1, 2),)))


@pytest.mark.parametrize(
    ("negative", "threshold_v", "delays"),
    [
        ((1, 2, 3), -0.1, {-1: 12_500, -2: 3000}),
        ((2, 3), {"1": 0.8, "2": -0.1, "3": -0.2}, {1: 12_500, -2: 3000}),
    ],
)
def test_negative_pulses_are_timed_by_their_leading_edge(monkeypatch, negative, threshold_v, delays):
    rig = TaggerRig(monkeypatch, negative, threshold_v=threshold_v, delay_ns={"1": 12.5, "2": 3})
    assert rig.transmitted_share(rig.counter.count(1.0)) == pytest.approx(1, abs=0.02)
    assert rig.device.delays == delays
    assert rig.counter.identity.settings["threshold_v"]["2"] == -0.1


@pytest.mark.parametrize(
    ("threshold_v", "message"), [({"1": 0.5, "2": 0.5}, "no level for channel 3"), (3.0, "reports 2.5 V")]
)
def test_a_missing_or_impossible_threshold(monkeypatch, threshold_v, message):
    with pytest.raises(SettingsError, match=message):
        TaggerRig(monkeypatch, threshold_v=threshold_v)


@pytest.mark.parametrize(
    ("code", "words"),
    [("import _missing_part", "_missing_part"), ("raise OSError('no libokFrontPanel')", "libokFrontPanel")],
)
def test_a_library_that_fails_to_load_shows_why(monkeypatch, tmp_path, code, words):
    (tmp_path / "TimeTagger.py").write_text(code, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", None)
    with pytest.raises(InstrumentError, match=f"failed to load.*{words}"):
        DRIVER.open(DRIVER.settings(serial="1"), Wiring((1, 2)), Connections(VirtualClock()))


@pytest.mark.parametrize("trouble", ["backlog", "overflow", "masked", "full", "short", "hang", "unplugged"])
def test_trouble_spoils_a_stream_of_tags(monkeypatch, trouble):
    rig = TaggerRig(monkeypatch, simulation={"rate_hz": 1000.0}, timestamps=True)
    rig.device.trouble = trouble
    with pytest.raises(TransientError, match="Time Tagger 1740000JG2"):
        rig.counter.count(0.1)


def test_a_stream_has_no_delays_and_the_leading_edges_of_negative_pulses(monkeypatch):
    keys = {"threshold_v": {1: -0.1, 2: 0.5, 3: 0.5}, "delay_ns": {1: 500}}
    rig = TaggerRig(monkeypatch, [1], {"rate_hz": 1000.0, "heralding_efficiency": 1.0}, **keys)
    chunks = []
    rig.counter.stream(0.1, chunks.append)
    times, channels = joined(*chunks)
    assert abs(times[channels == 2][:50] - times[channels == 1][:50]).max() < 2000
    assert rig.device.delays == {-1: 500_000}
