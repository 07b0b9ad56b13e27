"""The mechanics of a rotation mount: where its encoder and its plate stand at any moment."""

import math
from collections import deque

import numpy as np

from drivers.protocols import Clock

# A free-running counter asks about a gate after it has closed, so a few past moves must be known.
_REMEMBERED_MOVES = 16

_Move = tuple[float, float, float, float, float, float]
"""Start and end time, reading at the start and at the end, the plate's start, and its scatter."""


class RotationStage:
    """A motor on an unwrapped axis, in degrees: a move from 350 to 10 turns back by 340.

    The encoder sees the landing error but not the landing scatter (both Gaussian, standard deviations),
    nor the backlash (the full width of the play between motor and plate). A move lasts `overhead_s` plus
    distance over speed, and the plate is under way for all of that time.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        speed_deg_s: float = math.inf,
        overhead_s: float = 0.0,
        backlash_deg: float = 0.0,
        landing_error_deg: float = 0.0,
        landing_scatter_deg: float = 0.0,
        seed: int | np.random.SeedSequence = 0,
    ) -> None:
        self.clock = clock
        self.speed_deg_s = speed_deg_s
        self.overhead_s = overhead_s
        self.landing_error_deg = landing_error_deg
        self._play_deg = backlash_deg / 2
        self._landing_scatter_deg = landing_scatter_deg
        self._rng = np.random.default_rng(seed) if landing_error_deg or landing_scatter_deg else None
        self._moves: deque[_Move] = deque([(-math.inf, -math.inf, 0.0, 0.0, 0.0, 0.0)], _REMEMBERED_MOVES)
        self.rest_at_s = -math.inf
        """When the latest move ends, or ended."""
        self.rest_reading_deg = 0.0
        """The reading once that move has ended."""
        self.rest_true_deg = 0.0
        """The plate's angle once that move has ended."""

    @property
    def moving(self) -> bool:
        """Whether a move is under way now."""
        return self.clock.now_s() < self.rest_at_s

    def move_to(self, reading_deg: float) -> float:
        """Start a move from wherever the motor is now, and return the time at which it will end."""
        now_s, scatter_deg = self.clock.now_s(), 0.0
        if self._rng is not None:
            reading_deg += self.landing_error_deg * self._rng.standard_normal()
            if self._landing_scatter_deg:
                scatter_deg = self._landing_scatter_deg * self._rng.standard_normal()
        if now_s >= self.rest_at_s:
            start_deg, plate_deg = self.rest_reading_deg, self.rest_true_deg
        else:
            start_deg, plate_deg = self._angles_deg(now_s)
        end_s = now_s + self.overhead_s + abs(reading_deg - start_deg) / self.speed_deg_s
        self._begin((now_s, end_s, start_deg, reading_deg, plate_deg - self._moves[-1][5], scatter_deg))
        return end_s

    def place(self, reading_deg: float) -> None:
        """Stand at a reading from now on, as if the stage had been left there."""
        now_s = self.clock.now_s()
        self._begin((now_s, now_s, reading_deg, reading_deg, reading_deg, 0.0))

    def stop(self) -> None:
        """Halt where the motor is now."""
        now_s = self.clock.now_s()
        if now_s < self.rest_at_s:
            reading_deg, plate_deg = self._angles_deg(now_s)
            scatter_deg = self._moves[-1][5]
            self._begin((now_s, now_s, reading_deg, reading_deg, plate_deg - scatter_deg, scatter_deg))

    def reading_deg(self, time_s: float | None = None) -> float:
        """Return what the encoder shows, now or at a recent time."""
        return self._angles_deg(self.clock.now_s() if time_s is None else time_s)[0]

    def true_deg(self, time_s: float | None = None) -> float:
        """Return where the plate stands on the encoder's scale, now or at a recent time."""
        return self._angles_deg(self.clock.now_s() if time_s is None else time_s)[1]

    def moves_during(self, start_s: float, end_s: float) -> list[tuple[float, float, float]]:
        """List the start, end and distance in degrees of each recent move that touches an interval."""
        found = []
        cut_s = math.inf
        for began_s, ended_s, from_deg, to_deg, *_ in reversed(tuple(self._moves)):
            ended_s = min(ended_s, cut_s)
            if began_s < end_s and ended_s > start_s:
                found.append((began_s, ended_s, abs(to_deg - from_deg)))
            cut_s = began_s
        return found

    def _begin(self, move: _Move) -> None:
        self._moves.append(move)
        _, self.rest_at_s, _, self.rest_reading_deg, plate_deg, scatter_deg = move
        self.rest_true_deg = scatter_deg + (self._dragged(plate_deg, move[3]) if self._play_deg else move[3])

    def _angles_deg(self, time_s: float) -> tuple[float, float]:
        # A copy, since a counter's emulator may look from another thread.
        for move in reversed(tuple(self._moves)):
            if move[0] <= time_s:
                break
        began_s, ended_s, from_deg, to_deg, plate_deg, scatter_deg = move
        if time_s >= ended_s:
            reading_deg = to_deg
        elif time_s <= began_s:
            reading_deg = from_deg
        else:
            reading_deg = from_deg + (to_deg - from_deg) * (time_s - began_s) / (ended_s - began_s)
        return reading_deg, scatter_deg + self._dragged(plate_deg, reading_deg)

    def _dragged(self, plate_deg: float, reading_deg: float) -> float:
        """Return the plate's angle: it stays put until the motor has crossed the play."""
        return min(max(plate_deg, reading_deg - self._play_deg), reading_deg + self._play_deg)
