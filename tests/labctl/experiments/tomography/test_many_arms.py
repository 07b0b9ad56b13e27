"""Runs of three photons, and what their results say."""

import json

import numpy as np
import pytest

import labctl
from labctl.base.pauli import IDEAL_PORTS, setting_operators
from labctl.base.states import parse_state
from labctl.designs import make_design
from labctl.designs.gain import design_problem, gains_from
from labctl.designs.many_arms import exact_gradients
from labctl.designs.urs import random_axes
from labctl.inference.losses import infidelity_metric
from labctl.inference.observations import observe
from labctl.inference.tracker import Tracker
from labctl.inference.turning import turned_states

FLAWS = {"qwp": {"zero_error_deg": 0.8}, "hwp": {"retardance_error_deg": -2}, "leak_h": 0.03}


def bench(arms=3, **simulation):
    plates = [
        {name: {"driver": "elliptec", "port": f"{name}{n}"} for name in ("qwp", "hwp")} for n in range(arms)
    ]
    return {
        "arm": [own | {"transmitted": 2 * n + 1, "reflected": 2 * n + 2} for n, own in enumerate(plates)],
        "counter": {"driver": "swabian", "serial": "1", "window_ns": 1e-3},
        "simulation": {"rate_hz": 1000.0, **simulation},
        "ideal_optics": "arm" not in simulation,
    }


def dry_run(described, out, **options):
    return labctl.run(described, dry_run=True, seed=1, progress=False, out=out / "run", **options)


def test_the_chosen_setting_teaches_more_than_nearly_all_random_ones():
    rng, tracker = np.random.default_rng(0), Tracker((IDEAL_PORTS,) * 3)
    state = np.append(1.0, turned_states(parse_state("ghz:0.99", 3)[None], rng.normal(size=(1, 3, 3))))
    design = make_design("aif", rng)
    for _ in range(28):
        axes = design.choose(tracker, 1e4)
        before = np.linalg.inv(tracker.track.information)
        operators = setting_operators(axes[None], tracker.ports)
        if tracker.settings < 27:
            tracker.add(observe(rng.poisson(1e4 * operators @ state), operators))
            tracker.settings += 1
    problem = design_problem(tracker, loss := infidelity_metric(tracker.bloch), before)
    gradients = exact_gradients(
        np.vstack([axes[None], random_axes(rng, 1000, 3)]), tracker.ports, problem.state
    )
    chosen, *others = gains_from(problem, gradients, 1e4)
    assert chosen > np.quantile(others, 0.99)
    slopes, shares = gradients[0, :, 1:], gradients[0, :, 0]
    after = np.linalg.inv(tracker.track.information[1:, 1:] + 1e4 * slopes.T / shares @ slopes)
    assert chosen == pytest.approx(np.vdot(loss, before[1:, 1:] - after), rel=1e-3)


@pytest.mark.slow
def test_an_adaptive_run_beats_the_pauli_settings_and_reports_its_figures(tmp_path):
    state = turned_states(parse_state("ghz:0.98", 3)[None], np.random.default_rng(2).normal(size=(1, 3, 3)))[
        0
    ]
    result = dry_run(bench(), tmp_path, state=state, photons=300_000, target="ghz")
    assert result.photons * result.true_infidelity < 2000  # about 4,000 with the Pauli settings
    values = json.loads(json.dumps(result.to_dict()))
    assert values["purity_interval"][0] < 0.98**2 + (1 - 0.98**2) / 8 < values["purity_interval"][1]
    assert {"concurrence_1_2", "concurrence_1_3", "concurrence_2_3_interval"} < values.keys()
    assert np.shape(values["rho"]["real"]) == (8, 8)
    assert not result.warnings


def test_uncalibrated_optics_are_allowed_for(tmp_path):
    described = bench(arm=[FLAWS, FLAWS | {"efficiency_ratio": 0.85}, FLAWS])
    result = dry_run(described, tmp_path, state="w:0.97", target="w", photons=100_000, per_trial=2500)
    fidelity = result.quantities["fidelity"]
    assert 0.93 < fidelity.low < 0.97 + 0.03 / 8 < fidelity.high
    assert (result.all_entangled, result.entanglement_threshold) == (True, pytest.approx(2 / 3))
    assert result.error_budget["fidelity"]["optics"] > 0.5
    assert {"density", "sphere", "residuals", "precision"} <= result.figures().keys()


@pytest.mark.parametrize(
    ("state", "target", "proved"),
    [
        ("1,0,0,0,0,0,0,1j", "ghz", True),
        (np.diag([0.5, 0, 0, 0, 0, 0, 0, 0.5]), "ghz", False),
        ("HHH", "HHH", None),
    ],
)
def test_only_coherence_proves_that_all_photons_are_entangled(tmp_path, state, target, proved):
    result = dry_run(bench(), tmp_path, state=state, target=target, design="xyz", photons=10_000)
    assert result.to_dict()["all_entangled"] is proved
    if proved:
        assert result.fidelity == pytest.approx(0.5, abs=0.03)
        assert result.best_phases_deg == pytest.approx([90, 0, 0], abs=4)


def test_what_needs_one_photon_or_two_is_refused_before_anything_moves(tmp_path):
    with pytest.raises(labctl.InputError, match="bayes is for one photon or two"):
        dry_run(bench(), tmp_path, estimator="bayes")
    described = bench()
    del described["arm"][1]["qwp"]
    with pytest.raises(labctl.InputError, match="arm 2 cannot see y"):
        dry_run(described, tmp_path)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_lone_detectors_may_begin_at_a_dark_setting(tmp_path):
    described = bench()
    for arm in described["arm"]:
        del arm["reflected"]
    result = dry_run(described, tmp_path, state="AAH", target="AAH", design="xyz", seconds=400)
    assert result.quantities["fidelity"].low > 0.98
