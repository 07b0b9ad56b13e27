"""Make the manual's tables of keys from the classes that read and write the files.

A table follows `<!-- keys: module:Class -->`. A docstring describes the fields between it and the one before.
A class's inherited keys are left out if an earlier table on the page has them.
"""

import ast
import inspect
import json
import re
from dataclasses import fields, is_dataclass
from enum import Enum
from pkgutil import resolve_name
from typing import Annotated, get_args, get_origin

from pydantic import BaseModel

from labctl.bench.description import Bench

KEYS = re.compile(r"^<!-- keys: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)


def with_key_tables(page):
    """Return a page's text with its tables of keys as the code declares them now."""
    described = set()

    def table(found):
        model = resolve_name(found[1])
        owners = [each for each in reversed(model.__mro__) if each not in described and _has_keys(each)]
        described.update(owners)
        rows = [row for owner in owners for row in _groups(owner)]
        last = {name: place for place, (names, _) in enumerate(rows) for name in names}
        lines = [
            f"| {', '.join(_key(model, name) for name in kept)} | {_meaning(model, kept[-1], text)} |\n"
            for place, (names, text) in enumerate(rows)
            if (kept := [name for name in names if last[name] == place])
        ]
        return f"<!-- keys: {found[1]} -->\n| Key | Meaning |\n|---|---|\n{''.join(lines)}"

    return KEYS.sub(table, page)


def tables_in(model):
    """Return a file's class, and those of all the tables that it can hold."""
    if get_origin(model) is Annotated:
        return tables_in(get_args(model)[0])
    if not (is_dataclass(model) or isinstance(model, type(BaseModel))):
        return {each for part in get_args(model) for each in tables_in(part)}
    return {model}.union(*map(tables_in, keys_of(model).values()))


def keys_of(model):
    """Return the type of each key of a table."""
    if is_dataclass(model):
        return {field.name: field.type for field in fields(model)}
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _has_keys(owner):
    return owner is not BaseModel and bool(inspect.get_annotations(owner))


def _groups(owner):
    """Yield each docstring in the body of a class, after the names of the fields that it describes."""
    names = []
    for node in ast.parse(inspect.getsource(owner)).body[0].body:
        if isinstance(node, ast.AnnAssign) and "ClassVar" not in ast.unparse(node.annotation):
            names.append(node.target.id)
        elif isinstance(node, ast.Expr) and names:
            yield names, node.value.value
            names = []
    assert not names, f"{owner.__name__}.{names[-1]} needs a docstring"


def _key(model, name):
    """Users write bench files, so their keys come with any default other than 0."""
    if model not in tables_in(Bench):
        return f"`{name}`"
    field = model.model_fields[name]
    key, default = f"`{field.alias or name}`", field.default
    if default and isinstance(default, int | float):
        return f"{key} ({default:g})".replace("e+0", "e").replace("e-0", "e-")
    if isinstance(default, str | tuple) and any(default):
        return f"{key} (`{json.dumps(default).replace('.0', '')}`)"
    return key


def _meaning(model, name, docstring):
    text = " ".join(docstring.split()).removesuffix(".")
    for kind in get_args(inspect.get_annotations(model).get(name)):
        if inspect.isclass(kind) and issubclass(kind, Enum):
            text += ": " + ", ".join(f"`{each.value}`" for each in kind)
    return text
