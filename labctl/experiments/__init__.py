"""The jobs that a bench can do.

A class in any file of this package is offered to users if it sets `command`. If it sets `name` and
`options_model`, its runs can be resumed, analysed and reported. No list has to name it.
"""

import ast
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from labctl.base.errors import InputError
from labctl.base.own_packages import resolve_name

if TYPE_CHECKING:
    from labctl.lab.experiment import AnyExperiment
    from labctl.lab.job import Job


class Declaration(NamedTuple):
    """What is known of a class without importing it, which would make even `labctl --help` take a second."""

    place: str
    """The module and the class, as "module:Class"."""
    name: str | None
    command: str | None
    summary: str


@cache
def declarations() -> list[Declaration]:
    """Return the jobs and experiments of this package, and those that `add_module` has added."""
    folder = Path(__file__).parent
    found: list[Declaration] = []
    for path in sorted(folder.rglob("[!_]*.py")):
        found += _declared_in(path, ".".join((__name__, *path.relative_to(folder).with_suffix("").parts)))
    return found


def add_module(module: str) -> None:
    """Add the jobs and experiments of a module from outside this package."""
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise InputError(f"Python finds no module called {module}. Start it in the folder of that file.")
    declarations().extend(_declared_in(Path(spec.origin), module))


def jobs() -> dict[str, Declaration]:
    """Return the jobs by their commands."""
    return {each.command: each for each in declarations() if each.command}


def experiments() -> dict[str, Declaration]:
    """Return the experiments by the names that their runs store."""
    return {each.name: each for each in declarations() if each.name}


def find_job(command: str) -> "type[Job]":
    """Return the job of that command."""
    if command not in jobs():
        raise InputError(f"labctl has no job called {command!r}, only {', '.join(jobs())}.")
    job: type[Job] = resolve_name(jobs()[command].place)
    return job


def find_experiment(name: str) -> "AnyExperiment":
    """Return the experiment of that name. A run's own files never decide what is imported."""
    if name not in experiments():
        raise InputError(
            f"This labctl has no experiment called {name!r}, only {', '.join(experiments())}. If a newer "
            "version made the run, upgrade labctl."
        )
    experiment: AnyExperiment = resolve_name(experiments()[name].place)
    return experiment


def _declared_in(path: Path, module: str) -> Iterator[Declaration]:
    source = path.read_bytes()
    if b"options_model" not in source:  # parsing takes far longer than reading
        return
    for node in ast.parse(source, path).body:
        if isinstance(node, ast.ClassDef) and "options_model" in (attributes := _attributes(node)):
            summary = (ast.get_docstring(node) or "").partition("\n")[0]
            yield Declaration(
                f"{module}:{node.name}", attributes.get("name"), attributes.get("command"), summary
            )


def _attributes(node: ast.ClassDef) -> dict[str, str | None]:
    """Return the names that a class assigns, each with its value if that is a constant."""
    return {
        ast.unparse(target): str(line.value.value) if isinstance(line.value, ast.Constant) else None
        for line in node.body
        if isinstance(line, ast.Assign)
        for target in line.targets
    }
