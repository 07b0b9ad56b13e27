"""Tables that are not one state in a usual layout: read rightly, or refused with advice that works."""

import itertools
import re
import shlex

import numpy as np
import pytest

import labctl
from labctl import InputError
from tests.commands import invoke, invoke_json
from tests.labctl.tables.reading import KETS, as_csv, chance, outcomes, random_rho, save

STATES = "HVDARL"
PLATES = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, 67.5), "R": (45, 0), "L": (45, 45)}
TRIPLES = list(itertools.product(STATES, repeat=3))
PHI = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2

pytestmark = pytest.mark.usefixtures("few_draws")


def werner(visibility):
    return visibility * PHI + (1 - visibility) * np.eye(4) / 4


def ghz(names):
    return round(40 * abs(np.prod([KETS[name] for name in names], axis=0).sum()) ** 2)


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        labctl.load(source, **options)
    return str(caught.value)


def advised(message, pattern):
    return shlex.split(re.search(pattern, message)[0].rstrip("."))


@pytest.mark.parametrize(
    "header", ["setting1,setting2,herald,counts", "qwp1,hwp1,qwp2,hwp2,trigger qwp,trigger hwp,counts"]
)
def test_three_photons_are_not_read_as_a_pair(tmp_path, header):
    spelt = (lambda names: sum(map(PLATES.get, names), ())) if "wp" in header.lower() else tuple
    path = save(tmp_path, as_csv(header, [(*spelt(names), ghz(names)) for names in TRIPLES]))
    assert "If it is photon 3, give it a role" in refusal(path)


def test_choosing_the_third_photons_setting_leaves_a_pair(tmp_path):
    path = save(tmp_path, as_csv("setting1,setting2,setting3,counts", [(*n, 100 * ghz(n)) for n in TRIPLES]))
    assert labctl.load(path, where={3: "D"}, target="phi+").result.fidelity == pytest.approx(1, abs=2e-3)


def test_a_turning_pump_plate_is_refused_and_a_second_reading_of_a_plate_is_not(tmp_path):
    rho = random_rho(1, seed=1)
    rows = [(*PLATES[name], round(1e5 * chance(rho, name))) for name in STATES]
    pumped = as_csv("qwp,hwp,counts,pump_hwp", [(*row, pump) for pump in (0, 2) for row in rows])
    assert "column 'pump_hwp' holds settings too" in refusal(save(tmp_path, pumped))
    read_back = as_csv("qwp,hwp,counts,hwp_read", [(*row, row[1] + off) for off in (0, 0.02) for row in rows])
    assert labctl.load(save(tmp_path, read_back)).result.rho == pytest.approx(rho, abs=2e-3)


@pytest.mark.parametrize("period_deg", [90, 180])
def test_a_fringe_in_an_unnamed_angle_names_no_element(tmp_path, period_deg):
    angles = np.arange(0, 181, 5)
    counts = (3000 + 1000 * np.cos(2 * np.pi * (angles - 12) / period_deg)).round()
    path = save(tmp_path, as_csv("theta,counts", zip(angles, counts, strict=True)))
    for source in (path, labctl.export(path, tmp_path / "export.csv").path):
        found = invoke_json("analyze", source)
        (fringe,) = found["fringes"]
        assert (found["element"], fringe["period_deg"]) == (None, period_deg)
        assert [fringe["visibility"], fringe["maximum_deg"]] == pytest.approx([1 / 3, 12], abs=0.01)
        assert not re.search("(?i)hwp|plate|polarizer", invoke("analyze", source).stdout)


@pytest.mark.parametrize("ports", [1, 2])
def test_stacked_states_are_not_pooled_and_the_advice_picks_one(tmp_path, ports):
    def rows(state):
        rho = np.outer(KETS[state], KETS[state].conj())
        return [
            (name, *(4 + round(4000 * chance(rho, own)) for own in outcomes(name)[:ports])) for name in STATES
        ]

    header = "setting,counts" if ports == 1 else "setting,transmitted,reflected"
    path = save(tmp_path, "# six states\n" + as_csv(header, [row for state in STATES for row in rows(state)]))
    message = refusal(path)
    assert "may hold several states" in message
    first = invoke_json("analyze", path, *advised(message, r"--rows \d+-\d+"))
    assert first["bloch"] == pytest.approx([0, 0, 0.998], abs=2e-3)
    files = [save(tmp_path, as_csv(header, rows(state)), f"{state}.csv") for state in "HV"]
    assert "may hold several states" in refusal(files)


@pytest.mark.parametrize("scale", [1, 0.01], ids=["few counts", "a meter"])
def test_faint_states_are_not_pooled_either(scale):
    counts = scale * np.array([50, 50, 95, 5, 50, 50, 95, 5, 50, 50, 50, 50])
    assert "may hold several states" in refusal({"setting": list(STATES * 2), "counts": counts})


@pytest.mark.parametrize("mean", [3, 100, 1e6])
def test_repeats_from_a_noisy_and_fading_source_are_pooled(mean):
    rng, rho = np.random.default_rng(1), werner(0.98)
    names = [a + b for a in STATES for b in STATES]
    counts = [rng.poisson(mean * gain * chance(rho, *name)) for gain in (1, 0.8, 0.5) * 3 for name in names]
    assert labctl.load({"setting": names * 9, "counts": counts}).result.has_estimate


def test_three_bases_give_the_fidelity_to_a_bell_state_with_an_honest_error():
    rng, names = np.random.default_rng(2), [own for basis in ("HH", "DD", "RR") for own in outcomes(basis)]
    means = [
        gain * chance(werner(0.98), *name)
        for name, gain in zip(names, np.repeat([4e3, 1e3, 2e3], 4), strict=True)
    ]
    draws = ({name: rng.poisson(mean) for name, mean in zip(names, means, strict=True)} for _ in range(150))
    results = [labctl.load(counts, target="phi+").result.to_dict() for counts in draws]
    values, errors = np.array([(each["fidelity"], each["fidelity_std"]) for each in results]).T
    assert values.mean() == pytest.approx(0.985, abs=5e-4)
    assert values.std() == pytest.approx(errors.mean(), rel=0.2)
    assert "do not determine the state" in results[0]["warnings"][0]
    assert labctl.load(dict(zip(names, means, strict=True)), target="1,0,0,1j").result.fidelity is None


def test_two_bases_give_their_visibilities(tmp_path):
    counts = {"HH": 1950, "VV": 1950, "VH": 50, "HV": 50, "++": 1900, "--": 1900, "-+": 100, "+-": 100}
    lines = [f"|{name}><{name}| 50000 40000 {count} 20" for name, count in counts.items()]
    path = save(tmp_path, "\n".join(["# Setting  Single1  Single2  Coincidences  Randoms", *lines]))
    found = invoke_json("analyze", path, "--target", "phi+")
    visibilities = {basis["name"]: basis["visibility"] for basis in found["bases"]}
    assert visibilities == pytest.approx({"H/V, H/V": 0.95, "D/A, D/A": 0.9})
    assert found["fidelity"] is None
    assert "0.95" in labctl.report(path).path.read_text("utf-8")


def test_a_maximum_and_a_minimum_in_each_basis_give_their_visibilities():
    found = labctl.load({"HH": 1950, "HV": 50, "DD": 1900, "DA": 100}, target="phi+").result
    visibilities = {basis["name"]: basis["visibility"] for basis in found.bases}
    assert visibilities == pytest.approx({"H, H/V": 0.95, "D, D/A": 0.9})
    assert found.fidelity is None


def test_a_lone_quarter_wave_plate_is_refused_and_the_advice_gives_its_fringe(tmp_path):
    rows = [(angle, round(3000 + 1000 * np.cos(np.radians(4 * angle)))) for angle in range(0, 180, 10)]
    path = save(tmp_path, as_csv("QWP,counts", rows))
    (fringe,) = invoke_json("analyze", path, *advised(refusal(path), r"--column angle_deg=\w+"))["fringes"]
    assert fringe["visibility"] == pytest.approx(1 / 3, abs=1e-3)


def test_columns_named_after_the_detectors_of_two_passive_analysers(tmp_path):
    first, second = {"H": 1, "V": 0.8, "D": 0.6, "A": 0.5}, {"H": 1, "V": 0.7, "D": 0.9, "A": 0.8}
    row = {f"{name}{nm}": 9e5 for nm in (810, 1310) for name in first} | {"loss_db": 20, "seconds": 10}
    for a, b in itertools.product(first, second):
        row[f"{a}810{b}1310"] = round(1e5 * first[a] * second[b] * chance(werner(0.9), a, b))
    found = labctl.load(save(tmp_path, as_csv(",".join(row), [row.values()]))).result
    correlations = {basis["name"]: basis["correlation"] for basis in found.bases}
    assert [correlations["H/V, H/V"], correlations["D/A, D/A"]] == pytest.approx([0.9, 0.9], abs=5e-3)


def setting_files(folder, template, gates_ms=(100,) * 6):
    folder.mkdir()
    for number, (name, rate, gate_ms) in enumerate(
        zip(STATES, (5, 5, 9.5, 0.5, 5, 5), gates_ms, strict=True)
    ):
        bins = "".join(f"{index}\t{rate * gate_ms:g}\n" for index in range(1, 11))
        text = f"Counter export\nGate [ms]:\t{gate_ms}\n\nBin\tCounts\n{bins}"
        save(folder, text, template.format(name, name.lower(), number))
    return folder


@pytest.mark.parametrize(
    "template",
    ["{1}.txt", "tomo{0}.dat", "{2}_2026-03-14_1{2}-00_{0}.csv", "run-{0}.txt", "sample_a_{0}_counts.txt"],
)
def test_a_folder_with_a_file_for_each_setting_is_one_table(tmp_path, template):
    folder = setting_files(tmp_path / "state", template)
    save(folder, "Aligned on Monday.", "notes.md")
    found = invoke_json("analyze", folder)
    assert (found["bloch"], found["photons"]) == (pytest.approx([0.9, 0, 0], abs=2e-3), 30_000)
    assert "notes.md" in str(found["notes"])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,counts\n0.1,{n}\n0.2,{n}\n0.3,{n}", {}),
        ("1 {n} 9\n2 {n} 9\n3 {n} 9", {"columns": {"counts": 2}}),
        ("setting,counts\n{name},{n}", {}),
        ('{{"counts": {n}, "seconds": 1}}', {}),
        ("Integration time: {t} s\nCounts: {nt}", {}),
    ],
    ids=["clock", "column by number", "own setting", "JSON", "own time"],
)
def test_what_the_file_of_a_setting_may_hold(tmp_path, text, options):
    for name, n, t in zip(STATES, (500, 500, 950, 50, 500, 500), (1, 2, 1, 3, 1, 1), strict=True):
        save(tmp_path, text.format(name=name, n=n, t=t, nt=n * t), f"{name}.txt")
    assert labctl.load(tmp_path, **options).result.bloch == pytest.approx([0.9, 0, 0], abs=2e-3)


def test_a_folder_that_names_no_settings_is_refused_with_the_way_to_read_it(tmp_path):
    for angle in (0, 45, 90):
        save(tmp_path, "100", f"{angle}.txt")
    assert "named after settings" in refusal(tmp_path)
    assert "labctl.load(" in refusal(tmp_path)


def test_files_of_pairs_may_hold_one_number_each(tmp_path):
    rho = random_rho(2, seed=3)
    for a, b in itertools.product(STATES, repeat=2):
        save(tmp_path, str(round(1e7 * chance(rho, a, b))), f"counts_{a}_{b}.txt")
    assert labctl.load(tmp_path).result.rho == pytest.approx(rho, abs=2e-3)
    save(tmp_path, "12\n-4\n13", "counts_H_V.txt")
    assert "counts_H_V.txt, row 2" in refusal(tmp_path)


def test_files_that_were_counted_for_different_times_say_so(tmp_path):
    folder = setting_files(tmp_path / "state", "{0}.txt", gates_ms=(100, 200, 100, 400, 100, 100))
    found = invoke_json("analyze", folder, *advised(refusal(folder), r"--column seconds=\w+"))
    assert found["bloch"] == pytest.approx([0.9, 0, 0], abs=2e-3)


PHASE_GATE = {
    a: [round(4000 * abs(np.vdot(KETS[b], KETS[a] * [1, 1j])) ** 2) for b in STATES] for a in STATES
}
THROUGH_IT = [(a, b, n) for a, row in PHASE_GATE.items() for b, n in zip(STATES, row, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        as_csv("input,output,counts", THROUGH_IT),
        as_csv("basis,prepared,counts", [(b, a, n) for a, b, n in THROUGH_IT]),
        as_csv("input,qwp,hwp,counts", [(a, *PLATES[b], n) for a, b, n in THROUGH_IT]),
        as_csv("input,H,V,D,A,R,L", [(a, *row) for a, row in PHASE_GATE.items()]),
        as_csv("state_in,state_out,counts", THROUGH_IT),
        as_csv("setting,counts", [(f"{a}->{b}", n) for a, b, n in THROUGH_IT]),
        as_csv(",".join(f"in{a}_out{b}" for a, b, _ in THROUGH_IT), [[n for *_, n in THROUGH_IT]]),
    ],
    ids=["names", "other names", "plates", "grid", "in and out", "arrows", "one row"],
)
def test_inputs_and_outputs_give_the_process(tmp_path, text):
    path = save(tmp_path, text)
    assert labctl.load(path, target="1,0,0,1j").result.fidelity == pytest.approx(1, abs=2e-3)
    again = labctl.load(labctl.export(path, tmp_path / "export.csv").path).result
    turn = [[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert again.pauli_transfer == pytest.approx(np.array(turn), abs=5e-3)


def test_a_process_from_a_table_has_a_report_and_needs_enough_inputs(tmp_path):
    path = save(tmp_path, as_csv("input,output,counts", THROUGH_IT))
    assert "Pauli transfer matrix" in labctl.report(path).path.read_text("utf-8")
    assert "do not determine a channel" in refusal(path, rows="2-25")
    assert labctl.load(path, where={"input": "D"}).result.bloch == pytest.approx([0, 1, 0], abs=2e-3)


def behind_polarizers(first_deg, second_deg):
    return round(2000 * (1 + 0.9 * np.cos(np.radians(2 * (first_deg - second_deg)))))


BELL = [(a, b, behind_polarizers(a, b)) for a in (0, 90, 45, 135) for b in (22.5, 112.5, 67.5, 157.5)]
INDICES = [f"x{x}a{a}_y{y}b{b}" for x, a, y, b in itertools.product((0, 1), repeat=4)]
BY_BASES = [
    (x, y, *(behind_polarizers(45 * x + a, 22.5 + 45 * y + b) for a in (0, 90) for b in (0, 90)))
    for x, y in itertools.product((0, 1), repeat=2)
]
GRID = "\n".join(" ".join(str(n) for *_, n in BELL[row : row + 4]) for row in range(0, 16, 4))


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (as_csv("Left,Right,Coincidences", BELL), r"--column polarizer1_deg=\S+ --column \S+"),
        (as_csv("key,coincidences", zip(INDICES, [n for *_, n in BELL], strict=True)), r"--order 0,\S+"),
        (GRID, r"--order 0,\S+"),
        (as_csv("x,y,N++,N+-,N-+,N--", BY_BASES), r"--order 0,\S+"),
    ],
    ids=["left and right", "indices", "bare grid", "four ports"],
)
def test_the_advice_leads_to_s(tmp_path, text, pattern):
    path = save(tmp_path, text)
    found = invoke_json("analyze", path, *advised(invoke("analyze", path).stderr, pattern))
    assert found["s"] == pytest.approx(2.546, abs=1e-3)


def test_the_advice_leads_to_the_fringes_below_a_header_that_cannot_be_read(tmp_path):
    rows = [(b, *(behind_polarizers(a, b) for a in (0, 45, 90, 135))) for b in range(0, 181, 15)]
    text = "=====\n# Scan\n=====\n#   Y   X=0   45  90  135 deg\n" + as_csv("", rows).replace(",", "   ")
    path = save(tmp_path, text)
    found = invoke_json("analyze", path, *advised(refusal(path), r"--column polarizer_deg=\S+"))
    assert [fringe["visibility"] for fringe in found["fringes"]] == pytest.approx([0.9] * 4, abs=1e-3)


CODED = [
    (f"s{STATES.index(name)}", count) for name, count in zip(STATES, (50, 50, 95, 5, 50, 50), strict=True)
]


@pytest.mark.parametrize(
    ("content", "code", "counts"),
    [
        ("Run 7\n\n" + as_csv("code,APD", CODED), "code", "APD"),
        (as_csv("code,Zähler", CODED).replace(",", "\t").encode("utf-16"), "code", "Zähler"),
        ("# Monday\n" + as_csv("", CODED).replace(",", "  "), "1", "2"),
    ],
    ids=["title", "UTF-16", "spaces"],
)
def test_a_refusal_ends_with_three_lines_that_read_the_file(tmp_path, capsys, content, code, counts):
    path = save(tmp_path, content)
    message = invoke("analyze", path).stderr
    assert "--column ROLE=NAME" in message
    assert f"'{counts}'" in message
    script = "\n".join(line.strip() for line in message.splitlines()[-3:])
    script = script.replace("...", f"[STATES[int(each[1])] for each in table['{code}']]", 1)
    exec(script.replace("...", f"table['{counts}']"), {"STATES": STATES})
    assert re.search(r"bloch=\[0\.(9|89)", capsys.readouterr().out)


def test_a_bare_grid_has_no_unused_column(tmp_path):
    grid = [[round(4000 * chance(werner(0.9), a, b)) + 0.25 for b in STATES] for a in STATES]
    result = labctl.load(save(tmp_path, as_csv("", grid)), order="HVDARL", target="phi+").result
    assert result.fidelity == pytest.approx(0.925, abs=2e-3)
    assert not re.search("unused|Not used", str(result.notes))
