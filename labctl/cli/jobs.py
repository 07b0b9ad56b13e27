"""The commands that measure: one for each job, made from its declaration, and `resume`."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.api import resuming
from labctl.api.jobs import function_of
from labctl.base.errors import Interrupted, RunError
from labctl.cli.options import AsJson, ShowAll, parameters_of, with_parameters
from labctl.cli.output import message_of, print_error, print_json, print_notice
from labctl.cli.summary import print_result
from labctl.experiments import find_job
from labctl.experiments.tomography.options import TomographyOptions
from labctl.records.options import CommonOptions


def job_command(name: str) -> Callable[..., None]:
    """Return a job's command."""
    job = find_job(name)

    def command(bench: Path | None, as_json: bool, show_all: bool, **given: Any) -> None:
        print_outcome(lambda: function_of(job)(bench, progress=True, **given), as_json, show_all, bench)

    command.__doc__ = inspect.getdoc(job)
    description, required, metavar = job.bench_argument
    bench = Parameter(
        "bench",
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if required else None,
        annotation=Annotated[Path | None, typer.Argument(metavar=metavar, help=description)],
    )
    return with_parameters(command, [bench, *job_parameters(job.options_model)])


def job_parameters(options: type[CommonOptions]) -> list[Parameter]:
    """Return the parameters of a command that measures, after its arguments."""
    as_json = Parameter("as_json", Parameter.KEYWORD_ONLY, default=False, annotation=AsJson)
    show_all = Parameter("show_all", Parameter.KEYWORD_ONLY, default=False, annotation=ShowAll)
    return [*(each for each in parameters_of(options) if each.name != "progress"), as_json, show_all]


def resume(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The run's folder, or the file of a calibration.")
    ],
    *,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bench file, if its ports have changed.")
    ] = None,
    design: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="The design, if the run used one of your own.")
    ] = None,
    as_json: AsJson = False,
    show_all: ShowAll = False,
    **given: Any,
) -> None:
    """Continue a stopped or killed run. New limits count from its start, and replace the old ones."""
    print_outcome(
        lambda: resuming.resume(run, bench=bench, design=design, progress=True, **given), as_json, show_all
    )


with_parameters(
    resume,
    [
        *(each for each in inspect.signature(resume).parameters.values() if each.name != "given"),
        *(
            each
            for each in parameters_of(TomographyOptions)
            if each.name in (*resuming.NewLimits.__annotations__, "watch")
        ),
    ],
)


def print_outcome(
    measure: Callable[[], Any], as_json: bool, show_all: bool, bench: Path | None = None
) -> None:
    """Print the result however the run ended, and exit with its status."""
    try:
        result = measure()
    except Interrupted as stopped:
        result = stopped.result
        for note in getattr(stopped, "__notes__", ()):
            print_notice(note)
    except RunError as error:
        if error.result is None:
            raise
        if as_json:
            print_json(error.result.to_dict() | {"error": message_of(error)})
        else:
            print_result(error.result, as_json, show_all, bench)
        print_error(message_of(error))
        raise typer.Exit(1) from None
    print_result(result, as_json, show_all, bench)
    if result.run and result.run.status == "interrupted":
        raise typer.Exit(130)
    if result.exit_code:
        raise typer.Exit(result.exit_code)
