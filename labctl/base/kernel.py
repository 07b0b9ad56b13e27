"""The decorators for compiled code, with a disk cache that cannot go stale.

numba optimises the code of a function again in each function that calls it, so compiling takes longest for
deep chains of calls. A function that only passes work on should therefore be a `subroutine`, not a `kernel`.
"""

import functools
import gc
import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.runtime.nrt import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
Branch = bool | None
"""numba leaves out the code behind `if argument is not None` when that is None, and so compiles less."""

_jit = functools.partial(cast(Any, numba.njit), nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    # numba notices edits to a kernel's own file, but not to the kernels that it calls. It names the
    # cache file after the function, so a fingerprint in the name keeps old code from outliving an upgrade.
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    try:
        compiled = _jit(cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's own cache folder can be written
        _WhileCompiling.advice = (
            "To keep it for next time, set NUMBA_CACHE_DIR to a folder that you can write."
        )
        return cast(Function, _jit()(function))
    if cache := getattr(compiled, "_cache", None):
        cache.load_overload = functools.partial(_load_without_compiler, cache.load_overload)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Let kernels call a function, which is then compiled with them. Called from Python, it stays Python."""
    return _callable_from_kernels(function, forceinline=False)


def inlined(function: Function) -> Function:
    """Make a subroutine that is copied into its callers: passing arrays costs more than an inner loop."""
    return _callable_from_kernels(function, forceinline=True)


def _callable_from_kernels(function: Function, forceinline: bool) -> Function:
    # numba's `register_jitable` does this too, but compiles the function again for each kind of caller.
    compiled = _jit(no_cpython_wrapper=True, forceinline=forceinline)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        vars(function).update(_compiled=compiled, _numba_type_=compiled._numba_type_)
    return function


@subroutine
def branch(needed: bool) -> Branch:
    """Return the argument that says whether a kernel needs one of its branches."""
    return True if needed else None


def _load_without_compiler(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """Load machine code from the cache.

    numba would first `refresh` its context, which imports the whole compiler and SciPy's linear algebra. That
    is a quarter of a command's time, and machine code needs only the runtime.
    """
    context.refresh = lambda: rtsys.initialize(context)
    try:
        return load(signature, context)
    finally:
        del context.refresh


@functools.cache
def _fingerprint(module_name: str) -> str:
    """Hash a module's source together with that of every labctl module it has imported from."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(module.__file__ or "").read_bytes())
    sources = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    for source in sorted(sources - {module_name}):
        if source.startswith("labctl."):
            digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:8]


class _WhileCompiling(event.Listener):
    """Explains the wait, once, and shortens it: collecting garbage would take a tenth of the time."""

    advice = "It is kept for next time."

    def __init__(self) -> None:
        self._explained = self._collecting = False
        self._depth = 0

    def on_start(self, compilation: Any) -> None:
        if not (self._depth or _is_ours(compilation)):
            return
        if not self._explained:
            self._explained = True
            logging.getLogger("labctl").warning(
                f"Compiling numerical code for this computer, which takes some seconds. {self.advice}"
            )
        if not self._depth:
            self._collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, compilation: Any) -> None:
        if self._depth:
            self._depth -= 1
            if not self._depth and self._collecting:
                gc.enable()


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith(("labctl.", "drivers."))


event.register("numba:compile", _WhileCompiling())  # type: ignore[no-untyped-call]
