"""pyproject.toml names what the source imports, and nothing else."""

import ast
import re
import sys

from tests.source import PACKAGES, PYPROJECT, modules

DISTRIBUTIONS = {"serial": "pyserial", "mpl_toolkits": "matplotlib"}
# PyVISA loads these itself, to reach instruments without a maker's VISA library.
BACKENDS = {"pyvisa-py", "pyusb"}


def names(requirements):
    return {re.match(r"[\w-]+", each)[0].lower() for each in requirements}


def imported():
    tops = set()
    for node in (node for tree in modules().values() for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            tops.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            tops.add(node.module.partition(".")[0])
    others = tops - sys.stdlib_module_names - set(PACKAGES)
    return {DISTRIBUTIONS.get(name, name.replace("_", "-")) for name in others}


def test_the_dependencies_are_what_the_source_imports():
    project = PYPROJECT["project"]
    optional = names(project["optional-dependencies"]["dask"])
    assert (imported() - optional) | BACKENDS == names(project["dependencies"])


def test_every_dependency_has_a_lower_bound():
    assert [each for each in PYPROJECT["project"]["dependencies"] if ">=" not in each] == []
