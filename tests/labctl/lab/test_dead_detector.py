"""A detector that dies is named, and the trials that it spoilt do not bend the result."""

from dataclasses import replace

import pytest

import labctl
from benchmarks.common import ideal_bench
from labctl.bench.description import Bench
from tests.labctl.experiments.process import benches
from tests.labctl.lab.rigs import PAIR, STATE, largest_z
from tests.labctl.reports.pages import EXAMPLES


def kill(rig, channels, from_s, until_s, dark_hz=0):
    def count(real, seconds):
        reading = real(seconds)
        if not from_s <= rig.simulator.clock.now_s() < until_s:
            return reading
        singles = {
            each: round(dark_hz * seconds) if each in channels else n for each, n in reading.singles.items()
        }
        pairs = {pair: 0 if set(pair) & set(channels) else n for pair, n in reading.coincidences.items()}
        return replace(reading, singles=singles, coincidences=pairs)

    rig.on("counter.count", range(10**6), count)


@pytest.mark.parametrize(
    ("bench", "state", "channels", "from_s", "named"),
    [
        ({}, STATE, [1], 9, "detector on channel 1 sees"),
        ({}, STATE, [2], 0, "detector on channel 2 sees"),
        ({}, "H:0.98", [1], 9, "detector on channel 1 sees"),
        ({}, "H:0.98", [2], 9, "detector on channel 2 sees"),
        ({}, "H:0.9995", [1], 9, "detector on channel 1 sees"),
        ({}, "D", [2], 9, "detector on channel 2 sees"),
        ({}, "V", [2], 0, "detector on channel 2 sees"),
        ({"arms": 2}, PAIR, [4], 9, "detector on channel 4 sees"),
        ({"arms": 2}, PAIR, [3, 4], 9, "detectors on channels 3 and 4 see"),
        ({"arms": 2, "detectors": 1}, PAIR, [1], 40, "detector on channel 1 sees"),
    ],
)
def test_the_run_names_it_and_waits_for_it(rig, bench, state, channels, from_s, named):
    kill(rig, channels, from_s, 70)
    result = rig.run(ideal_bench(**bench), state=state, seconds=120, per_trial=20_000)
    (pause,) = rig.events("beam_blocked")
    assert named in pause["message"]
    assert rig.notices[-1] == "The light is back."
    assert largest_z(result) < 4.5
    assert result.fit.p_value > 1e-4


def test_a_fixed_detector_is_watched_too(rig):
    kill(rig, [4], 9, 70)
    arms = [{"detectors": dict(zip("HVDARL", range(1, 7), strict=True))}]
    bench = Bench(arm=arms, counter={"driver": "swabian", "serial": "1"}, ideal_optics=True)
    result = rig.run(bench, state=STATE, seconds=120)
    assert "detector on channel 4 sees" in rig.notices[0]
    assert largest_z(result) < 4.5


def test_a_bell_test_is_not_bent_either(rig):
    kill(rig, [2], 8, 60)
    result = labctl.bell(ideal_bench(arms=2), state=PAIR, dry_run=True, seed=1, out=rig.folder.path)
    assert "detector on channel 2 sees" in rig.notices[0]
    assert result.s == pytest.approx(0.8 * 8**0.5, abs=4 * result.s_std)


@pytest.mark.parametrize("design", ["adaptive", "standard"])
def test_nor_is_a_channel_whose_detector_goes_on_giving_dark_counts(rig, design):
    kill(rig, [4], 6, 70, dark_hz=100)
    options = {"design": design, "photons": 100_000, "dry_run": True, "seed": 1, "out": rig.folder.path}
    result = labctl.process(benches.bench(benches.SHRINKING), **options)
    assert "detector on channel 4 sees" in rig.notices[0]
    assert benches.largest_miss(result) < 4
    assert not result.warnings


def test_one_that_stays_dead_ends_the_run_by_name(rig):
    kill(rig, [2], 5, 1e9)
    rig.fail("channel 2 sees no light.*30 min", ideal_bench(rate_hz=40.0), photons=10**5)


@pytest.mark.parametrize("state", ["H", "V", "D", "L"])
def test_a_port_that_the_state_leaves_dark_is_not_dead(rig, state):
    rig.run(ideal_bench(beam_blocked_s=(1.0, 2.5)), state=state, photons=300_000)
    assert not [notice for notice in rig.notices if "detector" in notice]


def test_nor_is_one_whose_arm_has_stood_at_its_dark_axis_while_others_turned(rig):
    rig.run(labctl.Lab(EXAMPLES / "three_photons.toml").bench, state="HHV", design="xyz", photons=500)
    assert not rig.events("beam_blocked")


def test_process_tomography_loses_no_time_on_ports_that_it_keeps_dim(tmp_path):
    result = labctl.process(EXAMPLES / "channel.toml", photons=100_000, dry_run=True, seed=1, out=tmp_path)
    trials = result.measurement.trials
    assert result.run.seconds == pytest.approx(sum(trials["move_s"] + trials["count_s"]), abs=0.1)
