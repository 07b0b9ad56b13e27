"""The parsers that the fuzzer feeds, each with valid inputs to start from and the errors it may raise."""

import json
import shutil
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import labctl
from calibration.errors import CalibrationError
from calibration.file import load_calibration
from drivers.counters import abacus_codec, de2, tdc1
from drivers.mounts import apt_codec, elliptec_codec, smc100_codec, standa_codec
from drivers.tags.files import TagFileError, identify_tag_file
from drivers.tags.stream import DisorderError
from labctl.base.errors import InputError
from labctl.bench.file import load_bench
from tests.drivers.tags import test_files as tag_files
from tests.labctl.tables import test_bell_tables_and_scans as angles
from tests.labctl.tables import test_kwiat as kwiat
from tests.labctl.tables import test_layouts as layouts
from tests.labctl.tables import test_sheet as sheets

ROOT = Path(__file__).parents[1]
FROZEN = ROOT / "tests" / "labctl" / "frozen" / "format_1"


class Target(NamedTuple):
    """`parse` is given a file that holds the input, in a folder of its own."""

    parse: Callable[[Path], object]
    samples: list[bytes]
    errors: tuple[type[Exception], ...] = (InputError,)


def _encoded(*groups):
    return [each if isinstance(each, bytes) else each.encode() for group in groups for each in group]


def _contents(*paths):
    return [path.read_bytes() for path in paths]


def _analyse(path, **options):
    """Go all the way to JSON, which must hold no NaN. A pair's error bars would take most of the time."""
    result = labctl.load(path, **options).result
    return getattr(result, "arms", 1) == 2 or json.dumps(result.to_dict(), allow_nan=False)


def _in_a_run(name):
    def parse(path):
        run = shutil.copytree(FROZEN / "run", path.parent / "run", dirs_exist_ok=True)
        shutil.copy(path, run / name)
        return _analyse(run)

    return Target(parse, _contents(FROZEN / "run" / name), (InputError, CalibrationError))


def _frames(take, data):
    buffer = bytearray(data)
    while (frame := take(buffer)) is not None:
        yield frame


def _codecs(path):
    """Give the bytes to every device's decoder, which must answer with a value or with None."""
    data = path.read_bytes()
    text = data.decode("latin-1")
    for message in _frames(apt_codec.take_message, data):
        apt_codec.describe_fault(message), apt_codec.decode_stage_name(message.payload)
        if len(message.payload) >= apt_codec.INFO_SIZE:
            apt_codec.decode_info(message.payload)
    if reply := elliptec_codec.decode_reply(text):
        decoders = {"IN": elliptec_codec.decode_module, "PO": elliptec_codec.decode_counts}
        decoders.get(reply.kind, elliptec_codec.describe_status)(reply.data)
    if status := smc100_codec.decode_status(text):
        smc100_codec.describe_status(status, is_agp=False)
    smc100_codec.decode_version(text)
    for reply in _frames(lambda buffer: standa_codec.take_reply(buffer, "gets"), data):
        if reply[0] == "gets" and reply[1]:
            standa_codec.decode_status(reply[1])
    for code in _frames(abacus_codec.take_model_code, data):
        abacus_codec.AbacusModel(code).decode_time([int.from_bytes(data[:2])])
    for frame in _frames(lambda buffer: abacus_codec.take_reply(buffer, 1, 4), data):
        abacus_codec.decode_reply(frame, 0, 1, 4)
    de2.decode_frame(data, [(1, 2), None])
    tdc1.decode_gate_ms(text), tdc1.decode_counts(text, 1.0, pairs=True)


_DEVICE_REPLIES = [
    apt_codec.encode_long(0x0006, bytes(apt_codec.INFO_SIZE)) + apt_codec.encode_short(0x0080),
    standa_codec.encode("gets", bytes(struct.calcsize(standa_codec.REPLY_LAYOUTS["gets"]))),
    *(
        b"0IN0E1140051720211701016800023000",
        b"0PO00001000",
        b"0GS02",
        b"000032",
        b"SMC_CC - Controller v. 3.0",
    ),
    *(b"Tausand Abacus AB1504", b"\x7e\x05\x00\x00\x00\x00\x07\xf8", bytes(40), b"1000", b"1 2 3 4 5 6 7 8"),
]
_EXAMPLES = ROOT / "examples"

TARGETS = {
    "tables": Target(
        _analyse,
        _encoded(
            layouts.LABELLED.values(), sheets.SAME_TABLE.values(), _contents(*sorted(_EXAMPLES.glob("*.csv")))
        ),
    ),
    "bare": Target(lambda path: _analyse(path, order="HVDARL"), _encoded(layouts.BARE.values())),
    "angles": Target(
        _analyse, _encoded(angles.BELL_TESTS.values(), (text for text, _ in angles.SCANS.values()))
    ),
    "kwiat": Target(_analyse, _encoded(kwiat.SAME_STATE.values())),
    "journal": _in_a_run("trials.jsonl"),
    "header": _in_a_run("run.json"),
    "outcome": _in_a_run("result.json"),
    "bench": Target(load_bench, _contents(FROZEN / "bench.toml", *sorted(_EXAMPLES.glob("*.toml")))),
    "calibration": Target(load_calibration, _contents(FROZEN / "calibration.json"), (CalibrationError,)),
    "tags": Target(
        lambda path: sum(len(chunk.times_ps) for chunk in identify_tag_file(path).chunks()),
        [write(tag_files.TAGS) for write, *_ in tag_files.FORMATS.values()],
        (TagFileError, DisorderError),
    ),
    "codecs": Target(_codecs, _DEVICE_REPLIES, ()),
}
