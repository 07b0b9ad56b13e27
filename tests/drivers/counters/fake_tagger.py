"""A stand-in for Swabian's library, on simulated light. A real tagger would contact a licence server."""

import sys
from types import SimpleNamespace

from drivers.counters.swabian import DRIVER
from drivers.registry import Connections
from tests.drivers.counters.rig import Case, Rig


class FakeLibrary:
    """The library's module and its one tagger."""

    def __init__(self, light):
        self.light = light
        self.is_open = False
        self.levels, self.delays, self.virtual = {}, {}, {}
        self.window_ps = None
        self.trouble = None

    def as_module(self):
        tagger = SimpleNamespace(
            setTriggerLevel=self.levels.__setitem__,
            setInputDelay=self.delays.__setitem__,
            sync=lambda timeout_ms: self.trouble != "backlog",
            getOverflowsAndClear=lambda: int(self.trouble == "overflow"),
        )

        def create(serial):
            if serial != "1740000JG2" or self.is_open:
                raise RuntimeError("No Time Tagger device available")
            self.is_open = True
            return tagger

        def coincidences(tagger, groups, **options):
            self.window_ps = options["coincidenceWindow"]
            self.virtual = {1000 + number: tuple(group) for number, group in enumerate(groups)}
            return SimpleNamespace(getChannels=lambda: list(self.virtual))

        return SimpleNamespace(
            createTimeTagger=create,
            freeTimeTagger=lambda tagger: setattr(self, "is_open", False),
            Coincidences=coincidences,
            Counter=lambda tagger, channels, binwidth, n_values: self._counter(channels, binwidth),
        )

    def _counter(self, channels, binwidth_ps):
        clock, gate = self.light.clock, SimpleNamespace()

        def start_for(duration_ps):
            if self.trouble == "unplugged":
                raise RuntimeError("USB error")
            gate.start_s, gate.end_s = clock.now_s(), clock.now_s() + duration_ps / 1e12

        def wait(timeout_ms):
            clock.sleep(timeout_ms / 1000)
            return clock.now_s() >= gate.end_s and self.trouble != "hang"

        def data():
            reading = self.light.count(gate.start_s, binwidth_ps / 1e12)
            return [
                [reading.coincidences[self.virtual[each]] if each in self.virtual else reading.singles[each]]
                for each in channels
            ]

        return SimpleNamespace(
            startFor=start_for,
            waitUntilFinished=wait,
            getData=data,
            getDataObject=lambda: SimpleNamespace(getOverflowMask=lambda: [self.trouble == "masked"]),
            getCaptureDuration=lambda: binwidth_ps // (2 if self.trouble == "short" else 1),
            stop=lambda: None,
        )


class TaggerRig(Rig):
    def __init__(self, monkeypatch, **keys):
        self.monkeypatch = monkeypatch
        super().__init__(Case("swabian", {"serial": "1740000JG2"} | keys, 2, 3, herald=1))

    def connect(self, faults):
        self.device = FakeLibrary(self.bench.light)
        self.monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", self.device.as_module())
        self.counter = DRIVER.open(self.case.settings, self.case.wiring, Connections(self.clock))
