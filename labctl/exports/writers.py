"""Write columns and results in the formats that other programs read."""

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from anyascii import anyascii
from numpy.typing import NDArray

from labctl.analysis.dataset import Dataset
from labctl.analysis.result import basis_of
from labctl.base.errors import InputError
from labctl.base.extras import import_extra
from labctl.exports.columns import Columns

_ROWS_AT_ONCE = 10_000
# Where a spreadsheet could start a formula, whichever separator its locale splits at.
_FORMULA_START = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])""")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a path to write to, making its folder, and move the file into place only if all went well."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check the folder, and close the file in other programs."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_csv(path: Path, columns: Columns) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel garbles accents."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (values[start : start + _ROWS_AT_ONCE] for values in columns.values())
            writer.writerows(zip(*map(_cells, parts), strict=True))


def write_parquet(path: Path, columns: Columns, result: Mapping[str, Any]) -> None:
    """Write the columns, with the result as JSON under the metadata key ``labctl``."""
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    with path.open("wb") as file:
        parquet.write_table(arrow.table(columns, metadata={"labctl": json.dumps(result)}), file)


def write_netcdf(path: Path, columns: Columns, result: Mapping[str, Any]) -> None:
    """Write the columns and the density matrix, with the result as JSON in the attribute ``labctl``."""
    variables: dict[str, Any] = {
        # The classic format, which needs no further library, has no 64-bit integers.
        name: ("trial", values.astype(float) if values.dtype.kind == "i" and name != "trial" else values)
        for name, values in columns.items()
    }
    for part, matrix in (result.get("rho") or {}).items():
        basis = list(basis_of(len(matrix).bit_length() - 1))
        variables |= {"row": basis, "column": basis, f"rho_{part}": (("row", "column"), np.array(matrix))}
    dataset = import_extra("xarray", "netcdf").Dataset(variables, attrs={"labctl": json.dumps(result)})
    dataset.to_netcdf(path, engine="scipy")


def write_dataset(path: Path, form: str, dataset: Dataset, summary: Mapping[str, Any]) -> None:
    """Write a table of results with its units. Where there is room, `summary` goes in as JSON."""
    if form == "CSV":
        columns: Columns = {}
        for each in dataset.columns:
            columns[each.name] = each.values
            if each.unit and any(each.name == own.name for own in dataset.dimensions):
                columns.setdefault(f"{each.name}_unit", np.full(dataset.rows, each.unit, dtype=object))
        write_csv(path, columns)
    elif form == "Parquet":
        units = {"units": {each.name: each.unit for each in dataset.columns}}
        write_parquet(path, {each.name: each.values for each in dataset.columns}, {**summary, **units})
    else:
        grid = dataset.to_xarray().assign_attrs(labctl=json.dumps(summary))
        grid.rename(_netcdf_names(grid.variables)).to_netcdf(path, engine="scipy")


def _netcdf_names(names: Iterable[str]) -> dict[str, str]:
    """Spell in ASCII those names that the classic format cannot hold."""
    taken, renamed = set(names), {}
    for name in sorted(taken):
        if (plain := re.sub(r"[^\w.]|^\.|^$", "_", anyascii(name), flags=re.ASCII)) != name:
            while plain in taken:
                plain += "_"
            taken.add(plain)
            renamed[name] = plain
    return renamed


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write an object whose lists and objects have one entry on each line."""

    def lay_out(value: Any) -> str:
        if isinstance(value, dict):
            lines = [f"{json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
            return "{\n    " + ",\n    ".join(lines) + "\n  }"
        if isinstance(value, list) and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        return json.dumps(value)

    entries = (f"  {json.dumps(key)}: {lay_out(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def _cells(values: NDArray[Any]) -> list[Any]:
    if values.dtype == object:
        return list(map(_inert, values))
    return ["" if value != value else value for value in values.tolist()]  # NaN: the trial lacks this field


def _inert(text: str) -> str:
    """Keep text on one line, and keep a spreadsheet from running it as a formula."""
    return _FORMULA_START.sub("'", " ".join("".join(c if c.isprintable() else " " for c in text).split()))
