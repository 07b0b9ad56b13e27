"""A record of what emulated counters really counted, to hold a driver's readings against."""

import math
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

from drivers.protocols import Reading
from simulators.light import Light

_ROUNDING_S = 1e-9


class Gate(NamedTuple):
    """One look at the light."""

    start_s: float
    reading: Reading


class Ledger:
    """Notes every gate that anything draws from the light."""

    def __init__(self, light: Light) -> None:
        self.gates: list[Gate] = []
        count, power_w = light.count, light.power_w

        def noted_count(start_s: float, seconds: float) -> Reading:
            self.gates.append(Gate(start_s, count(start_s, seconds)))
            return self.gates[-1].reading

        def noted_power_w(start_s: float, seconds: float) -> dict[int, float]:
            watts = power_w(start_s, seconds)
            self.gates.append(Gate(start_s, Reading(seconds, watts)))
            return watts

        vars(light).update(count=noted_count, power_w=noted_power_w)

    def backs(self, reading: Reading, since_s: float) -> bool:
        """Say whether every number in a reading comes from whole gates that opened at or after a time."""
        gates = [gate.reading for gate in self.gates if gate.start_s >= since_s - _ROUNDING_S]
        if not gates:
            return False
        if reading.std_w is not None:
            averaged = round(reading.seconds / gates[-1].seconds)
            return len(gates) >= averaged and all(
                math.isclose(watts, fmean(gate.singles[channel] for gate in gates[-averaged:]), abs_tol=1e-11)
                for channel, watts in reading.singles.items()
            )
        # Newest first, which finds the match soonest. Each number is matched alone, since some
        # counters take their channels in turn.
        tables = [(gate.seconds, {**gate.singles, **gate.coincidences}) for gate in reversed(gates)]
        most = round(reading.seconds / min(gate.seconds for gate in gates))
        return all(
            any(
                sum(table.get(key, 0) for _, table in chosen) == count
                and math.isclose(sum(seconds for seconds, _ in chosen), reading.seconds)
                for size in {1, 2, most}
                for chosen in combinations(tables, size)
            )
            for key, count in {**reading.singles, **reading.coincidences}.items()
        )
