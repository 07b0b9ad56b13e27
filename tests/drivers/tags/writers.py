"""Write tags in each format, record by record, from the vendors' descriptions."""

import struct

import numpy as np

from drivers.tags.stream import Tags

QUTAG_HEADER = b"\x87\xb3\x91\xfa" + bytes(range(36))


def paired_tags(seed=0, pairs=500, lone=1000, seconds=0.6, delay_ps=37_400, jitter_ps=200, channels=(1, 2)):
    """Pairs whose second click is late, among lone clicks on both channels."""
    rng = np.random.default_rng(seed)
    born, first, second = (rng.uniform(1e6, seconds * 1e12, size) for size in (pairs, lone, lone))
    times = np.concatenate([born, first, born + rng.normal(delay_ps, jitter_ps, pairs), second])
    return Tags.of(times, np.repeat(channels, pairs + lone)).where(np.argsort(times))


def _events(tags):
    return zip(tags.times_ps.tolist(), tags.channels.tolist(), strict=True)


def qutag_raw(tags):
    tick = struct.pack("<qH", tags.times_ps[0], 104)
    return tick + b"".join(struct.pack("<qH", time, channel - 1) for time, channel in _events(tags))


def qutag_compressed(tags):
    words = (time % 2**37 | channel - 1 << 37 for time, channel in _events(tags))
    return QUTAG_HEADER + b"".join(word.to_bytes(5, "little") for word in words)


def qutag_text(tags):
    return (
        "# time [ps], channel\n" + "".join(f"{time}, {channel}\n" for time, channel in _events(tags))
    ).encode()


def _sfifteen_words(tags):
    words = [round(time * 0.256) << 10 | 1 << channel - 1 for time, channel in _events(tags)]
    return [*words[:9], words[8] | 0b11111, *words[9:]]  # with a filler


def sfifteen(tags):
    return b"".join(struct.pack("<Q", word) for word in _sfifteen_words(tags))


def sfifteen_legacy(tags):
    return b"".join(struct.pack("<II", word >> 32, word % 2**32) for word in _sfifteen_words(tags))


def sfifteen_hexadecimal(tags):
    return "".join(f"{word:016x}\n" for word in _sfifteen_words(tags)).encode()


def sfifteen_halves(tags):
    return "".join(f"{word % 2**32:08x}\n{word >> 32:08x}\n" for word in _sfifteen_words(tags)).encode()


def tdc1(tags):
    events = [(time // 2000, 1 << channel - 1) for time, channel in _events(tags)]
    events += [(tick, 0b10001) for tick in range(3960, events[-1][0], 2**26)]
    return b"".join(
        struct.pack("<I", tick % 2**27 << 5 | bits)
        for tick, bits in sorted(events, key=lambda event: event[0])
    )


def ptu(kind, records, global_s, fine_s=0.0, **more):
    fields = {
        "Measurement_Mode": 3 if fine_s else 2,
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records),
        "MeasDesc_GlobalResolution": global_s,
        "MeasDesc_Resolution": fine_s,
    } | more
    header = b"PQTTTR\0\0" + b"1.0.00\0\0"
    for name, value in fields.items():
        code, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        header += struct.pack(f"<32siI{form}", name.encode(), -1, code, value)
    return (
        header
        + struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
        + struct.pack(f"<{len(records)}I", *records)
    )


def wrapped(events, turn, overflow):
    """Put `overflow(turns)` before each (count, bits) that needs it."""
    records, turns = [], 0
    for count, bits in events:
        records += overflow(count // turn - turns) if count // turn > turns else []
        turns = count // turn
        records.append(bits | count % turn)
    return records


def multiharp_t2(tags, **more):
    events = ((time // 5, channel - 1 << 25 if channel else 1 << 31) for time, channel in _events(tags))
    return ptu(0x00010207, wrapped(events, 2**25, lambda turns: [0x7F << 25 | turns]), 5e-12, **more)


def hydraharp_1_t2(tags):
    events = ((time, channel - 1 << 25) for time, channel in _events(tags))
    return ptu(0x00010204, wrapped(events, 33_552_000, lambda turns: [0x7F << 25] * turns), 1e-12)


def picoharp_t2(tags):
    events = ((time // 4, channel << 28) for time, channel in _events(tags))
    return ptu(0x00010203, wrapped(events, 210_698_240, lambda turns: [15 << 28] * turns), 4e-12)


def multiharp_t3(tags):
    events = (
        (time // 100_000, channel - 1 << 25 | time % 100_000 // 5 << 10) for time, channel in _events(tags)
    )

    def overflows(turns):
        return [0x7F << 25 | min(turns - done, 1023) for done in range(0, turns, 1023)]

    return ptu(0x00010307, wrapped(events, 1024, overflows), 1e-7, 5e-12)


def picoharp_t3(tags):
    events = ((time // 12_500, channel << 28 | time % 12_500 // 4 << 16) for time, channel in _events(tags))
    return ptu(0x00010303, wrapped(events, 65536, lambda turns: [15 << 28] * turns), 12.5e-9, 4e-12)
