"""Elliptical plates, broad light and an impure input, against rotations of the Bloch sphere."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import labctl
from benchmarks.common import ideal_bench
from drivers.protocols import Wiring
from simulators.bench import ArmLayout, ElementLayout, SimulatedBench
from simulators.settings import SimulationSettings

BRIGHT = 1e14
H_AXIS = np.array([0.0, 0.0, 1.0])
H = np.diag([1.0, 0.0])
PHI_PLUS = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
TWO_ARMS = [ArmLayout(), ArmLayout(transmitted=3, reflected=4)]
FOUR = Wiring((1, 2, 3, 4), ((1, 3), (1, 4), (2, 3), (2, 4)))


def retarder(angle_deg, retardance_deg, ellipticity_deg=0.0):
    """A retarder turns the sphere about its fast eigenmode. The axes are D, R and H."""
    longitude, latitude = np.radians([2 * angle_deg, 2 * ellipticity_deg])
    fast = [np.cos(latitude) * np.sin(longitude), np.sin(latitude), np.cos(latitude) * np.cos(longitude)]
    return Rotation.from_rotvec(retardance_deg * np.array(fast), degrees=True)


def bench_at(angles_deg, arms, wiring, rho, preparing=None, **settings):
    settings = SimulationSettings(rate_hz=BRIGHT, **settings)
    bench = SimulatedBench(settings, arms, wiring, rho, preparation=preparing)
    for role, angle_deg in angles_deg.items():
        bench.rotator_by_role[role].start_move(angle_deg)
        bench.rotator_by_role[role].finish_move()
    return bench


@pytest.mark.parametrize(("ellipticity_deg", "spread"), [(0, 0), (4, 0), (0, 0.1), (-7, 0.05)])
def test_each_colour_passes_all_the_elliptical_plates(ellipticity_deg, spread):
    angles_deg = {"preparation.hwp": 12, "preparation.qwp": 80, "arm1.qwp": 20, "arm1.hwp": 125}
    flaws = {"qwp": {"ellipticity_deg": ellipticity_deg}, "hwp": {"ellipticity_deg": 2 * ellipticity_deg}}
    settings = {"preparation": flaws, "arm": [flaws], "retardance_spread": spread}
    bench = bench_at(angles_deg, [ArmLayout()], Wiring((1, 2)), H, ElementLayout(("hwp", "qwp")), **settings)

    arriving, analysed = [], []
    for factor in 1 - spread, 1 + spread:
        qwp, hwp = (90 * factor, ellipticity_deg), (180 * factor, 2 * ellipticity_deg)
        arriving.append((retarder(80, *qwp) * retarder(12, *hwp)).apply(H_AXIS))
        analysed.append((retarder(125, *hwp) * retarder(20, *qwp)).apply(arriving[-1]))
    assert bench.true_bloch() == pytest.approx(np.mean(arriving, axis=0))
    singles = bench.counter.count(1.0).singles
    assert (singles[1] - singles[2]) / BRIGHT == pytest.approx(np.mean(analysed, axis=0) @ H_AXIS, abs=1e-6)


def test_the_photons_of_a_pair_have_opposite_colours():
    angles_deg = {"arm1.qwp": 20, "arm1.hwp": 125, "arm2.qwp": 70, "arm2.hwp": 33}
    bench = bench_at(angles_deg, TWO_ARMS, FOUR, PHI_PLUS, retardance_spread=0.1)

    def axis(qwp_deg, hwp_deg, factor):
        return (retarder(hwp_deg, 180 * factor) * retarder(qwp_deg, 90 * factor)).inv().apply(H_AXIS)

    correlations = [axis(20, 125, f) @ np.diag([1, -1, 1]) @ axis(70, 33, 2 - f) for f in (0.9, 1.1)]
    counted = bench.counter.count(1.0).coincidences[1, 3]
    assert counted / BRIGHT == pytest.approx((1 + np.mean(correlations)) / 4, abs=1e-6)


def test_a_qwp_with_its_axes_exchanged_takes_r_for_l():
    right = np.array([[1, -1j], [1j, 1]]) / 2
    for error_deg, dark_channel in (0, 2), (90, 1):
        flaws = [{"qwp": {"zero_error_deg": error_deg}}]
        bench = bench_at({"arm1.qwp": 45}, [ArmLayout()], Wiring((1, 2)), right, arm=flaws)
        assert bench.counter.count(1e-6).singles[dark_channel] == 0


def test_each_photon_of_a_known_pair_has_its_own_polarizer():
    bench = bench_at({}, TWO_ARMS, FOUR, PHI_PLUS, input_extinction=9)
    bench.light.change_source(np.kron(H, H), BRIGHT, at_analysers=True)
    shares = {pair: count / BRIGHT for pair, count in bench.counter.count(1.0).coincidences.items()}
    assert shares == pytest.approx({(1, 3): 0.81, (1, 4): 0.09, (2, 3): 0.09, (2, 4): 0.01}, abs=1e-6)


def test_the_polarizer_is_only_there_for_a_calibration():
    with labctl.Lab(ideal_bench(input_extinction=9), dry_run=True, state="H", seed=1, progress=False) as lab:
        lab.move("H")
        assert lab.count().singles[2] == 0
