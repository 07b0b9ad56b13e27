"""The taggers that need a vendor's C library, joined to its compiled stand-in on a virtual clock."""

from pkgutil import resolve_name

import pytest

from drivers.registry import Connections, counter_driver
from simulators.libraries import STAND_INS
from simulators.libraries.base import NoCompilerError
from tests.drivers.counters.rig import Case, Rig

LIBRARY_CASES = {
    "multiharp": Case("multiharp", {"threshold_v": {0: -0.1, 1: 0.4, 4: -0.2}}, 1, 4, herald=0),
    "hydraharp": Case("hydraharp", {}, 1, 2, herald=0),
    "qutag": Case("qutag", {"threshold_v": {1: 1.5, 2: -0.3, 7: 0.5}}, 2, 7, herald=1),
}


class LibraryRig(Rig):
    def connect(self, faults):
        try:
            self.device = resolve_name(STAND_INS[self.case.driver])(
                self.case.settings, self.case.wiring, self.bench.light
            )
        except NoCompilerError as error:
            pytest.skip(str(error))
        self.counter = self.open()

    def open(self, **keys):
        connections = Connections(self.clock)
        self.device.lend_to(connections)
        case = self.case.having(**keys)
        return counter_driver(case.driver).open(case.settings, case.wiring, connections)
