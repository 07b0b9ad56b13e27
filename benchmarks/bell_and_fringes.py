"""How often the 95 % intervals of S and of a visibility hold the truth, and how often S falsely violates.

Counts are drawn straight from the Born rule, so this tests the statistics and no bench.
"""

import argparse

import numpy as np

from labctl.analysis.bell import analyse_bell_test
from labctl.base.pauli import pair_operators, port_operators
from labctl.base.states import parse_state
from labctl.inference.chsh import TEXTBOOK_SIGNS
from labctl.inference.fringe import Points, fit_fringe
from labctl.inference.observations import observe

# State, polarizer angles a, a′, b and b′, pairs for each correlation, and the share of accidentals.
BELL_TESTS = [
    ("phi+:0.95", (0, 45, 22.5, -22.5), 10_000, 0.0),
    ("phi+:0.95", (0, 45, 22.5, -22.5), 50, 0.0),
    ("phi+", (0, 45, 22.5, -22.5), 1_000, 0.2),
    ("HH", (0, 45, 0, 0), 1_000, 0.0),
    ("HH", (0, 45, 0, 0), 30, 0.0),
]
# Visibility, mean count, points in a period, and accidentals at each point.
FRINGES = [
    (0.0, 1_000, 18, 0),
    (0.05, 100, 18, 0),
    (0.5, 5, 18, 0),
    (0.9, 1_000, 8, 0),
    (0.99, 100, 18, 0),
    (0.999, 1_000, 18, 0),
    (1.0, 1_000, 18, 0),
    (0.995, 1_000, 18, 50),
    (1.0, 1_000, 18, 50),
]


def bell_tests(state, angles_deg, pairs, accidental_share, ports, signs, runs, rng):
    """Return the coverage of S, corrected if there are accidentals, and the share of violations claimed."""
    settings = range(2 if ports == 4 else 4)
    choices = np.array([(first, second) for first in settings for second in settings])
    turns = np.radians(2 * np.reshape(angles_deg, (2, 2))[[0, 1], choices % 2] + 180 * (choices // 2))
    axes = np.stack([np.sin(turns), 0 * turns, np.cos(turns)], axis=-1)
    operators = pair_operators(port_operators(axes[:, 0]), port_operators(axes[:, 1]))
    chances = (operators @ np.r_[1, parse_state(state, 2)]).clip(0)
    truth = (chances @ [1, -1, -1, 1])[(choices < 2).all(axis=1)] @ TEXTBOOK_SIGNS
    background = pairs * accidental_share / 4
    covered = violations = 0
    for _ in range(runs):
        counts = rng.poisson(pairs * chances[:, :ports] + background)
        data = observe(counts, operators[:, :ports], background=background)
        result = analyse_bell_test(data, axes, choices, signs=signs)
        s = (result.corrected or result.raw).s
        covered += s.low <= truth <= s.high
        violations += result.violates
    return covered / runs, violations / runs


def fringes(visibility, mean, points, accidentals, runs, rng):
    """Return how often the visibility's interval holds the truth, and the maximum lies within 1.96 errors."""
    angles_deg, ones = np.arange(points) * 180 / points, np.ones(points)
    covered = placed = 0
    for maximum_deg in rng.uniform(0, 180, runs):
        expected = mean * (1 + visibility * np.cos(np.radians(2 * (angles_deg - maximum_deg))))
        counts = rng.poisson(expected + accidentals).astype(float)
        fit = fit_fringe(Points(angles_deg, counts, ones, accidentals * ones, 0 * ones), 180.0)
        covered += fit.visibility.low <= visibility <= fit.visibility.high
        placed += abs((fit.maximum_deg - maximum_deg + 90) % 180 - 90) < 1.96 * fit.maximum_std_deg
    return covered / runs, placed / runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs, rng = parser.parse_args().runs, np.random.default_rng(1)
    print("State      Pairs  Accidentals  Ports  Signs   Covered  Violates")
    for state, angles_deg, pairs, share in BELL_TESTS:
        for ports, signs in ((4, TEXTBOOK_SIGNS), (1, None)):
            covered, violates = bell_tests(state, angles_deg, pairs, share, ports, signs, runs, rng)
            chosen = "fixed " if signs else "chosen"
            print(f"{state:9} {pairs:6} {share:12.0%} {ports:6}  {chosen} {covered:8.1%} {violates:9.1%}")
    print("\nVisibility   Mean  Points  Accidentals  Covered  Maximum covered")
    for visibility, mean, points, accidentals in FRINGES:
        covered, placed = fringes(visibility, mean, points, accidentals, runs, rng)
        print(
            f"{visibility:10} {mean:6} {points:7} {accidentals:12} {covered:8.1%} {placed:16.1%}", flush=True
        )


if __name__ == "__main__":
    main()
