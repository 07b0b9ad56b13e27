"""Any counter driver joined in memory to its emulator, or to a script of bytes, on a virtual clock."""

from dataclasses import dataclass, field, replace
from pkgutil import resolve_name

from benchmarks.ledger import Ledger
from drivers.protocols import Wiring
from drivers.registry import Connections, counter_driver
from simulators.bench import ArmLayout, SimulatedBench
from simulators.clock import VirtualClock
from simulators.emulators.abacus import AbacusEmulator
from simulators.emulators.base import Emulator
from simulators.emulators.faults import FaultInjector
from simulators.emulators.memory import MemoryLink
from simulators.emulators.table import COUNTER_EMULATORS
from simulators.settings import SimulationSettings

H = [[1, 0], [0, 0]]


@dataclass(frozen=True)
class Case:
    driver: str
    keys: dict = field(default_factory=dict)
    transmitted: int = 1
    reflected: int | None = 2
    herald: int | None = None
    emulator: object = None
    pump_rate_hz: float | None = None

    @property
    def wiring(self):
        ports = [channel for channel in (self.transmitted, self.reflected) if channel]
        if self.herald is None:
            return Wiring(tuple(ports), wavelength_nm=810)
        pairs = tuple(tuple(sorted((self.herald, port))) for port in ports)
        return Wiring((self.herald, *ports), pairs, 10.0, 810, self.pump_rate_hz)

    @property
    def settings(self):
        return counter_driver(self.driver).settings(**self.keys)

    def having(self, emulator=None, **keys):
        return replace(self, keys=self.keys | keys, emulator=emulator or self.emulator)

    def bench(self, clock=None, **simulation):
        settings = SimulationSettings(**{"heralding_efficiency": 0.5, "move_seconds": 0.4} | simulation)
        arm = ArmLayout(transmitted=self.transmitted, reflected=self.reflected)
        return SimulatedBench(settings, [arm], self.wiring, H, self.herald, 1, clock, self.driver == "pm100")

    def emulate(self, light):
        if self.emulator:
            return self.emulator(light)
        return resolve_name(COUNTER_EMULATORS[self.driver])(self.settings, self.wiring, light)

    def open(self, emulator):
        link = MemoryLink(emulator)
        connections = Connections(emulator.clock, {self.settings.endpoint(): link})
        return counter_driver(self.driver).open(self.settings, self.wiring, connections), link


PORT = {"port": "COM9"}
RESOURCE = {"resource": "ASRL9::INSTR"}
CASES = {
    "tdc1": Case("tdc1", PORT, 3, 4),
    "tdc1-heralded": Case("tdc1", PORT | {"level": "NIM"}, 3, 4, herald=1),
    "abacus": Case("abacus", PORT, 2, 4, herald=1),
    "abacus-16-bit": Case("abacus", PORT, 2, None, 1, lambda light: AbacusEmulator(light, "AB1002")),
    "de2": Case("de2", PORT | {"coincidences": [[1, 2], [3, 2], [4, 1], []]}, 2, 4, herald=1),
    "sr400": Case("sr400", RESOURCE),
    "sr400-gpib": Case("sr400", {"resource": "GPIB0::23::INSTR"}),
    "keysight53220": Case("keysight53220", RESOURCE),
    "pm100": Case("pm100", RESOURCE, 1, None),
}


class Rig:
    """H light on an ideal analyser, with a cable that can be told to misbehave."""

    def __init__(self, case, faults=None, **simulation):
        self.case = case
        self.bench = case.bench(**simulation)
        self.clock = self.bench.clock
        self.hwp = self.bench.rotator_by_role["arm1.hwp"]
        self.ledger = Ledger(self.bench.light)
        self.connect(faults or {})

    def connect(self, faults):
        self.device = self.case.emulate(self.bench.light)
        self.cable = FaultInjector(self.device, seed=3, **faults)
        self.counter, self.link = self.case.open(self.cable)

    def turn(self, angle_deg):
        self.hwp.start_move(angle_deg)
        self.hwp.finish_move()

    def transmitted_share(self, reading):
        """What fraction of the whole beam the transmitted detector saw."""
        case = self.case
        if reading.std_w:
            return reading.singles[1] / 1e-3
        if case.herald is not None:
            return reading.coincidences[case.herald, case.transmitted] / reading.seconds / 1e5
        return reading.singles[case.transmitted] / reading.seconds / 1e5

    def count_is_true(self, seconds):
        called_s = self.clock.now_s()
        return self.ledger.backs(self.counter.count(seconds), called_s)


class Transcript(Emulator):
    """Expects exact requests in order. Each step is (request, reply) or (request, reply, delay)."""

    def __init__(self, *steps):
        super().__init__(VirtualClock())
        self.steps = list(steps)

    def handle(self, data):
        assert self.steps, f"surplus request {data!r}"
        request, reply, *delay_s = self.steps.pop(0)
        assert data == request
        if reply:
            self.send(reply, *delay_s)
