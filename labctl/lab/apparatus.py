"""Move and count, so that a fault is retried and logged but never becomes data."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

from drivers.controls import Actuator
from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Instrument, Reading
from drivers.tags.counting import TagCounter
from drivers.tags.stream import Tagger, Tags, joined
from labctl.base.errors import InputError, RunError
from labctl.base.formatting import duration
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments, controls_by_role
from labctl.bench.tagging import added_delays_ns
from labctl.bench.variables import job_sets_it
from labctl.lab.experiment import GateTags
from labctl.lab.interrupts import StopRequest
from labctl.records.log import Log
from labctl.records.progress import FAULT, PAUSED, RUNNING, WAITING

Value = TypeVar("Value")

_PAUSES_S = (0.0, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0)  # long enough in all for USB to come back
_ANGLES_TRUSTED_S = 4.0  # reading them again takes some 2 % of this
_GRACE_S = 1.0
_LAG_KEPT = 0.9


class Activity:
    """What holds the loop up. The loop's thread writes it, and the heartbeat's thread reads it."""

    def __init__(self) -> None:
        self.pause = ""
        """Why the run is paused, if it is."""
        self.fault = ""
        """The fault that is being retried, if any."""
        self._awaited: tuple[str, float, float] | None = None
        self._usual_lag_s: defaultdict[str, float] = defaultdict(float)

    def expect(self, instruments: str, seconds: float) -> None:
        """Note that instruments, such as "the counter", have a task that takes at least that long."""
        now_s = time.monotonic()
        self._awaited = instruments, now_s, now_s + seconds

    def answered(self) -> None:
        """Note that the task has succeeded."""
        if self._awaited:
            instruments, _, due_s = self._awaited
            usual_s, lag_s = self._usual_lag_s[instruments], time.monotonic() - due_s
            # One long hang must not make the next one look normal.
            self._usual_lag_s[instruments] = max(_LAG_KEPT * usual_s, min(lag_s, usual_s + _GRACE_S))
        self._awaited, self.fault = None, ""

    def status(self) -> tuple[str, str]:
        """Return the run's status, and the reason for any but `RUNNING`."""
        if fault := self.fault:
            return FAULT, fault
        if awaited := self._awaited:
            (instruments, began_s, due_s), now_s = awaited, time.monotonic()
            if now_s > due_s + self._usual_lag_s[instruments] + _GRACE_S:
                return WAITING, f"The run has waited {duration(round(now_s - began_s))} for {instruments}."
        return (PAUSED, pause) if (pause := self.pause) else (RUNNING, "")


class Apparatus:
    """A bench's open instruments. Values are mount readings or volts by role, such as "arm1.hwp".

    A request to `stop` ends a move or a retry at once, with `KeyboardInterrupt`, but lets a gate finish.
    """

    def __init__(
        self, instruments: Instruments, bench: Bench, log: Log, stop: StopRequest | None = None
    ) -> None:
        self.clock, self.hooks = instruments.clock, instruments.hooks
        self.controls = controls_by_role(bench)
        self._mounts = {
            name: Actuator(name, each, self.controls[name]) for name, each in instruments.mounts.items()
        }
        self._devices = list(instruments.mounts.values())
        self._counter, self._held = instruments.counter, instruments.held
        self._bench = bench
        self._wiring = bench.wiring
        self._max_rate_hz = bench.counter.max_rate_hz
        self._log = log
        self._stop = stop or StopRequest()
        self._to_move: set[str] = set()
        self.activity = Activity()
        self.by_hand = any(mount.step for mount in self._mounts.values())
        self.counts_in_turn = len(self._wiring.channels) > 1 and getattr(self._counter, "in_turn", False)
        """Whether the counter takes its channels one after the other."""
        found = {
            name: mount.control.unwrapped(self._retrying("position", mount.read, [mount.device]), 179.0)
            for name, mount in self._mounts.items()
        }
        self.untouched = {
            name for name, mount in self._mounts.items() if not getattr(mount.device, "reads_angle", True)
        }
        """Mounts that cannot be asked for their value, and that this job has not set. They are left alone."""
        self.unknown = {name for name in self.untouched if math.isnan(found[name])}
        """Those of them whose value is not remembered either. Moves are planned from the one nearest 0."""
        self.read_back = found | {name: self.controls[name].clip(0.0) for name in self.unknown}
        """Where the mounts stand. `count` changes it if it has to put a mount back."""
        self.commanded = {name: self.controls[name].clip(value) for name, value in self.read_back.items()}
        """Where the mounts were last sent, or at first where they stand."""
        self.travel = dict.fromkeys(self._mounts, 0.0)
        """How far each mount has been sent since it last reversed, with its sign; 0 before its first move."""
        self._settled_at = {name: found[name] for name in found.keys() - self.untouched}
        self._all_read_s = self.clock.now_s()

    @property
    def known(self) -> dict[str, float]:
        """Where the mounts stand, with NaN for the `unknown` ones."""
        return {
            name: math.nan if name in self.unknown else float(each) for name, each in self.read_back.items()
        }

    def move(self, values: Mapping[str, float]) -> dict[str, float]:
        """Move these mounts together, each rounded to its dial, and return all values as read back.

        It returns once the optics have settled. If any value is out of range, nothing moves.
        """
        for name, value in values.items():
            if not self.controls[name].allows(value):
                raise InputError(self.controls[name].refusal(name, value))
            if name in self._held and not self._mounts[name].agrees(value, self._held[name]):
                raise InputError(job_sets_it(name))
        for name, value in values.items():
            control = self.controls[name]
            if step := self._mounts[name].step:
                value = round(value / step) * step
            value = control.clip(control.wrapped(value))
            changes = abs(change := value - self.commanded[name]) > 1e-9
            if changes and name not in self.unknown:
                onwards = change * self.travel[name] > 0
                self.travel[name] = change + self.travel[name] if onwards else change
            if changes or name in self.untouched or not self.is_at(name, value):
                self.commanded[name] = value
                self._to_move.add(name)
                self.untouched.discard(name)
                self.unknown.discard(name)
        with self._stop.at_once():
            self._retrying("move", self._move_once, self._devices)
        return dict(self.read_back)

    def count(self, seconds: float) -> Reading:
        """Count for about that long. Raises `RunError` if a detector sees more light than it may."""
        return self._retrying(
            "count", lambda: self._count_once(self._counter.count, seconds), [self._counter]
        )

    def tag(self, seconds: float) -> tuple[Reading, GateTags]:
        """Count likewise with a tagger, and keep the tags. They are held in memory."""
        if not isinstance(tagger := self._counter, Tagger):
            raise RunError(f"The counter ({tagger.identity.model}) gives no time tags.")
        counter = TagCounter(self._wiring, added_delays_ns(self._bench), tagger.tick_ps)
        chunks: list[Tags] = []

        def count(seconds: float) -> Reading:
            chunks[:] = [Tags.of([], [])]  # without those of an attempt that failed
            return counter.count(tagger, seconds, lambda tags: chunks.append(joined(tags)))

        reading = self._retrying("count", lambda: self._count_once(count, seconds), [self._counter])
        return reading, GateTags(joined(*chunks), tagger.tick_ps)

    def attempt(self, action: str, call: Callable[[], Value]) -> Value:
        """Do something else on the bench, such as setting a variable, with the retries of a move."""
        with self._stop.at_once():
            return self._retrying(action, call, [])

    def _move_once(self) -> None:
        self.activity.expect("the mounts", 0.0)
        moving = [name for name in self._mounts if name in self._to_move and name not in self.untouched]
        # A fault may mean that a bus lost power, so after one even mounts that stood still are sent again.
        self._to_move.update(self._mounts)
        settled_at, self._settled_at = self._settled_at, {}
        for name in moving:
            self._mounts[name].start_move(self.commanded[name])
        settled_s = -math.inf
        for name in moving:
            control, target = self.controls[name], self.commanded[name]
            self.read_back[name] = control.unwrapped(self._mounts[name].device.finish_move(), target)
            if wait_s := control.wait_s(settled_at.get(name, math.nan), target):
                settled_s = max(settled_s, self.clock.now_s() + wait_s)
        for name in moving:
            if not self.is_at(name, self.commanded[name]):
                raise self._mounts[name].missed(self.commanded[name], self.read_back[name])
        if (wait_s := settled_s - self.clock.now_s()) > 0:
            self.activity.expect("the mounts", wait_s)
            self.clock.sleep(wait_s)
        self._settled_at = settled_at | {name: self.commanded[name] for name in moving}
        self._to_move.clear()
        if len(moving) + len(self.untouched) == len(self._mounts):
            self._all_read_s = self.clock.now_s()

    def _count_once(self, count: Callable[[float], Reading], seconds: float) -> Reading:
        if self._to_move:
            with self._stop.at_once():
                self._recover(self._devices)
                self._move_once()
        turns = len(self._wiring.channels) if self.counts_in_turn else 1
        self.activity.expect("the counter", turns * seconds)
        reading = count(seconds)
        self._check_possible(reading)
        self._check_rate(reading)
        if self.clock.now_s() - self._all_read_s > _ANGLES_TRUSTED_S:
            self.activity.expect("the mounts", 0.0)
            self._check_angles()
        return reading

    def _check_possible(self, reading: Reading) -> None:
        values = [reading.singles.get(channel, math.nan) for channel in self._wiring.channels]
        values += [reading.coincidences.get(pair, math.nan) for pair in self._wiring.pairs]
        if reading.std_w is None:
            possible = min(values) >= 0
        else:
            possible = all(0 < reading.std_w.get(channel, 0) < math.inf for channel in reading.singles)
        if not (possible and reading.seconds > 0 and math.isfinite(sum(values) + reading.seconds)):
            raise TransientError(f"The counter gave an impossible reading: {reading}. Check its driver.")
        if reading.std_w is None and any(value % 1 for value in values):
            raise InstrumentError(
                f"The counter gave {reading}, but counts are whole numbers. Its driver must return the raw "
                "counts of the gate, not rates."
            )

    def _check_rate(self, reading: Reading) -> None:
        allowed = self._max_rate_hz * reading.seconds
        for channel in self._wiring.channels if reading.std_w is None else ():
            if reading.singles[channel] > allowed + 5 * math.sqrt(allowed) + 5:
                raise RunError(
                    f"Channel {channel} counts {reading.singles[channel] / reading.seconds:.3g}/s, above the "
                    f"limit of {self._max_rate_hz:.3g}/s. Dim the light, or raise counter.max_rate_hz if the "
                    "detector can take it."
                )

    def _check_angles(self) -> None:
        """Make sure that no mount has been knocked or has restarted since it landed."""
        self._to_move.update(self._mounts)
        settled_at, self._settled_at = self._settled_at, {}
        for name, mount in self._mounts.items():
            if name in self.untouched:
                continue
            value, text = mount.control.unwrapped(mount.read(), self.read_back[name]), mount.control.text
            if not self.is_at(name, value):
                raise TransientError(
                    f"{name} went from {text(self.read_back[name])} to {text(value)} without being "
                    "told to. Check its power, and that nothing touches it."
                )
        self._to_move.clear()
        self._settled_at, self._all_read_s = settled_at, self.clock.now_s()

    def is_at(self, name: str, value: float) -> bool:
        """Return whether a mount was last seen at that value, within its tolerance."""
        return self._mounts[name].agrees(value, self.read_back[name])

    def _retrying(self, action: str, attempt: Callable[[], Value], involved: Collection[Instrument]) -> Value:
        """Try, and after each fault get the instruments back in step and try again, a few times."""
        for number, pause_s in enumerate(_PAUSES_S, 1):
            try:
                if number > 1:
                    with self._stop.at_once():
                        self.clock.sleep(pause_s)
                        self._recover(involved)
                value = attempt()
            except TransientError as error:
                fault = error
                self.activity.fault = message = f"Fault in a {action}: {error}"
                self._all_read_s = -math.inf  # a hub that dropped the counter may have dropped the mounts
                self._log.warning("fault", action=action, attempt=number, message=message)
            else:
                self.activity.answered()
                return value
        raise InstrumentError(f"A {action} failed {len(_PAUSES_S)} times in a row. The last time: {fault}")

    def _recover(self, involved: Collection[Instrument]) -> None:
        for instrument in involved:
            with suppress(TransientError):  # one more chance, so that rare faults do not use up the attempts
                instrument.recover()
                continue
            instrument.recover()
