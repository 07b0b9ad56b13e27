import numpy as np
import pytest

from drivers.errors import SettingsError
from drivers.protocols import Wiring
from simulators.bench import ArmLayout, ElementLayout, SimulatedBench
from simulators.clock import VirtualClock
from simulators.light import Flicker
from simulators.settings import SimulationSettings
from simulators.stage import RotationStage


def polarizer_bench(seed=0, **flaws):
    settings = SimulationSettings(power_w=1.0, power_noise_w=1e-12, arm=[{"polarizer": flaws}])
    layout = ArmLayout(("polarizer",), reflected=None)
    return SimulatedBench(settings, [layout], Wiring((1,)), np.diag([1, 0]), seed=seed, analogue=True)


def power_at(bench, reading_deg):
    bench.stages[0]["polarizer"].move_to(reading_deg)
    return bench.counter.count(1.0).singles[1]


@pytest.mark.parametrize("seed", [0, 1])
def test_waves_in_angle_and_coupling_follow_the_file_whatever_the_seed(seed):
    bench = polarizer_bench(
        seed,
        angle_error=[{"per_turn": 3, "amplitude_deg": 0.3, "phase_deg": 40}],
        transmitted_coupling=[{"amplitude": 0.02, "phase_deg": 100}],
    )
    for reading in np.radians([20, 200, 310]):
        malus = np.cos(reading + np.radians(0.3) * np.cos(3 * reading - np.radians(40))) ** 2
        coupling = (1 + 0.02 * np.cos(reading - np.radians(100))) / 1.02
        assert power_at(bench, np.degrees(reading)) == pytest.approx(malus * coupling)


def test_a_zero_creeps():
    bench = polarizer_bench(zero_creep_deg_s=0.001)
    bench.clock.sleep(999.5)
    assert power_at(bench, 46) == pytest.approx(0.5)


def test_landing_scatter_is_hidden_from_the_reading_and_does_not_pile_up():
    stage, errors = RotationStage(VirtualClock(), landing_scatter_deg=0.03, backlash_deg=0.2), []
    for reading_deg in range(1, 2001):
        stage.move_to(reading_deg)
        assert stage.reading_deg() == reading_deg
        errors.append(stage.true_deg() - reading_deg)
    assert (np.mean(errors), np.std(errors)) == pytest.approx((-0.1, 0.03), abs=0.002)


def test_flicker_has_its_size_and_its_correlation_time():
    rng = np.random.default_rng(0)
    pairs = [
        [each.mean(at, at + 0.01) for at in (0, 5)] for each in (Flicker(0.02, 5, rng) for _ in range(2000))
    ]
    assert np.std(pairs) == pytest.approx(0.02, rel=0.04)
    assert np.corrcoef(np.transpose(pairs))[0, 1] == pytest.approx(1 / np.e, abs=0.06)


def test_a_coupling_that_would_have_no_effect_is_refused():
    settings = SimulationSettings(preparation={"hwp": {"reflected_coupling": [{"amplitude": 0.1}]}})
    with pytest.raises(SettingsError, match="only an analyser's elements steer"):
        SimulatedBench(settings, [ArmLayout()], Wiring((1, 2)), np.eye(2) / 2, preparation=ElementLayout())
