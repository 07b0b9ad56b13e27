"""The decorator for compiled kernels, with a disk cache that cannot go stale."""

import functools
import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    return _compile(function, inline="never")


def inlined(function: Function) -> Function:
    """Compile a small function into its callers: passing arrays costs more than an inner loop does."""
    return _compile(function, inline="always")


def _compile(function: Function, inline: Literal["never", "always"]) -> Function:
    # numba notices edits to a kernel's own file, but not to the kernels that it calls. It names the
    # cache file after the function, so a fingerprint in the name keeps old code from outliving an upgrade.
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", inline=inline)
    return cast(Function, compiler(function))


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


class _CompileNotice(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("labctl."):
            self.given = True
            logging.getLogger("labctl").warning(
                "Compiling numerical kernels. This can take a minute; they are kept for next time."
            )

    def on_end(self, compilation: Any) -> None:
        """Do nothing."""


event.register("numba:compile", _CompileNotice())  # type: ignore[no-untyped-call]
