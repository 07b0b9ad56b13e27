"""A result in the terminal."""

from pathlib import Path
from typing import Any

from rich.text import Text

from calibration import elements
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.partial_result import PartialResult
from labctl.analysis.polarization_rows import polarization_rows
from labctl.analysis.result import Result, budget_rows
from labctl.base.formatting import (
    BLOCH_NAMES,
    QUANTITY_NAMES,
    counted,
    decimals,
    duration,
    fit_words,
    interval,
    state_name,
    with_error,
)
from labctl.cli.calibration_summary import print_calibration
from labctl.cli.output import plain, print_json, print_remarks, stdout
from labctl.inference.intervals import Quantity
from labctl.records.run import RunSummary
from labctl.reports.console import grid


def print_result(result: Any, as_json: bool, bench: Path | None = None) -> None:
    """Print the result of any experiment or file as a readable summary, or as JSON."""
    if as_json:
        print_json(result.to_dict())
        return
    run: RunSummary | None = result.run
    if run and run.label:
        stdout.print(plain(run.label, "bold cyan"))
    if run and run.status not in ("failed", "calibration_limited"):  # those are said below
        stdout.print(plain(run.reason, "bold"), end="\n\n")
    if isinstance(result, CalibrationResult):
        print_calibration(result, bench)
        return
    rows = _state_rows(result) if isinstance(result, Result) else result.rows
    stdout.print(grid([*rows, *_data_rows(result)]))
    if lines := getattr(result, "bench_lines", ""):
        stdout.print("\nPut these lines in the bench file, in place of any with the same keys:\n")
        stdout.print(plain(lines, "bold"), soft_wrap=True)
    if plot := getattr(result, "plot", None):
        stdout.print(Text("\nPlot: ").append(plain(plot, "bold")), soft_wrap=True)
    if run and run.folder:
        stdout.print(Text("\nRun folder: ").append(plain(run.folder, "bold")), soft_wrap=True)
    print_remarks(result.warnings, result.notes)


def _state_rows(result: Result) -> list[tuple[str, str | Text]]:
    if isinstance(result, PartialResult):
        return [*result.rows, *_chsh_rows(result), *_polarization_rows(result), ("", "")]
    if not result.has_estimate:
        return []
    rows: list[tuple[str, str | Text]] = []
    if result.arms == 1:
        components = zip(BLOCH_NAMES, result.bloch, result.bloch_std, strict=True)
        rows += [(f"Bloch {name}", with_error(value, std, "+")) for name, value, std in components]
    else:
        places = min(decimals(float(result.rho_std.real.max())), 4)
        for name, part in (("Re ρ", result.rho.real), ("Im ρ", result.rho.imag)):
            lines = [" ".join(f"{value:+z.{places}f}" for value in row) for row in part]
            labelled = [
                f"{basis} {line}" for basis, line in zip(("HH", "HV", "VH", "VV"), lines, strict=True)
            ]
            rows.append((name, "\n".join(labelled) + "\n"))
    for name, each in result.quantities.items():
        to_target = (
            f" to {state_name(result.target)}" if name == "fidelity" and result.target is not None else ""
        )
        others = (("raw", result.uncorrected), ("textbook", result.textbook))
        beside = "".join(
            f"   {kind} {values[name]:z.{decimals(each.std)}f}" for kind, values in others if values
        )
        rows.append((QUANTITY_NAMES[name] + to_target, _with_interval(each) + beside))
    rows += [*_chsh_rows(result), *_polarization_rows(result)]
    rows += [("", ""), ("Expected infidelity", f"{result.expected_infidelity:.1e}")]
    if result.estimate.model.blocks:
        rows.append(("Error budget", "\n".join(f"{title}: {words}" for title, words in budget_rows(result))))
    if result.true_infidelity is not None:
        rows.append(("True infidelity", f"{result.true_infidelity:.1e}, to the simulated state"))
    if result.fit.dof:
        rows.append(("Fit", fit_words(result.fit.chi_square, result.fit.dof)))
    return rows


def _chsh_rows(result: Result) -> list[tuple[str, str | Text]]:
    lines = []
    for each in result.chsh_settings:
        mounts = [name for name in elements.ELEMENTS if f"{name}_deg" in each]
        angles = "  ".join(f"{elements.label(name)} {each[f'{name}_deg']:6.2f}°" for name in mounts)
        lines.append(f"{each['name']:<2} arm {each['arm']}: {angles}")
    return [("CHSH settings", "\n".join(lines))] if lines else []


def _polarization_rows(result: Result) -> list[tuple[str, str | Text]]:
    if result.arms == 2:
        return []
    return [("", ""), *((name, _beside(value, ends)) for name, value, ends in polarization_rows(result))]


def _with_interval(figure: Quantity) -> Text:
    return _beside(with_error(figure.value, figure.std), interval(figure.low, figure.high, figure.std))


def _beside(value: str, ends: str) -> Text:
    return Text(value.ljust(19)) + Text(f"  95 %: {ends}", style="dim") if ends else Text(value)


def _data_rows(result: Any) -> list[tuple[str, str | Text]]:
    noun = getattr(result, "counted", "counts").removesuffix("s")
    data = f"{counted(result.photons, noun)} in {counted(result.trials, 'trial')}"
    if (run := result.run) is None:
        return [("Data", data if result.trials else counted(result.photons, noun))]
    label = "Duration" if run.true_bloch is None else "Predicted duration"
    rows = [("Data", f"{data} at {counted(run.settings, 'setting')}"), (label, duration(run.seconds))]
    return [*rows, *([("Note", run.note)] if run.note else [])]
