"""However a table is laid out and saved, it gives the same counts; and damage never gives a traceback."""

import contextlib
import io
import itertools
import json

import numpy as np
import openpyxl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from labctl.base.errors import InputError
from tests.labctl.tables.reading import counts_by_setting, read

quick = settings(
    derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)

ALPHABETS = ["H V D A R L", "h v d a r l", "H V P M R L", "H V + - R L", "H V +45 -45 RCP LCP"]
TEMPLATES = ["{}", "|{}>", "|{0}><{0}|", "N_{}"]


@st.composite
def measurements(draw):
    """Draw counts for one photon or for pairs, with the settings in any order."""
    states = draw(st.sampled_from(["HVDARL", "HVDR", "HVAL"]))
    names = ["".join(each) for each in itertools.product(states, repeat=draw(st.sampled_from([1, 2])))]
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    counts = rng.integers(0, draw(st.sampled_from([3, 300, 3_000_000])), len(names))
    return dict(zip(rng.permutation(names).tolist(), counts.tolist(), strict=True))


@st.composite
def layouts(draw, counts):
    """Draw rows of cells that hold these counts, and the options that they need."""
    words = dict(zip("HVDARL", draw(st.sampled_from(ALPHABETS)).split(), strict=True))
    template = draw(st.sampled_from(TEMPLATES))

    def spelt(name):
        return template.format("".join(words[letter] for letter in name))

    states = sorted({name[0] for name in counts})
    is_pair = len(counts) > len(states)
    shape = draw(st.sampled_from(["long", "wide", "list"] + ["split", "grid", "bare grid"] * is_pair))
    if shape == "list":
        return [[count] for count in counts.values()], {"order": ",".join(counts)}
    if shape == "bare grid":
        return [[counts[a + b] for b in states] for a in states], {"order": "".join(states)}
    if shape == "grid":
        rows = [[spelt(a), *(counts[a + b] for b in states)] for a in states]
        return [["A/B", *map(spelt, states)], *rows], {}
    if shape == "wide":
        return [list(map(spelt, counts)), list(counts.values())], {}
    names = ["Alice", "Bob"] if shape == "split" else [draw(st.sampled_from(["setting", "Basis", "Pol"]))]
    names.append(draw(st.sampled_from(["counts", "Coinc", "APD"])))
    rows = [[*map(spelt, name if shape == "split" else [name]), count] for name, count in counts.items()]
    if draw(st.booleans()):
        names, rows = ["index", *names], [[index, *row] for index, row in enumerate(rows)]
    return [names] * draw(st.booleans()) + rows, {}


@st.composite
def files(draw, rows):
    """Draw the bytes of a file that holds these rows."""
    form = draw(st.sampled_from(["text"] * 6 + ["json", "workbook"]))
    if form == "json":
        return json.dumps(rows, indent=draw(st.sampled_from([None, 2]))).encode()
    if form == "workbook":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(file)
        return file.getvalue()
    separator = draw(st.sampled_from([",", ";", "\t", " ", "   ", ", ", ",\t"]))
    number = draw(st.sampled_from(["{}", "{:.1f}", "{:.8e}"]))
    quote = draw(st.sampled_from(["{}", '"{}"']) if "\t" not in separator[1:] else st.just("{}"))
    lines = [
        separator.join(
            quote.format(cell) if isinstance(cell, str) else number.format(cell) if place else str(cell)
            for place, cell in enumerate(row)
        )
        for row in rows
    ]
    lines = draw(st.sampled_from([[], ["# run 7, 810 nm"], ["Tomography", ""]])) + lines
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = ending.join(lines) + ending * draw(st.integers(0, 2))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@quick
@given(st.data())
def test_every_way_to_save_a_table_gives_the_same_counts(tmp_path, data):
    counts = data.draw(measurements())
    rows, options = data.draw(layouts(counts))
    assert counts_by_setting(read(tmp_path, data.draw(files(rows)), **options)) == counts


@quick
@given(st.data())
def test_a_spoilt_count_is_refused_or_pointed_out(tmp_path, data):
    counts = data.draw(measurements())
    rows, options = data.draw(layouts(counts))
    row = data.draw(st.sampled_from([row for row in rows if not isinstance(row[-1], str)]))
    row[-1] = data.draw(st.sampled_from(["n/a", "NaN", "?", "#REF!", "12x", "low"]))
    with contextlib.suppress(InputError):
        table = read(tmp_path, data.draw(files(rows)), **options)
        assert table.notes or "Not used" in table.reading[0]
        assert counts_by_setting(table).items() < counts.items()
