"""The time-tag engine beside tomtag and NumPy on the same tags, and its memory for a longer file.

labctl gets the tags as a device gives them, both channels in one stream. The others get each channel's sorted
times, ready shifted for each window, and the time to prepare those is left out. Exits with 1 if the memory
grows, if tomtag is quicker in any row, or if NumPy is not ten times slower on the first source. The memory
needs Linux or macOS.
"""

import struct
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.peers.timing import median_seconds
from benchmarks.scaling import labctl
from benchmarks.side_by_side import ask_peer
from drivers.tags.engine import Bins, Correlator
from drivers.tags.stream import Tags

SOURCES = ((1e5, 0.2), (1e6, 0.2), (1e5, 0.8), (5e6, 0.1))
"""Clicks a second on each channel, and the share of them that have a partner."""
TAGS = 2_000_000
HALF_PS, DELAYED_PS = 1000, 100_000
ROUNDS, REPEATS = 5, 5
TARGETS = {"tomtag": 1, "NumPy": 10}
SHORT_FILE_S = 20


def source(rng, rate_hz, paired_share, clicks):
    """Return each channel's times, and the stream that a tagger would make of them."""
    span_ps, pairs = round(clicks / rate_hz * 1e12), round(clicks * paired_share)
    born = rng.integers(2000, span_ps - 2000, pairs)
    first, second = (
        np.sort(
            np.concatenate(
                [born + rng.normal(0, 150, pairs).astype(int), rng.integers(0, span_ps, clicks - pairs)]
            )
        )
        for _ in range(2)
    )
    order = np.argsort(both := np.concatenate([first, second]), kind="stable")
    return first, second, Tags.of(both[order], 1 + (order >= clicks))


def contest(first, second, tags, windows, file):
    """Return the seconds that labctl, tomtag and NumPy take, having checked that they agree."""
    shifts_ps = [0, DELAYED_PS][:windows]
    edges = [(first + shift - HALF_PS, first + shift + HALF_PS + 1) for shift in shifts_ps]

    def engine(_):
        correlator = Correlator((1, 2), Bins({(1, 2): -HALF_PS}, 2 * HALF_PS + 1, DELAYED_PS, windows))
        correlator.add(tags)
        return correlator.counts[1, 2].tolist()

    def search(_):
        return [int(second.searchsorted(high).sum() - second.searchsorted(low).sum()) for low, high in edges]

    (ours_s, ours), (numpy_s, searched) = (
        median_seconds(each, range(REPEATS), time.process_time) for each in (engine, search)
    )
    peer = ask_peer("tomtag", file=str(file), shifts_ps=shifts_ps, half_ps=HALF_PS, repeats=REPEATS)
    # tomtag gives a tag one partner at most, so it finds a little fewer.
    if ours[0] != searched[0] or not np.allclose(peer["counts"], ours[0], rtol=0.03):
        raise SystemExit(f"The counts differ: labctl {ours[0]}, NumPy {searched[0]}, tomtag {peer['counts']}")
    return ours_s, peer["seconds"], numpy_s


def speed_rows(rng, folder, misses):
    for rate_hz, paired_share in SOURCES:
        first, second, tags = source(rng, rate_hz, paired_share, TAGS // 2)
        np.savez(file := folder / "tags.npz", first=first, second=second)
        for windows in (1, 2):
            seconds = np.array([contest(first, second, tags, windows, file) for _ in range(ROUNDS)])
            ratios = dict(zip(TARGETS, np.median(seconds[:, 1:] / seconds[:, :1], axis=0), strict=True))
            judged = TARGETS if (rate_hz, paired_share) == SOURCES[0] else ["tomtag"]
            misses += [
                f"only {ratios[peer]:.2g} times {peer}" for peer in judged if ratios[peer] < TARGETS[peer]
            ]
            each_ns = (f"{1e9 * value / TAGS:.2g}" for value in np.median(seconds, axis=0))
            yield (
                f"{rate_hz:,.0f}",
                f"{paired_share:.0%}",
                windows,
                *each_ns,
                *(f"{r:.1f}" for r in ratios.values()),
            )


def write_ptu(path, rng, seconds):
    """Write a MultiHarp's T2 file of the first source, a second at a time."""
    fields = {
        "Measurement_Mode": 2,
        "TTResultFormat_TTTRRecType": 0x00010207,
        "TTResultFormat_BitsPerRecord": 32,
    }
    with path.open("wb") as file:
        file.write(b"PQTTTR\0\0" + b"1.0.00\0\0")
        file.writelines(
            struct.pack("<32siIq", key.encode(), -1, 0x10000008, value) for key, value in fields.items()
        )
        file.write(struct.pack("<32siId", b"MeasDesc_GlobalResolution", -1, 0x20000008, 5e-12))
        file.write(struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0))
        turns = 0
        for second in range(seconds):
            times_ps, channels = source(rng, *SOURCES[0], round(SOURCES[0][0]))[2]
            ticks = (times_ps + second * 10**12) // 5
            passed, turns = np.diff(ticks >> 25, prepend=turns), ticks[-1] >> 25
            records = (channels.astype(int) - 1) << 25 | ticks % 2**25
            after = np.flatnonzero(passed)
            file.write(np.insert(records, after, 0x7F << 25 | passed[after]).astype("<u4").tobytes())


def memory_rows(rng, folder, misses):
    peaks_mb = []
    for seconds in (SHORT_FILE_S, SHORT_FILE_S, 10 * SHORT_FILE_S):
        write_ptu(file := folder / "tags.ptu", rng, seconds)
        processor_s, peak_mb = labctl("delays", file, "--out", folder, "--json")
        peaks_mb.append(peak_mb)
        if len(peaks_mb) > 1:  # the first may have compiled the engine
            tags = f"{2 * SOURCES[0][0] * seconds:,.0f}"
            yield tags, f"{file.stat().st_size / 1e6:.0f}", f"{processor_s:.1f}", f"{peak_mb:.0f}"
    if peaks_mb[2] > 1.05 * peaks_mb[1]:
        misses.append("memory grows with the file")


if __name__ == "__main__":
    generator, missed = np.random.default_rng(14), []
    with tempfile.TemporaryDirectory() as scratch:
        # First, since a child's peak memory starts from its parent's.
        headings = ("Tags", "File (MB)", "Processor time (s)", "Peak memory (MB)")
        print_table(headings, memory_rows(generator, Path(scratch), missed))
        headings = ("Clicks/s a channel", "Paired", "Windows", "labctl (ns a tag)", "tomtag", "NumPy")
        print_table(
            (*headings, "Times faster than tomtag", "Than NumPy"),
            speed_rows(generator, Path(scratch), missed),
        )
    raise SystemExit("Missed: " + "; ".join(missed) if missed else 0)
