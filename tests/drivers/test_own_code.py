"""The angles that a lab's own functions were last sent to."""

import errno
from pathlib import Path

from drivers.own_code import AngleMemory


def test_a_write_that_fails_loses_no_angle(tmp_path, monkeypatch):
    fibre, hwp = (AngleMemory(f"{tmp_path / 'my_lab.py'}:{name}", name) for name in ("fibre", "hwp"))
    fibre.keep(71.5)
    hwp.keep(10.0)

    def write_to_a_full_disk(path, text, encoding):
        path.write_bytes(b"")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", write_to_a_full_disk)
    hwp.keep(20.0)
    assert (fibre.recall(), hwp.recall()) == (71.5, 10.0)
    assert [path.name for path in tmp_path.iterdir()] == ["my_lab-angles.json"]


def test_a_file_that_cannot_be_replaced_is_written_in_place(tmp_path, monkeypatch):
    def refuse(path, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    memory = AngleMemory(f"{tmp_path / 'my_lab.py'}:turn", "arm1.hwp")
    memory.keep(20.0)
    assert memory.recall() == 20.0
