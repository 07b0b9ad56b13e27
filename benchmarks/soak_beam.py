"""Block the simulated beam at random moments, and count the results that this bends."""

import numpy as np

from benchmarks.common import ideal_bench, print_table, state_of_radius
from labctl.experiments.tomography import simulate

_RUN_S = 60.0
_BENT_SIGMAS = 4.5
_SILENT_SHARE = 0.02


def soak_beam(runs: int) -> list[str]:
    """Print the figures for that many runs of each kind, and return the failures."""
    rows = [
        (detectors, radius, runs, *np.sum([_run(detectors, radius, seed) for seed in range(runs)], axis=0))
        for detectors in (2, 1)
        for radius in (0.8, 0.99)
    ]
    print_table(
        ["Detectors", "Radius", "Runs", f"Off by over {_BENT_SIGMAS} sigma", "Of those, unwarned"], rows
    )
    silent = sum(row[-1] for row in rows)
    return [f"{silent} bent results had no warning."] if silent > _SILENT_SHARE * runs * len(rows) else []


def _run(detectors: int, radius: float, seed: int) -> tuple[bool, bool]:
    """Block for 0.3 to 20 s; one time in five, from the start."""
    rng = np.random.default_rng(seed)
    start_s = 0.0 if seed % 5 == 0 else rng.uniform(0.0, _RUN_S - 25.0)
    end_s = start_s + np.exp(rng.uniform(np.log(0.3), np.log(20.0)))
    bench = ideal_bench(detectors=detectors, rate_hz=1e4, beam_blocked_s=(start_s, float(end_s)))
    state = state_of_radius(rng, radius)
    result = simulate(bench, state=state, seed=seed, seconds=_RUN_S).result
    bent = not result.has_estimate or bool(
        (np.abs(result.bloch - state) > _BENT_SIGMAS * result.bloch_std).any()
    )
    return bent, bent and not result.warnings
