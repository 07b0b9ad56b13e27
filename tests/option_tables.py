"""Write the manual's tables of options and keys from their declarations: `python -m tests.option_tables`.

A table of options follows `<!-- options: COMMAND -->`, or `<!-- options: module:Class -->` for a whole class.
"""

import os
import re
from pathlib import Path
from pkgutil import resolve_name

from labctl.base.options import OpticsOptions, flag, flags, panel_of
from labctl.experiments import find_job
from labctl.records.options import LIMITS, Options
from tests.key_tables import with_key_tables

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"^<!-- options: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)

_SHARED_PAGE = DOCS / "reference" / "running.md"


def regenerated(page):
    """Return a page's text with its tables as the code declares them now."""
    return with_key_tables(TABLE.sub(lambda found: _table(found[1], page), page.read_text("utf-8")))


def _table(name, page):
    rows = map(_row, resolve_name(name).offered().items()) if ":" in name else _rows_of_job(name, page)
    lines = [f"| {spelling} | {meaning} |\n" for spelling, meaning in rows]
    return f"<!-- options: {name} -->\n| Option | Meaning |\n|---|---|\n{''.join(lines)}"


def _rows_of_job(command, page):
    """Options that jobs share, and those of files of counts, are described once, on their own pages."""
    models = [Options] if page == _SHARED_PAGE else [Options, OpticsOptions]
    shared = {(name, field.description) for model in models for name, field in model.offered().items()}
    named = []
    for name, field in find_job(command).options_model.offered().items():
        if (name, field.description) not in shared and panel_of(field) in (None, LIMITS):
            yield _row((name, field))
        elif panel_of(field) == LIMITS or name in OpticsOptions.offered():
            named.append(f"`{flag(name)}`")
    link = Path(os.path.relpath(_SHARED_PAGE, page.parent)).as_posix() + "#options-of-every-job"
    yield ", ".join([*named, "`--dry-run`, ..."]), f"The [shared options]({link})"


def _row(option):
    name, field = option
    spelling = ", ".join(f"`{each} {field.title}".strip() + "`" for each in flags(name, field))
    if name == "progress":
        spelling = "`progress`, in Python"
    meaning = re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", field.description).removesuffix(".")
    return spelling.replace("|", r"\|"), meaning.replace("|", r"\|")


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        if (text := regenerated(page)) != page.read_text("utf-8"):
            page.write_text(text, "utf-8", newline="\n")
            print(page)
