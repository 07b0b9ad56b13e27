"""Every warning and note has a code, and the manual lists the codes."""

import ast
import json
import pickle
import re
from pathlib import Path

import pytest

import labctl
from labctl.base.remarks import Remark

PROJECT = Path(__file__).parents[2]
STORED = sorted(each.parent for each in (PROJECT / "tests/labctl/frozen").glob("*/*/run.json"))

pytestmark = pytest.mark.usefixtures("few_draws")


def codes_in(source):
    """Yield the texts that are given as a remark's code, directly or through a variable named `code`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case (
                ast.Call(func=ast.Name(id="Remark" | "coded" | "abridged"), args=[given, *_])
                | ast.Assign(targets=[ast.Name(id="code")], value=ast.IfExp() as given)
            ):
                choices = (given.body, given.orelse) if isinstance(given, ast.IfExp) else (given,)
                yield from (each.value for each in choices if isinstance(getattr(each, "value", None), str))


def test_the_manual_lists_each_code_once():
    sources = (path.read_text("utf-8") for path in (PROJECT / "labctl").rglob("*.py"))
    used = {code for source in sources if "base.remarks" in source for code in codes_in(source)}
    rows = re.findall(r"^\|.*", (PROJECT / "docs/reference/warnings.md").read_text("utf-8"), re.MULTILINE)
    listed = [code for row in rows for code in re.findall(r"`(\w+)`", row.split("|")[-3])]
    assert sorted(listed) == sorted(used)


def test_no_remark_has_more_than_two_sentences():
    texts = [
        ast.unparse(node.args[1])
        for path in (PROJECT / "labctl").rglob("*.py")
        if "base.remarks" in (source := path.read_text("utf-8"))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Remark"
    ]
    assert len(texts) > 100
    assert [text for text in texts if len(re.findall(r"\. (?:[A-Z{]|labctl)", text)) > 1] == []


def test_a_remark_is_its_text_and_keeps_its_code_in_another_process():
    remark = pickle.loads(pickle.dumps(Remark("drift", "It drifts.")))
    assert (remark, remark.code, json.dumps([remark])) == ("It drifts.", "drift", '["It drifts."]')


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_no_plain_string_reaches_the_result_of_a_run(path):
    result = labctl.load(path).result
    content = result.to_dict()
    assert content["warning_codes"] == [each.code for each in result.warnings]
    assert content["note_codes"] == [each.code for each in result.notes]


def test_a_table_and_its_comparison_give_codes(tmp_path):
    paths = tmp_path / "a.csv", tmp_path / "b.csv"
    paths[0].write_text("setting,counts\nH,900\nV,100\nD,500\nA,500\nR,500\nL,500\n")
    paths[1].write_text("setting,counts\nH,900\nV,100\n")
    comparison = labctl.compare(paths)
    assert [each.code for each in comparison.warnings] == ["undetermined"]
    assert {"read_as", "bases_normalised"} <= {each.code for each in comparison.notes}
    assert comparison.to_dict()["results"][1]["warning_codes"] == ["undetermined"]
