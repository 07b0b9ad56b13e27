"""Share out a run's time and photons among its settings, after the moves have had their part."""

import math
from collections.abc import Mapping, Sequence

from drivers.own_code import is_own
from labctl.base.errors import InputError
from labctl.base.formatting import counted, duration
from labctl.bench.description import Bench
from labctl.bench.instruments import mounts_by_role
from labctl.bench.travel import STILL_DEG, TravelTime
from labctl.lab.experiment import LONGEST_GATE_S, Setup
from labctl.lab.source import FIRST_GUESS_HZ
from labctl.records.journal import Trial

SHORTEST_GATE_S = 1e-3
FEWEST_PHOTONS = 20.0
"""A time limit gives way before it leaves a setting fewer."""
CLOSE_ENOUGH = 0.15
"""The part of a gate that may stay uncounted, since counters round the time that they are asked for."""

_LEAST_SHARE_OF_A_MOVE = 0.05
_LONGEST_WAIT_FOR_PHOTONS_S = 1.0


def check_time(
    seconds: float | None,
    moves_s: float,
    settings: int,
    bench: Bench,
    dry_run: bool,
    dwell_s: float = SHORTEST_GATE_S,
) -> None:
    """Refuse a time limit that the moves through the fewest settings would use up.

    `dwell_s` is the least that a setting needs. Nothing says how quick a lab's own mounts are, so they get
    the benefit of the doubt.
    """
    unknown = not dry_run and any(is_own(mount.driver) for mount in mounts_by_role(bench).values())
    least_s = moves_s + max(2 * _LEAST_SHARE_OF_A_MOVE * moves_s, settings * dwell_s)
    if seconds and seconds < least_s and not unknown:
        raise InputError(
            f"The mounts take about {duration(moves_s)} to go through the {counted(settings, 'setting')} "
            "that a result needs, which leaves no time to count. "
            f"Give --seconds {math.ceil(least_s)} or more."
        )


def check_time_along(
    seconds: float | None, path: Sequence[Mapping[str, float]], bench: Bench, dry_run: bool
) -> None:
    """Do the same for a list of mount readings by role."""
    if seconds:
        travel = TravelTime(bench, list(mounts_by_role(bench)), dry_run)
        check_time(seconds, travel.along(path, {}), len(path), bench, dry_run)


def check_time_for(seconds: float | None, settings: int, bench: Bench, dry_run: bool) -> None:
    """Do the same for so many settings that are not chosen yet."""
    move_s = TravelTime(bench, list(mounts_by_role(bench)), dry_run).typical_move_s
    check_time(seconds, settings * move_s, settings, bench, dry_run)


def first_gate_s(dwell_s: float) -> float:
    """Return the first of the equal gates that fill that time."""
    return dwell_s / max(math.ceil(dwell_s / LONGEST_GATE_S), 1)


def is_spent(dwell_s: float, spent_s: float) -> bool:
    """Return whether a setting has had its time."""
    return dwell_s - spent_s <= CLOSE_ENOUGH * min(dwell_s, LONGEST_GATE_S)


class Budget:
    """Knows what moves and gates cost, and what the limits still leave for counting.

    `roles` are the mounts that the job turns: by default, all.
    """

    def __init__(
        self, setup: Setup, seconds: float | None, photons: float | None, roles: Sequence[str] = ()
    ) -> None:
        self._setup, self._seconds = setup, seconds or math.inf
        self.photons = photons or math.inf
        """The limit on them."""
        self.travel = TravelTime(setup.model.bench, roles or list(setup.commanded), setup.header.simulated)
        self._standing = dict(setup.commanded)
        self._moves, self._moving_s = 0, 0.0
        self.wait_s = 0.0
        """What the counter takes for a gate beyond the counting."""
        self.detected = self.counted_s = 0.0
        """The photons and the time of all gates so far."""
        self.spent_s = 0.0
        """The time counted since the last move."""

    def moved(self, seconds: float) -> None:
        """Take note of the move that has just ended."""
        before, self._standing = self._standing, dict(self._setup.commanded)
        turns_deg = [self._standing[name] - before[name] for name in self.travel.roles]
        self.spent_s = 0.0
        if max(map(abs, turns_deg), default=0.0) > STILL_DEG:
            self.travel.learn(turns_deg, seconds)
            self._moves, self._moving_s = self._moves + 1, self._moving_s + seconds

    def counted(self, trial: Trial, photons: float) -> None:
        """Take note of a gate."""
        seconds = trial["seconds"]
        self.detected += photons
        self.counted_s += seconds
        self.spent_s += seconds
        self.wait_s = max(trial.get("count_s", seconds) - seconds, 0.0)

    @property
    def move_s(self) -> float:
        """The mean time of a move, or before the first, what an ordinary one should take."""
        return self._moving_s / self._moves if self._moves else self.travel.typical_move_s

    @property
    def rate_hz(self) -> float:
        """Photons counted per second, over all settings so far."""
        return (self.detected + 1) / (self.counted_s + 1 / FIRST_GUESS_HZ)

    def moves_s(self, path: Sequence[Mapping[str, float]] = (), unplanned: float = 0) -> float:
        """Return the time lost on the way through these readings, and then through some more settings."""
        along_s = self.travel.along(path, self._setup.commanded) if path else 0.0
        return along_s + len(path) * self.wait_s + unplanned * (self.move_s + self.wait_s)

    @property
    def least_dwell_s(self) -> float:
        """What a setting counts even if time has run out, since a result needs every one of them."""
        for_photons_s = min(FEWEST_PHOTONS / self.rate_hz, max(_LONGEST_WAIT_FOR_PHOTONS_S, self.move_s))
        return max(for_photons_s, _LEAST_SHARE_OF_A_MOVE * self.move_s, SHORTEST_GATE_S)

    def time_left_s(self, moves_s: float = 0.0) -> float:
        """Return the counting that the time limit leaves after these moves: infinite if there is none."""
        return max(self._seconds - self._setup.elapsed_s() - moves_s, 0.0)

    def photons_left_s(self) -> float:
        """Return the counting that the missing photons take: infinite if there is no such limit."""
        return max(self.photons - self.detected, 0.0) / self.rate_hz

    def timed_dwell_s(self, share: float, moves_s: float) -> float:
        """Return the present setting's time in all, if it gets a `share` of what the moves to come leave."""
        return max(share * (self.spent_s + self.time_left_s(moves_s)), self.least_dwell_s)

    def has_time_for(self, move_s: float) -> bool:
        """Return whether a setting that takes so long to reach would still get its count."""
        return self.time_left_s(move_s) >= self.least_dwell_s

    @property
    def is_served(self) -> bool:
        """Whether the present setting has had the least that any should."""
        return is_spent(self.least_dwell_s, self.spent_s)

    def in_time_s(self, gate_s: float) -> float:
        """Return a gate cut short at the time limit, but not so far that its setting would be wasted."""
        return min(gate_s, max(self.time_left_s(), self.least_dwell_s - self.spent_s, SHORTEST_GATE_S))
