"""A program written against a release keeps working. Never write the descriptions in frozen/ again."""

import json
from pathlib import Path

import pytest

from labctl.cli.app import make_app
from tests.labctl import interface

RELEASES = {
    path.stem: json.loads(path.read_bytes())
    for path in Path(__file__).with_name("frozen").glob("interface_*.json")
}
each_release = pytest.mark.parametrize("then", RELEASES.values(), ids=RELEASES)


def broken_calls(then, now):
    """Yield each way in which a call that suited the old arguments may not suit the new ones."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        new_place, new_kind, new_default = by_name.pop(name, (None, None, None))
        if new_kind is None:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and (new_place, new_kind) != (place, kind):
            yield f"{name} has moved"
        elif default and new_default != default:
            yield f"{name} has another default"
    yield from (
        f"{name} is needed" for name, (_, kind, default) in by_name.items() if not (default or "VAR" in kind)
    )


def test_the_comparison_notices_each_kind_of_break():
    def described(function):
        return interface.arguments(function)

    then = described(lambda a, b=1, *, c=2, d=3: None)
    assert list(broken_calls(then, described(lambda a, b=1, e=0, *, d=3, c=2: None))) == []
    assert list(broken_calls(then, described(lambda a, e, b=1, *, c=5: None))) == [
        "b has moved",
        "c has another default",
        "d is gone",
        "e is needed",
    ]


@each_release
def test_names_and_arguments(then):
    now = interface.python_names()
    assert [name for name in then["python"] if name not in now] == []
    assert [
        f"{name}: {each}" for name, old in then["python"].items() for each in broken_calls(old, now[name])
    ] == []


@each_release
def test_commands_and_flags(then):
    now = interface.flags(make_app())
    assert {name: {flag: now[name].get(flag) for flag in old} for name, old in then["flags"].items()} == then[
        "flags"
    ]


def test_exit_codes_and_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = interface.json_keys(make_app())
    for then in RELEASES.values():
        for name, old in then["json"].items():
            assert (now[name]["exit_code"], set(old["keys"]) - set(now[name]["keys"])) == (
                old["exit_code"],
                set(),
            ), name
