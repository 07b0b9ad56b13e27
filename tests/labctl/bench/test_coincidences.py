"""The model of coincidences, against clicks that are drawn one by one."""

import numpy as np
import pytest

from calibration.readings import SweepReadings
from calibration.sweep import Sweep
from drivers.protocols import Reading
from labctl.bench.fields import reading_fields
from labctl.bench.file import load_bench
from labctl.bench.model import BenchModel
from labctl.inference.optics.known_light import model_of
from labctl.records.reader import to_columns
from simulators.detection import Detectors
from simulators.optics import DetectorPort

SECONDS, GROUPS = 0.1, 200_000
CASES = {  # dead times in ns, stray photons for each group, window in ns, pump in Hz, heralded
    "pairs": ((25, 25), (1, 0.5), 1, 0, False),
    "every photon paired": ((50, 50), (0, 0), 1, 0, False),
    "unequal detectors": ((22, 45), (0.3, 0.6), 1, 0, False),
    "wide window": ((25, 25), (0.5, 0.5), 20, 0, False),
    "pulsed": ((31.25, 31.25), (0.5, 0.5), 2, 80e6, False),
    "heralded": ((25, 25), (0.5, 1), 10, 0, True),
    "three photons": ((25, 25, 25), (0.5, 0.5, 0.5), 1, 0, False),
}


def model_for(dead_ns, window_ns, pump_hz, heralded=False):
    arms = [
        {"polarizer": {"driver": "manual"}, "transmitted": channel, "dead_time_ns": float(ns)}
        for channel, ns in enumerate(dead_ns[: len(dead_ns) - heralded], 1)
    ]
    counter = {
        "driver": "swabian",
        "serial": "1",
        "window_ns": float(window_ns),
        "herald": 2 if heralded else None,
    }
    return BenchModel(load_bench({"arm": arms, "counter": counter, "pump_rate_hz": float(pump_hz)}))


def trials_of(model, reading):
    angles = {name: 0.0 for fields in model.fields for name in fields.read_back}
    return to_columns([reading_fields(reading) | angles])


def registered(times_ns, dead_ns):
    kept, ready_ns = [], -np.inf
    for time_ns in np.sort(times_ns).tolist():
        if time_ns >= ready_ns:
            kept.append(time_ns)
            ready_ns = time_ns + dead_ns
    return np.array(kept)


def click_by_click(wiring, dead_ns, strays, window_ns, pump_hz):
    rng = np.random.default_rng(0)

    def born_ns(number):
        times_ns = rng.uniform(0, 1e9 * SECONDS, round(number))
        return times_ns - times_ns % (1e9 / pump_hz) if pump_hz else times_ns

    shared = born_ns(GROUPS)
    tags = {
        channel: registered(np.append(shared, born_ns(GROUPS * stray)), ns)
        for channel, (ns, stray) in enumerate(zip(dead_ns, strays, strict=True), 1)
    }

    def met(first, *others):
        early, late = tags[first] - window_ns / 2, tags[first] + window_ns / 2
        return np.prod([tags[c].searchsorted(late) - tags[c].searchsorted(early) for c in others], 0).sum()

    singles = {channel: len(each) for channel, each in tags.items()}
    return Reading(SECONDS, singles, {each: met(*each) for each in wiring.all_orders})


@pytest.mark.parametrize("case", CASES)
def test_dead_time_against_time_tags(case):
    """The detectors lose about a tenth of the groups. Taking them as independent misses by 1 to 10 %."""
    dead_ns, strays, window_ns, pump_hz, heralded = CASES[case]
    model = model_for(dead_ns, window_ns, pump_hz, heralded)
    wiring = model.bench.wiring
    tagged = click_by_click(wiring, dead_ns, strays, window_ns, pump_hz)

    ports = [DetectorPort(channel, 0.5, 0.5, 0.0, 1e-9 * ns) for channel, ns in enumerate(dead_ns, 1)]
    simulator = Detectors(ports, wiring, model.bench.simulation, pump_hz or None, np.random.default_rng(0))
    photons = {channel: GROUPS * (1 + stray) for channel, stray in enumerate(strays, 1)}
    long = simulator.detect(
        100 * SECONDS, {c: 100 * n for c, n in photons.items()}, {wiring.pairs[0]: 100 * GROUPS}
    )
    for simulated, counted in ((long.singles, tagged.singles), (long.coincidences, tagged.coincidences)):
        assert {key: each / 100 for key, each in simulated.items()} == pytest.approx(counted, rel=0.003)

    trials = trials_of(model, tagged)
    found = [model.observations(trials)]
    if heralded:  # a calibration reads the same gate
        gate = model.gate(0, {name: column[0] for name, column in trials.items()})
        readings = SweepReadings([Sweep((0.0, 0.0, 1.0), (gate,), model.bench.window)])
        found.append(model_of(readings, lambda _: np.ones((1, 1, 1)), {}, [], model.analysers[0]).data)
    missed = 0.003 if len(dead_ns) == 2 else 0.006
    for data in found:
        offered = photons[2] if heralded else SECONDS
        assert (data.counts - data.background) / data.exposure * offered == pytest.approx(GROUPS, rel=missed)


@pytest.mark.parametrize("case", ["pairs", "heralded", "three photons"])
def test_an_unknown_dead_time_acts_as_a_declared_one(case):
    dead_ns, *_, heralded = CASES[case]
    models = [model_for([ns] * len(dead_ns), 1e-4, 0, heralded) for ns in (0, 1)]
    wiring = models[0].bench.wiring
    together = {each: 4e5 / len(each) for each in wiring.all_orders}
    trials = trials_of(models[0], Reading(1.0, {c: 3e5 + 1e5 * c for c in wiring.channels}, together))
    unknown, declared = (each.of(trials) for each in models)
    change = declared.data.exposure / unknown.data.exposure - 1
    assert sum(unknown.gains.values()) == pytest.approx(change, rel=0.01)
