"""A bench file's mistakes each get one message, with the place and the fix."""

import pytest

from labctl import InputError
from labctl.bench.file import load_bench

BENCH = """\
wavelength_nm = 810
calibration = 'optics\\calibration.json'

[[arm]]
order = ["qwp", "hwp"]
qwp = { driver = "elliptec", port = "COM3", address = "0", zero_deg = 12.5 }
hwp = { driver = "elliptec", port = "COM3", address = "1", zero_deg = -3.0, sense = -1 }
transmitted = 3
reflected = 4

[counter]
driver = "tdc1"
port = "COM4"
herald = 1
window_ns = 2.0
"""


def load(folder, text):
    (folder / "bench.toml").write_text(text, encoding="utf-8")
    return load_bench(folder / "bench.toml")


def test_it_is_read_as_written(tmp_path):
    bench = load(tmp_path, BENCH)
    optics = bench.arm[0].analyser
    assert (optics.qwp.zero_deg, optics.hwp.zero_deg, optics.hwp.sense) == (12.5, -3.0, -1)
    assert bench.wiring.pairs == ((1, 3), (1, 4))
    assert bench.calibration == str(tmp_path / "optics" / "calibration.json")


def test_no_break_spaces_from_a_web_page_are_spaces(tmp_path):
    assert load(tmp_path, BENCH.replace(" ", "\xa0")) == load(tmp_path, BENCH)


def test_a_code_fence_from_the_manual_is_ignored(tmp_path):
    assert load(tmp_path, f"```toml\n{BENCH}```\n") == load(tmp_path, BENCH)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("transmitted", "transmited", "line 8: arm[1].transmited: unknown key. Did you mean transmitted?"),
        ("zero_deg = 12.5", "zero_dg = 12.5", "arm[1].qwp.zero_dg: unknown key. Did you mean zero_deg?"),
        ("wavelength_nm", "wavelength", "Did you mean wavelength_nm?"),
        ('"tdc1"', '"tdc2"', "tdc1"),
        ("window_ns = 2.0", "", "coincidences need counter.window_ns"),
        ("reflected = 4", "reflected = 3", "channel 3 is used twice"),
        ("reflected = 4", "reflected = 9", "9"),
        ("sense = -1", "sense = 2", "arm[1].hwp.sense: must be 1 or -1, not 2"),
        ("12.5", '"12.5"', "must be a valid number"),
        ("12.5", "nan", "finite"),
        ("12.5", "12,5", "numbers have a decimal point"),
        ("reflected = 4", 'dead_time_ns = "30"', "dead_time_ns: must be a number"),
        ('address = "1"', 'address = "0"', "line 7: arm[1].hwp: address 0 on port COM3 is given twice"),
        ('"COM4"', '"com3"', "counter: port COM3 is given to two different kinds"),
        ('"elliptec", port = "COM3", address = "1"', '"esp", port = "COM3", axis = 1', "two different kinds"),
        ("[[arm]]", "[arm]", "double brackets"),
        ('"qwp", "hwp"', '"qwp", "qwp"', "order must be"),
        ('port = "COM4"\n', "", "counter.port: missing"),
        ("window_ns = 2.0", "window_ns = 2.0\n[simulation]\nrate = 5", "Did you mean rate_hz?"),
        ("herald = 1", "pump_rate_hz = 0", "counter.pump_rate_hz: unknown key. It belongs at the top of the"),
        ("reflected = 4", "herald = 2", "arm[1].herald: unknown key. It belongs under [counter]."),
        ("reflected = 4", "zero_deg = 2", "It belongs inside a mount's { }."),
        ("herald = 1", "dark_hz = 20", "It belongs under [[arm]] or under [[simulation.arm]]."),
    ],
)
def test_a_mistake_is_named(tmp_path, right, wrong, message):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, BENCH.replace(right, wrong))
    [line] = str(refusal.value).splitlines()
    assert "bench.toml" in line
    assert message in line.partition("bench.toml")[2]


def test_several_mistakes_are_listed_at_once(tmp_path):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, BENCH.replace("herald = 1", "herald = -1").replace("810", "'red'"))
    assert len(str(refusal.value).splitlines()) == 2
