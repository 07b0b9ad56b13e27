"""`labctl.study`: the command of the same name, for scripts."""

import os
from collections.abc import Sequence
from contextlib import nullcontext

from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource, load_bench
from labctl.designs.protocol import Design
from labctl.studies.case import Case
from labctl.studies.ensembles import WORST
from labctl.studies.folder import StudyFolder
from labctl.studies.paper import paper_cases, paper_findings
from labctl.studies.plan import plan_cases, whole_number
from labctl.studies.result import Study
from labctl.studies.rows import Row, curve_rows, ranking, worst_case
from labctl.studies.runner import Runner, rehearse
from labctl.studies.tally import Tally

AnyDesign = str | Design | type[Design]

_OVERSHOOT = 1.1
_FAULTS = {"unconverged": "the fit did not converge", "undetermined": "the axes did not determine the state"}


def study(
    bench: BenchSource | None = None,
    *,
    design: AnyDesign | Sequence[AnyDesign] | None = None,
    state: StateLike | Sequence[StateLike] | None = None,
    photons: int | Sequence[int] | None = None,
    runs: int | None = None,
    seed: int = 0,
    paper: bool = False,
    full: bool = False,
    out: str | os.PathLike[str] | bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Study:
    """Work out the expected loss of designs against the photon number, by Monte Carlo.

    Without a bench the optics are perfect and each photon gets its own axis, as in the paper. `photons` is
    the most photons, or a list of the numbers wanted. With a folder in `out`, or True for one under
    studies/, the study writes its tables and figures there, and the same call continues it after a stop.
    """
    seed = whole_number("seed", seed, least=0)
    workers = None if workers is None else whole_number("workers", workers, least=1)
    if workers and scheduler is not None:
        raise InputError("--workers counts this computer's processes. Leave it out with --scheduler.")
    if full and not paper:
        raise InputError("--full gives the paper's sample sizes, so it needs --paper.")
    if not paper:
        cases = plan_cases(None if bench is None else load_bench(bench), design, state, photons, runs, seed)
    elif any(each is not None for each in (bench, design, state, photons, runs if full else None)):
        raise InputError("--paper fixes the bench, designs, states and photons, and --full the runs too.")
    else:
        cases = paper_cases(runs, seed, full)
    rehearse(cases)
    folder = StudyFolder(out, cases) if out else None
    with folder.opened() if folder else nullcontext():
        with Runner(folder, workers, scheduler, progress) as runner:
            found = _carry_out(cases, runner)
        result = _gather(found, folder, paper)
        if folder:
            result.write(folder.path)
    return result


_Found = list[tuple[Case, list[Row], list[Tally]]]


def _carry_out(cases: Sequence[Case], runner: Runner) -> _Found:
    plain = [case for case in cases if case.states.kind != WORST]
    tallies = iter(runner.run(plain))
    found: _Found = []
    for case in cases:
        if case.states.kind == WORST:
            found.append((case, *worst_case(case, runner)))
        else:
            tally = next(tallies)
            found.append((case, curve_rows(case, tally), [tally]))
    return found


def _gather(found: _Found, folder: StudyFolder | None, paper: bool) -> Study:
    losses = [row for _, rows, _ in found for row in rows]
    states = [case.states.label for case, _, _ in found]
    ranked = sorted(
        (ranking(*each) for each in found), key=lambda r: (states.index(r["state"]), r["infidelity"])
    )
    return Study(
        losses,
        ranked,
        _warnings(found, losses),
        folder.path if folder else None,
        paper_findings(losses) if paper else [],
        {case.contender.label: tallies[0].axes for case, _, tallies in found if case.kept_axes},
    )


def _warnings(found: _Found, losses: Sequence[Row]) -> list[Remark]:
    warnings = [
        Remark(
            "runs_failed",
            f"{case.key}: at some photon numbers {fault} in up to {runs:.0f} of the runs, which are "
            "included.",
        )
        for case, _, tallies in found
        for name, fault in _FAULTS.items()
        if (runs := max(tally.sums[name].max() for tally in tallies))
    ]
    if over := [
        row["photons"] for row in losses if row.get("photons_counted", 0) > _OVERSHOOT * row["photons"]
    ]:
        warnings.append(
            Remark(
                "photons_exceeded",
                f"Some runs of up to {max(over):,} photons counted over a tenth more than asked for, which "
                "makes their loss seem too small. The column photons_counted has the numbers.",
            )
        )
    bench = found[0][0].bench
    if bench and bench.simulation.arm and not bench.calibration:
        warnings.append(
            Remark(
                "uncalibrated",
                "The bench has flaws and no calibration, so the loss may level off however many photons are "
                "counted. Rehearse one with labctl calibrate --dry-run, and name it in the bench file.",
            )
        )
    return warnings
