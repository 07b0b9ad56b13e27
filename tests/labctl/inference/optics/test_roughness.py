"""Rough benches made of plain functions, whose shapes are not those of the simulator."""

import re
from dataclasses import replace

import numpy as np
import pytest

from calibration.analyser import Analyser, Plate
from calibration.angles import plate_angles
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration, Calibration
from calibration.harmonics import Harmonic
from calibration.plan import extinctions, rough_survey, survey
from calibration.scatter import Scatter
from calibration.sweep import Sweep, SweepGate
from calibration.uncertainty import principal_steps
from labctl.inference.flicker import flicker_covariance, flicker_variance
from labctl.inference.optics.analyser import fit_sweeps
from tests.calibration.benches import H, R, flawed, sweep
from tests.calibration.jones import jones_axis

ROUGH_PLATES = Analyser(
    qwp=Plate(zero_deg=7, retardance_deg=88, angle_error_deg=(Harmonic(1, 0.2, -0.1),), backlash_deg=0.3),
    hwp=Plate(
        retardance_deg=182, angle_error_deg=(Harmonic(2, 0.1, 0.2),), reflected_coupling=(Harmonic(1, 0.02),)
    ),
)


def true_deg(reading_deg):
    """An eccentric gear: no finite sum of harmonics."""
    turn = np.radians(np.add(reading_deg, 50))
    return reading_deg + 0.18 * np.sin(turn) / (1 - 0.6 * np.cos(turn))


def rough_sweep(
    rng, truth, ports=2, landing_deg=0.0, backlash_deg=0.0, creep_deg=0.0, flicker=0.0, flanked=False, teeth=0
):
    path = survey(32, (0.0,) * len(truth.mounts))
    path += rough_survey(32, path[-1], flanked=(truth, H) if flanked else None)
    path += extinctions(truth, H, path[-1])
    gates, wander = [], rng.normal()
    for number, travel in enumerate(np.diff([np.zeros(len(path[0])), *path], axis=0)):
        angles = np.array(path[number])
        landed = rng.normal(true_deg(angles) - np.sign(travel) * backlash_deg / 2, landing_deg)
        landed[-1] += creep_deg * number / len(path) + 0.1 * np.sin(np.radians(teeth * angles[-1]))
        passed = truth.leak_v + (1 - truth.leak_h - truth.leak_v) * (1 + jones_axis(truth, *landed)[2]) / 2
        coupling = [np.exp(0.02 * np.sin(np.radians(angles + phase)).sum()) for phase in (20, 130)]
        wander = 0.8 * wander + 0.6 * rng.normal()
        means = 2e5 * (1 + flicker * wander) * np.multiply([passed, 1 - passed], coupling)[:ports]
        setting, counts = dict(zip(truth.mounts, angles, strict=True)), tuple(rng.poisson(means).tolist())
        gates.append(SweepGate.at(setting, 1.0, counts, travel_deg=tuple(travel), time_s=1.1 * number))
    return Sweep(H, tuple(gates))


def axis_errors(arm, truth):
    """Return the rms error of the calibrated axis over both whole turns, and the rms that it claims."""
    readings = np.random.default_rng(0).uniform(0, 360, (60, len(truth.mounts)))
    axes = arm.analyser.axes(*readings.T)
    misses = axes - [jones_axis(truth, *true_deg(each)) for each in readings]
    values = [arm.analyser.parameters[name] for name in arm.parameters] + principal_steps(arm.covariance)
    others = (arm.analyser.with_parameters(dict(zip(arm.parameters, row, strict=True))) for row in values)
    claimed = sum(((each.axes(*readings.T) - axes) ** 2).sum(axis=1).mean() for each in others)
    return np.sqrt((misses**2).sum(axis=1).mean()), np.sqrt(claimed)


def test_periodic_errors_backlash_and_landing_scatter_are_learnt():
    rng = np.random.default_rng(1)
    truth = flawed(rng)
    arm = fit_sweeps(Analyser(), [rough_sweep(rng, truth, landing_deg=0.05, backlash_deg=0.25)])
    error, claimed = axis_errors(arm, truth)
    assert error < 2 * claimed < 0.012  # the smooth model is off by 0.011 however well it is fitted
    for name in ("qwp_backlash_deg", "hwp_backlash_deg"):
        assert arm.analyser.parameters[name] == pytest.approx(0.25, abs=3 * arm.std[name])
    assert arm.scatter.landing_deg == pytest.approx((0.05, 0.05), rel=0.4)
    assert not arm.warnings


@pytest.mark.parametrize("teeth", [11, 20])
def test_a_high_harmonic_is_learnt_and_not_taken_for_scatter(teeth):
    rng = np.random.default_rng(teeth)
    arm = fit_sweeps(Analyser(), [rough_sweep(rng, flawed(rng), landing_deg=0.02, teeth=teeth)])
    name = f"hwp_angle_sin{teeth}_deg"
    assert arm.analyser.parameters[name] == pytest.approx(0.1, abs=min(3 * arm.std[name], 0.03))
    assert max(arm.scatter.landing_deg) < 0.04


def test_flicker_is_told_from_coupling_with_one_detector():
    rng = np.random.default_rng(2)
    truth = replace(Analyser.of(["polarizer"]), leak_v=1e-3)
    arm = fit_sweeps(Analyser.of(["polarizer"]), [rough_sweep(rng, truth, ports=1, flicker=0.02)])
    assert arm.scatter.flicker == pytest.approx(0.02, rel=0.4)
    assert 2 <= arm.scatter.flicker_time_s <= 16
    assert arm.scatter.limit == "flicker"
    error, claimed = axis_errors(arm, truth)
    assert error < 2 * claimed


def test_a_zero_that_creeps_is_reported():
    rng = np.random.default_rng(3)
    (warning,) = fit_sweeps(Analyser(), [rough_sweep(rng, flawed(rng), creep_deg=0.4)]).warnings
    assert "The HWP's zero, or the light's polarization, moved" in warning


@pytest.mark.slow
def test_flanks_let_a_lone_detector_measure_the_plates_through_flicker():
    rng = np.random.default_rng(1)
    truth, flaws = flawed(rng), {"ports": 1, "landing_deg": 0.03, "flicker": 0.03}
    even, flanked = (
        fit_sweeps(Analyser(), [rough_sweep(rng, truth, flanked=each, **flaws)]) for each in (False, True)
    )
    for name in ("hwp_zero_deg", "hwp_retardance_deg"):
        assert flanked.std[name] < 0.75 * even.std[name]
    error, claimed = axis_errors(flanked, truth)
    assert error < 2 * claimed


def test_a_zero_that_crept_is_given_as_it_stood_at_the_end():
    rng = np.random.default_rng(5)
    truth = flawed(rng)
    arm = fit_sweeps(Analyser(), [rough_sweep(rng, truth, landing_deg=0.03, creep_deg=0.2)])
    readings = rng.uniform(0, 360, (60, 2))

    def miss(crept_deg):
        true_axes = [jones_axis(truth, *np.add(true_deg(each), [0, crept_deg])) for each in readings]
        return np.sqrt(((arm.analyser.axes(*readings.T) - true_axes) ** 2).sum(axis=1).mean())

    assert miss(0.2) < miss(0.1) / 1.5 < miss(0.0) / 2


def test_a_clean_bench_gets_no_further_term():
    rng = np.random.default_rng(4)
    arm = fit_sweeps(Analyser(), [sweep(rng, flawed(rng))])
    assert not arm.rough
    assert arm.scatter is None


def test_a_qwp_zero_between_its_axes_leaves_r_and_l_in_doubt_until_r_light_is_added():
    rng = np.random.default_rng(5)
    truth = flawed(rng).with_element("qwp", zero_deg=47.0)
    sweeps = [sweep(rng, truth)]
    (warning,) = fit_sweeps(Analyser(), sweeps).warnings
    assert "R and L may be exchanged" in warning
    assert sorted(map(float, re.findall(r"at (-?[\d.]+)°", warning))) == pytest.approx([-43, 47], abs=1.5)
    assert "--input R" in warning
    settled = fit_sweeps(Analyser(), [*sweeps, sweep(rng, truth, R)])
    assert settled.analyser.qwp.zero_deg % 180 == pytest.approx(47, abs=0.2)
    assert not any("R and L" in each for each in settled.warnings)


def test_plate_angles_allow_for_periodic_errors_and_for_the_side_they_come_from():
    rng, smooth = np.random.default_rng(6), ROUGH_PLATES.smooth()
    for near in [(0.0, 0.0), (359.9, 359.9), *rng.uniform(0, 360, (30, 2))]:
        wanted = jones_axis(smooth, *rng.uniform(0, 180, 2))
        qwp, hwp = plate_angles(ROUGH_PLATES, wanted, tuple(near))
        assert 0 <= min(qwp, hwp) <= max(qwp, hwp) < 360
        lagging = qwp - 0.15 * np.sign(qwp - near[0])
        true_qwp = lagging + 0.2 * np.cos(np.radians(lagging)) - 0.1 * np.sin(np.radians(lagging))
        true_hwp = hwp + 0.1 * np.cos(np.radians(2 * hwp)) + 0.2 * np.sin(np.radians(2 * hwp))
        assert jones_axis(smooth, true_qwp, true_hwp) == pytest.approx(wanted, abs=1e-6)
        assert plate_angles(ROUGH_PLATES, wanted, (qwp, hwp)) == pytest.approx((qwp, hwp))


def test_a_short_reversal_crosses_only_part_of_the_play():
    lags = ROUGH_PLATES.qwp.lag_deg(np.array([40, -40, 0, -0.1]))
    assert lags == pytest.approx([0.15, -0.15, 0, 0.05])


def test_flicker_over_gates_is_the_mean_of_its_correlation():
    first, second = np.linspace(0, 2, 400), np.linspace(3, 9, 400)
    between, within = (np.exp(-np.abs(a[:, None] - second) / 5).mean() for a in (first, second))
    assert flicker_covariance(np.array(5.0), 2.0, 6.0, 5.0) == pytest.approx(between, rel=5e-3)
    assert flicker_variance(np.array(6.0), 5.0) == pytest.approx(within, rel=5e-3)


def test_rough_terms_make_a_file_that_reads_back():
    rough = Calibration((ArmCalibration(ROUGH_PLATES, scatter=Scatter((0.03, 0.02), flicker=0.01)),))
    assert Calibration.from_dict(rough.to_dict()) == rough


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        (ArmCalibration(Analyser(), scatter=Scatter((0.1,))), "one number for each mount"),
        (ArmCalibration(Analyser(), scatter=Scatter(flicker_time_s=0.0)), "flicker_time_s must be above 0"),
        (ArmCalibration(ROUGH_PLATES.with_parameters({"hwp_reflected_cos1": 2})), "add up to less than 1"),
        (ArmCalibration(Analyser().with_element("qwp", angle_error_deg=(Harmonic(0),))), "each order once"),
    ],
)
def test_impossible_roughness_is_refused(arm, message):
    with pytest.raises(CalibrationError, match=message):
        Calibration.from_dict(Calibration((arm,)).to_dict())
