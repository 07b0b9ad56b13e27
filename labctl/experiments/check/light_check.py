"""Judge the light from a few gates at different settings: none, too much, not paired or not polarized."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from calibration.analyser import Analyser
from calibration.detectors import live_fraction
from calibration.fixed_detectors import BARE
from drivers.protocols import Coincidence, Reading
from labctl.base.remarks import Remark
from labctl.bench.description import ArmTable, Bench
from labctl.bench.drivers import counter_driver_of
from labctl.bench.fields import reading_fields
from labctl.bench.model import BenchModel
from labctl.experiments.check.finding import Finding, Status
from labctl.records.reader import to_columns

Source = int | Coincidence

_SIGMAS = 4.0
_MOST_DARK_HZ = 2000.0  # the poorest grade of SPAD has 1500
_NEEDS_DEAD_TIME_HZ = 1e6  # 30 ns then loses 3 %
_DRIFT = 0.05  # a change that the source can make by itself
_NEGATIVE_SHARE = 0.001  # of the brightest reading; a smaller offset hardly moves the state
_LONGER = "For very dim light, count longer with --seconds."


class _Detector(NamedTuple):
    channel: int
    name: str
    dark_hz: float = 0.0
    dead_time_ns: float | None = None
    """None for a herald, whose dead time is not declared."""

    def __str__(self) -> str:
        return f"{self.channel} ({self.name})"


def mean_levels(bench: Bench, gates: Sequence[Reading]) -> dict[Source, float]:
    """Return the mean count rate of each wired channel and pair; from a power meter, the mean watts."""
    sources: list[Source] = [*bench.wiring.channels, *bench.wiring.pairs]
    return {source: fmean(_level(gate, source)[0] for gate in gates) for source in sources}


def judge_light(model: BenchModel, gates: Sequence[Reading], turned: Sequence[bool]) -> list[Finding]:
    """Return the findings. `turned` says for each arm whether its settings must have lit every port."""
    bench = model.bench
    if gates[0].std_w is not None:
        findings = list(_power(bench, gates, turned))
    else:
        by_channel = dict(_singles(bench, model.analysers, gates, turned))
        sound = {channel for channel, finding in by_channel.items() if finding.status != "problem"}
        pairs = [pair for pair in bench.wiring.pairs if sound.issuperset(pair)]
        findings = [*by_channel.values(), *_coincidences(model, pairs, gates, all(turned))]
    if all(finding.status != "problem" for finding in findings):
        findings += _contrast(bench, gates, any(turned))
    return findings


def light_differs(bench: Bench, *gates: Reading) -> bool:
    """Say whether gates differ by more than their noise and the source's own drift."""
    sources: list[Source] = [*bench.wiring.channels, *bench.wiring.pairs]
    return any(_varies(gates, source) for source in sources if source != bench.counter.herald)


def _power(bench: Bench, gates: Sequence[Reading], turned: Sequence[bool]) -> Iterator[Finding]:
    arm, means = bench.arm[0], mean_levels(bench, gates)
    levels = {channel: [_level(gate, channel) for gate in gates] for channel in arm.channels}
    if counter_driver_of(bench.counter).fixed_detectors:  # one sensor, so only the total tells
        total_w = 2 * fmean(means[channel] for channel in arm.channels)
        if total_w > 2 * _SIGMAS * max(each[0][1] for each in levels.values()):
            yield Finding("light", "ok", f"the polarimeter reads {total_w:.3g} W")
        else:
            yield _no_power("The polarimeter", total_w)
        return
    lit = [channel for channel, own in levels.items() if any(value > _SIGMAS * std for value, std in own)]
    brightest_w = max(value for own in levels.values() for value, _ in own)
    for channel in arm.channels:
        lowest_w, lowest_std_w = min(levels[channel])
        if -lowest_w > max(_SIGMAS * lowest_std_w, _NEGATIVE_SHARE * brightest_w):
            message = f"Channel {channel} reads as low as {lowest_w:.3g} W, so the meter's zero is wrong."
            yield Finding(
                "light", "warning", Remark("meter_zero", f"{message} Zero it with labctl check --zero.")
            )
        if channel in lit:
            yield Finding("light", "ok", f"channel {channel} reads {means[channel]:.3g} W")
        elif not turned[0] and _state_can_darken(arm, len(lit)):
            yield _dark_here(f"Channel {channel}", arm)
        else:
            yield _no_power(f"Channel {channel}", means[channel])


def _no_power(meter: str, watts: float) -> Finding:
    message = f"No light. {meter} reads {watts:.3g} W, which is within its noise or below."
    return Finding("light", "problem", f"{message} Check the source, the shutter and the alignment.")


def _singles(
    bench: Bench, analysers: Sequence[Analyser], gates: Sequence[Reading], turned: Sequence[bool]
) -> Iterator[tuple[int, Finding]]:
    if bench.counter.herald is not None:
        herald = _Detector(bench.counter.herald, "herald")
        yield herald.channel, _lit(bench, gates, herald) or _no_light(bench, gates, herald)
    for index, (arm, analyser) in enumerate(zip(bench.arm, analysers, strict=True)):
        of_arm = f", arm {index + 1}" if len(bench.arm) > 1 else ""
        names = [f"{port}{of_arm}" for port in arm.detectors or ("transmitted", "reflected")]
        detectors = map(_Detector, arm.channels, names, analyser.dark_hz, analyser.dead_time_ns)
        found = {detector: _lit(bench, gates, detector) for detector in detectors}
        lit = sum(map(bool, found.values()))
        excused = not turned[index] and _state_can_darken(arm, lit) and not _unwired(bench, gates)
        for detector, finding in found.items():
            dark = _dark_here(f"Channel {detector}", arm) if excused else _no_light(bench, gates, detector)
            yield detector.channel, finding or dark


def _state_can_darken(arm: ArmTable, lit: int) -> bool:
    """At one setting, the state can darken one detector of an arm, if that has optics before it."""
    return lit == len(arm.channels) - 1 and BARE not in (arm.detectors or ())


def _lit(bench: Bench, gates: Sequence[Reading], detector: _Detector) -> Finding | None:
    """Judge one detector, or return None if it is dark."""
    channel, _, dark_hz, dead_time_ns = detector
    peak_hz = max(_level(gate, channel)[0] for gate in gates)
    counts = f"Channel {detector} counts up to {peak_hz:,.0f}/s"
    if peak_hz > (limit_hz := bench.counter.max_rate_hz):
        fix = "Dim it, or raise counter.max_rate_hz if the detector can take it."
        return Finding("light", "problem", f"Too much light. {counts}, above {limit_hz:,.0f}/s. {fix}")
    if dead_time_ns and live_fraction(peak_hz, 1.0, dead_time_ns) <= 0:
        message = f"{counts}, which a dead time of {dead_time_ns:g} ns rules out. Correct dead_time_ns."
        return Finding("light", "problem", message)
    if dead_time_ns == 0 and peak_hz > _NEEDS_DEAD_TIME_HZ:
        fix = "Dim the light, calibrate or give dead_time_ns."
        return Finding(
            "light", "warning", Remark("dead_time", f"{counts}, so dead time will bias the state. {fix}")
        )
    if not _exceeds(sum(gate.singles[channel] for gate in gates), dark_hz * _seconds(gates)):
        return None
    return Finding("light", "ok", f"channel {detector} counts {mean_levels(bench, gates)[channel]:,.0f}/s")


def _no_light(bench: Bench, gates: Sequence[Reading], detector: _Detector) -> Finding:
    if counts := sum(gate.singles[detector.channel] for gate in gates):
        seen = f"only {counts / _seconds(gates):,.0f}/s, no more than in the dark"
        fix = f"Check the source, the shutter and the alignment. {_LONGER}"
    else:
        seen = "nothing, not even dark counts"
        fix = "Check the light, the detector's power and cable, and the counter's threshold."
    if busy := _unwired(bench, gates):
        fix = (
            f"Is the detector on channel {' or '.join(busy)}? That channel has counts, but is not in the "
            "bench file."
        )
    return Finding("light", "problem", f"No light. Channel {detector} counts {seen}. {fix}")


def _dark_here(detector: str, arm: ArmTable) -> Finding:
    if arm.detectors:
        advice = "Unless the light is in the opposite state, check the detector."
    else:
        advice = "Turn the HWP by 45°, or the polarizer by 90°, and check again."
    message = f"{detector} sees no light{'' if arm.detectors else ' where the mounts stand now'}. {advice}"
    return Finding("light", "warning", Remark("port_dark", message))


def _unwired(bench: Bench, gates: Sequence[Reading]) -> list[str]:
    """Name the channels that count something, though the bench file does not use them."""
    unused = sorted(set(gates[0].singles) - set(bench.wiring.channels))
    return [str(channel) for channel in unused if any(gate.singles[channel] for gate in gates)]


def _coincidences(
    model: BenchModel, pairs: Sequence[Coincidence], gates: Sequence[Reading], turned: bool
) -> Iterator[Finding]:
    bench, seconds = model.bench, _seconds(gates)
    counted = {pair: sum(gate.coincidences[pair] for gate in gates) for pair in pairs}
    accidentals = model.accidentals(to_columns(list(map(reading_fields, gates))))
    by_chance = {pair: float(each.sum()) for pair, each in zip(bench.wiring.pairs, accidentals, strict=True)}
    # With one detector behind an analyser that stands still, the state can darken them all.
    complete = len(pairs) == len(bench.wiring.pairs) and not any(
        _state_can_darken(arm, 0) for arm in bench.arm
    )
    real = [pair for pair in counted if _exceeds(counted[pair], by_chance[pair])]
    for pair in counted:
        rates = f"{counted[pair] / seconds:,.0f}/s in coincidence, with {by_chance[pair] / seconds:,.1f}/s"
        seen = f"{' and '.join(map(str, pair))} count {rates} expected by chance"
        if pair in real or (real and not turned):  # at one setting, the state can darken some pairs
            yield Finding("light", "ok", f"channels {seen}")
        else:
            fix = (
                "Check the source, the alignment, the cable delays, window_ns and pump_rate_hz (with a "
                "time tagger, labctl delays finds the last three), or count longer with --seconds."
            )
            status: Status = "problem" if turned or complete else "warning"
            yield Finding("light", status, Remark("no_pairs", f"No pairs: channels {seen}. {fix}"))


def _contrast(bench: Bench, gates: Sequence[Reading], turned: bool) -> Iterator[Finding]:
    """Doubt counts that nothing shows to come through the analyser."""
    means = mean_levels(bench, gates)
    if light_differs(bench, *gates):
        return
    if gates[0].std_w is None and not bench.wiring.pairs and max(means.values()) < _MOST_DARK_HZ:
        message = Remark(
            "light_doubtful",
            "So few counts could be dark counts alone. Check that blocking the beam lowers them.",
        )
        yield Finding("light", "warning", message)
    elif turned:
        fix = "Unless it is unpolarized, check that it passes the plates, and is not room light."
        yield Finding(
            "light",
            "warning",
            Remark("light_doubtful", f"The light did not change as the plates turned. {fix}"),
        )


def _varies(gates: Sequence[Reading], source: Source) -> bool:
    levels = [_level(gate, source) for gate in gates]
    (low, low_std), (high, high_std) = min(levels), max(levels)
    return high - low > _SIGMAS * math.hypot(low_std, high_std) + _DRIFT * high


def _level(gate: Reading, source: Source) -> tuple[float, float]:
    """Return a rate or a power, and its standard error."""
    if isinstance(source, int) and gate.std_w is not None:
        return gate.singles[source], gate.std_w[source]
    count = gate.singles[source] if isinstance(source, int) else gate.coincidences[source]
    return count / gate.seconds, math.sqrt(count) / gate.seconds


def _exceeds(count: float, background: float) -> bool:
    """Compare square roots, whose Poisson noise is ½ whatever the mean."""
    return math.sqrt(count) > math.sqrt(background) + (_SIGMAS / 2 if background else 0.0)


def _seconds(gates: Sequence[Reading]) -> float:
    return sum(gate.seconds for gate in gates)
