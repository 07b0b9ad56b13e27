"""Make a job's function and its method of `Lab` from its declaration."""

import inspect
import textwrap
from collections.abc import Callable
from contextlib import closing
from functools import cache
from inspect import Parameter
from types import MethodType
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar

from labctl.base.options import Declared
from labctl.bench.file import BenchSource
from labctl.experiments import add_module, find_job, jobs
from labctl.lab.job import Job

if TYPE_CHECKING:  # editors run no code, so these two describe what is made below
    _Options = ParamSpec("_Options")
    _Result = TypeVar("_Result", covariant=True)

    class _Function(Protocol[_Options, _Result]):
        def __call__(
            self, bench: BenchSource | None = None, *args: _Options.args, **kwargs: _Options.kwargs
        ) -> _Result: ...

    def typed_method(
        options: Callable[_Options, Declared], result: type[_Result]
    ) -> staticmethod[_Options, _Result]:
        """Stand for a method that takes the fields of `options`, and returns a `result`."""

    def typed_function(method: Callable[_Options, _Result]) -> _Function[_Options, _Result]:
        """Stand for a function that takes a bench, and then what the method takes."""


class JobMethod:
    """A job as a method of `Lab`. Its module is imported only when it is used."""

    def __init__(self, command: str) -> None:
        self._command = command

    def __get__(self, lab: object, owner: type) -> Callable[..., Any]:
        method = _method_of(find_job(self._command))
        return method if lab is None else MethodType(method, lab)


def add_jobs(module: str) -> None:
    """Offer the jobs of a module from outside labctl, as commands, functions and methods of `Lab`."""
    from labctl.api.lab import Lab

    add_module(module)
    attach_jobs(Lab)


def attach_jobs(lab_class: type) -> None:
    """Give the class a method for each job."""
    for command in jobs():
        setattr(lab_class, command, JobMethod(command))


@cache
def function_of(job: type[Job]) -> Callable[..., Any]:
    """Return the function that opens a bench, does the job, and closes the bench again."""
    from labctl.api.lab import Lab

    def function(bench: BenchSource | None = None, *positional: Any, **keywords: Any) -> Any:
        options = _by_name(job, positional, keywords)
        if (result := job.from_file(bench, **options)) is not None:
            return result
        lab = Lab(bench, dry_run=options.pop("dry_run", False), seed=options.get("seed"), progress=None)
        with closing(lab):  # it opens only once the job has checked its options
            return job.carry_out(lab, **options)

    first = Parameter("bench", Parameter.POSITIONAL_OR_KEYWORD, default=None)
    return _described(function, job, job.command, first)


@cache
def _method_of(job: type[Job]) -> Callable[..., Any]:
    def method(self: Any, *positional: Any, **keywords: Any) -> Any:
        return job.carry_out(self, **_by_name(job, positional, keywords))

    first = Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)
    return _described(method, job, f"Lab.{job.command}", first, without="dry_run")


def _by_name(job: type[Job], positional: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the options that are given. None stands for the default."""
    names = [name for name, field in job.options_model.offered().items() if field.kw_only is False]
    if len(positional) > len(names):
        raise TypeError(f"Give the options of {job.command} by their names, as in seconds=10.")
    options = dict(**dict(zip(names, positional, strict=False)), **keywords)
    return {name: value for name, value in options.items() if value is not None}


def _described(
    function: Callable[..., Any], job: type[Job], name: str, first: Parameter, without: str = ""
) -> Callable[..., Any]:
    """Give a function the name, the signature and the help that `help` and notebooks show."""
    parameters, lines = [first], [inspect.getdoc(job) or "", ""]
    for keyword, field in job.options_model.offered().items():
        if keyword != without:
            kind = Parameter.POSITIONAL_OR_KEYWORD if field.kw_only is False else Parameter.KEYWORD_ONLY
            default = None if keyword == "seed" else field.get_default(call_default_factory=True)
            parameters.append(Parameter(keyword, kind, default=default))
            lines.append(textwrap.fill(f"{keyword}: {field.description}", 100, subsequent_indent="    "))
    function.__module__, function.__name__, function.__qualname__ = "labctl", job.command, name
    function.__doc__ = "\n".join(lines)
    function.__signature__ = inspect.Signature(sorted(parameters, key=lambda each: each.kind))  # type: ignore[attr-defined]
    return function
