"""How often a run of pairs holds the true fidelity, when its pump and window are right or wrong.

Each run measures the nine standard settings, on optics that are known exactly.
"""

import argparse

import numpy as np

from benchmarks.common import ideal_bench, on_all_cores, print_table, rng_for, use_fewer_draws
from calibration.tolerances import Tolerances
from labctl import infidelity
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.experiments.tomography import simulate

STATE, TARGET, PAIRS = "phi+:0.97", "phi+", 100_000
BRIGHT = {"rate_hz": 20_000.0, "heralding_efficiency": 0.1}  # 200,000 singles a second in each arm
DIM = {"rate_hz": 5_000.0, "heralding_efficiency": 0.25}
CELLS = {  # the declared pump, window and its uncertainty, and the [simulation] table
    "Continuous pump and window declared": (0.0, 2.0, 0.05, BRIGHT),
    "Window known to 10 %": (0.0, 10.0, 1.0, BRIGHT),
    "80 MHz declared, window of 2 ns": (80e6, 2.0, None, BRIGHT),
    "80 MHz declared, window of 40 ns": (80e6, 40.0, 1.0, BRIGHT),
    "Delayed window, nothing declared": (None, 2.0, None, BRIGHT | {"delayed_window": True}),
    "Dim source, nothing declared": (None, 2.0, None, DIM),
    "80 MHz undeclared, window of 2 ns": (None, 2.0, 0.05, BRIGHT | {"pump_rate_hz": 80e6}),
    "80 MHz undeclared, window of 0.3 ns": (None, 0.3, 0.01, BRIGHT | {"pump_rate_hz": 80e6}),
    "Window of 20 ns declared as 10": (0.0, 10.0, None, BRIGHT | {"window_ns": 20.0}),
    "Window of 5 ns declared as 10": (0.0, 10.0, None, BRIGHT | {"window_ns": 5.0}),
    "Dim source, 80 MHz undeclared": (None, 2.0, 0.05, DIM | {"pump_rate_hz": 80e6}),
}


def one_run(pump_rate_hz, window_ns, window_std_ns, simulation, rng):
    if window_std_ns:  # the true width is as far from the declared one as its uncertainty says
        simulation = {"window_ns": rng.normal(window_ns, window_std_ns)} | simulation
    keys = ideal_bench(2, **simulation).model_dump(exclude_none=True)
    keys["counter"] |= {"window_ns": window_ns, "window_std_ns": window_std_ns}
    keys["tolerances"] = dict.fromkeys(Tolerances.model_fields, 0.0)
    bench = Bench.model_validate(keys | {"pump_rate_hz": pump_rate_hz, "ideal_optics": False})
    result = simulate(
        bench,
        state=STATE,
        target=TARGET,
        design="xyz",
        photons=PAIRS,
        per_trial=PAIRS // 18,
        seed=int(rng.integers(2**31)),
    ).result
    truth = 1 - infidelity(parse_state(STATE, 2), parse_state(TARGET, 2))
    fidelity = result.estimate.fidelity(TARGET)
    held = fidelity.low <= truth <= fidelity.high
    return held, fidelity.high - fidelity.low, bool(result.warnings)


def row(name, runs):
    use_fewer_draws()
    rng = rng_for(name)
    return name, *(
        f"{each:.3g}" for each in 100 * np.mean([one_run(*CELLS[name], rng) for _ in range(runs)], axis=0)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    headings = "Bench", "Interval holds the truth (%)", "Width of the interval (%)", "Warnings (%)"
    print_table(headings, on_all_cores(row, [(name, runs) for name in CELLS]))
