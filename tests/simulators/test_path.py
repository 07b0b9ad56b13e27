"""Preparation, channel and compensator, against density matrices and Kraus operators written out here."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from drivers.errors import SettingsError
from drivers.protocols import Wiring
from simulators.bench import ArmLayout, ElementLayout, SimulatedBench
from simulators.channel import Channel
from simulators.settings import ChannelSettings, SimulationSettings

X, Y, Z = SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PAULI = [np.eye(2), *SIGMAS]
H = np.diag([1.0, 0.0])
CHANNEL = {
    "rotation_deg": 70.0,
    "rotation_axis": (0.6, 0.0, 0.8),
    "depolarization": 0.1,
    "amplitude_damping": 0.2,
    "loss_db": 3.0,
    "loss_axis": (0.0, 1.0, 0.0),
}
COMPENSATOR = ElementLayout(
    ("compensator1", "compensator2"), retardance_deg={"compensator1": 90, "compensator2": 180}
)


def plate(angle_deg, retardance_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ np.diag([1, np.exp(1j * np.radians(retardance_deg))]) @ turn.T


def kraus_of_the_channel():
    loss = (np.eye(2) + Y) / 2 + 10 ** (-3 / 20) * (np.eye(2) - Y) / 2
    damping = [np.diag([1, 0.8**0.5]), np.array([[0, 0.2**0.5], [0, 0]])]
    depolarizing = [0.925**0.5 * np.eye(2), *(0.025**0.5 * SIGMAS)]
    rotation = expm(-0.5j * np.radians(70) * (0.6 * X + 0.8 * Z))
    return [rotation @ second @ first @ loss for first in damping for second in depolarizing]


def through(operators, rho):
    return sum(each @ rho @ each.conj().T for each in operators)


def turn(bench, angles_deg):
    for role, angle_deg in angles_deg.items():
        bench.rotator_by_role[role].start_move(angle_deg)
        bench.rotator_by_role[role].finish_move()


def one_photon(**settings):
    return SimulatedBench(SimulationSettings(**settings), [ArmLayout()], Wiring((1, 2)), H)


def test_one_photon_passes_the_preparation_the_channel_the_compensator_and_a_polarizer():
    settings = SimulationSettings(
        rate_hz=1e12,
        channel=CHANNEL,
        preparation={"hwp": {"zero_error_deg": 1.0}, "qwp": {"retardance_error_deg": -3.0}},
        arm=[{"compensator": [{"zero_error_deg": 17.0}], "polarizer": {"zero_error_deg": 2.0}}],
    )
    arm = ArmLayout(("qwp", "polarizer"), reflected=None, compensator=COMPENSATOR)
    preparation = ElementLayout(("hwp", "qwp"), {"qwp": 5.0}, {"hwp": -1})
    bench = SimulatedBench(settings, [arm], Wiring((1,)), H, preparation=preparation)
    turn(bench, {"preparation.hwp": 12, "preparation.qwp": 80, "arm1.compensator1": 50})
    turn(bench, {"arm1.compensator2": 33, "arm1.qwp": 20, "arm1.polarizer": 130})

    rho = through([plate(75, 87) @ plate(-11, 180)], H)
    rho = through([plate(33, 180) @ plate(33, 90)], through(kraus_of_the_channel(), rho))
    assert bench.true_bloch() == pytest.approx([np.trace(s @ rho).real / rho.trace().real for s in SIGMAS])
    passed = np.array([np.cos(np.radians(128)), np.sin(np.radians(128))])
    expected = (passed @ through([plate(20, 90)], rho) @ passed).real
    assert bench.counter.count(1.0).singles[1] == pytest.approx(1e12 * expected, rel=1e-4)
    transfer = [[np.trace(a @ through(kraus_of_the_channel(), b)).real / 2 for b in PAULI] for a in PAULI]
    assert bench.true_transfer() == pytest.approx(np.array(transfer))


def test_loss_of_one_photon_takes_coincidences_but_not_its_partners_singles():
    ket = np.array([0.8, 0, 0.36j, 0.48])
    rho = np.outer(ket, ket.conj())
    arms = [ArmLayout(("hwp",)), ArmLayout(transmitted=3, reflected=4, compensator=COMPENSATOR)]
    settings = SimulationSettings(rate_hz=1e12, channel=[{}, CHANNEL])
    bench = SimulatedBench(settings, arms, Wiring((1, 2, 3, 4), ((1, 3), (2, 3))), rho)
    turn(bench, {"arm1.hwp": 10, "arm2.compensator1": 25})
    second = [plate(0, 180) @ plate(25, 90) @ each for each in kraus_of_the_channel()]
    arriving = through([np.kron(np.eye(2), each) for each in second], rho)
    products = [np.trace(np.kron(a, b) @ arriving).real for a in PAULI for b in PAULI]
    assert bench.true_bloch() == pytest.approx(np.array(products[1:]) / products[0])

    reading, first_port = bench.counter.count(1.0), through([plate(10, 180)], H)
    shares = [reading.coincidences[1, 3] / 1e12, reading.singles[1] / 1e12, reading.singles[3] / 1e12]
    measured = (np.kron(first_port, H), arriving), (np.kron(first_port, np.eye(2)), rho)
    measured += ((np.kron(np.eye(2), H), arriving),)
    assert shares == pytest.approx([np.trace(port @ state).real for port, state in measured], rel=1e-4)


def test_the_walk_spreads_by_the_stated_angle_about_each_axis():
    channel = Channel(ChannelSettings(walk_deg_per_root_s=0.5), [1])
    path = Rotation.from_matrix([channel.transfer(t, t)[1:, 1:] for t in np.arange(0, 4000, 4.0)])
    steps_deg = (path[1:] * path[:-1].inv()).as_rotvec(degrees=True)
    assert np.cov(steps_deg.T) == pytest.approx(0.5**2 * 4 * np.eye(3), abs=0.12)


def test_the_history_of_a_channel_does_not_depend_on_how_it_is_looked_at():
    settings = ChannelSettings(rotation_deg="random", walk_deg_per_root_s=1.0, jump_times_s=[50.0])
    first, second, other = Channel(settings, [7]), Channel(settings, [7]), Channel(settings, [8])
    times_s = [3.0, 100.0, 300.0]
    forwards = [first.transfer(t, t) for t in times_s]
    assert np.array_equal(forwards[::-1], [second.transfer(t, t) for t in times_s[::-1]])
    assert not np.allclose(forwards[0], other.transfer(3.0, 3.0), atol=0.05)


def test_random_rotations_are_uniform():
    settings = ChannelSettings(rotation_deg="random")
    matrices = np.array([Channel(settings, [seed]).transfer(0, 0)[1:, 1:] for seed in range(600)])
    assert np.abs(matrices.mean(axis=0)).max() < 0.08
    assert (matrices**2).mean(axis=0) == pytest.approx(np.full((3, 3), 1 / 3), abs=0.04)


def test_a_gate_averages_over_the_walk_and_over_a_jump():
    channel = {"walk_deg_per_root_s": 2.0, "jump_times_s": [7.5], "jump_deg": 60.0}
    bench = one_photon(rate_hz=1e12, channel=channel)
    before, after = (bench.true_transfer(time_s=t)[1:, 1:] for t in (7.499, 7.501))
    assert np.degrees(Rotation.from_matrix(after @ before.T).magnitude()) == pytest.approx(60, abs=1)
    mean_z = np.mean([bench.true_bloch(t)[2] for t in np.arange(0.01, 25, 0.02)])
    counts = bench.counter.count(25.0).singles
    assert (counts[1] - counts[2]) / 25e12 == pytest.approx(mean_z, abs=2e-4)


def test_known_light_can_enter_behind_the_channel():
    bench = one_photon(channel={"rotation_deg": 90.0})
    assert bench.true_bloch() == pytest.approx([1, 0, 0])
    bench.light.change_source(H, 1e5, at_analysers=True)
    assert bench.counter.count(1.0).singles[2] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": [{}, {}]}, r"2 \[\[simulation.channel\]\] tables"),
        ({"arm": [{"compensator": [{}]}]}, "1 compensator plates, but arm 1 has 0"),
        ({"arm": [{"polarizer": {"zero_error_deg": 1.0}}]}, "polarizer, but arm 1 has none"),
        ({"preparation": {"hwp": {"zero_error_deg": 1.0}}}, "hwp, but the preparation has none"),
    ],
)
def test_flaws_of_what_is_not_there_are_refused(settings, message):
    with pytest.raises(SettingsError, match=message):
        one_photon(**settings)
