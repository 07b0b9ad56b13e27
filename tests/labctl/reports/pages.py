"""Runs to report on, and a plain reading of the pages."""

import shutil
from html.parser import HTMLParser
from pathlib import Path

from labctl.bench.description import Bench
from labctl.experiments import tomography

EXAMPLES = Path(__file__).parents[3] / "examples"
MARKUP = "<img src=x onerror=\"document.title='run'\">&amp; $\\frac{$"


def bench(arms=1, detectors=2, counter=None, **simulation):
    """Return a bench that is known to be perfect, whose keywords are those of its `[simulation]` table."""
    ports = ("transmitted", "reflected")[:detectors]
    tables = [
        {plate: {"driver": "esp", "port": f"{plate}{arm}", "axis": 1} for plate in ("qwp", "hwp")}
        | {port: 2 * arm + index + 1 for index, port in enumerate(ports)}
        for arm in range(arms)
    ]
    counter = counter or {"driver": "tdc1", "port": "counter", "window_ns": 1e-3}
    return Bench.model_validate(
        {"arm": tables, "counter": counter, "simulation": simulation, "ideal_optics": True}
    )


def simulate(described=None, seed=1, **options):
    return tomography.simulate(described or bench(), seed=seed, **options)


def beginning(run, copy, trials, torn=b""):
    """Copy a run as it stood after some trials."""
    copy.mkdir()
    shutil.copy(run / "run.json", copy)
    lines = (run / "trials.jsonl").read_bytes().splitlines(keepends=True)
    (copy / "trials.jsonl").write_bytes(b"".join(lines[:trials]) + torn)
    return copy


class Document(HTMLParser):
    """A page's text, its elements as (tag, attributes), and its tables' first row of each name."""

    def __init__(self, html):
        super().__init__()
        self.text, self.elements, self._rows, self._cell = "", [], [], False
        self.feed(html)
        self.rows = {row[0]: row[1:] for row in reversed(self._rows)}
        self.figures = [attributes["id"] for tag, attributes in self.elements if tag == "figure"]

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "tr":
            self._rows.append([])
        elif tag in ("th", "td"):
            self._rows[-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self._rows[-1][-1] += data


def value_and_error(cell):
    return [float(part.replace("−", "-")) for part in cell.split("±")]
