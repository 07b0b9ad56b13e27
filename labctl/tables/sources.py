"""Recognise a file's format by its contents, whatever the file is called."""

import io
import warnings
from pathlib import Path

import numpy as np

from labctl.base.errors import InputError
from labctl.base.text import decode, read_bytes
from labctl.tables.cells import Grid, split_text
from labctl.tables.formats.keyed import read_keyed_lines, with_plain_separators
from labctl.tables.formats.literals import parse_literal
from labctl.tables.formats.objects import grid_from_object
from labctl.tables.formats.workbook import open_archive, read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or .csv.",
    b"MATLAB 5.0 MAT": "a MATLAB file.",
    b"MATLAB 7.3 MAT": "a MATLAB file.",
    b"\x89HDF": "an HDF5 file.",
    b"CDF\x01": "a NetCDF file.",
    b"CDF\x02": "a NetCDF file.",
    b"PAR1\x15": "a Parquet file.",
    b"\x1f\x8b": "compressed. Unpack it first.",
    **{bytes([0x80, protocol]): "a Python pickle." for protocol in range(2, 6)},
}


def read_source(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> str | Grid:
    """Return the text of a text file, or the cells of a workbook or a NumPy file."""
    data = read_bytes(path)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{path} is {kind}")
    if data.startswith(b"\x93NUMPY"):
        return grid_from_object(_arrays(data, path), path)
    if not data.startswith(b"PK\x03\x04"):
        return decode(data, path, encoding=encoding)
    with open_archive(data, path) as archive:
        if all(name.endswith(".npy") for name in archive.namelist()):
            return grid_from_object(_arrays(data, path), path, sheet)
    return read_workbook(data, path, sheet)


def read_grid(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    """Return the cells of a file in any of the formats of tables."""
    source = read_source(path, encoding=encoding, sheet=sheet)
    return (
        source
        if isinstance(source, Grid)
        else grid_from_text(source, parse_literal(source, path), path, sheet)
    )


def grid_from_text(text: str, literal: object, path: Path, sheet: str | None) -> Grid:
    """Return the cells of the object that a text spells out, or if that is None, of its lines."""
    if literal is not None:
        return grid_from_object(literal, path, sheet)
    return read_keyed_lines(text, path) or split_text(with_plain_separators(text), path)


def _arrays(data: bytes, path: Path) -> object:
    """Return what a .npy or .npz file holds. Pickled objects are refused, since loading one runs code."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern headers that old versions wrote.
            found = np.load(io.BytesIO(data), allow_pickle=False)
            return found if isinstance(found, np.ndarray) else dict(found)
    except Exception as error:  # A header is Python source, and fails to parse in many ways.
        raise InputError(
            f"{path} is damaged, or holds pickled objects ({error}). Save plain arrays of numbers."
        ) from None
