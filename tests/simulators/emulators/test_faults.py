"""The injector must really do harm, or the drivers' fault tests would prove nothing."""

import pytest

from simulators.emulators.faults import FaultInjector
from tests.drivers.mounts.scripts import Script, exchange

REPLY = b"TP45.000\r\n"


def cable(*faults, seed=1, **options):
    injector = FaultInjector(Script(*[(b"?", REPLY)] * 50), seed=seed, delay_s=(1, 1), **options)
    injector.plan(*faults)
    return injector


@pytest.mark.parametrize("fault", ["late", "stall"])
def test_a_delayed_reply_holds_up_the_next(fault):
    line = cable(fault)
    assert exchange(line, b"?", 0.4) + exchange(line, b"?", 0.4) == b""
    assert exchange(line, b"", 0.4) == REPLY * 2


def test_a_split_reply_is_whole_in_the_end():
    line = cable("split")
    first = exchange(line, b"?", 0.019)
    assert len(first) < len(REPLY)
    assert first + exchange(line, b"") == REPLY


@pytest.mark.parametrize("seed", range(5))
def test_spoilt_replies(seed):
    line = cable("corrupt", "digit", "truncated", "missing", None, seed=seed)
    corrupt, digit, truncated, missing, clean = (exchange(line, b"?") for _ in range(5))
    assert not corrupt.isascii()
    assert float(digit[2:]) != 45
    assert REPLY[:-1].startswith(truncated)
    assert (missing, clean) == (b"", REPLY)
    assert line.injected.total() == 4


def test_a_disconnection_ends_by_itself():
    line = cable("disconnect")
    assert (exchange(line, b"?", 0.5), line.plugged_in) == (b"", False)
    assert (exchange(line, b"?", 1), line.plugged_in) == (b"", True)


def test_the_seed_fixes_the_faults():
    def heard(seed):
        line = cable(seed=seed, rate=0.5)
        return [exchange(line, b"?", 2) for _ in range(40)]

    assert heard(1) == heard(1) != heard(2)
