from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from calibration.analyser import Analyser
from calibration.errors import CalibrationError
from calibration.plan import extinctions, survey
from calibration.sweep import Sweep
from calibration.window import Window
from labctl.inference.optics.analyser import fit_sweeps
from tests.calibration.benches import D, H, R, V, flawed, gate, sweep
from tests.calibration.jones import jones_axis

READINGS = np.random.default_rng(0).uniform(0, 360, (2, 200))


def axis_error(fitted, truth):
    return np.linalg.norm(fitted.axes(*READINGS) - truth.axes(*READINGS), axis=1).max()


def pulls(arm, truth):
    true = truth.parameters
    return {
        name: (arm.analyser.parameters[name] - true[name]) / std
        for name, std in arm.std.items()
        if name in true
    }


def unsettled(arm):
    return {"order", "sense", "qwp_fast_axis"} & set(arm.assumption_codes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaws", "conditions"),
    [
        ({"dark_hz": (300, 200), "dead_time_ns": (30, 45)}, {"drift": 0.3}),
        ({"leak_h": 0, "leak_v": 0}, {}),
        ({}, {"landing_deg": 0.2}),
        ({}, {"rate_hz": 300}),
        ({"leak_h": 0}, {"kind": "one"}),
        ({"leak_h": 0}, {"kind": "one herald", "drift": 0.3}),
        ({}, {"kind": "two herald", "drift": 0.3}),
        ({}, {"kind": "two meter", "drift": 0.3}),
    ],
)
def test_errors_are_as_large_as_the_covariance_says(flaws, conditions):
    rng = np.random.default_rng(1)
    plates, others, warned = [], [], 0
    for _ in range(12):
        truth = flawed(rng, **flaws)
        arm = fit_sweeps(Analyser(), [sweep(rng, truth, **conditions)])
        warned += bool(arm.warnings)
        for name, pull in pulls(arm, truth).items():
            (plates if name.endswith("_deg") else others).append(pull)
    assert 0.7 < np.std(plates) < 1.3
    assert np.abs(others).max() < 3.5
    assert warned >= 11 if "landing_deg" in conditions else warned == 0


def test_the_fit_is_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(2)
    measured = sweep(rng, flawed(rng, leak_v=0.005), rate_hz=5000)
    arm = fit_sweeps(Analyser(dark_hz=(1e-6, 1e-6), dead_time_ns=(1e-6, 1e-6)), [measured])
    names = [
        name for name in arm.parameters if name.endswith(("zero_deg", "retardance_deg", "_h", "_v", "_ratio"))
    ]
    angles = np.array([(gate.qwp_deg, gate.hwp_deg) for gate in measured.gates]).T
    counts = np.array([gate.singles for gate in measured.gates])

    def minus_log_likelihood(sigmas):
        analyser = arm.analyser.with_parameters(
            {n: arm.analyser.parameters[n] + s * arm.std[n] for n, s in zip(names, sigmas, strict=True)}
        )
        rates = analyser.ports[:, 0] + analyser.ports[:, 1] * analyser.axes(*angles)[:, 2:]
        return -(counts * np.log(rates / rates.sum(axis=1, keepdims=True))).sum()

    assert np.abs(minimize(minus_log_likelihood, np.zeros(7), jac="3-point").x).max() < 0.05


def test_a_blocked_beam_separates_dark_counts_from_leakage():
    rng = np.random.default_rng(3)
    truth = flawed(rng, dark_hz=(300, 200))
    lit = sweep(rng, truth, rate_hz=2e4)
    blocked = Sweep(None, tuple(gate(rng, truth, H, (0, 0), rate_hz=0) for _ in range(10)))
    alone, both = fit_sweeps(Analyser(), [lit]), fit_sweeps(Analyser(), [lit, blocked])
    assert "beam blocked" in " ".join(alone.assumptions)
    assert "beam blocked" not in " ".join(both.assumptions)
    assert both.std["leak_v"] < alone.std["leak_v"] / 10
    assert max(map(abs, pulls(both, truth).values())) < 3


def test_each_further_input_settles_what_it_can():
    rng = np.random.default_rng(4)
    truth = flawed(rng)
    h, d, r, elliptical = (sweep(rng, truth, state) for state in (H, D, R, (0.6, 0.8, 0.0)))
    assert unsettled(fit_sweeps(Analyser(), [h])) == {"order", "sense", "qwp_fast_axis"}
    assert unsettled(fit_sweeps(Analyser(), [h, d])) == {"qwp_fast_axis"}
    assert "qwp_fast_axis" not in unsettled(fit_sweeps(Analyser(), [h, r]))
    assert unsettled(fit_sweeps(Analyser(), [h, d, r])) == set()
    assert unsettled(fit_sweeps(Analyser(), [h, elliptical])) == set()


@pytest.mark.parametrize("order", [("qwp", "hwp"), ("hwp", "qwp")])
@pytest.mark.parametrize("senses", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_three_inputs_find_any_bench_whatever_was_declared(order, senses):
    rng = np.random.default_rng([5, order[0] == "qwp", senses[0] + 1, senses[1] + 1])
    truth = flawed(rng, order=order)
    truth = replace(
        truth,
        qwp=replace(truth.qwp, zero_deg=rng.uniform(0, 360), sense=senses[0]),
        hwp=replace(truth.hwp, zero_deg=rng.uniform(0, 360), sense=senses[1]),
    )
    arm = fit_sweeps(Analyser(), [sweep(rng, truth, state) for state in (H, D, R)])
    assert axis_error(arm.analyser, truth) < 0.005
    if (order, senses) != (("qwp", "hwp"), (1, 1)):
        assert "contradict the bench file" in arm.warnings[0]


@pytest.mark.parametrize("zeros_deg", [(44, -44), (-44, 44), (0, 45), (30, 0)])
def test_h_light_finds_zeros_anywhere_within_an_eighth_of_a_turn(zeros_deg):
    rng = np.random.default_rng(6)
    truth = flawed(rng).with_parameters({"qwp_zero_deg": zeros_deg[0], "hwp_zero_deg": zeros_deg[1]})
    assert axis_error(fit_sweeps(Analyser(), [sweep(rng, truth)]).analyser, truth) < 0.005


def test_a_sloppy_second_input_does_not_spoil_the_calibration():
    rng = np.random.default_rng(7)
    truth = flawed(rng)
    arm = fit_sweeps(Analyser(), [sweep(rng, truth), sweep(rng, truth, (0.98, 0.08, 0.1), named=D)])
    assert arm.warnings == ()
    assert max(map(abs, pulls(arm, truth).values())) < 3


def test_plates_for_another_wavelength_are_fitted_and_flagged():
    rng = np.random.default_rng(8)
    truth = flawed(rng).with_parameters({"qwp_retardance_deg": 112, "hwp_retardance_deg": 224})
    arm = fit_sweeps(Analyser(), [sweep(rng, truth)])
    assert axis_error(arm.analyser, truth) < 0.005
    assert ["wavelength" in warning for warning in arm.warnings] == [True, True]


@pytest.mark.parametrize(
    ("state", "warning"), [(V, "channels are exchanged"), ((0.0, 0.0, 0.9), "impure input")]
)
def test_other_light_than_named_is_flagged(state, warning):
    rng = np.random.default_rng(9)
    truth = flawed(rng).with_parameters({"hwp_zero_deg": 3})
    assert warning in " ".join(fit_sweeps(Analyser(), [sweep(rng, truth, state, named=H)]).warnings)


def test_sweeps_that_determine_nothing_are_refused_with_the_cause():
    rng = np.random.default_rng(10)
    truth = flawed(rng)
    good = sweep(rng, truth)
    exchanged = truth.with_parameters({"qwp_retardance_deg": 180, "hwp_retardance_deg": 90})
    in_step = tuple(gate(rng, truth, H, (0, angle)) for _, angle in survey(30, (0, 0)))
    for message, sweeps in {
        "Exchange them": [sweep(rng, exchanged)],
        "do not follow": [sweep(rng, truth, (0.0, 0.0, 1e-6), named=H)],
        "no light": [sweep(rng, truth, rate_hz=0)],
        "12 settings": [replace(good, gates=good.gates[:5])],
        "different detectors": [good, sweep(rng, truth, kind="one")],
        "no measurements": [],
        "each mount": [Sweep(H, in_step)],
        "linearly polarized": [sweep(rng, truth, R, rate_hz=1e3)],
    }.items():
        with pytest.raises(CalibrationError, match=message):
            fit_sweeps(Analyser(), sweeps)
    with pytest.raises(CalibrationError, match="saturates"):
        fit_sweeps(Analyser(dead_time_ns=(5e4, 5e4)), [good])


def test_elliptical_light_gives_the_zero_near_the_declared_one_and_not_half_a_turn_on():
    rng = np.random.default_rng(5)
    truth = flawed(rng)
    arm = fit_sweeps(Analyser(), [sweep(rng, truth, (0.8, 0.6, 0.0))])
    assert arm.analyser.qwp.zero_deg == pytest.approx(truth.qwp.zero_deg, abs=0.2)


def test_elliptical_plates_are_calibrated_for_any_light_by_h_light_alone():
    rng = np.random.default_rng(11)
    truth = flawed(rng).with_parameters({"qwp_ellipticity_deg": 0.8, "hwp_ellipticity_deg": -0.5})
    arm = fit_sweeps(Analyser(), [sweep(rng, truth, rate_hz=1e6)])
    true_axes = [jones_axis(truth, *angles) for angles in READINGS.T]
    assert np.linalg.norm(arm.analyser.axes(*READINGS) - true_axes, axis=1).max() < 0.002
    assert not arm.warnings
    assert not arm.rough


def test_two_colours_are_not_taken_for_leakage():
    rng = np.random.default_rng(12)
    truth = flawed(rng)
    colours = [
        truth.with_parameters(
            {f"{n}_retardance_deg": scale * p.retardance_deg for n, p in truth.plates.items()}
        )
        for scale in (0.96, 1.04)
    ]
    gates = []
    for angles in survey(40, (0.0, 0.0)) + extinctions(truth, H, (0.0, 0.0)):
        red, blue = (gate(rng, each, H, angles, rate_hz=2e6) for each in colours)
        gates.append(replace(red, singles=tuple(np.add(red.singles, blue.singles).tolist())))
    arm = fit_sweeps(Analyser(), [Sweep(H, tuple(gates))])
    for name, true in {"retardance_variance": 0.04**2, "leak_v": truth.leak_v}.items():
        assert abs(arm.analyser.parameters[name] - true) < 3 * arm.std[name] < 0.0015
    assert not arm.warnings


def test_a_window_that_nobody_has_verified_widens_the_leakage():
    """Dark counts meet heralds by chance, which looks like a leak. The window is really 10 ns wide."""
    rng = np.random.default_rng(2)
    truth = flawed(rng, dark_hz=(5000, 5000))
    measured = sweep(rng, truth, kind="two herald")
    sure, unsure = (
        fit_sweeps(Analyser(), [replace(measured, window=window)], smooth=True)
        for window in (Window(6.0, 0.0, 0.0), Window(6.0))
    )
    assert pulls(sure, truth)["leak_v"] > 4
    assert abs(pulls(unsure, truth)["leak_v"]) < 2
