"""Tables of angles: Bell tests, scans, and analysers with a polarizer."""

import json

import numpy as np
import pandas as pd
import pytest

import labctl
from labctl.base.errors import InputError
from tests.commands import invoke, invoke_json
from tests.labctl.tables.reading import KETS, as_csv, chance, random_rho, save

VISIBILITY = 0.9


def pairs(first_deg, second_deg):
    """Count a Werner state behind two polarizers, by Malus's law."""
    return round(1e5 * (1 + VISIBILITY * np.cos(np.radians(2 * (first_deg - second_deg)))))


ROWS = [(a, b, pairs(a, b)) for a in (-45, 0, 45, 90) for b in (-22.5, 22.5, 67.5, 112.5)]
BELL = pd.DataFrame(ROWS, columns=["a", "b", "N"])
FOUR_PORTS = [
    (a, b, *(pairs(a + one, b + other) for one in (0, 90) for other in (0, 90)))
    for a in (0, 45)
    for b in (22.5, 67.5)
]
HALVED = [(a / 2, b / 2, n) for a, b, n in ROWS]
NAMES = {0: "H", 90: "V", 45: "D", -45: "A"}
BELL_TESTS = {
    "roles": as_csv("polarizer1_deg,polarizer2_deg,counts", ROWS),
    "named polarizers": as_csv("Polariser A (°),Polariser B (°),Coinc", ROWS),
    "alpha and beta": as_csv("alpha,beta,coincidences", ROWS),
    "Greek": as_csv("α,β,N_A,N_B,N_c,CC", [(a, b, 9e5 + n, 8e5 + n, 7, n) for a, b, n in ROWS]),
    "units in the cells": as_csv("Alice,Bob,counts", [(f"{a} deg", f"{b}°", n) for a, b, n in ROWS]),
    "x and y": as_csv("x,y,counts", ROWS),
    "shuffled, with an index": BELL.sample(frac=1, random_state=1).to_csv(),
    "radians": as_csv("theta1 (rad),theta2 (rad),counts", [(*np.radians([a, b]), n) for a, b, n in ROWS]),
    "no header": as_csv("", ROWS),
    "measured twice": as_csv("pol1,pol2,counts", ROWS + ROWS[:5]),
    "unequal times": as_csv(
        "pol1,pol2,counts,seconds", [(*row[:2], k * row[2], k) for k, row in enumerate(ROWS, 1)]
    ),
    "written once": as_csv("alice,bob,counts", [(a if b < 0 else "", b, n) for a, b, n in ROWS]),
    "half-wave plates": as_csv("hwp1_deg,hwp2_deg,counts", HALVED),
    "half-wave plates, unnamed": as_csv("angle1,angle2,counts", HALVED),
    "all four plates": as_csv("qwp1,hwp1,qwp2,hwp2,counts", [(2 * a, a, 2 * b, b, n) for a, b, n in HALVED]),
    "a plate and a polarizer": as_csv("hwp1,pol2,counts", [(a / 2, b, n) for a, b, n in ROWS]),
    "names and a polarizer": as_csv("setting1,pol2,counts", [(NAMES[a], b, n) for a, b, n in ROWS]),
    "four ports": as_csv("a,b,N++,N+-,N-+,N--", FOUR_PORTS),
    "four ports with primes": as_csv("pol A,pol B,AB,AB',A'B,A'B'", FOUR_PORTS),
    "grid": BELL.pivot(index="a", columns="b", values="N").to_csv(),
    "grid, blank corner": BELL.pivot(index="a", columns="b", values="N").to_csv(index_label=""),
    "grid, named columns": BELL.pivot(index="a", columns="b", values="N")
    .add_prefix("β=")
    .add_suffix("°")
    .to_csv(),
    "named values": "\n".join(f"a={a}deg b={b}deg N={n}" for a, b, n in ROWS),
    "JSON": BELL.to_json(orient="records"),
    "printed dictionary": str({(a, b): n for a, b, n in ROWS}),
}


@pytest.mark.parametrize("form", BELL_TESTS)
def test_a_bell_test_gives_s(tmp_path, form):
    result = labctl.load(save(tmp_path, BELL_TESTS[form])).result
    assert result.s == pytest.approx(VISIBILITY * 8**0.5, abs=1e-4)
    assert (result.violates, result.corrected, result.warnings) == (True, None, [])


@pytest.mark.parametrize(
    ("header", "extra", "options"),
    [
        ("accidentals", lambda n: (20_000,), {}),
        ("corrected", lambda n: (n,), {}),
        ("singles A,singles B", lambda n: (4e6, 2e6), {"window_ns": 5, "seconds": 2}),
    ],
)
def test_the_raw_s_comes_first_and_the_corrected_one_beside_it(tmp_path, header, extra, options):
    text = as_csv(f"pol1,pol2,coincidences,{header}", [(a, b, n + 20_000, *extra(n)) for a, b, n in ROWS])
    result = labctl.load(save(tmp_path, text), **options).result
    assert [result.s * 1.2, result.corrected.s.value] == pytest.approx([VISIBILITY * 8**0.5] * 2, abs=1e-4)


def test_a_bell_test_with_a_row_missing_is_not_taken_for_fringes(tmp_path):
    with pytest.raises(InputError, match="needs 16 pairs of outcomes, and only 15"):
        labctl.load(save(tmp_path, as_csv("pol1,pol2,counts", ROWS[1:])))


@pytest.mark.parametrize("form", ["roles", "alpha and beta", "x and y", "named values"])
@pytest.mark.parametrize("damage", ["n/a", "67.5?", ""])
def test_a_damaged_angle_is_refused(tmp_path, form, damage):
    with pytest.raises(InputError):
        labctl.load(save(tmp_path, BELL_TESTS[form].replace("67.5", damage, 1)))


def test_an_unfinished_tomography_is_not_taken_for_a_bell_test():
    result = labctl.load({NAMES[a] + NAMES[b]: pairs(a, b) for a in NAMES for b in NAMES}).result
    assert (result.kind, "Unmeasured" in result.warnings[0]) == ("bases", True)


POINTS = [(a, b, pairs(a, b)) for a in (0, 45) for b in range(0, 181, 15)]
SCAN = pd.DataFrame(POINTS, columns=["fixed", "angle", "counts"])
WIDE = SCAN.pivot(index="angle", columns="fixed", values="counts")
SCANS = {
    "two polarizers": (as_csv("pol1,pol2,counts", POINTS), 180),
    "the first one turns": (as_csv("pol2,pol1,counts", POINTS), 180),
    "unnamed angles": (as_csv("theta_a,theta_b,coincidences", POINTS), 180),
    "fixed by name": (as_csv("setting,polarizer_deg,counts", [(NAMES[a], b, n) for a, b, n in POINTS]), 180),
    "fixed by any name": (
        as_csv("basis of Alice,angle,counts", [(NAMES[a], b, n) for a, b, n in POINTS]),
        180,
    ),
    "fixed by any number": (SCAN.to_csv(), 180),
    "a column each": (WIDE.to_csv(), 180),
    "a named column each": (WIDE.rename(columns=NAMES).to_csv(index_label="Polarizer"), 180),
    "among other columns": (WIDE.rename(columns=NAMES).assign(H_err=7, time=5).reset_index().to_csv(), 180),
    "a row each": (WIDE.T.to_csv(index_label="pol1"), 180),
    "plates": (as_csv("hwp1,hwp2,counts", [(a / 2, b / 2, n) for a, b, n in POINTS]), 90),
    "unnamed plate": (WIDE.rename(index=lambda angle: angle / 2).to_csv(), 90),
    "wavering mounts": (
        as_csv(
            "qwp1,hwp1,qwp2,hwp2,counts", [(0, (a / 2 - b % 2 / 99) % 360, 0, b / 2, n) for a, b, n in POINTS]
        ),
        90,
    ),
}


@pytest.mark.parametrize("form", SCANS)
def test_a_scan_gives_a_fringe_for_each_fixed_setting(tmp_path, form):
    text, period_deg = SCANS[form]
    result = labctl.load(save(tmp_path, text)).result
    assert [fringe.visibility for fringe in result.fringes] == pytest.approx([VISIBILITY] * 2, abs=1e-4)
    assert [fringe.maximum_deg for fringe in result.fringes] == pytest.approx([0, period_deg / 4], abs=0.01)
    assert result.warnings == []


def test_pooled_files_keep_their_own_fringes(tmp_path):
    paths = [
        save(tmp_path, as_csv("", [(b, n) for a, b, n in POINTS if a == own]), f"{own}.txt")
        for own in (0, 45)
    ]
    assert [round(fringe.maximum_deg) for fringe in labctl.load(paths).result.fringes] == [0, 45]


def test_angles_whose_period_is_unclear_must_be_declared(tmp_path):
    path = save(tmp_path, as_csv("angle,counts", [(b, pairs(0, b)) for b in (0, 30, 60, 90)]))
    with pytest.raises(InputError, match="--column polarizer_deg=angle"):
        labctl.load(path)
    (fringe,) = labctl.load(path, columns={"polarizer_deg": "angle"}).result.fringes
    assert fringe.visibility == pytest.approx(VISIBILITY, abs=1e-4)


def test_a_qwp_and_a_polarizer_give_the_state(tmp_path):
    def ket(qwp_deg, polarizer_deg):
        fast, slow, passed = (
            np.array([np.cos(t), np.sin(t)]) for t in np.radians([qwp_deg, qwp_deg + 90, polarizer_deg])
        )
        return (np.outer(fast, fast) - 1j * np.outer(slow, slow)) @ passed

    rho = random_rho(1, seed=4)
    assert abs(np.vdot(ket(45, 0), KETS["R"])) == pytest.approx(1)
    for angles in ([(q, 0) for q in range(0, 180, 20)], [(q, p) for q in (0, 45) for p in range(0, 180, 30)]):
        text = as_csv(
            "QWP,Polarizer,counts", [(*each, round(1e7 * chance(rho, ket(*each)))) for each in angles]
        )
        np.testing.assert_allclose(labctl.load(save(tmp_path, text)).result.rho, rho, atol=2e-5)


def test_the_commands_print_and_export_both(tmp_path):
    bell, scan = save(tmp_path, BELL_TESTS["grid"], "bell.csv"), save(tmp_path, SCANS["a column each"][0])
    assert "is violated by" in invoke("analyze", bell).stdout
    assert "Visibility, raw  0.90" in invoke("analyze", scan).stdout
    together = invoke("analyze", bell, scan).stdout
    assert "2.54" in together
    assert "0.900" in together
    for path, key in ((bell, "s"), (scan, "fringes")):
        out = tmp_path / "new" / "folder" / path.name
        assert invoke("export", path, "--out", out).exit_code == 0
        first, second = (json.dumps(invoke_json("analyze", each)[key]) for each in (path, out))
        assert first == second


def test_calibrate_refuses_a_polarizer_that_was_called_a_plate(tmp_path):
    path = save(tmp_path, WIDE.to_csv(index_label="pol2_deg"))
    fringe = invoke_json("calibrate", "--from", path, "--column", "counts=3")["fringe"]
    assert (fringe["plate"], fringe["maximum_deg"]) == ("polarizer", pytest.approx(45, abs=0.01))
    refusal = invoke("calibrate", "--from", path, "--column", "counts=2", "--column", "hwp_deg=1").stderr
    assert "--column polarizer_deg=pol2_deg instead" in refusal
    advised = ["--column", "polarizer_deg=pol2_deg", "--input", "H", "--out", tmp_path / "zero.json"]
    assert invoke("calibrate", "--from", path, "--column", "counts=2", *advised).exit_code == 0
