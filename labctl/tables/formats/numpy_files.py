"""NumPy's .npy and .npz files. Pickled objects in them are refused, since loading one runs code."""

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.tables.cells import LIMIT_CELLS, too_many_cells


def read_array(data: bytes, path: Path) -> NDArray[Any]:
    """Return the array in a .npy file, checking its size before any memory is set aside for it."""
    file, form = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern headers that old versions wrote.
            is_first_version = form.read_magic(file) == (1, 0)
            shape, _, kind = (form.read_array_header_1_0 if is_first_version else form.read_array_header_2_0)(
                file
            )
            if kind.hasobject:
                raise InputError(
                    f"{path} holds pickled Python objects, which labctl does not load. Save an array of "
                    "numbers, or load the file yourself and pass its contents to labctl.load."
                )
            if math.prod(max(length, 1) for length in shape) > LIMIT_CELLS:
                raise too_many_cells(path)
            if math.prod(shape) * kind.itemsize > len(data):
                raise ValueError("it was cut short")
            array = np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
            _check_text(array)
            return array
    except InputError:
        raise
    except Exception as error:  # The header is Python source, and fails to parse in many ways.
        raise InputError(f"{path} is not a readable NumPy file ({error}). Save it again.") from None


def _check_text(array: NDArray[Any]) -> None:
    """Refuse damaged text, of which NumPy would make strings that Python cannot handle."""
    for name in array.dtype.names or ():
        _check_text(array[name])
    if array.dtype.kind == "U":
        array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")


def read_arrays(archive: zipfile.ZipFile, path: Path) -> dict[str, NDArray[Any]]:
    """Return the arrays of a .npz file by their names."""
    try:
        members = {
            member.filename.removesuffix(".npy"): archive.read(member) for member in archive.infolist()
        }
    except Exception as error:  # Each method of compression fails in its own way.
        raise InputError(f"{path} is not a readable NumPy archive ({error}). Save it again.") from None
    return {name: read_array(data, path) for name, data in members.items()}
