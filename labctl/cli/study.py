"""`labctl study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.options import whole_number
from labctl.cli import options
from labctl.cli.output import plain, print_error, print_json, print_remarks, stdout

if TYPE_CHECKING:
    from labctl.studies.result import Study

_INTERRUPTED = "Interrupted. Repeat the command to continue the study."


def _count_option(description: str) -> object:
    def parse(text: str) -> object:
        try:
            return whole_number(text)
        except ValueError as error:
            raise typer.BadParameter(f"{error}.") from None

    return typer.Option(parser=parse, metavar="N", help=description)


def study(
    bench: Annotated[
        Path | None,
        typer.Argument(
            metavar="BENCH",
            help="The file that describes your bench. Without one, the optics are perfect and each photon "
            "gets its own setting.",
        ),
    ] = None,
    design: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="The designs to compare: names such as aif,xyz, or all, or your own as my_design.py:Name. "
            "You can give it several times.",
        ),
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(
            "--state",
            metavar="STATE",
            help="The true state, such as R:0.9. For random states give bures (many are nearly pure), "
            "euclid (they fill the Bloch sphere evenly), radius:0.99 or rotated:STATE. For the "
            "hardest state give worst. You can give it several times.",
        ),
    ] = None,
    photons: Annotated[
        int | None,
        _count_option("The largest number of photons. The default is 1,000, or 100,000 with a bench file."),
    ] = None,
    runs: Annotated[
        int | None,
        _count_option(
            "The number of runs for each design and state. The default is 1,000, or 100 with a bench file."
        ),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="The seed of the random numbers. The same seed repeats a study exactly."
        ),
    ] = 0,
    paper: Annotated[
        bool,
        typer.Option(
            "--paper", help="Redraw the five figures of Sugiyama, Turner and Murao, arXiv:1203.3391."
        ),
    ] = False,
    full: Annotated[
        bool, typer.Option("--full", help="With --paper, simulate as many runs as the paper did.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results. By default it is made under studies/."),
    ] = None,
    workers: Annotated[
        int | None, _count_option("The number of processes. By default there is one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Simulate how many photons and how much time each design needs.

    A design is a rule that chooses the settings. To continue a stopped study, repeat its command.
    """
    from labctl.studies import api

    try:
        result = api.study(
            bench,
            design=design or None,
            state=state or None,
            photons=photons,
            runs=runs,
            seed=seed,
            paper=paper,
            full=full,
            out=out or True,
            workers=workers,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        print_error(_INTERRUPTED)
        if as_json:
            print_json({"status": "interrupted", "error": _INTERRUPTED})
        raise typer.Exit(130) from None
    if as_json:
        print_json(result.to_dict())
    else:
        _print_summary(result)


def _print_summary(result: "Study") -> None:
    from labctl.studies.summary import summary_tables

    for title, table in summary_tables(result):
        stdout.print(plain(title, "bold"), table, "", sep="\n")
    stdout.print(plain("Tables and figures: ").append(plain(result.folder, "bold")), soft_wrap=True)
    print_remarks(result.warnings, ())
