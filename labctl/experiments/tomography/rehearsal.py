"""Load or compile every kernel that a run needs, so that none of that happens with the instruments open."""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import setting_operators
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.designs import MOST_ADAPTIVE_PORTS, make_design
from labctl.designs.a_optimal import AOptimal
from labctl.designs.fixed import OPENING, PAULI, Fixed
from labctl.designs.gain import design_problem, gains_from
from labctl.designs.protocol import Design
from labctl.designs.search import gains_of
from labctl.experiments.tomography.limits import never_complete
from labctl.inference.estimate import Estimate
from labctl.inference.likelihood import photons_seen
from labctl.inference.losses import infidelity_metric
from labctl.inference.observations import observe

_MOST_OPENINGS = 10
_FIRST_BLOCK, _LARGEST_BLOCK = 100.0, 1e12


def suited_design(design: Design, model: BenchModel) -> Design:
    """Return the design, or the Pauli settings if fixed detectors leave little or nothing to choose."""
    too_slow = isinstance(design, AOptimal) and math.prod(map(len, model.ports)) > MOST_ADAPTIVE_PORTS
    return design if analyser_roles(model.bench) and not too_slow else PAULI


def rehearse_design(model: BenchModel, design_name: str) -> None:
    """Rehearse a few trials of unpolarized light. This also finds a design that does not suit the bench."""
    # Trials with a background or a meter's noise take another kernel.
    noisy = model.uncertain or model.analogue or model.bench.wiring.pairs or any(model.analysers[0].dark_hz)
    rng = np.random.default_rng(0)
    design = suited_design(make_design(design_name, rng), model)
    tracker = model.new_tracker()

    def count_at(axes: Floats, photons: float) -> Floats:
        operators = setting_operators(axes, model.ports)
        trials = observe(np.rint(photons * operators[..., 0]), operators, background=1e-6 if noisy else 0.0)
        photons_seen(trials)
        tracker.add(trials)
        tracker.settings += len(axes)
        return operators

    # Many photons need hundreds of settings. Those that are known beforehand take one fit, and not one each.
    if len(model.ports) > 2 and isinstance(design, Fixed | AOptimal):
        operators = count_at(
            (design if isinstance(design, Fixed) else OPENING).settings(tracker), _FIRST_BLOCK
        )
    while tracker.settings < tracker.fewest_settings + 2 or not tracker.complete:
        if tracker.settings >= _MOST_OPENINGS * tracker.fewest_settings:
            raise never_complete(tracker)
        # Blocks grow, since a design may keep to one axis until it has some number of photons.
        block = min(_FIRST_BLOCK * 2.0 ** max(tracker.settings - tracker.fewest_settings, 0), _LARGEST_BLOCK)
        axes = design.choose(tracker, block)
        operators = count_at(np.reshape(axes, (1, -1, 3)), block)
    problem = design_problem(tracker, infidelity_metric(tracker.bloch))
    if len(model.ports) > 2:  # their estimate needs no further kernel
        gains_from(problem, operators[:0], 1.0)
        return
    gains_of(problem, np.array([axes]), 1.0)
    if model.uncertain:
        gains_from(problem, operators, 1.0)
    estimate = Estimate(tracker.observations, subspace=tracker.subspace)
    if estimate.expected_infidelity:
        estimate.errors.draw(rng, draws=2)
