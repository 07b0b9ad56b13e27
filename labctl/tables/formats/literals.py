"""Text that spells out an object: JSON, and arrays and dictionaries as programs print them."""

import ast
import json
import re
import warnings
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError
from labctl.tables.cells import LIMIT_CELLS, too_many_cells

_LONGEST_PRINTOUT = 1_000_000
_COMMENT_LINE = re.compile(r"^[ \t]*(?://|#|%|```).*", re.MULTILINE)
_TRAILING_COMMA = re.compile(r'("(?:[^"\\\n]|\\.)*"?)|,(?=\s*[\]}])')
_START = re.compile(r"\s*(?:\w+ *= *)?(?:(?:\w+\.)?(?:array|matrix|tensor)\()?(?=[\[{])")
_END = re.compile(r"(?:, *(?:shape|dtype)=[^\[\]{}]{1,60}|[);])+$")
_OPENS_AN_OBJECT = re.compile(r"""[\s\[]*\{\s*["'(}]|[\s\[]*\[\s*[("']""")
_OPENS_NUMBERS = re.compile(r"[\s\[{]+[-+.\d]")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")
_NOT_BLANK = re.compile(r"\S")
_TOKEN = re.compile(r"[\[\],]|[^\s\[\],]+")


def parse_literal(text: str, path: Path) -> Any:
    """Return the list or dictionary that a text spells out, or None if it is another kind of text."""
    if not _START.match(_COMMENT_LINE.sub("", text[:10_000])):
        return None
    if sum(map(text.count, ",[{")) > LIMIT_CELLS:
        raise too_many_cells(path)
    text = _COMMENT_LINE.sub("", text).rstrip()
    start = _START.match(text)
    # Blank lines stay, so that messages give the right line.
    body = "\n" * start[0].count("\n") + text[start.end() :] if start else text
    body = body[:-200] + _END.sub("", body[-200:])
    opens_braces = body.lstrip("[ \n\t").startswith("{") and not _OPENS_NUMBERS.match(body)
    if opens_braces or _OPENS_AN_OBJECT.match(body):
        return _parse_object(body, path)
    if _OPENS_NUMBERS.match(body) and (body.endswith(("]", "}")) or body.lstrip().startswith("[[")):
        return _parse_numbers(body, path)
    return None


def _parse_object(text: str, path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key, value) is not value and content[key] != value:
                raise InputError(f"{path} gives {key!r} twice. Keep one of the two.")
        return content

    decoder = json.JSONDecoder(object_pairs_hook=unique, parse_int=float)
    cleaned = _TRAILING_COMMA.sub(lambda found: found[1] or "", text)
    records, place = [], 0
    try:
        while found := _NOT_BLANK.search(cleaned, place):  # JSON Lines has one record after another.
            record, place = decoder.raw_decode(cleaned, found.start())
            records.append(record)
        return records[0] if len(records) == 1 else records
    except json.JSONDecodeError as error:
        if (printed := _parse_python(text, path)) is not None:
            return printed
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct it.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a file of counts.") from None


def _parse_python(text: str, path: Path) -> Any:
    """Read what Python prints for a dictionary or a list. Nothing in it is run."""
    if len(text) > _LONGEST_PRINTOUT:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern backslashes in strings.
            tree = ast.parse(_NUMPY_SCALAR.sub(r"\1", text).strip(), mode="eval")
        content = ast.literal_eval(tree)
        repeats = any(
            len({ast.dump(key) for key in node.keys if key}) < len(node.keys)
            for node in ast.walk(tree)
            if isinstance(node, ast.Dict)
        )
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError, OverflowError):
        return None
    if repeats:
        raise InputError(f"{path} gives a key twice. Keep one of the two.")
    return content


def _parse_numbers(text: str, path: Path) -> Any:
    """Read a list or a grid as NumPy, MATLAB, Julia and Mathematica print them."""
    if "..." in text:
        raise InputError(f"{path} was printed with ... in place of some numbers. Save it with numpy.savetxt.")
    text = text.replace("{", "[").replace("}", "]")
    if ";" in text:  # as in [1 2; 3 4]
        text = f"[{text.replace(';', '][')}]".replace("[]", "")
    found = parse_brackets(text, path)
    return found[0] if len(found) == 1 and isinstance(found[0], list) else found


def parse_brackets(text: str, place: object, tokens: re.Pattern[str] = _TOKEN) -> Any:
    """Split a value into nested lists of text. Items are separated by commas or white space."""
    stack: list[list[object]] = [[]]
    previous = ""
    for count, found in enumerate(tokens.finditer(text)):
        token = found[0]
        if count > 2 * LIMIT_CELLS:
            raise too_many_cells(place)
        if token == "," and previous in ("[", ","):
            raise InputError(f"{place}: a value is missing before a comma. Fill it in.")
        if token == "[":
            stack.append([])
        elif token == "]" and len(stack) > 1:
            finished = stack.pop()
            stack[-1].append(finished)
        elif token != ",":
            stack[-1].append(token)
        previous = token
        if len(stack) > 4:
            break
    if len(stack) != 1 or len(stack[0]) != 1:
        raise InputError(
            f"{place} must be one number or list, with no expressions. Check its brackets and what follows."
        )
    return stack[0][0]
