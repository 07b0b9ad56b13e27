"""The Altera DE2 coincidence unit (M. Beck, Whitman College): it sends a frame every 0.1 s, unasked.

A frame has 41 bytes and no checksum. Other designs for these boards have longer frames, and are refused.

The layout comes from Whitman College's description, and from the programs of Colgate University and the
Lynn Quantum Optics lab. Timing and order of channels agree with the published VHDL source for the DE2-115.
"""

import logging
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, field_validator

from drivers.counters.base import PortCounter, added, require_consistent, require_wiring
from drivers.errors import InstrumentError, TransientError
from drivers.link import Line
from drivers.port import Port
from drivers.protocols import Coincidence, Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, SerialSettings

FRAME_S = 0.1
_CHANNELS = (1, 2, 3, 4)
_END = b"\xff"
_FRAME_BYTES = 41
_FRAMES_TO_KNOW_LENGTH = 5
_PATIENCE_S = 3.0
_JITTER_S = 0.045

_log = logging.getLogger(__name__)


class De2Settings(SerialSettings):
    """The `[counter]` keys of a DE2 unit. Its inputs A, B, A', B' are channels 1 to 4."""

    coincidences: tuple[tuple[Annotated[int, Field(ge=1, le=4)], ...], ...] = Field(
        (),
        max_length=4,
        description="Inputs of each counter, as the board's switches set them",
        examples=[[[1, 2], [3, 2], [1, 4], [3, 4]]],
    )

    @field_validator("coincidences")
    @classmethod
    def _distinct(cls, counters: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
        if any(len(set(inputs)) < len(inputs) for inputs in counters):
            raise ValueError("a counter names one input twice; write [] for a counter that is not used")
        return counters

    def pairs(self) -> list[Coincidence | None]:
        """Return the pair of each declared counter; `None` if it is unused or not twofold."""
        return [(min(each), max(each)) if len(each) == 2 else None for each in self.coincidences]


def decode_frame(frame: bytes, pairs: Sequence[Coincidence | None]) -> Reading | None:
    """Read the bytes between two FF; `None` unless they are eight 32-bit counts in 7-bit groups."""
    if len(frame) != 40 or max(frame) > 0x7F or max(frame[4::5]) > 0x0F:
        return None
    counts = [sum(frame[at + group] << 7 * group for group in range(5)) for at in range(0, 40, 5)]
    coincidences = {pair: count for pair, count in zip(pairs, counts[4:], strict=False) if pair}
    return Reading(FRAME_S, dict(zip(_CHANNELS, counts[:4], strict=True)), coincidences)


class De2(PortCounter):
    """Adds up frames that are known to have begun after the call."""

    def __init__(self, port: Port, settings: De2Settings) -> None:
        self._pairs = settings.pairs()
        super().__init__(port)

    def _prepare(self) -> Identity:
        self._port.discard()
        self._next_good_frame()  # the unit has no name, so a frame is the only sign of it
        return Identity("DE2")

    def _count(self, seconds: float) -> Reading:
        frames = [self._decoded(self._first_live_frame()) or self._next_good_frame()]
        frames += [self._next_good_frame() for _ in range(round(seconds / FRAME_S) - 1)]
        return added(frames)

    def _first_live_frame(self) -> bytes:
        """Return the third of three frames that come at the unit's own pace.

        The first two may hold light from before the call. Frames that come faster have been queueing.
        """
        self._port.discard()
        deadline_s = self._clock.now_s() + _PATIENCE_S
        last_s = None
        on_time = 0
        while self._clock.now_s() < deadline_s:
            frame = self._read_frame()
            now_s = self._clock.now_s()
            on_time = on_time + 1 if last_s is not None and abs(now_s - last_s - FRAME_S) < _JITTER_S else 0
            if on_time == 2:
                return frame
            last_s = now_s
        raise TransientError(
            f"{self._port}: frames do not come every {FRAME_S} s, so old ones cannot be told from new. "
            "Check the USB adapter, and that the computer is not overloaded."
        )

    def _next_good_frame(self) -> Reading:
        """Skip damaged frames, which then add neither counts nor time."""
        deadline_s = self._clock.now_s() + _PATIENCE_S
        lengths = []
        while (reading := self._decoded(frame := self._read_frame())) is None:
            lengths.append(len(frame + _END))
            if self._clock.now_s() > deadline_s:
                raise self._no_valid_frames(frame, lengths[-_FRAMES_TO_KNOW_LENGTH:])
        return reading

    def _no_valid_frames(self, last: bytes, lengths: list[int]) -> InstrumentError:
        length = lengths[-1]
        if length not in (1, _FRAME_BYTES) and lengths == [length] * _FRAMES_TO_KNOW_LENGTH:
            return InstrumentError(
                f"{self._port}: it sends frames of {length} bytes, but labctl reads only frames of "
                f"{_FRAME_BYTES} bytes, with eight counters. Check which design is loaded on the board."
            )
        return TransientError(
            f"{self._port}: it sends no valid frames. The last had {length} bytes and began with "
            f"{last[:10].hex(' ') or 'ff'}. Check the cable and that this is the right port."
        )

    def _decoded(self, frame: bytes) -> Reading | None:
        reading = decode_frame(frame, self._pairs)
        if reading is None:
            _log.info("%s: skipped a frame that was not whole (%s).", self._port, frame[:41].hex(" "))
        else:
            require_consistent(reading, str(self._port))
        return reading

    def _read_frame(self) -> bytes:
        return self._port.read_until(_END, _PATIENCE_S, "a frame")


def _check_wiring(settings: De2Settings, wiring: Wiring) -> None:
    advice = (
        "Set a counter to them with the board's switches, and declare all counters in order, "
        "such as coincidences = [[1, 2], [3, 2], [1, 4], [3, 4]]."
    )
    require_wiring("DE2", wiring, _CHANNELS, [pair for pair in settings.pairs() if pair], advice)


def _open(settings: De2Settings, wiring: Wiring, connections: Connections) -> De2:
    return De2(connections.port(settings.port, Line(19200), device="DE2"), settings)


DRIVER = CounterDriver(
    title="Altera DE2 coincidence unit",
    settings=De2Settings,
    open=_open,
    check_wiring=_check_wiring,
    example_channels=(2, 4),
)
