"""Slow mounts: the time of a move is learnt, rounds are put in order, and near settings are preferred."""

import itertools

import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench
from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.tour import quickest_tour
from labctl.base.states import NAMED_AXES
from labctl.bench.travel import TravelTime
from labctl.experiments.tomography import route, simulate

ROLES = ["arm1.qwp", "arm1.hwp"]

pytestmark = pytest.mark.usefixtures("few_draws")


def slow_bench(arms=1, detectors=2):
    bench = ideal_bench(arms, detectors, rate_hz=5000.0).model_dump(exclude_unset=True)
    for arm, plate in itertools.product(bench["arm"], ("qwp", "hwp")):
        arm[plate] |= {"driver": "apt", "stage": "K10CR1"}
    return labctl.Lab(bench).bench


@pytest.mark.parametrize("combine", [np.max, np.sum], ids=["together", "in turn"])
def test_the_time_of_a_move_is_learnt_whatever_the_driver_says(combine):
    travel, turns_deg = TravelTime(slow_bench(), ROLES), np.random.default_rng(1).uniform(-90, 90, (9, 2))
    seconds = 0.3 + combine(np.abs(turns_deg), axis=1) / 25
    for each in zip(turns_deg[:6], seconds[:6], strict=True):
        travel.learn(*each)
    travel.learn(turns_deg[6], 40.0)  # a move that was retried
    assert travel.seconds(turns_deg[7:]) == pytest.approx(seconds[7:], rel=0.02)


def test_a_tour_is_as_quick_as_the_best_of_all_orders():
    axes = np.random.default_rng(2).standard_normal((6, 1, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    analyser, travel, start = Analyser(), TravelTime(slow_bench(), ROLES), (90.0, 90.0)

    def seconds(path_deg):
        return travel.seconds(np.diff([start, *path_deg], axis=0)).sum()

    def path_through(order):
        return list(
            itertools.accumulate(
                order, lambda near, axis: plate_angles(analyser, axis[0], near), initial=start
            )
        )[1:]

    tour = route.tour_of(axes, [analyser], [False], travel, dict(zip(ROLES, start, strict=True)))
    assert sorted(stop.axes.tolist() for stop in tour) == sorted(axes.tolist())
    assert [analyser.axis(*stop.readings.values()) for stop in tour] == pytest.approx(
        np.array([stop.axes[0] for stop in tour])
    )
    best_s = min(seconds(path_through(order)) for order in itertools.permutations(axes))
    assert seconds([tuple(stop.readings.values()) for stop in tour]) == pytest.approx(best_s)


def test_pairs_on_slow_mounts_finish_sooner_and_as_precisely(monkeypatch):
    def runs():
        bench = slow_bench(2, 1)
        return [
            simulate(bench, state="phi+:0.98", target_infidelity=2e-3, seed=seed).result for seed in range(3)
        ]

    routed = runs()
    monkeypatch.setattr(route, "SLOW_TURN_S", np.inf)
    assert sum(each.run.seconds for each in routed) < 0.85 * sum(each.run.seconds for each in runs())
    assert all(each.expected_infidelity <= 2e-3 and each.true_infidelity < 8e-3 for each in routed)


def test_a_round_that_is_cut_short_is_completed_and_nothing_is_repeated(tmp_path):
    options = {"dry_run": True, "design": "fixed-16", "photons": 4000, "seed": 1, "out": tmp_path}
    labctl.run(slow_bench(2, 1), trials=20, **options)
    labctl.resume(tmp_path, photons=4000)
    measurement = labctl.load(tmp_path)
    firsts = np.unique(measurement.trials["setting"], return_index=True)[1][:16]
    wanted = itertools.product([NAMED_AXES[name] for name in "HVDR"], repeat=2)
    assert sorted((measurement.axes[firsts].round(6) + 0.0).tolist()) == sorted(
        np.array(list(wanted)).tolist()
    )


def test_a_long_round_is_ordered_without_trying_every_move_many_times():
    readings_deg, calls = np.random.default_rng(0).permutation(700).reshape(-1, 1, 1).repeat(8, axis=1), []
    tour = quickest_tour(
        lambda near: calls.append(near) or readings_deg, (0.0,), lambda turn: abs(turn[..., 0])
    )
    assert [visit.angles_deg[0] for visit in tour] == list(range(700))
    assert len(calls) == 701
