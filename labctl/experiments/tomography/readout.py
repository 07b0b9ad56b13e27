"""The running estimate of a state, as the live views show it."""

from typing import Any

from labctl.analysis.listing import bloch_figures, text_rows
from labctl.analysis.partial_result import seen_figures
from labctl.base.formatting import state_name
from labctl.base.states import StateLike, parse_state
from labctl.bench.joint_tracker import JointTracker
from labctl.inference.losses import infidelity
from labctl.inference.seen import SeenPart
from labctl.lab.experiment import Readout


def state_readout(tracker: JointTracker, target: StateLike | None) -> Readout:
    """Return the figures that the result would give now."""
    if not tracker.complete:
        return Readout({}, [("State", "not determined yet")])
    estimate, arms = tracker.estimate(recent=True), len(tracker.ports)
    if not estimate.subspace.whole:
        seen = SeenPart(estimate)
        return Readout(
            {"seen": {name: value for name, (value, _) in seen.components.items()}},
            text_rows(seen_figures(seen)),
        )
    values: dict[str, Any] = {"purity": estimate.purity}
    rows = []
    if arms == 1:
        values |= {"bloch": estimate.bloch.tolist(), "bloch_std": estimate.bloch_std.tolist()}
        rows += text_rows(bloch_figures(estimate.bloch, estimate.bloch_std))
    else:
        values["concurrence"] = estimate.concurrence
        rows += [("Purity", f"{estimate.purity:.4f}"), ("Concurrence", f"{estimate.concurrence:.4f}")]
    if target is not None:
        values["fidelity"] = 1 - float(infidelity(estimate.bloch, parse_state(target, arms)))
        rows.append((f"Fidelity to {state_name(target)}", f"{values['fidelity']:.4f}"))
    values["expected_infidelity"] = estimate.expected_infidelity
    return Readout(values, [*rows, ("Expected infidelity", f"{estimate.expected_infidelity:.1e}")])
