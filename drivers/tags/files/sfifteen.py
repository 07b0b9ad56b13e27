"""S-Fifteen's timestamp files, as the vendor's S15lib reads them.

An event of `readevents` is a 64-bit word: 54 bits of time in 1/256 ns at the top, and at the bottom a bit
that marks a filler and 4 bits for the inputs that fired. A TDC1's stream is saved as it comes.
"""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from drivers.tags import tdc1
from drivers.tags.files.base import (
    LONGEST_STEP_BACK_PS,
    TagFile,
    TagFileError,
    bad_line,
    cut_line,
    cut_off,
    encoding_of,
    lines,
    records,
)
from drivers.tags.stream import Tags, Unwrapper, from_masks

_Words = NDArray[np.uint64]

_WORD_BYTES = 8
_TIME_BITS = 54
_TICK_PS = 125  # 32 steps of the clock: the fewest that make whole picoseconds
_HEXADECIMAL = re.compile(r"[0-9a-fA-F]{8}|[0-9a-fA-F]{16}")
_INPUTS_FIRED = np.array([mask.bit_count() for mask in range(16)])
_MOST_ODD_SHARE = 0.2


def candidates(path: Path, head: bytes) -> Iterator[TagFile]:
    """Yield each way in which the file might be an S-Fifteen device's."""
    encoding = encoding_of(head)
    warnings = cut_line(path, encoding, _HEXADECIMAL)
    yield TagFile("S-Fifteen hexadecimal", partial(_text, path, encoding), _TICK_PS, warnings)
    # Two short words can pass for a long one, but not the other way round.
    yield TagFile("S-Fifteen TDC1", partial(_tdc1, path), tdc1.TICK_PS, cut_off(path, 0, tdc1.WORD_BYTES))
    warnings = cut_off(path, 0, _WORD_BYTES)
    yield TagFile("S-Fifteen binary", partial(_binary, path, False), _TICK_PS, warnings)
    yield TagFile("S-Fifteen legacy binary", partial(_binary, path, True), _TICK_PS, warnings)


def _binary(path: Path, halves_swapped: bool, at_once: int) -> Iterator[Tags]:
    words = (np.frombuffer(data, "<u8") for data in records(path, 0, _WORD_BYTES, at_once))
    return _decoded(path, (each << 32 | each >> 32 for each in words) if halves_swapped else words)


def _text(path: Path, encoding: str, at_once: int) -> Iterator[Tags]:
    return _decoded(path, _hexadecimal_words(path, encoding, at_once))


def _hexadecimal_words(path: Path, encoding: str, at_once: int) -> Iterator[_Words]:
    """A word is one line of 16 digits, or two of 8 with the low half first."""
    number, found, left_over = 0, 0, b""
    for some in lines(path, encoding, at_once):
        data = bytearray(left_over)
        for line in some:
            number += 1
            if _HEXADECIMAL.fullmatch(digits := line.strip()):
                data += bytes.fromhex(digits)[::-1]
                found += 1
            elif digits and line.endswith("\n"):  # a last line may have been cut short
                raise bad_line(path, number, line, "an event in hexadecimal", found)
        whole = len(data) - len(data) % _WORD_BYTES
        left_over = bytes(data[whole:])
        yield np.frombuffer(data[:whole], "<u8")


def _decoded(path: Path, chunks: Iterable[_Words]) -> Iterator[Tags]:
    unwrap = Unwrapper(_TIME_BITS, 1 << (_TIME_BITS - 1))  # it turns in 19 h, and no gap is half as long
    for words in chunks:
        words = words[words & tdc1.FILLER == 0]
        _require_clicks(path, words)
        ticks = unwrap((words >> (64 - _TIME_BITS)).astype(np.int64))
        yield from_masks((ticks * _TICK_PS + 16) >> 5, words)


def _tdc1(path: Path, at_once: int) -> Iterator[Tags]:
    decode = tdc1.Tdc1Decoder(LONGEST_STEP_BACK_PS)
    for data in records(path, 0, tdc1.WORD_BYTES, at_once):
        words = np.frombuffer(data, "<u4")
        _require_clicks(path, words[words & tdc1.FILLER == 0])
        yield decode(data)


def _require_clicks(path: Path, words: NDArray[np.uint32] | _Words) -> None:
    """The formats have no header, but in real events nearly always one or two inputs fire."""
    fired = _INPUTS_FIRED[words & 0b1111]
    if np.count_nonzero((fired == 0) | (fired > 2)) > _MOST_ODD_SHARE * len(words) + 1:
        raise TagFileError(f"{path} is damaged: many of its events are not clicks of one or two detectors.")
