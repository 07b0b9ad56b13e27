"""Compile a stand-in, and answer its calls from Python."""

import atexit
import ctypes
import math
import random
import shutil
import subprocess
import tempfile
from collections import Counter, deque
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InstrumentError
from drivers.registry import Connections
from simulators.light import Light

LIBRARY_FAULTS = ("overrun", "stall", "disconnect")
"""overrun: tags are lost, and the device says so. stall: it falls silent. disconnect: its cable is pulled."""

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, _DOUBLES, _DOUBLES)


class RefusalError(Exception):
    """Makes the library's function return the error code that is its argument."""


class NoCompilerError(InstrumentError):
    """This computer cannot build a stand-in."""


class StandIn:
    """A vendor's library with one device on it. Each call of the C file is a method, with `on_` before it.

    Like a `FaultInjector`, it spoils gates with probability `rate`, or as `plan` says. A process has one
    stand-in of a kind at a time, as it would have one library.
    """

    LIBRARY: ClassVar[str]
    SOURCE: ClassVar[str]

    def __init__(self, light: Light, seed: int = 0) -> None:
        self.rate = 0.0
        self.kinds: Sequence[str] = LIBRARY_FAULTS
        self.injected: Counter[str] = Counter()
        self.carried = 0
        """How many chances of a fault there have been."""
        self.is_open = False
        self.lacks: set[str] = set()
        """Functions that this version of the library does not have."""
        self._clock = light.clock
        self._source = light.tags
        self._planned: deque[str | None] = deque()
        self._random = random.Random(seed)
        self._plugged_in_at_s = -math.inf
        self._handed_over: tuple[NDArray[Any], ...] = ()
        self._callback = _CALLBACK(self._answer)
        self._library = _compiled(self.SOURCE, self.LIBRARY)

    @property
    def path(self) -> str:
        """The compiled library's file."""
        return self._library._name

    def attach(self) -> None:
        """Take the library's calls from now on."""
        self._library.attach(self._callback)
        _ATTACHED[self.LIBRARY] = self

    def lend_to(self, connections: Connections) -> None:
        """Be the library that a driver finds through these connections."""
        self.attach()
        connections.shared(self.LIBRARY, lambda: self)

    def __getitem__(self, function: str) -> Any:
        if function in self.lacks:
            raise AttributeError(function)
        return self._library[function]

    def plan(self, *faults: str | None) -> None:
        """Fix the fate of the next gates, one each; `None` spares one."""
        self._planned.extend(faults)

    @property
    def _unplugged(self) -> bool:
        return self._clock.now_s() < self._plugged_in_at_s

    def _draw_fault(self) -> str | None:
        self.carried += 1
        by_chance = self._random.choice(self.kinds) if self._random.random() < self.rate else None
        if fault := self._planned.popleft() if self._planned else by_chance:
            self.injected[fault] += 1
        if fault == "disconnect":
            self._plugged_in_at_s = self._clock.now_s() + self._random.uniform(0.1, 1.0)
        return fault

    def _hand_over(self, *arrays: NDArray[Any]) -> None:
        """Let the C function copy from these arrays, which must outlive the call."""
        self._handed_over = tuple(map(np.ascontiguousarray, arrays))
        first, second = (ctypes.c_void_p(self._handed_over[each].ctypes.data) for each in (0, -1))
        self._library.hand_over(first, second)

    def _answer(self, call: bytes, arguments: Any, answers: Any) -> int:
        method = getattr(self, f"on_{call.decode()}")
        given = (
            int(each) if each.is_integer() else each for each in arguments[: method.__code__.co_argcount - 1]
        )
        answers[0] = 0
        try:
            result = method(*given)
        except RefusalError as refusal:
            return int(refusal.args[0])
        for place, value in enumerate(result if isinstance(result, tuple) else [result or 0]):
            answers[place] = value
        return 0


_ATTACHED: dict[str, StandIn] = {}
"""Keeps alive what each library calls back."""


@cache
def _compiled(source: str, name: str) -> ctypes.CDLL:
    if not (program := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)):
        raise NoCompilerError(f"The stand-in for {name} needs a C compiler.")
    folder = tempfile.mkdtemp(prefix="labctl-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"{name}.so")
    subprocess.run([program, "-shared", "-fPIC", "-o", path, Path(__file__).with_name(source)], check=True)
    return ctypes.CDLL(str(path))
