"""A lab's own Python, named in a bench file as "my_lab.py:turn", or given as an object.

Such a file often opens hardware when it is imported. So it is only read, never run, until an instrument is
really opened: not by a dry run, and not by anything that looks at a stored run.
"""

import ast
import hashlib
import inspect
import json
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path, PureWindowsPath
from types import ModuleType
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from drivers.connections import Connections
from drivers.controls import Unit
from drivers.errors import InstrumentError, SettingsError

_IN_FILE = re.compile(r"(?is)(.+\.py)(?::(.*))?")
_OBJECT_PREFIX = "python:"
_OUR_PACKAGES = ("calibration", "drivers", "simulators")

_modules: dict[Path, tuple[bytes, ModuleType]] = {}
_objects_in_use: WeakValueDictionary[tuple[int, str], Connections] = WeakValueDictionary()


class GivenObject(str):
    """The name under which a function or a driver is recorded. It carries the object, which is not stored."""

    target: Any

    @classmethod
    def of(cls, target: object) -> Self:
        """Name an object."""
        own_name = getattr(target, "__qualname__", None) or getattr(target, "title", None)
        name = cls(_OBJECT_PREFIX + (own_name if isinstance(own_name, str) else type(target).__name__))
        name.target = target
        return name


def is_own(driver: str) -> bool:
    """Return whether a driver's name points to a lab's own code."""
    return driver.startswith(_OBJECT_PREFIX) or bool(_IN_FILE.fullmatch(driver))


def anchored(driver: str, folder: Path) -> str:
    """Return a driver's name with its file, if it names one, as an absolute path."""
    if isinstance(driver, GivenObject) or not (found := _IN_FILE.fullmatch(driver)):
        return driver
    path = folder / Path(found[1].strip().replace("\\", "/")).expanduser()
    return f"{path}:{(found[2] or '').strip()}"


def short_name(driver: str) -> str:
    """Return what messages and records call the code: no folder, which may be another system's."""
    found = _IN_FILE.fullmatch(driver)
    return f"{PureWindowsPath(found[1]).name}:{found[2]}" if found else driver.removeprefix(_OBJECT_PREFIX)


class Definition(NamedTuple):
    """What the text of a file says about one of its names."""

    is_function: bool
    keywords: dict[str, Any]
    """If it is made by a call, as a full driver is, those keywords that are plain values."""


def read_definition(driver: str) -> Definition:
    """Find a name in its file without running the file. Raises `SettingsError` if it cannot be there."""
    if not (found := _IN_FILE.fullmatch(driver)):
        return Definition(isinstance(driver, GivenObject), {})
    path, name = Path(found[1]), found[2] or ""
    try:
        tree = ast.parse(path.read_bytes(), str(path))
    except OSError as error:
        raise SettingsError(
            f"Cannot read {path}: {error.strerror}. A relative path starts from the bench file's folder."
        ) from None
    except (SyntaxError, ValueError) as error:
        raise SettingsError(f"{path} is not valid Python: {error}.") from None
    for node in reversed(tree.body):
        if isinstance(node, ast.FunctionDef) and node.name == name and not node.decorator_list:
            return Definition(True, {})
        if (
            isinstance(node, ast.Assign | ast.AnnAssign)
            and isinstance(node.value, ast.Call)
            and name in _bound(node)
        ):
            return Definition(False, dict(_plain_keywords(node.value)))
    if not name.isidentifier() or not {name, "*"} & _bound(tree):
        functions = ", ".join(node.name for node in tree.body if isinstance(node, ast.FunctionDef))
        flaw = f"does not define {name}" if name else f'needs a name too, as in "{path.name}:turn"'
        raise SettingsError(f"{path} {flaw}. Its functions are: {functions or 'none'}.")
    return Definition(False, {})


def load_target(driver: str) -> Any:
    """Return the object that a driver's name stands for. Its file is run once, and again after an edit."""
    if isinstance(driver, GivenObject):
        return driver.target
    if driver.startswith(_OBJECT_PREFIX):
        raise SettingsError(
            f"The driver {short_name(driver)} was given as a Python object, which a run cannot keep. Pass "
            "the bench again, as in labctl.resume(run, bench=bench)."
        )
    file, _, name = driver.rpartition(":")
    path = Path(file).resolve()
    source = path.read_bytes()
    if path not in _modules or _modules[path][0] != source:
        _modules[path] = source, _import_file(path, source)
    return getattr(_modules[path][1], name)


def state_file(kind: str, subject: str) -> Path:
    """Return the JSON file for a subject, which may be any text. Nothing is made."""
    folder = Path(os.environ.get("LABCTL_STATE_FOLDER") or user_state_path("labctl", appauthor=False))
    return folder / kind / f"{hashlib.sha256(os.fsencode(subject)).hexdigest()[:32]}.json"


def file_of(driver: str) -> Path | None:
    """Return the file that a driver's name points to, if any."""
    found = _IN_FILE.fullmatch(driver)
    return Path(found[1]) if found and not driver.startswith(_OBJECT_PREFIX) else None


def full_name(driver: str) -> str | None:
    """Return "FILE:NAME" for a function, the same in every process and however a bench gives it.

    One that its file does not name, such as a closure, has none: its like may well drive another instrument.
    """
    if path := file_of(driver):
        return f"{path.resolve()}:{driver.rpartition(':')[2]}"
    target = getattr(driver, "target", None)
    function, owner = _underlying(target), getattr(target, "__self__", target)
    defined = getattr(function, "__globals__", {})
    names = [name for name, value in defined.items() if value is target]
    names += [f"{name}.{function.__name__}" for name, value in defined.items() if value is owner]
    if getattr(target, "__qualname__", None) == "<lambda>":
        names.append(f"<lambda> on line {function.__code__.co_firstlineno}")
    return f"{Path(defined['__file__']).resolve()}:{names[0]}" if names and "__file__" in defined else None


def reserve(driver: str, connections: Connections) -> None:
    """Keep every other bench of this user, in any process or thread, from a function until these close."""
    in_use = InstrumentError(f"{short_name(driver)} is in use. Stop the run, or close the Lab, that has it.")

    def lock_file(path: Path) -> None:
        lock = FileLock(path, thread_local=False)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            raise in_use from None
        except OSError:  # a user with no folder to write to can still measure
            return
        connections.on_close(lock.release)

    if name := full_name(driver):
        path = state_file("functions", name).with_suffix(".lock")
        connections.shared(path, partial(lock_file, path))
    else:
        target = getattr(driver, "target", driver)
        key = id(getattr(target, "__self__", target)), getattr(target, "__name__", "")
        if _objects_in_use.setdefault(key, connections) is not connections:
            raise in_use
        connections.on_close(partial(_objects_in_use.pop, key, None))


class SettingMemory:
    """The angle or voltage that a function last set, since it cannot be asked."""

    def __init__(self, driver: str, role: str, unit: Unit) -> None:
        self._driver, self._key = driver, "angle_deg" if unit == "deg" else "voltage_v"
        function = _underlying(getattr(driver, "target", None))
        file = getattr(function, "__globals__", {}).get("__file__", "")
        name = full_name(driver)
        if name is None or "<lambda>" in name:
            name = f"{file and Path(file).resolve()}:{short_name(driver)} as {role}"
        self._name, self._path = name, state_file("functions", name)

    def recall(self) -> float:
        """Return the value, or NaN if it is not known."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            if (file := file_of(self._driver)) and not self._path.exists():  # where labctl 0.2 kept it
                angles_deg = json.loads(file.with_name(f"{file.stem}-angles.json").read_bytes())
                return float(angles_deg[self._driver.rpartition(":")[2]])
            return float(json.loads(self._path.read_bytes())[self._key])
        return math.nan

    def keep(self, value: float | None) -> None:
        """Note a value, or that none is known. A file that is cut short also reads as none."""
        with suppress(OSError):  # which must not stop a move
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(json.dumps({"function": self._name, self._key: value}), "ascii")


def _underlying(target: Any) -> Any:
    """Return the function inside any `functools.partial` and decorators."""
    return inspect.unwrap(target.func if isinstance(target, partial) else target)


def _bound(tree: ast.AST) -> set[str]:
    """Return every name that is given a value anywhere in some code."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.alias):
            names.add(getattr(node, "asname", None) or node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _plain_keywords(call: ast.Call) -> Iterator[tuple[str, Any]]:
    for keyword in call.keywords:
        with suppress(ValueError):
            yield keyword.arg or "", ast.literal_eval(keyword.value)


def _import_file(path: Path, source: bytes) -> ModuleType:
    """Run a file as a module. If the user's script has imported it already, its ports are open: use that."""
    known = sys.modules.get(path.stem)
    if path not in _modules and known and Path(getattr(known, "__file__", None) or "").resolve() == path:
        return known
    taken = path.stem in _OUR_PACKAGES or (known and path not in _modules)
    spec = spec_from_file_location(f"labctl_own_{path.stem}" if taken else path.stem, path)
    assert spec
    sys.modules[spec.name] = module = module_from_spec(spec)
    try:
        with _neighbours_first(path.parent):
            exec(compile(source, str(path), "exec"), vars(module))
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module


@contextmanager
def _neighbours_first(folder: Path) -> Iterator[None]:
    """Let a file import the modules beside it, as a script can, even those that are named like ours."""
    clashing = [
        name
        for name in _OUR_PACKAGES
        if (folder / name / "__init__.py").is_file() or (folder / f"{name}.py").is_file()
    ]
    ours = {name: sys.modules.pop(name) for name in clashing if name in sys.modules}
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.modules.update(ours)
        if str(folder) not in sys.path:
            sys.path.append(str(folder))  # for imports inside its functions
