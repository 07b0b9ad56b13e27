"""Receive one gate of the TDC1's timestamp stream, which has no header, no end mark and no checksum."""

import math
from collections.abc import Callable

import numpy as np

from drivers.errors import TransientError
from drivers.port import Port, take_exactly
from drivers.tags.stream import Tags, Take
from drivers.tags.tdc1 import WORD_BYTES, Tdc1Decoder

_MARGIN_S = 0.1  # as the vendor's S15lib waits
_SILENCE_S = 0.5
_PATIENCE_S = 4.0
_GATE_TOLERANCE_S = 0.002
_LONGEST_SHARE_OF_GATE = 1.01
_LONGEST_GAPS = 4
_GAP_CHANCE = 1e-9


def receive_gate(port: Port, tell: Callable[[str], None], name: str, gate_s: float, take: Take) -> None:
    """Hand over the tags of a stream that has just been asked for. `name` is the reply to `*IDN?`."""
    clock, decode, gaps = port.clock, Tdc1Decoder(), _Gaps()
    end_mark, waiting = name.encode(), bytearray()

    def pass_on(size: int) -> None:
        tags = decode(take_exactly(waiting, size) or b"")
        gaps.add(tags)
        if gaps.span_s > _LONGEST_SHARE_OF_GATE * gate_s:
            raise TransientError(f"{port}: its tags cover more time than the gate. Check the cable.")
        take(tags)

    def receive(until_s: float) -> bool:
        """Pass on what comes, except the last bytes, which may be the start of the end mark."""
        data = port.poll(lambda buffer: take_exactly(buffer, len(buffer)) or None, until_s - clock.now_s())
        waiting.extend(data or b"")
        pass_on(max(len(waiting) - len(end_mark) - 8, 0) // WORD_BYTES * WORD_BYTES)
        return data is not None

    closed_s = clock.now_s() + gate_s + _MARGIN_S
    # Silence may mean that the gate opened late, and an early abort would then pass for darkness.
    while clock.now_s() < (until_s := closed_s + (0.0 if gaps.span_s else _SILENCE_S)):
        receive(until_s)
    # Replies keep their order, so the name shows that every tag has come.
    tell("abort")
    tell("*IDN?")
    deadline_s = clock.now_s() + _PATIENCE_S
    while not (waiting.endswith(b"\n") and waiting.rstrip().endswith(end_mark)):
        if not receive(deadline_s) or clock.now_s() > deadline_s + _PATIENCE_S:
            raise TransientError(f"{port}: its stream of tags did not end. Check the power and the cable.")
    if (size := waiting.rindex(end_mark)) % WORD_BYTES:
        raise TransientError(f"{port}: bytes of its tags were lost. Lower the count rate.")
    pass_on(size)
    if gaps.has_a_hole(gate_s):
        raise TransientError(
            f"{port}: its tags stop for a while, as if some were lost. Lower the count rate, and check that "
            "nothing crosses the beam."
        )


class _Gaps:
    """The device has no flag for an overrun, but lost tags leave a gap that chance would not."""

    def __init__(self) -> None:
        self._count = 0
        self._first_ps = self._last_ps = 0
        self._longest_ps = np.zeros(_LONGEST_GAPS, np.int64)

    def add(self, tags: Tags) -> None:
        if not len(times_ps := tags.times_ps):
            return
        if not self._count:
            self._first_ps = self._last_ps = int(times_ps[0])
        gaps_ps = np.concatenate((self._longest_ps, np.diff(times_ps, prepend=self._last_ps)))
        self._longest_ps = np.partition(gaps_ps, -_LONGEST_GAPS)[-_LONGEST_GAPS:]
        self._count += len(times_ps)
        self._last_ps = int(times_ps[-1])

    @property
    def span_s(self) -> float:
        return (self._last_ps - self._first_ps) / 1e12

    def has_a_hole(self, gate_s: float) -> bool:
        """A chopped or slowly pulsed beam also leaves gaps, but many of one length."""
        if self._count < 100:
            return False
        # Pairs can halve the number of independent times.
        by_chance_ps = 2e12 * self.span_s / self._count * math.log(self._count / _GAP_CHANCE)
        at_each_end_ps = 1e12 * (gate_s / _LONGEST_SHARE_OF_GATE - _GATE_TOLERANCE_S - self.span_s) / 2
        return bool(
            max(self._longest_ps.max(), at_each_end_ps) > max(by_chance_ps, 3 * self._longest_ps.min())
        )
