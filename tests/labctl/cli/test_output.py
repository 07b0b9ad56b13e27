import io

import pytest

from labctl.cli.encoding import spell_out_missing_symbols
from labctl.cli.output import print_notice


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
