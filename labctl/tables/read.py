"""Recognise files of counts by their contents, and read them as one table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.formatting import in_words
from labctl.base.remarks import Remark
from labctl.base.text import UnreadableError
from labctl.tables.advice import advice_for
from labctl.tables.cells import Grid
from labctl.tables.columns import select_rows, table_from_columns
from labctl.tables.flat import MIXED_STATES
from labctl.tables.folder import read_folder
from labctl.tables.formats.literals import parse_literal
from labctl.tables.formats.objects import grid_from_object
from labctl.tables.kwiat.json_form import is_json_form, parse_toml, table_from_json
from labctl.tables.kwiat.text_form import (
    Setting,
    is_text_form,
    parse_assignments,
    table_from_assignments,
    table_from_bare_rows,
)
from labctl.tables.options import TableOptions
from labctl.tables.pooling import refuse_unlike_repeats
from labctl.tables.roles import expected_names
from labctl.tables.sheet import Sheet
from labctl.tables.sources import grid_from_text, read_source
from labctl.tables.table import Table, join_tables


def read_tables(paths: Sequence[str | Path], options: TableOptions | None = None) -> Table:
    """Read files of counts and pool their trials, as measurements of one state."""
    tables = read_each(paths, options)
    table = join_tables(list(tables.values()), list(tables))
    if len(tables) > 1:
        refuse_unlike_repeats(table, f"The files {in_words(list(map(str, tables)))}")
    return table


def read_each(paths: Sequence[str | Path], options: TableOptions | None = None) -> dict[Path, Table]:
    """Return a table for each file that holds counts. A Kwiat conf among the paths serves the Kwiat data."""
    options = options or TableOptions()
    files = [Path(path) for path in paths]
    resolved = [path.resolve() for path in files]
    for path, place in zip(files, resolved, strict=True):
        if resolved.count(place) > 1:
            raise InputError(f"{path} is given twice, which would count its photons twice. Give it once.")
    tables: dict[Path, Table] = {}
    documents: dict[Path, object] = {}
    assignments: dict[Path, dict[str, Setting]] = {}
    confs: dict[Path, dict[str, Setting]] = {}
    for path in files:
        with _advising(path):
            source = (
                read_folder(path, options)
                if path.is_dir()
                else read_source(path, encoding=options.encoding, sheet=options.sheet)
            )
        if not isinstance(source, str):
            tables[path] = _from_cells(source, options)
        elif is_text_form(source) and not source.lstrip().startswith("{"):
            settings = parse_assignments(source, path)
            (assignments if "tomoinput" in settings else confs)[path] = settings
        elif is_json_form(content := parse_literal(source, path)):
            documents[path] = content
        elif content is None and path.suffix.lower() == ".toml":
            confs[path] = parse_toml(source, path)
        else:
            with _advising(path):
                grid = grid_from_text(source, content, path, options.sheet)
            tables[path] = _from_cells(grid, options)

    conf = _only_conf(confs, has_data=bool(documents or assignments))
    if options.declared("where", "rows") and (kwiat := [*documents, *assignments]):
        raise InputError(f"{kwiat[0]} is a Kwiat file, so leave out --where and --rows.")
    for path, document in documents.items():
        tables[path] = table_from_json(document, conf, path, options)
    bare = [path for path, settings in assignments.items() if settings.keys() <= {"tomoinput", "intensity"}]
    for path, settings in assignments.items():
        # An eval file has its own settings, and must not inherit those of a data file beside it.
        borrows = path in bare or not (bare or documents)
        tables[path] = table_from_assignments(conf | settings if borrows else settings, path, options)
        if not confs and path in bare:
            tables[path].notes.append(
                Remark(
                    "no_conf_file",
                    f"{path.name} was read without a conf file, so with no crosstalk and equal efficiencies. "
                    "If it has one, give both paths.",
                )
            )
    if not tables:
        raise InputError("Give the path of at least one file of counts.")
    return {path: tables[path] for path in files if path in tables}


def read_object(content: object, name: Path, options: TableOptions) -> Table:
    """Read a dictionary, a list, an array or a DataFrame. Messages call it by `name`."""
    if is_json_form(content):
        return table_from_json(content, {}, name, options)
    with _advising(name):
        grid = grid_from_object(content, name, options.sheet)
    return _from_cells(grid, options)


@contextmanager
def _advising(path: Path, advice: str = "") -> Iterator[None]:
    """End any refusal of a table's contents with the ways to read it all the same."""
    try:
        yield
    except UnreadableError:
        raise
    except InputError as refusal:
        raise InputError(f"{refusal}{advice or advice_for(path, None)}") from None


def _from_cells(cells: Grid | Sheet, options: TableOptions) -> Table:
    with _advising(cells.path):
        sheet = cells if isinstance(cells, Sheet) else Sheet(cells, expected_names(options), options.decimal)
    if MIXED_STATES in sheet.names:
        raise InputError(
            f"{sheet.path} was exported from a run whose rows need not be of one state, so one state fitted "
            "to them all would mean nothing. Analyse the run's folder instead. If you know that the state "
            f"stood still in some rows, keep only those and delete the column {MIXED_STATES}."
        )
    with _advising(sheet.path, advice := advice_for(sheet.path, sheet)):
        select_rows(sheet, options)
        kwiat = None if options.order else table_from_bare_rows(sheet, options)
        return replace(kwiat or table_from_columns(sheet, options), advice=advice)


def _only_conf(confs: dict[Path, dict[str, Setting]], *, has_data: bool) -> dict[str, Setting]:
    paths = list(confs)
    if len(paths) > 1:
        raise InputError(f"{paths[0]} and {paths[1]} are both Kwiat settings. Give only one.")
    if paths and not has_data:
        raise InputError(
            f"{paths[0]} holds Kwiat settings but no counts. Give its data file as a second path."
        )
    return confs[paths[0]] if paths else {}
