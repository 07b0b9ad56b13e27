"""A quTAG behind its library: always running, a little late and out of order, and no read fails."""

import math

import numpy as np

from drivers.counters.qutag import QutagSettings
from drivers.protocols import Wiring
from drivers.tags.settings import thresholds_by_channel
from drivers.tags.stream import Tags, joined
from simulators.libraries.base import RefusalError, StandIn
from simulators.light import Light

_NOT_CONNECTED, _LOCKED, _OUT_OF_RANGE = 2, 7, 10
_INPUTS = 8
_COUNTERS = 59
UPTIME_PS = 260_182_250_071_800_102  # three days, as in a measured file: too much for a float
_DISORDER_PS = 86_000
_THRESHOLD_STEP_V = 0.00147
_LONGEST_BACKLOG_S = 0.05
_PACKET_S = 0.02
_PAUSE_S = 0.04


class QutagStandIn(StandIn):
    """A quTAG MC with eight inputs. It wakes up with delays and filters left by some other experiment."""

    LIBRARY = "tdcbase"
    SOURCE = "qutag.c"

    def __init__(self, settings: QutagSettings, wiring: Wiring, light: Light, seed: int = 0) -> None:
        super().__init__(light, seed)
        self.timebase_s = 1e-12
        self.latency_s = 0.01
        self.batch_s = 0.0
        """How long tags are gathered before they are sent. The counters do not wait for that."""
        self._id = max(settings.device_id, 0)
        self._negative = {
            c: v < 0 for c, v in thresholds_by_channel(settings.threshold_v, wiring.channels).items()
        }
        self._reset()

    def _reset(self) -> None:
        now_s = self._clock.now_s()
        self._triggers = dict.fromkeys(range(1, _INPUTS + 1), (1, 1.0))
        self._mask, self._muted = 0, {2}
        self._delays_ps = np.arange(_INPUTS + 1) * 10_000
        self._exposure_s, self._updated_s, self._read_s = math.inf, now_s, now_s
        self._room, self._ring = 0, Tags.of([], [])
        self._batch, self._sent_s = Tags.of([], []), now_s
        self._counting, self._counters = np.zeros((2, _COUNTERS), np.int32)
        self._lost = self._silent = self._in_gate = False
        self._fault: str | None = None
        self._source.restart(now_s, 1)

    def _require(self, valid: bool) -> None:
        if not valid:
            raise RefusalError(_OUT_OF_RANGE)

    def on_init(self, device: int) -> None:
        if self._unplugged or device not in (-1, self._id):
            raise RefusalError(_NOT_CONNECTED)
        if self.is_open:
            raise RefusalError(_LOCKED)
        self.is_open = True
        self._reset()

    def on_deinit(self) -> None:
        self.is_open = False

    def on_timebase(self) -> float:
        return self.timebase_s

    def on_enable(self, start: int, mask: int) -> None:
        self._require(not start and 0 <= mask < 1 << _INPUTS)
        self._mask = mask

    def on_set_trigger(self, channel: int, kind: int, edge: int, volts: float) -> None:
        self._require(channel in self._triggers and kind == 3 and -2 <= volts <= 3)
        self._triggers[channel] = edge, round(volts / _THRESHOLD_STEP_V) * _THRESHOLD_STEP_V

    def on_trigger(self, channel: int) -> tuple[int, float]:
        return self._triggers[channel]

    def on_set_filter(self, channel: int, kind: int) -> None:
        self._require(1 <= channel <= 5)
        (self._muted.add if kind else self._muted.discard)(channel)

    def on_set_delay(self, channel: int, delay_ps: int) -> None:
        self._require(channel in self._triggers and abs(delay_ps) <= 50_000)
        self._delays_ps[channel] = delay_ps

    def on_set_exposure(self, exposure_ms: int) -> None:
        self._require(0 < exposure_ms <= 65535)
        self._exposure_s = exposure_ms / 1000

    def on_set_buffer(self, size: int) -> None:
        self._require(1 <= size <= 1_000_000)
        self._room, self._ring = size, Tags.of([], [])

    def on_lost(self) -> bool:
        lost, self._lost = self._lost, False
        return lost

    def on_updates(self) -> int:
        updates = int((self._clock.now_s() - self._updated_s) / self._exposure_s)
        self._updated_s += updates and updates * self._exposure_s
        # A driver asks only during a gate, so a gate's fault strikes here.
        fault, self._fault, self._in_gate = self._fault, None, True
        self._lost |= fault == "overrun"
        self._silent |= fault in ("stall", "disconnect")
        if updates and not self._silent:
            self._counters, self._counting = self._counting, np.zeros(_COUNTERS, np.int32)
        self._hand_over(self._counters)
        return 0 if self._silent else updates

    def on_last_tags(self, reset: int) -> int:
        now_s, source = self._clock.now_s(), self._source
        if now_s - self._read_s > _PAUSE_S or self._planned:  # the first read of a gate
            self._fault = self._fault or self._draw_fault()
        self._read_s, due_s = now_s, now_s - self.latency_s
        # The tags of a long wait between gates would only cost time to draw.
        if not self._in_gate and due_s - source.drawn_s > 2 * _LONGEST_BACKLOG_S:
            source.drawn_s = due_s - _LONGEST_BACKLOG_S
        self._in_gate = False
        waiting = self._silent or due_s - source.drawn_s < _PACKET_S
        new = [] if waiting else [self._as_sent(tags) for tags in source.slices_until(due_s)]
        for tags in new:
            self._counting += np.bincount(tags.channels, minlength=_COUNTERS)
        self._batch, ring = joined(self._batch, *new), self._ring
        if now_s - self._sent_s >= self.batch_s:
            self._batch, self._sent_s, ring = Tags.of([], []), now_s, joined(ring, self._batch)
        ring = ring.where(slice(max(len(ring.times_ps) - self._room, 0), None))
        self._ring = Tags.of([], []) if reset else ring
        self._hand_over(*ring)
        return len(ring.times_ps)

    def _as_sent(self, tags: Tags) -> Tags:
        live = [
            channel
            for channel, (edge, volts) in self._triggers.items()
            if self._mask >> channel - 1 & 1
            and channel not in self._muted
            and (volts < 0, edge == 0) == (self._negative.get(channel),) * 2
        ]
        tags = tags.where(np.isin(tags.channels, live))
        times_ps = UPTIME_PS + tags.times_ps + self._delays_ps[tags.channels]
        order = np.argsort(times_ps + _DISORDER_PS * (tags.channels % 2).astype(np.int64), kind="stable")
        return Tags(times_ps, tags.channels).where(order)
