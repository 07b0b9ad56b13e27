import pytest

from labctl.base.errors import InputError
from labctl.base.text import read_text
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


def test_a_stray_byte_does_not_garble_the_rest(saved):
    assert read_text(saved(TEXT.encode() + "# é\n".encode("cp1252"))) == TEXT + "# é\n"


def test_another_code_page_keeps_its_numbers_and_can_be_declared(saved):
    path = saved("Счёт;12,5\n".encode("cp1251"))
    assert read_text(path).endswith(";12,5\n")
    assert read_text(path, encoding="cp1251") == "Счёт;12,5\n"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"H,1\nV,2\x00\x00\x00", {}, "line 2 holds the byte 0x00"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "not a text file"),
        (TEXT.encode("utf-16")[:-1], {}, "not valid utf-16-le"),
        (TEXT.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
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
