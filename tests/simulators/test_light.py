"""The simulated light against the published angle table, matrix optics and the detector formulas."""

import numpy as np
import pytest

from drivers.errors import SettingsError
from drivers.protocols import Wiring
from simulators.bench import ArmLayout, SimulatedBench
from simulators.settings import SimulationSettings

KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
SINGLES = Wiring((1, 2))
HERALDED = Wiring((1, 2, 3), ((1, 3), (2, 3)), 10.0)
FOUR = Wiring((1, 2, 3, 4), ((1, 3), (1, 4), (2, 3), (2, 4)))
TWO_ARMS = [ArmLayout(), ArmLayout(transmitted=3, reflected=4)]
BRIGHT = 1e14


def pure(ket):
    ket = np.array(KETS.get(ket, ket) if isinstance(ket, str) else ket) + 0j
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def bench_of(state="H", arms=None, wiring=SINGLES, seed=0, **settings):
    rho = pure(state) if isinstance(state, str) else state
    herald = 3 if wiring is HERALDED else None
    return SimulatedBench(SimulationSettings(**settings), arms or [ArmLayout()], wiring, rho, herald, seed)


def turn(bench, qwp_deg, hwp_deg, arm=0):
    for plate, angle_deg in (("qwp", qwp_deg), ("hwp", hwp_deg)):
        bench.rotator_by_role[f"arm{arm + 1}.{plate}"].start_move(angle_deg % 360)
        bench.rotator_by_role[f"arm{arm + 1}.{plate}"].finish_move()


def share(bench, seconds=1.0):
    return bench.counter.count(seconds).singles[1] / seconds / BRIGHT


@pytest.mark.parametrize(
    ("state", "qwp_deg", "hwp_deg"),
    [
        *[("H", 0, 0), ("V", 0, 45), ("D", 45, 22.5), ("A", 45, -22.5)],
        *[("R", 45, 0), ("R", 0, -22.5), ("L", -45, 0), ("L", 0, 22.5)],
    ],
)
def test_the_kwiat_groups_angle_table(state, qwp_deg, hwp_deg):
    bench = bench_of(state)
    turn(bench, qwp_deg, hwp_deg)
    singles = bench.counter.count(1).singles
    assert singles[1] == pytest.approx(1e5, rel=0.02)
    assert singles[2] == 0


def random_arm(rng, channels):
    """Return a layout, its flaws, two mount readings, and the two ports' operators from matrix products."""
    order = tuple(rng.permutation(["qwp", "hwp"]))
    zero, reading = ({plate: rng.uniform(0, 360) for plate in order} for _ in range(2))
    sense = {plate: int(rng.choice([-1, 1])) for plate in order}
    flaws = {
        plate: {"zero_error_deg": rng.normal(), "retardance_error_deg": rng.normal(0, 5)} for plate in order
    }
    jones = np.eye(2)
    for plate in order:
        theta = np.radians(sense[plate] * (reading[plate] - zero[plate] - flaws[plate]["zero_error_deg"]))
        delta = np.radians({"qwp": 90, "hwp": 180}[plate] + flaws[plate]["retardance_error_deg"])
        rotation = np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]])
        jones = rotation @ np.diag([1, np.exp(1j * delta)]) @ rotation.T @ jones
    leak_h, leak_v, ratio = rng.uniform([0, 0, 0.7], [0.1, 0.1, 1.3])
    ports = np.array([[1 - leak_h, leak_v], [ratio * leak_h, ratio * (1 - leak_v)]]) / max(ratio, 1)
    flaws |= {"leak_h": leak_h, "leak_v": leak_v, "efficiency_ratio": ratio}
    operators = {c: jones.conj().T @ np.diag(port) @ jones for c, port in zip(channels, ports, strict=True)}
    return ArmLayout(order, zero, sense, *channels), flaws, reading, operators


def random_state(rng, size):
    root = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return root @ root.conj().T / np.vdot(root, root)


@pytest.mark.parametrize("seed", range(10))
def test_a_flawed_arm_agrees_with_matrix_optics(seed):
    rng = np.random.default_rng(seed)
    layout, flaws, reading, operators = random_arm(rng, (1, 2))
    rho = random_state(rng, 2)
    bench = bench_of(rho, [layout], rate_hz=BRIGHT, arm=[flaws])
    turn(bench, reading["qwp"], reading["hwp"])
    expected = {channel: BRIGHT * np.trace(operator @ rho).real for channel, operator in operators.items()}
    assert bench.counter.count(1).singles == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_pairs_agree_with_matrix_optics(seed):
    rng = np.random.default_rng(seed)
    layouts, flaws, readings, (first, second) = zip(
        random_arm(rng, (4, 3)), random_arm(rng, (1, 2)), strict=True
    )
    rho = random_state(rng, 4)
    bench = bench_of(rho, layouts, FOUR, rate_hz=BRIGHT, heralding_efficiency=0.25, arm=flaws)
    for arm, reading in enumerate(readings):
        turn(bench, reading["qwp"], reading["hwp"], arm)

    def expected(a, b):
        return BRIGHT * np.trace(np.kron(a, b) @ rho).real

    counted = bench.counter.count(1)
    pairs = {(j, i): expected(a, b) for i, a in first.items() for j, b in second.items()}
    singles = {i: 4 * expected(a, np.eye(2)) for i, a in first.items()}
    singles |= {j: 4 * expected(np.eye(2), b) for j, b in second.items()}
    assert counted.coincidences == pytest.approx(pairs, rel=1e-5)
    assert counted.singles == pytest.approx(singles, rel=1e-5)


def gates(bench, seconds, number=4000):
    """Return the singles of channels 1 and 3 and their coincidences, as three rows."""
    readings = [bench.counter.count(seconds) for _ in range(number)]
    return np.array([[r.singles[1], r.singles.get(3, 0), r.coincidences.get((1, 3), 0)] for r in readings]).T


def test_ideal_counts_are_poissonian():
    counts = gates(bench_of("D"), 1e-4)[0]
    assert (counts.mean(), counts.var()) == pytest.approx((5, 5), rel=0.06)


def test_dead_time_lowers_the_mean_and_the_noise():
    counts = gates(bench_of(rate_hz=4e6, arm=[{"dead_time_ns": 25}]), 0.01)[0]
    assert counts.mean() == pytest.approx(4e4 / 1.1, rel=1e-3)
    assert counts.var() / counts.mean() == pytest.approx(1 / 1.1**2, abs=0.06)


def test_darks_count_while_the_beam_is_blocked_and_only_the_open_part_of_a_gate_is_lit():
    bench = bench_of(rate_hz=1e8, beam_blocked_s=[0.25, 2], arm=[{"dark_hz": [1e4, 3e4]}])
    assert bench.counter.count(1).singles[1] == pytest.approx(2.501e7, rel=1e-3)
    assert bench.counter.count(1).singles == pytest.approx({1: 1e4, 2: 3e4}, rel=0.04)
    assert bench.counter.count(1).singles[1] == pytest.approx(1e8, rel=1e-3)


def test_uncorrelated_clicks_give_accidentals():
    bench = bench_of("V", wiring=HERALDED, rate_hz=1e4, heralding_efficiency=0.2, arm=[{"dark_hz": 5e4}])
    assert gates(bench, 2, 500).mean(axis=1) == pytest.approx([1e5, 1e5, 50], rel=0.02)


def test_a_coincidence_is_a_single_in_both_channels():
    signal, herald, both = gates(bench_of("D", wiring=HERALDED, heralding_efficiency=0.5), 1e-3)
    assert np.cov(signal, herald)[0, 1] == pytest.approx(both.mean(), rel=0.15)


@pytest.mark.parametrize("dead_time_ns", [0, 500])
def test_coincidences_never_exceed_singles(dead_time_ns):
    bench = bench_of(wiring=HERALDED, rate_hz=1e6, arm=[{"dead_time_ns": dead_time_ns}])
    signal, herald, both = gates(bench, 1e-4, 500)
    assert np.all(both <= np.minimum(signal, herald))


def test_brightness_swings_sinusoidally():
    bench = bench_of(rate_hz=BRIGHT, brightness_drift=0.2, brightness_period_s=2)
    assert [share(bench), share(bench)] == pytest.approx([1 + 0.4 / np.pi, 1 - 0.4 / np.pi], rel=1e-5)


def test_the_state_turns_right_handedly_from_h_to_d_about_y():
    bench = bench_of(rate_hz=BRIGHT, state_drift_deg_s=90, state_drift_axis=[0, 2, 0])
    turn(bench, 45, 22.5)
    assert share(bench) == pytest.approx(0.5 + 1 / np.pi, abs=1e-4)
    assert share(bench, 1e-3) == pytest.approx(1, abs=1e-4)


def test_a_gate_integrates_over_a_move():
    bench = bench_of(rate_hz=BRIGHT, speed_deg_s=45)
    bench.rotator_by_role["arm1.hwp"].start_move(22.5)
    assert share(bench) == pytest.approx((0.5 + 1 / np.pi) / 2 + 0.25, abs=1e-4)


def test_a_power_meter_has_the_stated_noise():
    settings = SimulationSettings(power_w=2e-3, power_noise_w=1e-5)
    meter = SimulatedBench(
        settings, [ArmLayout(reflected=None)], Wiring((1,)), pure("D"), analogue=True
    ).counter
    watts = np.array([meter.count(0.25).singles[1] for _ in range(2000)])
    assert meter.count(0.25).std_w == {1: 2e-5}
    assert watts.mean() == pytest.approx(1e-3, abs=2e-6)
    assert watts.std() == pytest.approx(2e-5, rel=0.06)


def test_a_seed_fixes_the_counts():
    seed = np.random.SeedSequence(5)
    first, again, other = (bench_of("D", seed=each).counter.count(1) for each in (seed, seed, 6))
    assert first == again != other


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": np.eye(4) / 4}, "needs a 2×2"),
        ({"arm": [{}, {}]}, "only 1"),
        ({"state": np.eye(4) / 4, "arms": TWO_ARMS, "wiring": HERALDED}, "remove `herald`"),
    ],
)
def test_a_bench_that_cannot_be(options, message):
    with pytest.raises(SettingsError, match=message):
        bench_of(**options)
