import numpy as np
import pytest
from scipy.optimize import least_squares

from calibration.analyser import Analyser, Plate
from calibration.angles import plate_angles
from tests.calibration.jones import ORDERS, jones_axis, random_plates

CARDINAL = np.vstack([np.eye(3), -np.eye(3)])


def unit(vector):
    return vector / np.linalg.norm(vector)


def brute_force(analyser, axis, starts=10):
    """Return (miss, readings) at the bottom of the deepest dips of a grid over both plates' period."""
    grid = np.stack(np.meshgrid(*[np.arange(0, 180, 2.0)] * 2, indexing="ij"), axis=-1)
    miss = np.linalg.norm(analyser.axes(grid[..., 0], grid[..., 1]) - axis, axis=-1)
    neighbours = [np.roll(miss, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    dips = miss <= np.min(neighbours, axis=0)
    fits = [
        least_squares(lambda angles: analyser.axis(*angles) - axis, start, method="lm", max_nfev=200)
        for start in grid[dips][np.argsort(miss[dips])[:starts]]
    ]
    return [(np.linalg.norm(fit.fun), fit.x % 180) for fit in fits]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("error_deg", [0, 1e-7, 0.01, 3, 35])
def test_no_pair_of_angles_comes_nearer_to_the_axis(order, error_deg):
    rng = np.random.default_rng(1)
    for blur in 0, 1e-7, 1e-3, 0.03, 1:
        for cardinal in CARDINAL:
            analyser = random_plates(rng, order, error_deg)
            axis = unit(cardinal + blur * rng.normal(size=3))
            angles = plate_angles(analyser, axis, near=tuple(rng.uniform(0, 360, 2)))
            assert all(0 <= angle < 360 for angle in angles)
            miss = np.linalg.norm(jones_axis(analyser, *angles) - axis)
            assert miss < 3e-6 or miss < min(miss for miss, _ in brute_force(analyser, axis, 4)) + 3e-6


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("error_deg", [0, 3, 20])
def test_no_equivalent_pair_is_reached_sooner(order, error_deg):
    rng = np.random.default_rng(2)
    for axis in [*CARDINAL[[0, 2, 3, 5]], *map(unit, rng.normal(size=(8, 3)))]:
        analyser = random_plates(rng, order, error_deg)
        fits = brute_force(analyser, axis)
        best = min(miss for miss, _ in fits)
        turns = np.array([[0, 0], [0, 180], [180, 0], [180, 180]])
        pairs = np.vstack([angles + turns for miss, angles in fits if miss < best + 1e-7])
        for near in rng.uniform(0, 360, (10, 2)):
            travel = np.abs(plate_angles(analyser, axis, tuple(near)) - near).max()
            assert travel <= np.abs(pairs - near).max(axis=1).min() + 0.05


def test_circular_light_shares_the_move_between_both_plates():
    assert plate_angles(Analyser(), (0, 1, 0), near=(90, 90)) == pytest.approx((75, 105))
    assert plate_angles(Analyser(("hwp", "qwp")), (0, 1, 0), near=(100, 77)) == pytest.approx((135, 77))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("error_deg", [0, 3])
def test_mounts_that_already_measure_the_axis_stay(order, error_deg):
    rng = np.random.default_rng(3)
    for near in [(0.0, 0.0), *map(tuple, rng.uniform(0, 360, (50, 2)))]:
        analyser = random_plates(rng, order, error_deg)
        assert plate_angles(analyser, analyser.axis(*near), near) == pytest.approx(near, abs=1e-3)


def test_mounts_do_not_cross_the_end_of_their_counter():
    analyser = Analyser(qwp=Plate(zero_deg=-1, retardance_deg=90), hwp=Plate(zero_deg=-1, retardance_deg=180))
    assert plate_angles(analyser, (0, 0, 1), near=(1, 1)) == pytest.approx((89, 89))


@pytest.mark.parametrize("axis", [(0, 0, 0), (np.nan, 0, 1), (np.inf, 0, 0)])
def test_an_axis_without_direction_is_refused(axis):
    with pytest.raises(ValueError, match="no direction"):
        plate_angles(Analyser(), axis)
