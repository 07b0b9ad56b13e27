"""Make an experiment's command from its options, so that the two cannot drift apart."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from pydantic.fields import FieldInfo

from labctl.api.commands import one_job
from labctl.cli import options
from labctl.cli.measuring import print_outcome
from labctl.experiments import find_experiment
from labctl.records.options import Options, flag

_LIMITS = {
    "photons": options.Photons,
    "trials": options.Trials,
    "seconds": options.Seconds,
    "target_infidelity": options.TargetInfidelity,
}
_SHARED = {
    "dry_run": (options.DryRun, False),
    "state": (options.State, None),
    "seed": (options.Seed, None),
    "out": (options.Out, None),
    "label": (options.Label, None),
    "note": (options.Note, None),
    "watch": (options.Watch, False),
    "as_json": (options.AsJson, False),
}


def experiment_command(name: str) -> Callable[..., None]:
    """Return the command. Its help is the class's docstring, and the description of each option."""
    experiment = find_experiment(name)
    model: type[Options] = experiment.options_model

    def command(bench: Any, dry_run: bool, seed: int | None, as_json: bool, **given: Any) -> None:
        with one_job(bench, dry_run, seed) as lab:
            print_outcome(lambda: lab.measure(experiment, progress=True, **given), as_json)

    own = {key: _option(key, field) for key, field in model.model_fields.items() if field.description}
    limits = {key: (_LIMITS[key], None) for key in model.limits if key not in own}
    parameters = [inspect.Parameter("bench", inspect.Parameter.KEYWORD_ONLY, annotation=options.Bench)] + [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for key, (kind, default) in (own | limits | _SHARED).items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__doc__ = inspect.getdoc(experiment)
    return command


def _option(name: str, field: FieldInfo) -> tuple[Any, Any]:
    """Pass the text on as it is typed: the experiment checks it, as it does for a script."""
    if field.annotation is bool:
        return Annotated[bool, typer.Option(flag(name), help=field.description)], False
    return Annotated[
        str | None, typer.Option(flag(name), metavar=field.title or "X", help=field.description)
    ], None
