"""Recognise a file's format by its contents, whatever the file is called."""

from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.text import decode, read_bytes
from labctl.tables.cells import Grid, split_text
from labctl.tables.formats.keyed import read_keyed_lines, with_plain_separators
from labctl.tables.formats.literals import parse_literal
from labctl.tables.formats.numpy_files import read_array, read_arrays
from labctl.tables.formats.objects import grid_from_object
from labctl.tables.formats.workbook import open_archive, read_workbook

_FROM_PYTHON = "Save the counts as .csv, or read them in Python and pass them to labctl.load."
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or .csv.",
    b"MATLAB 5.0 MAT": f"a MATLAB file. {_FROM_PYTHON}",
    b"MATLAB 7.3 MAT": f"a MATLAB file. {_FROM_PYTHON}",
    b"\x89HDF": f"an HDF5 file. {_FROM_PYTHON}",
    b"CDF\x01": f"a NetCDF file. {_FROM_PYTHON}",
    b"CDF\x02": f"a NetCDF file. {_FROM_PYTHON}",
    b"PAR1\x15": f"a Parquet file. {_FROM_PYTHON}",
    b"\x1f\x8b": "compressed. Unpack it first.",
    **{bytes([0x80, protocol]): f"a Python pickle. {_FROM_PYTHON}" for protocol in range(2, 6)},
}


def read_source(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> str | Grid:
    """Return the text of a text file, or the cells of a workbook or a NumPy file."""
    data = read_bytes(path)
    for mark, advice in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{path} is {advice}")
    if data.startswith(b"\x93NUMPY"):
        return grid_from_object(read_array(data, path), path)
    if not data.startswith(b"PK\x03\x04"):
        return decode(data, path, encoding=encoding)
    with open_archive(data, path) as archive:
        if all(name.endswith(".npy") for name in archive.namelist()):
            return grid_from_object(read_arrays(archive, path), path, sheet)
    return read_workbook(data, path, sheet)


def read_grid(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    """Return the cells of a file in any of the formats of tables."""
    source = read_source(path, encoding=encoding, sheet=sheet)
    if isinstance(source, Grid):
        return source
    content = parse_literal(source, path)
    return grid_from_lines(source, path) if content is None else grid_from_object(content, path, sheet)


def grid_from_lines(text: str, path: Path) -> Grid:
    """Return the cells of a text that has a row on each line."""
    return read_keyed_lines(text, path) or split_text(with_plain_separators(text), path)
