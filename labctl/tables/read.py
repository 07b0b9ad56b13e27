"""Recognise files of counts by their contents, and read them as one table."""

from collections.abc import Sequence
from pathlib import Path

from labctl.base.errors import InputError
from labctl.tables.cells import Grid, read_source, split_text
from labctl.tables.columns import select_rows, table_from_columns
from labctl.tables.kwiat.json_form import is_json, parse_toml, table_from_json
from labctl.tables.kwiat.text_form import (
    Setting,
    is_text_form,
    parse_assignments,
    table_from_assignments,
    table_from_bare_rows,
)
from labctl.tables.options import TableOptions
from labctl.tables.roles import ROLE_BY_KEY
from labctl.tables.sheet import Sheet
from labctl.tables.table import Table, join_tables


def read_tables(paths: Sequence[str | Path], options: TableOptions | None = None) -> Table:
    """Read files of counts and pool their trials, as measurements of one state."""
    tables = read_each(paths, options)
    return join_tables(list(tables.values()), list(tables))


def read_each(paths: Sequence[str | Path], options: TableOptions | None = None) -> dict[Path, Table]:
    """Return a table for each file that holds counts. A Kwiat conf among the paths serves the Kwiat data."""
    options = options or TableOptions()
    files = [Path(path) for path in paths]
    resolved = [path.resolve() for path in files]
    for path, place in zip(files, resolved, strict=True):
        if resolved.count(place) > 1:
            raise InputError(f"{path} is given twice, which would count its photons twice. Give it once.")
    tables: dict[Path, Table] = {}
    texts: dict[Path, str] = {}
    assignments: dict[Path, dict[str, Setting]] = {}
    confs: dict[Path, dict[str, Setting]] = {}
    for path in files:
        source = read_source(path, encoding=options.encoding, sheet=options.sheet)
        if isinstance(source, Grid):
            tables[path] = _from_grid(source, options)
        elif is_json(source):
            texts[path] = source
        elif is_text_form(source):
            settings = parse_assignments(source, path)
            (assignments if "tomoinput" in settings else confs)[path] = settings
        elif path.suffix.lower() == ".toml":
            confs[path] = parse_toml(source, path)
        else:
            tables[path] = _from_grid(split_text(source, path), options)

    conf = _only_conf(confs, has_data=bool(texts or assignments))
    if options.where and (kwiat := [*texts, *assignments]):
        raise InputError(f"{kwiat[0]} is a Kwiat file, which has no named columns. Leave out --where.")
    for path, text in texts.items():
        tables[path] = table_from_json(text, conf, path, options)
    bare = [path for path, settings in assignments.items() if settings.keys() <= {"tomoinput", "intensity"}]
    for path, settings in assignments.items():
        # An eval file has its own settings, and must not inherit those of a data file beside it.
        borrows = path in bare or not (bare or texts)
        tables[path] = table_from_assignments(conf | settings if borrows else settings, path, options)
        if not confs and path in bare:
            tables[path].notes.append(
                f"{path.name} was read without a conf file, so with no crosstalk and equal efficiencies. "
                "If it has one, give both paths."
            )
    if not tables:
        raise InputError("Give the path of at least one file of counts.")
    return {path: tables[path] for path in files if path in tables}


def _from_grid(grid: Grid, options: TableOptions) -> Table:
    sheet = Sheet(
        grid, [*ROLE_BY_KEY, *filter(None, options.columns.values()), *options.where], options.decimal
    )
    select_rows(sheet, options)
    return table_from_bare_rows(sheet, options) or table_from_columns(sheet, options)


def _only_conf(confs: dict[Path, dict[str, Setting]], *, has_data: bool) -> dict[str, Setting]:
    paths = list(confs)
    if len(paths) > 1:
        raise InputError(f"{paths[0]} and {paths[1]} are both Kwiat settings. Give only one.")
    if paths and not has_data:
        raise InputError(
            f"{paths[0]} holds Kwiat settings but no counts. Give its data file as a second path."
        )
    return confs[paths[0]] if paths else {}
