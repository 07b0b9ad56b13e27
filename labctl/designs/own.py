"""Designs that users write: loading one from a file, making a fresh one, and checking what it returns."""

import copy
import functools
import inspect
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.text import read_text
from labctl.inference.tracker import Tracker

_LENGTH_TOLERANCE = 0.02


@dataclass(frozen=True)
class DesignFile:
    """A design named as ``my_design.py:Name``. It carries the file's text, so it can go to other machines."""

    path: str
    name: str
    source: str

    @classmethod
    def read(cls, text: str) -> "DesignFile":
        """Read the file that the text names."""
        path, _, name = text.rpartition(":")
        if not name.isidentifier():
            raise InputError(f"Name the class in the file too, as in {text.rstrip(':')}:MyDesign.")
        return cls(path, name, read_text(Path(path).expanduser()))

    def load(self) -> object:
        """Return the class or the object of that name."""
        defined = vars(_execute(self.path, self.source))
        if self.name not in defined:
            designs = [name for name, value in defined.items() if _is_design(value)]
            fix = f"It has {', '.join(designs)}." if designs else "It has no class with a method choose."
            raise InputError(f"{self.path} does not define {self.name}. {fix}")
        return defined[self.name]


class Own:
    """A user's design, whose axes are checked before any mount or likelihood sees them.

    It is given as an object, or as a class, which gets `rng` if it takes an argument of that name.
    """

    def __init__(self, design: Any, rng: np.random.Generator) -> None:
        self._name = design_name(design)
        if not _is_design(design):
            raise InputError(f"{design!r} is not a design: it needs a method choose(tracker, photons).")
        if isinstance(design, type):
            try:
                design = design(rng=rng) if "rng" in inspect.signature(design).parameters else design()
            except Exception as error:
                raise _failure(f"Making the design {self._name}", error) from error
        self._design = design

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return the design's choice as (arms, 3) unit vectors."""
        try:
            chosen = self._design.choose(tracker, photons)
        except InputError:
            raise
        except Exception as error:
            raise _failure(f"The design {self._name}", error) from error
        arms = len(tracker.ports)
        try:
            axes = np.array(chosen, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            axes = np.empty((0, 3))
        lengths = np.sqrt((axes**2).sum(axis=-1, keepdims=True))
        if axes.shape != (arms, 3) or not (np.abs(lengths - 1) <= _LENGTH_TOLERANCE).all():
            wanted = (
                "a unit vector (x, y, z)" if arms == 1 else "two unit vectors (x, y, z), one for each arm"
            )
            raise InputError(f"The design {self._name} chose {chosen!r}. It must return {wanted}.")
        if (np.abs(axes[:, 1]) > tracker.subspace.reach + _LENGTH_TOLERANCE).any():
            raise InputError(
                f"The design {self._name} chose {chosen!r}, but a linear analyser reaches only axes with "
                "y = 0. tracker.subspace.linear_only says for each arm whether it is such a one."
            )
        return np.asarray(axes / lengths)


def design_name(design: object) -> str:
    """Return the name of a design's class."""
    return design.__name__ if isinstance(design, type) else type(design).__name__


def fresh_copy(design: Any, rng: np.random.Generator) -> Any:
    """Return a design that remembers no other run. Generators among its attributes are replaced by `rng`."""
    attributes = getattr(design, "__dict__", {}).values()
    replaced = {id(each): rng for each in attributes if isinstance(each, np.random.Generator)}
    try:
        return copy.deepcopy(design, replaced)
    except TypeError as error:
        raise InputError(f"Each run needs its own copy of the design ({error}). Pass its class.") from None


def _is_design(candidate: object) -> bool:
    return callable(getattr(candidate, "choose", None))


@functools.cache
def _execute(path: str, source: str) -> ModuleType:
    module = ModuleType(f"labctl_design_{Path(path).stem}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise _failure(f"Loading {path}", error) from error
    return module


def _failure(action: str, error: Exception) -> InputError:
    """Name the last line of the user's own file that ran."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return InputError(f"{action} failed{place}: {type(error).__name__}: {error}")
