"""The page of a certification."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from calibration.analyser import Vector
from labctl.analysis.bell import axis_in_words
from labctl.analysis.measurement import Measurement
from labctl.base.states import NAMED_AXES
from labctl.experiments.certify.result import CertifyResult, confidence_words
from labctl.reports.page import Plot, Section
from labctl.reports.style import BLUE, INK, legend_above, one_panel
from labctl.reports.text_table import TextTable, listing_table

KIND = "Certification"


def sections(measurement: Measurement[CertifyResult]) -> list[Section]:
    """Return the verdict, how the evidence for it grew, and what each basis counted."""
    result = measurement.result
    columns: list[list[TextTable | Plot]] = [[listing_table("Verdict", result.listing, prose=True)]]
    if result.evidence.looks:
        caption = (
            f"The fidelities not ruled out after each round, at {confidence_words(result.options)} each way."
        )
        columns[0].append(_bases_table(result))
        columns.append([Plot("evidence", "The evidence", caption, partial(_evidence_figure, result))])
    return [Section("Result", columns)]


def _bases_table(result: CertifyResult) -> TextTable:
    evidence = result.evidence
    rows = [
        (
            ", ".join(map(_basis_name, basis.axes)),
            f"{basis.share:.3g}",
            f"{counts:,.0f}",
            f"{scored / counts:.4f}" if counts else "",
        )
        for basis, counts, scored in zip(result.options.bases, evidence.counts, evidence.scored, strict=True)
    ]
    remark = "An arm's basis is named by its polarizations. The outcomes that score speak against the target."
    return TextTable("Bases", rows, ("", "Weight", "Counts used", "Mean score"), remark)


def _basis_name(axis: Vector) -> str:
    for first, second in "HV", "DA", "RL":
        if abs(np.dot(axis, NAMED_AXES[first])) > 1 - 1e-9:
            return f"{first}/{second}"
    return axis_in_words(np.array(axis))


def _evidence_figure(result: CertifyResult) -> Figure:
    photons, low, high = np.transpose(result.evidence.looks)
    above = result.options.above
    figure, axes = one_panel()
    axes.errorbar(
        photons, (low + high) / 2, (high - low) / 2, fmt="none", color=BLUE, capsize=3, label="Fidelity"
    )
    axes.axhline(above, color=INK, linestyle="--", linewidth=0.7, label="Threshold")
    bottom, top = min(low[-1], above), max(high.max(), above)
    bottom = max(min(low.min(), above), 3 * bottom - 2 * top)  # the first, wide bars may run off the plot
    margin = 0.05 * (top - bottom)
    axes.set(xlabel="Photons counted", ylabel="Fidelity", ylim=(bottom - margin, top + margin))
    if photons[-1] > 30 * photons[0]:
        axes.set_xscale("log")
    else:
        axes.set_xlim(0, 1.05 * photons[-1])
        axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=StrMethodFormatter("{x:,.0f}"))
    legend_above(figure, 2)
    return figure
