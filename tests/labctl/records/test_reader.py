import json
import math

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.records import reader as reader_module
from labctl.records.reader import JournalReader, paged_out, to_columns, without_void

TRIALS = [{"trial": number, "seconds": 0.25, "counts_1": 100 * number} for number in (1, 2, 3)]
TEXT = "".join(json.dumps(trial) + "\n" for trial in TRIALS).encode()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trials.jsonl"


def reader_of(path, content):
    path.write_bytes(content)
    return JournalReader(path, list(TRIALS[0]))


@pytest.mark.parametrize("zeros", [0, 50])
def test_a_journal_cut_at_any_byte_gives_its_whole_trials(path, zeros):
    for size in range(len(TEXT) + 1):
        content = TEXT[:size] + bytes(zeros)
        reader = reader_of(path, content)
        whole = content.count(b"}")
        assert reader.read()["counts_1"].tolist() == [100, 200, 300][:whole]
        assert content[reader.offset :] == reader.torn


def test_following_a_journal_byte_by_byte_gives_each_trial_once(path):
    reader, seen = reader_of(path, b""), []
    for size in range(len(TEXT) + 1):
        path.write_bytes(TEXT[:size])
        seen += reader.read()["trial"].tolist()
    assert seen == [1, 2, 3]


def test_a_line_that_is_finished_during_the_read_is_no_damage(path, monkeypatch):
    reader, loads = reader_of(path, TEXT[:20]), reader_module.msgspec.json.decode

    def finish_and_load(text, **options):
        if text == TEXT[:20]:
            path.write_bytes(TEXT)
        return loads(text, **options)

    with monkeypatch.context() as patch:
        patch.setattr(reader_module.msgspec.json, "decode", finish_and_load)
        assert reader.read()["trial"].size == 0
    assert reader.read()["trial"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "content",
    [b"\xef\xbb\xbf" + TEXT, TEXT.replace(b"\n", b"\r\n"), TEXT.replace(b"\n", b" \n\n"), TEXT.rstrip()],
)
def test_an_editors_habits_change_nothing(path, content):
    reader = reader_of(path, content)
    assert (reader.read()["counts_1"].tolist(), reader.torn) == ([100, 200, 300], b"")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(b"200", b"2\x000"), "line 2: not one trial"),
        (TEXT.replace(b"\n", b",", 1), "line 1: not one trial"),
        (TEXT.replace(b"\n", b" ", 1), "line 1: not one trial"),
        (TEXT.replace(b"counts", b"c\xf6unts", 1), "line 1: not one trial"),
        (TEXT.replace(b"200", b"9" * 400), "trial 2: counts_1 is 999"),
        (b"{}\n" * 3, "trial 1: trial is missing"),
        (b"[1]\n" + TEXT, "line 1: not one trial"),
        (TEXT.replace(b"\n", b"\r"), "line 1: not one trial"),
        (TEXT.replace(b"\n", b""), "line 1: not one trial"),
        (TEXT.decode().encode("utf-16"), "line 1: not one trial in UTF-8"),
        (TEXT.replace(b"200", b"-200"), "trial 2: counts_1 is -200"),
        (TEXT.replace(b"200", b'"many"'), "trial 2: counts_1 is many"),
        (TEXT.replace(b"200", b"[2, 0]"), r"trial 2: counts_1 is \[2, 0\]"),
        (TEXT.replace(b"300", b"null"), "trial 3: counts_1 is None"),
        (TEXT.replace(b"0.25", b"0", 1), "trial 1: seconds is 0"),
        (TEXT.replace(b"counts_1", b"counts_2"), "trial 1: counts_1 is missing"),
    ],
)
def test_damage_that_no_crash_leaves_is_an_error_with_its_place(path, content, message):
    with pytest.raises(InputError, match=message):
        reader_of(path, content).read()


def test_fields_of_some_trials_only_line_up_across_batches(path, monkeypatch):
    monkeypatch.setattr(reader_module, "_BLOCK_BYTES", 1)
    columns = reader_of(path, TEXT.replace(b"200", b'200, "extra": 7, "remark": "door"')).read()
    np.testing.assert_array_equal(columns["extra"], [math.nan, 7, math.nan])


@pytest.mark.parametrize(
    ("marks", "kept"),
    [({}, [1, 2, 3, 4, 5, 6]), ({3: 2}, [1, 4, 5, 6]), ({2: 2, 6: 5}, [1, 3, 4]), ({3: 3, 5: 2}, [1, 6])],
)
def test_void_trials_are_left_out(marks, kept):
    trials = [{"trial": n} | ({"void_from": marks[n]} if n in marks else {}) for n in range(1, 7)]
    data = without_void(to_columns(trials))
    assert {name: values.tolist() for name, values in data.items()} == {"trial": kept}


@pytest.mark.parametrize("block_bytes", [1, 70, 300, 10**6])
def test_blocks_of_any_size_give_what_the_standard_library_reads(path, monkeypatch, block_bytes):
    monkeypatch.setattr(reader_module, "_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(reader_module, "_MANY_TRIALS", 50)
    rng, trials = np.random.default_rng(1), []
    for number in range(1, 61):
        fields = [("trial", number), ("seconds", rng.random()), ("counts_1", 10**15 + number)]
        fields.append(("counts_2" if number % 17 else "counts_3", number))
        trials.append(dict(fields[:: 1 if number % 5 else -1]))
    content = "".join(json.dumps(trial) + "\n" * (1 + (trial["trial"] == 30)) for trial in trials)
    columns = paged_out(reader_of(path, content.encode()).read())
    assert len(columns) == 5
    for name, values in columns.items():
        np.testing.assert_array_equal(values, [trial.get(name, math.nan) for trial in trials])
