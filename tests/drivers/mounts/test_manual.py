import io
import math
import os
import select
import sys
from types import SimpleNamespace

import pytest

from drivers.connections import ask_at_terminal
from drivers.errors import InstrumentError, SettingsError
from drivers.mounts.manual import DRIVER, ManualSettings
from drivers.registry import Connections
from simulators.clock import VirtualClock
from tests.drivers.mounts.rigs import move


@pytest.fixture
def typing(monkeypatch):
    def open_with(typed, **keys):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        return DRIVER.open(ManualSettings(**keys).labelled("the QWP"), Connections(VirtualClock()))

    return open_with


def test_asks_for_marks_of_the_dial_and_only_when_they_change(typing, capsys):
    mount = typing("\n\n", step_deg=2)
    assert [move([mount], [angle])[0] for angle in (22.5, 21.9, 359.5)] == [22, 22, 0]
    printed = capsys.readouterr()
    assert printed.out == ""
    assert [part.split("°")[0] for part in printed.err.split("Turn the QWP to ")[1:]] == ["22", "0"]


@pytest.mark.parametrize("typed", ["22.4", " 22,4° ", "no\nnan\n1e9\n22.4"])
def test_records_the_angle_that_the_person_types(typing, typed):
    assert move([typing(f"{typed}\n")], [22]) == [22.4]


def test_opening_asks_for_no_turn_that_would_undo_an_alignment(typing, capsys):
    assert math.isnan(typing("").position_deg())
    assert capsys.readouterr().err == ""


def test_the_end_of_input_is_not_taken_for_enter(typing):
    with pytest.raises(InstrumentError, match="person at the terminal"):
        move([typing("")], [10])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
def test_enter_pressed_before_the_question_confirms_nothing(monkeypatch):
    keyboard, terminal = os.openpty()
    with os.fdopen(keyboard, "wb", buffering=0) as keys, os.fdopen(terminal, encoding="utf-8") as stdin:
        keys.write(b"\n")
        select.select([stdin], [], [], 10)
        monkeypatch.setattr("sys.stdin", stdin)
        answers_the_question = SimpleNamespace(write=len, flush=lambda: keys.write(b"12\n"))
        monkeypatch.setattr("sys.stderr", answers_the_question)
        assert ask_at_terminal("Turn it") == "12"


def test_a_notebook_can_answer(monkeypatch):
    monkeypatch.setattr("builtins.input", lambda: "12")
    assert ask_at_terminal("Turn it") == "12"


def test_a_label_of_the_users_own_wins(typing, capsys):
    move([typing("\n", label="the red mount")], [10])
    assert "Turn the red mount" in capsys.readouterr().err


def test_refuses_to_ask_for_a_plate_it_cannot_name():
    with pytest.raises(SettingsError, match="label"):
        DRIVER.open(ManualSettings(), Connections(VirtualClock()))
