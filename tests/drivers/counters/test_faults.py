"""Whatever befalls the replies, a count is either true or an error."""

from contextlib import suppress

import pytest

from drivers.errors import InstrumentError, TransientError
from simulators.emulators.faults import FAULTS
from tests.drivers.counters.rig import CASES, Rig

# Neither a checksum nor a second reading: a digit that turns into another cannot be seen.
UNCHECKED = ("tdc1", "de2")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def kinds_for(case):
    return [kind for kind in FAULTS if kind != "digit" or case.driver not in UNCHECKED]


def test_each_fault_on_each_reply_of_a_count(case):
    rig = Rig(case)
    for kind in kinds_for(case):
        for spared in range(8):
            rig.turn(7 * spared)
            rig.cable.plan(*[None] * spared, kind)
            for attempt in range(spared + 2):
                try:
                    assert rig.count_is_true(0.1 + 0.1 * (attempt % 2)), (kind, spared)
                except TransientError:
                    rig.counter.recover()
                    break
    assert rig.count_is_true(0.1)
    assert set(rig.cable.injected) == set(kinds_for(case)) - {"jam"}


def test_a_storm_of_faults_gives_no_wrong_count_even_without_recover(case):
    rig = Rig(case, {"kinds": kinds_for(case)})
    rig.cable.rate = 0.01 if case.driver == "pm100" else 0.08
    good = 0
    while rig.cable.injected.total() < 100:
        rig.turn(good * 7 % 90)
        rig.ledger.gates.clear()
        with suppress(TransientError):
            assert rig.count_is_true(0.1 + 0.1 * (good % 2))
            good += 1
    assert good > 20


def test_a_count_cut_short_by_ctrl_c_does_not_answer_the_next(case, monkeypatch):
    rig = Rig(case)
    rig.counter.count(2.0)

    def interrupt(timeout_s):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(rig.link, "read", interrupt)
        with pytest.raises(KeyboardInterrupt):
            rig.counter.count(2.0)
    rig.turn(45)
    assert rig.count_is_true(0.2)


def test_a_device_that_falls_silent_is_an_error_within_a_deadline(case):
    rig = Rig(case, {"kinds": ["missing"]})
    rig.cable.rate = 1.0
    for action in (lambda: rig.counter.count(0.1), rig.counter.recover):
        start_s = rig.clock.now_s()
        with pytest.raises(TransientError, match=f"on {case.settings.endpoint()}: .*Check the power"):
            action()
        assert rig.clock.now_s() - start_s < 10


def test_a_device_that_restarted_is_set_up_again(case):
    rig = Rig(case)
    rig.counter.count(0.2)
    rig.cable._device = case.emulate(rig.bench.light)
    rig.counter.recover()
    assert rig.transmitted_share(rig.counter.count(0.2)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("other", ["abacus", "de2", "pm100", "keysight53220", "tdc1"])
def test_another_device_on_the_port_is_refused(case, other):
    if other == case.driver:
        other = "sr400"
    with pytest.raises(InstrumentError, match="Check"):
        case.open(CASES[other].emulate(case.bench().light))


def test_a_closed_counter_does_not_reopen_its_port(case):
    rig = Rig(case)
    rig.counter.close()
    with pytest.raises(InstrumentError, match="closed"):
        rig.counter.count(0.1)
    assert not rig.link.is_open
