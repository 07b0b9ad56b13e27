import io

import pytest

from labctl.base.display import Displayed
from labctl.base.errors import InputError
from labctl.base.text import read_text, transliterate_output
from labctl.bench.file import load_bench
from tests.labctl.tables.reading import EXAMPLES

TEXT = "# Müller, 22.5°\nsetting,counts\nH,10\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "file.txt").write_bytes(data)
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised_with_or_without_a_mark(saved, encoding, mark):
    assert read_text(saved((mark + TEXT).encode(encoding))) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n", "\u2028"])
def test_every_line_end_becomes_a_newline(saved, end):
    assert read_text(saved(TEXT.replace("\n", end).encode())) == TEXT


def test_a_dos_file_is_read_as_windows_1252(saved):
    assert read_text(saved(TEXT.encode("cp1252") + b"\x1a")) == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["22.5°\n", "H (µW)\n" + "1\n" * 99, "1\n" * 200_000 + "±\n"], ids=len)
def test_a_lone_symbol_survives(saved, text, encoding):
    assert read_text(saved(text.encode(encoding))) == text


@pytest.mark.parametrize(("word", "encoding"), [("Счёт", "cp1251"), ("測定、あ", "cp932"), ("光子", "gbk")])
def test_another_code_page_keeps_its_numbers_and_can_be_declared(saved, word, encoding):
    path = saved(f"{word};12,5\n".encode(encoding))
    assert read_text(path).endswith(";12,5\n")
    assert read_text(path, encoding=encoding) == f"{word};12,5\n"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"H,1\nV,2\x00\x00\x00", {}, "is damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "not a text file"),
        (b"H,1", {"encoding": "klingon"}, "no text encoding called 'klingon'"),
        (b"1" * 1001, {"limit_bytes": 1000}, "larger than the limit of 0.001 MB"),
    ],
)
def test_unusable_contents_are_refused(saved, data, options, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(data), **options)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_bench_file_is_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    original = EXAMPLES / "realistic.toml"
    text = original.read_text(encoding="utf-8").replace("\n", line_end)
    (tmp_path / "bench.toml").write_bytes(text.encode(encoding, errors="replace"))
    assert load_bench(tmp_path / "bench.toml") == load_bench(original)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("utf-8", "⟨Z⟩ = −0.5 ± 0.1"), ("cp1252", "<Z> = -0.5 ± 0.1"), ("ascii", "<Z> = -0.5 +- 0.1")],
)
def test_a_code_page_loses_no_sign(monkeypatch, encoding, expected):
    class Found(Displayed):
        def __repr__(self):
            return "⟨Z⟩ = −0.5 ± 0.1"

    file = io.BytesIO()
    monkeypatch.setattr("sys.stderr", io.StringIO())
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(file, encoding))
    assert str(Found()) == expected
    transliterate_output()
    print(repr(Found()), flush=True)
    assert file.getvalue().decode(encoding).strip() == expected
