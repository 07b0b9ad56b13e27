"""A stand-in for Swabian's library, on simulated light. A real tagger would contact a licence server."""

import sys
from types import SimpleNamespace

import numpy as np

from drivers.counters.swabian import DRIVER
from drivers.registry import Connections
from drivers.tags.stream import Tags, joined
from tests.drivers.counters.rig import Case, Rig


class FakeLibrary:
    """The library's module and its one tagger. Channel -n is the falling edge of input n.

    The inputs in `negative` carry negative pulses. The trailing edge of a pulse comes too late to coincide.
    """

    def __init__(self, light, negative=()):
        self.negative = negative
        self.light = light
        self.is_open = False
        self.levels, self.delays, self.virtual = {}, {}, {}
        self.window_ps = None
        self.trouble = None

    def as_module(self):
        tagger = SimpleNamespace(
            setTriggerLevel=lambda channel, volts: self.levels.update({channel: max(-2.5, min(volts, 2.5))}),
            getTriggerLevel=self.levels.__getitem__,
            getInvertedChannel=lambda channel: -channel,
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
            TimeTagStream=lambda tagger, size, channels: self._stream(size, channels),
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
            return [[self._counts(reading, each)] for each in channels]

        return SimpleNamespace(
            startFor=start_for,
            waitUntilFinished=wait,
            getData=data,
            getDataObject=lambda: SimpleNamespace(getOverflowMask=lambda: [self.trouble == "masked"]),
            getCaptureDuration=lambda: binwidth_ps // (2 if self.trouble == "short" else 1),
            stop=lambda: None,
        )

    def _stream(self, size, edges):
        source, stream = self.light.tags, self._counter(edges, 0)
        start_for, gate = stream.startFor, SimpleNamespace()

        def start(duration_ps):
            start_for(duration_ps)
            source.restart(self.light.clock.now_s(), 1)
            gate.end_s = source.origin_s + duration_ps / 1e12
            stream.getCaptureDuration = lambda: duration_ps // (2 if self.trouble == "short" else 1)

        def data():
            times, inputs = joined(
                Tags.of([], []), *source.slices_until(min(self.light.clock.now_s(), gate.end_s))
            )
            leading = np.where(np.isin(inputs, self.negative), -inputs.astype(int), inputs)
            for edge, delay_ps in self.delays.items():
                times[leading == edge] += delay_ps
            seen = np.flatnonzero(np.isin(leading, edges))[:size]
            seen = seen[np.argsort(times[seen], kind="stable")]
            return SimpleNamespace(
                getTimestamps=lambda: times[seen],
                getChannels=lambda: leading[seen],
                size=size if self.trouble == "full" else len(seen),
                hasOverflows=self.trouble == "masked",
            )

        stream.startFor, stream.getData = start, data
        return stream

    def _counts(self, reading, channel):
        edges = self.virtual.get(channel, (channel,))
        inputs = tuple(abs(edge) for edge in edges)
        if any((self.levels[each] < 0) != (each in self.negative) for each in inputs):
            return 0
        if channel not in self.virtual:
            return reading.singles[inputs[0]]
        leading = all((edge < 0) == (abs(edge) in self.negative) for edge in edges)
        return reading.coincidences[inputs] if leading else 0


class TaggerRig(Rig):
    def __init__(self, monkeypatch, negative=(), simulation=None, **keys):
        self.monkeypatch, self.negative = monkeypatch, negative
        super().__init__(Case("swabian", {"serial": "1740000JG2"} | keys, 2, 3, herald=1), **simulation or {})

    def connect(self, faults):
        self.device = FakeLibrary(self.bench.light, self.negative)
        self.monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", self.device.as_module())
        self.counter = DRIVER.open(self.case.settings, self.case.wiring, Connections(self.clock))
