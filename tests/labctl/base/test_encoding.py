import ast
import io

import pytest

from labctl.base.display import Displayed
from labctl.base.encoding import printable, spell_out_missing_symbols
from labctl.cli.output import print_notice
from tests.source import modules


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "ρ: −0.5 ± 0.1° in 光"),
        ("cp1252", "rho: -0.5 ± 0.1° in ?"),
        ("cp437", "rho: -0.5 ± 0.1° in ?"),
        ("ascii", "rho: -0.5 +/- 0.1 deg in ?"),
    ],
)
def test_symbols_that_a_code_page_lacks_are_spelt_out(monkeypatch, encoding, expected):
    file = io.BytesIO()
    monkeypatch.setattr("sys.stdout", io.StringIO())
    monkeypatch.setattr("sys.stderr", io.TextIOWrapper(file, encoding))
    spell_out_missing_symbols()
    print_notice("ρ: −0.5 ± 0.1° in 光")
    assert file.getvalue().decode(encoding).strip() == expected


@pytest.fixture
def ascii_output(monkeypatch):
    """Call it in the test, since pytest sets its own stream after the fixtures."""
    return lambda: monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))


def test_spellings_keep_the_meaning(ascii_output):
    ascii_output()
    assert printable("χ² = 3 × 10⁻¹², |Φ⁺⟩, S₁ ≥ ½, λ/4, 5 µs, E(a′), Poincaré") == (
        "chi^2 = 3 x 10^-12, |Phi^+>, S1 >= 1/2, lambda/4, 5 us, E(a'), Poincare"
    )


def strings(tree):
    """Yield each of a module's strings, and whether it is a docstring."""
    notes = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value, node in notes


def test_every_symbol_in_the_source_has_a_spelling(ascii_output):
    places = {
        symbol: name
        for name, tree in modules().items()
        for text, is_docstring in strings(tree)
        if not is_docstring or name.startswith(("labctl/cli/", "labctl/experiments/"))  # those are help
        for symbol in text
        if symbol.isprintable() and not symbol.isascii()
    }
    assert {"ρ", "±", "⟨"} < set(places)
    ascii_output()
    assert {symbol: name for symbol, name in places.items() if "?" in printable(symbol)} == {}


def test_a_script_can_print_a_result_in_any_encoding(ascii_output):
    class Found(Displayed):
        def __repr__(self):
            return "Found(⟨Z⟩ = −1)"

    ascii_output()
    assert f"{Found()}" == "Found(<Z> = -1)"
