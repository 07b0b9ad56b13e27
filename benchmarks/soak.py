"""Never losing a trial, never recording a wrong one: runs under injected faults and real kills.

python -m benchmarks.soak [--short] [--only PART]. Exits with 1 if any check fails.
"""

import argparse
import sys
import time
from collections.abc import Callable

from benchmarks.soak_beam import soak_beam, soak_nights
from benchmarks.soak_faults import soak_blind_spot, soak_faults
from benchmarks.soak_kills import soak_kills
from benchmarks.soak_sweeps import soak_sweep_kills, soak_sweep_nights

# By name: the heading, the full version and the short one. Each returns its failures.
_PARTS: dict[str, tuple[str, Callable[[], list[str]], Callable[[], list[str]]]] = {
    "memory": (
        "Faults, with the emulators in memory on a virtual clock",
        lambda: soak_faults(10_000, 60, real_ports=False),
        lambda: soak_faults(300, 30, real_ports=False),
    ),
    "ports": (
        "Faults, in real time through pyserial and pyvisa-py on loopback TCP",
        lambda: soak_faults(1000, 40, real_ports=True),
        lambda: soak_faults(8, 10, real_ports=True),
    ),
    "digits": (
        "Changed digits in counts without a checksum: no driver can see them, so the rest leaves them out",
        lambda: soak_blind_spot(200),
        lambda: soak_blind_spot(40),
    ),
    "beam": ("Blocked beams, in dry runs", lambda: soak_beam(200), lambda: soak_beam(10)),
    "nights": ("Nights with outages, in dry runs", lambda: soak_nights(20), lambda: soak_nights(1)),
    "kills": ("Kills", lambda: soak_kills(100, 4), lambda: soak_kills(6, 2)),
    "sweep-nights": (
        "Sweeps with outages, in dry runs",
        lambda: soak_sweep_nights(5),
        lambda: soak_sweep_nights(1),
    ),
    "sweep-kills": (
        "Kills of a sweep",
        lambda: soak_sweep_kills(20),
        lambda: soak_sweep_kills(3, "5,10", "30,34"),
    ),
}


def main() -> None:
    """Run the soak, and list what failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a minute or two, in place of 25")
    parser.add_argument("--only", choices=_PARTS)
    arguments = parser.parse_args()
    began_s = time.monotonic()
    failures = []
    for name, (heading, full, short) in _PARTS.items():
        if arguments.only in (None, name):
            print(f"## {heading}\n", flush=True)
            failures += short() if arguments.short else full()
    for failure in failures[:20]:
        print(f"FAILED: {failure}")
    print(f"{'Failed' if failures else 'Passed'} after {time.monotonic() - began_s:.0f} s.")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
