"""Find labctl's packages `calibration`, `drivers` and `simulators` even if a lab has modules of those names.

Such a module hides ours, and the lab's scripts must go on importing it. Our three packages are then loaded
under private names, and the import statements of our own modules, and of no others, are led to those.
"""

import builtins
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGES = ("calibration", "drivers", "simulators")
_PRIVATE = "labctl._hidden"
_HOME = Path(__file__).resolve().parents[2]


def protect() -> None:
    """Switch to the private names if one of the packages is hidden, and none is in use yet."""
    if _Finder in sys.meta_path:
        return
    visible = [name for name in _PACKAGES if _is_ours(name)]
    if len(visible) == len(_PACKAGES):
        return
    if not any(name in sys.modules for name in visible):
        sys.meta_path.insert(0, _Finder)
    elif missing := [name for name in _PACKAGES if name not in visible and name not in sys.modules]:
        # Too late to switch. Importing ours now keeps the rest of labctl working.
        sys.path.insert(0, str(_HOME))
        try:
            for name in missing:
                __import__(name)
        finally:
            sys.path.pop(0)


def load(module: str) -> Any:
    """Import a module of labctl or of its three packages by name."""
    return (_import if _Finder in sys.meta_path else __import__)(module, fromlist=["__name__"])


def resolve_name(place: str) -> Any:
    """Return what "module:name" stands for."""
    module, _, name = place.partition(":")
    return getattr(load(module), name)


def _is_ours(name: str) -> bool:
    try:
        spec = find_spec(name)
    except ValueError:  # a script's own module, which has no spec
        return False
    return bool(spec and spec.origin and Path(spec.origin).resolve() == _HOME / name / "__init__.py")


def _import(
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    if level == 0 and name.partition(".")[0] in _PACKAGES:
        name = f"{_PRIVATE}.{name}"
    return builtins.__import__(name, globals, locals, fromlist, level)


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


class _Finder:
    """Loads the modules of labctl, and those under the private names."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name == _PRIVATE:
            parent = ModuleSpec(name, None, is_package=True)
            parent.submodule_search_locations = [str(_HOME)]
            return parent
        spec = PathFinder.find_spec(name, path, target) if name.startswith("labctl.") else None
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec
