"""The product's source, for the tests that read all of it."""

import ast
import functools
import tomllib
from importlib.util import find_spec
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PACKAGES = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]


@functools.cache
def modules():
    """Return each module's syntax tree, by its path."""
    root = Path(find_spec("labctl").origin).parents[1]
    paths = (path for package in PACKAGES for path in (root / package).rglob("*.py"))
    return {path.relative_to(root).as_posix(): ast.parse(path.read_bytes()) for path in paths}
