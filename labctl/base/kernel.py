"""The decorators for compiled code, with a disk cache that cannot go stale.

numba optimises the code of a function again in each function that calls it, so compiling takes longest for
deep chains of calls. A function that only passes work on should therefore be a `subroutine`, not a `kernel`.
"""

import functools
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])
Branch = bool | None
"""numba leaves out the code behind `if argument is not None` when that is None, and so compiles less."""

_jit = functools.partial(cast(Any, numba.njit), nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    # numba notices edits to a kernel's own file, but not to the functions and constants that it imports. It
    # names the cache file after the function, so a fingerprint in the name keeps old code from being loaded.
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    try:
        return cast(Function, _jit(cache=True)(function))
    except RuntimeError:  # neither the installation nor the user's own cache folder can be written
        _CompilingNotice.advice = (
            "To keep it for next time, set NUMBA_CACHE_DIR to a folder that you can write."
        )
        return cast(Function, _jit()(function))


def subroutine(function: Function) -> Function:
    """Let kernels call a function, which is then compiled with them. Called from Python, it stays Python."""
    return cast(Function, _Subroutine(function, forceinline=False))


def inlined(function: Function) -> Function:
    """Make a subroutine that is copied into its callers: passing arrays costs more than an inner loop."""
    return cast(Function, _Subroutine(function, forceinline=True))


class _Subroutine:
    """Like numba's `register_jitable`, which takes twice as long: it compiles for each kind of caller."""

    def __init__(self, function: Callable[..., Any], forceinline: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self.compiled = _jit(no_cpython_wrapper=True, forceinline=forceinline)(function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)


typeof_impl.register(_Subroutine, lambda called, context: typeof_impl(called.compiled, context))


@subroutine
def branch(needed: bool) -> Branch:
    """Return the argument that says whether a kernel needs one of its branches."""
    return True if needed else None


@functools.cache
def _fingerprint(module: str) -> str:
    """Hash a module's source together with that of each labctl module that it imports, however indirectly."""
    sources: dict[str, bytes] = {}
    pending = {module}
    while pending:
        name = pending.pop()
        sources[name], imports = _source_and_imports(name)
        pending |= imports - sources.keys()
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:8]


@functools.cache
def _source_and_imports(module: str) -> tuple[bytes, set[str]]:
    source = Path(sys.modules[module].__file__ or "").read_text("utf-8")
    imports = set(re.findall(r"^(?:from|import) (labctl\.[\w.]+)", source, re.MULTILINE))
    for package, names in re.findall(r"^from (labctl[\w.]*) import (\([^)]*|.*)", source, re.MULTILINE):
        imports |= {f"{package}.{name}" for name in re.findall(r"\w+", names)} & sys.modules.keys()
    return source.encode(), imports & sys.modules.keys()


class _CompilingNotice(event.Listener):
    """Explains the wait, once."""

    advice = "It is kept for next time."
    _shown = False

    def on_start(self, compilation: Any) -> None:
        module = str(compilation.data["dispatcher"].py_func.__module__)
        if not self._shown and module.startswith(("labctl.", "drivers.")):
            self._shown = True
            logging.getLogger("labctl").warning(
                f"Compiling numerical code for this computer, which takes some seconds. {self.advice}"
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilingNotice())  # type: ignore[no-untyped-call]
