"""Mount readings as a user types them: all of the text is used, or it is refused."""

import pytest

from labctl.base.errors import InputError
from labctl.bench.file import built_in_bench, load_bench
from labctl.bench.pointing import setting_readings
from tests.examples import ROOT


def readings(setting, bench=None):
    bench = bench or built_in_bench()
    return setting_readings(setting, bench, [bench.arm[0].analyser], {})


@pytest.mark.parametrize(
    "setting",
    [
        "hwp=22.5,qwp=-10",
        " HWP = 22.5 , arm1.qwp = -10, ",
        "hwp=22.5 deg qwp=-10°",
        "hwp=22.5; qwp=-10",
        {"hwp": 22.5, "qwp": "-10"},
    ],
)
def test_ways_to_write_two_readings(setting):
    assert readings(setting) == {"arm1.hwp": 22.5, "arm1.qwp": -10.0}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("hwp=22,5", "'22,5' is not an angle"),
        ("hwp=22,5,qwp=0", "'22,5' is not an angle"),
        ("hwp=0.39 rad", "'0.39 rad' is not an angle"),
        ("hwp=22.5,qwp", "'22.5,qwp' is not an angle"),
        ("qwp,hwp=22.5", "'qwp' is not a mount's reading"),
        ("hwp=1,hwp=2", "arm1.hwp is given twice"),
        ({"hwp": 1, "arm1.hwp": 2}, "arm1.hwp is given twice"),
    ],
)
def test_no_part_of_the_readings_is_dropped(setting, message):
    with pytest.raises(InputError, match=message):
        readings(setting)


@pytest.mark.parametrize(
    ("example", "right", "wrong", "message"),
    [("fibre_paddles", "3°", "3 V", "not an angle"), ("fibre_squeezers", "3 V", "3°", "not a voltage")],
)
def test_a_compensator_takes_only_its_own_unit_and_range(example, right, wrong, message):
    bench = load_bench(ROOT / "examples" / f"{example}.toml")
    assert readings(f"compensator1={right}", bench) == {"arm1.compensator1": 3}
    with pytest.raises(InputError, match=message):
        readings(f"compensator1={wrong}", bench)
    with pytest.raises(InputError, match="its range is"):
        readings("compensator1=200", bench)
