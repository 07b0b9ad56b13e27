"""Tag files of every format: whole, cut off, foreign, and as measured by others."""

import re
import zipfile

import numpy as np
import pytest
from ptufile import PtuFile, PtuRecordType

from drivers.tags.engine import Bins, Correlator
from drivers.tags.files import TagFileError, identify_tag_file, open_tag_file
from drivers.tags.stream import DisorderError, Tags, joined
from tests.drivers.tags import writers

TAGS = writers.paired_tags(pairs=100, lone=200)
FORMATS = {
    "qutag_binary": (lambda tags: writers.QUTAG_HEADER + writers.qutag_raw(tags), "quTAG binary", 0),
    "qutag_raw": (writers.qutag_raw, "quTAG raw", 0),
    "qutag_compressed": (writers.qutag_compressed, "quTAG compressed", 0),
    "qutag_text": (writers.qutag_text, "quTAG text", 0),
    "sfifteen": (writers.sfifteen, "S-Fifteen binary", 3),
    "sfifteen_legacy": (writers.sfifteen_legacy, "S-Fifteen legacy binary", 3),
    "sfifteen_hexadecimal": (writers.sfifteen_hexadecimal, "S-Fifteen hexadecimal", 3),
    "sfifteen_halves": (writers.sfifteen_halves, "S-Fifteen hexadecimal", 3),
    "tdc1": (writers.tdc1, "S-Fifteen TDC1", 1999),
    "multiharp_t2": (writers.multiharp_t2, "PicoQuant PTU, T2", 4),
    "hydraharp_1_t2": (writers.hydraharp_1_t2, "PicoQuant PTU, T2", 0),
    "picoharp_t2": (writers.picoharp_t2, "PicoQuant PTU, T2", 3),
    "multiharp_t3": (writers.multiharp_t3, "PicoQuant PTU, T3", 4),
    "picoharp_t3": (writers.picoharp_t3, "PicoQuant PTU, T3", 3),
}


@pytest.fixture
def opened(tmp_path):
    def open_bytes(content):
        (tmp_path / "tags.dat").write_bytes(content)
        file = identify_tag_file(tmp_path / "tags.dat")
        return open_tag_file(tmp_path / "tags.dat", None if file.has_unit else 1)

    return open_bytes


def assert_holds(file, tags, rounding_ps=0):
    found = joined(*file.read(37))
    assert list(found.channels) == list(tags.channels)
    assert np.abs(found.times_ps - tags.times_ps).max() <= rounding_ps


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("seconds", [0.6, 1e-4])
def test_each_format_is_recognised_and_read_in_chunks(opened, name, seconds):
    write, title, rounding_ps = FORMATS[name]
    tags = writers.paired_tags(pairs=100, lone=200, seconds=seconds)
    file = opened(write(tags))
    assert (file.format, file.warnings) == (title, ())
    assert_holds(file, tags, rounding_ps)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("zeros", [0, 4099])
def test_a_cut_off_file_says_so_and_gives_what_it_has(opened, name, zeros):
    write, _, rounding_ps = FORMATS[name]
    content = write(TAGS)
    file = opened(content + bytes(zeros) if zeros else content[:-3])
    if "PTU" not in file.format or not zeros:
        assert "is cut off" in file.warnings[0]
    assert_holds(file, TAGS if zeros else TAGS.where(slice(-1)), rounding_ps)


def test_a_detector_on_the_sync_input_is_channel_0(opened):
    tags = writers.paired_tags(channels=(0, 1))
    assert_holds(opened(writers.multiharp_t2(tags)), tags, 4)


def test_a_ptu_file_whose_writer_was_stopped_or_overran(opened):
    file = opened(writers.multiharp_t2(TAGS, TTResult_NumberOfRecords=0, TTResult_StopReason=-2))
    assert "overrun" in file.warnings[0]
    assert_holds(file, TAGS, 4)


@pytest.mark.parametrize("name", ["multiharp_t2", "multiharp_t3"])
def test_faint_light_loses_no_time_in_the_gaps(opened, name):
    tags = writers.paired_tags(pairs=10, lone=10, seconds=5.0 if name == "multiharp_t2" else 0.3)
    assert_holds(opened(FORMATS[name][0](tags)), tags, 4)


@pytest.mark.parametrize(
    ("reason", "words"),
    [(-8, "system error"), (-10, "transfer"), (-11, "check"), (-12, "reference clock"), (3, "stop reason 3")],
)
def test_a_measurement_that_a_fault_ended_says_which(opened, reason, words):
    (warning,) = opened(writers.multiharp_t2(TAGS, TTResult_StopReason=reason)).warnings
    assert words in warning


def test_records_beyond_the_number_in_the_header_are_used(opened):
    file = opened(writers.multiharp_t2(TAGS, TTResult_NumberOfRecords=30))
    assert "gives 30 records" in file.warnings[0]
    assert_holds(file, TAGS, 4)


def stepped_back(tags, places, back_ps):
    times_ps = tags.times_ps.copy()
    times_ps[places] = times_ps[np.subtract(places, 1)] - back_ps
    return Tags(times_ps, tags.channels)


@pytest.mark.parametrize("name", [name for name in FORMATS if name.startswith(("qutag", "sfifteen"))])
@pytest.mark.parametrize("places", [[550], [100, 300, 400, 550]], ids=["one", "four"])
def test_tags_that_step_back_a_little_are_put_in_order(opened, name, places, monkeypatch):
    monkeypatch.setattr("drivers.tags.files.base.CHUNK", 50)
    write, _, rounding_ps = FORMATS[name]
    tags = stepped_back(TAGS, places, 97_000_000)
    found = joined(*opened(write(tags)).chunks())
    assert np.abs(found.times_ps - np.sort(tags.times_ps)).max() <= rounding_ps


def test_a_tdc1_file_may_step_back_too(opened):
    words = np.frombuffer(writers.tdc1(writers.paired_tags(seconds=0.1)), "<u4").copy()
    words[[100, 102]] = words[[102, 100]]
    assert np.array_equal(
        joined(*opened(words.tobytes()).chunks()).times_ps, np.sort(words[1:] >> 5) * 2000.0
    )


@pytest.mark.parametrize("name", ["qutag_raw", "qutag_text", "sfifteen", "sfifteen_hexadecimal"])
@pytest.mark.parametrize("place", [300, 550])
def test_a_clock_that_was_set_back_is_not_taken_for_one_that_overflowed(opened, name, place):
    file = opened(FORMATS[name][0](stepped_back(TAGS, [place], 10**11)))
    with pytest.raises(DisorderError, match=r"backwards by 0\.1 s"):
        list(file.chunks())


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(", ", "\t").encode("utf-16"),
        lambda text: text.replace(", ", ";").replace("\n", "\r").replace("# time", "Zeit é").encode("cp1252"),
        lambda text: re.sub(r"(?m)^(\d+),( \d+)", r'"\1","\2"', text).encode(),
        lambda text: text.rstrip().encode(),
        lambda text: re.sub(r"\d+", lambda number: f"{int(number[0]):.18e}", text).encode(),  # numpy.savetxt
        lambda text: (text + "\n,\n\n").encode(),
    ],
)
def test_text_however_it_was_saved(opened, saved):
    file = opened(saved(writers.qutag_text(TAGS).decode()))
    assert not file.warnings
    assert_holds(file, TAGS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (bytes(5000), "not a file of time tags"),
        (np.random.default_rng(0).bytes(40_000), "not a file of time tags"),
        (TAGS.times_ps.tobytes(), "not a file of time tags"),
        (np.linspace(0, 1, 999).tobytes(), "not a file of time tags"),
        (b"setting,counts\n" + b"HH,1234\n" * 300, "not a file of time tags"),
        (b"PQHISTO\0" + bytes(200), "histogram"),
        (writers.multiharp_t2(TAGS)[:10], "header is cut off"),
        (writers.multiharp_t2(TAGS)[:200], "header is cut off"),
        (writers.multiharp_t2(TAGS)[:352], "cut off or empty after its header"),
        (writers.multiharp_t2(TAGS, TTResultFormat_TTTRRecType=7), "damaged"),
        (writers.QUTAG_HEADER[:30], "cut off or damaged"),
        (writers.QUTAG_HEADER + np.random.default_rng(0).bytes(4000), "cut off or damaged"),
        (zipfile.stringFileHeader + bytes(50), "Unpack"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_foreign_or_ruined_file_is_refused(opened, content, words):
    with pytest.raises(TagFileError, match=words):
        opened(content)


def test_damage_further_on_names_its_place(opened):
    text = writers.qutag_text(writers.paired_tags()) + b"2.6E+17, 1\n"
    with pytest.raises(TagFileError, match=r"line 3002: '2.6E\+17, 1' is not a time in whole ticks"):
        list(opened(text).chunks())


@pytest.mark.parametrize("write", [writers.qutag_text, writers.sfifteen_hexadecimal])
def test_damage_near_the_start_names_its_place_too(opened, write):
    lines = write(TAGS).splitlines(keepends=True)
    with pytest.raises(TagFileError, match="line 31: 'n/a' is not"):
        opened(b"".join([*lines[:30], b"n/a\n", *lines[30:]]))


@pytest.mark.parametrize(
    ("name", "singles", "within_1_ns", "within_50_ns", "share"),
    [
        ("hydraharp_t2_320MHz.ptu", {1: 159_298, 2: 224_721}, 155, 15_706, 0),
        ("hydraharp_t3_80MHz.ptu", {1: 160_953, 2: 235_373}, 121, 2_688, 0.02),  # T3 times are rounded
        ("qutag_80MHz.bin", {2: 79_314, 3: 94_287, 6: 94_200}, 0, 296, 0),
    ],
)
def test_measured_files_give_the_counts_of_a_plain_search(
    reference_data, name, singles, within_1_ns, within_50_ns, share
):
    file, pair = identify_tag_file(reference_data / "tags" / name), tuple(singles)[:2]
    for most_ps, expected in ((1000, within_1_ns), (50_000, within_50_ns)):
        correlator = Correlator(tuple(singles), Bins({pair: -most_ps}, 2 * most_ps + 1, 2 * most_ps + 1, 1))
        for chunk in file.read(9973):
            correlator.add(chunk)
        assert correlator.singles == singles
        assert correlator.counts[pair][0] == pytest.approx(expected, rel=share)


@pytest.mark.parametrize("name", ["hydraharp_t2_320MHz.ptu", "hydraharp_t3_80MHz.ptu"])
def test_measured_records_are_decoded_as_by_ptufile(reference_data, name):
    assert_agrees_with_ptufile(reference_data / "tags" / name)


@pytest.mark.parametrize("kind", PtuRecordType)
def test_any_records_of_each_type_are_decoded_as_by_ptufile(tmp_path, kind):
    """Clicks on four inputs, markers and overflows, which ptufile gets right while they are few at a time."""
    rng, t3 = np.random.default_rng(0), kind.name.endswith("T3")
    if kind.name.startswith("PicoHarp"):
        clicks = rng.integers(1, 5, 900) << 28 | rng.integers(0, 200_000_000, 900)
        others = 15 << 28 | rng.integers(0, 3, 100) << (16 if t3 else 0)
    else:
        clicks = rng.integers(0, 4, 900) << 25 | rng.integers(0, 33_000_000, 900)
        others = rng.choice([0x41, 0x44, 0x7F], 100) << 25 | rng.integers(0, 5, 100)
    records = rng.permutation([*clicks, *others]).tolist()
    (tmp_path / "tags.ptu").write_bytes(writers.ptu(kind, records, *(1e-7, 2e-12) if t3 else [4e-12]))
    assert_agrees_with_ptufile(tmp_path / "tags.ptu")


def assert_agrees_with_ptufile(path):
    ours = joined(*open_tag_file(path).read(97 if path.stat().st_size < 10_000 else 9973))
    with PtuFile(path) as ptu:
        theirs = ptu.decode_records()
        theirs = theirs[theirs["channel"] >= 0]
        times_s = theirs["time"] * ptu.global_resolution
        times_s += theirs["dtime"] * ptu.tcspc_resolution if ptu.is_t3 else 0
        assert np.array_equal(
            ours.channels, theirs["channel"] + (ptu.record_type != PtuRecordType.PicoHarpT2)
        )
    assert np.abs(ours.times_ps - 1e12 * times_s).max() < 0.6
