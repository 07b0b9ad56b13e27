"""Figures that can be read across a room: large digits and a trend, for the terminal and the browser."""

import math
from collections.abc import Iterator, Sequence

from rich.console import Console, ConsoleOptions, RenderableType
from rich.table import Table
from rich.text import Text

from labctl.records.progress import Gauge
from labctl.reports.console import plain

# Five rows of dots for each character.
_GLYPHS = {
    "0": "### #.# #.# #.# ###",
    "1": ".#. ##. .#. .#. ###",
    "2": "### ..# ### #.. ###",
    "3": "### ..# ### ..# ###",
    "4": "#.# #.# ### ..# ..#",
    "5": "### #.. ### ..# ###",
    "6": "### #.. ### #.# ###",
    "7": "### ..# ..# ..# ..#",
    "8": "### #.# ### #.# ###",
    "9": "### #.# ### ..# ###",
    "-": "... ... ### ... ...",
    ".": ". . . . #",
    ",": ". . . . .",  # a dot-sized comma would be taken for a point
}
_HALF_BLOCKS = " ▄▀█"
_BARS = "▁▂▃▄▅▆▇█"
_FEWEST_DOTS = 25  # six digits, so that the tiles stay in place as the light comes and goes
_GAP = 2
_SMALLEST_SPAN = 0.2  # of the peak, so that the noise of a steady rate looks flat


class GaugeBoard:
    """Fills the terminal with tiles, in the largest digits that fit above `spare_lines` of other text."""

    def __init__(self, gauges: Sequence[Gauge], spare_lines: int) -> None:
        self._gauges, self._spare_lines = gauges, spare_lines

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[RenderableType]:
        gauges, lines = self._gauges, console.height - self._spare_lines
        dots = max(_FEWEST_DOTS, *(len(_dots(gauge.digits)[0]) for gauge in gauges))
        for scale in () if options.ascii_only else (4, 3, 2, 1):
            width = dots * scale
            across = min((options.max_width + _GAP) // (width + _GAP), len(gauges))
            down = math.ceil(len(gauges) / across) if across else math.inf
            if (left := lines - down * (math.ceil(2.5 * scale) + 2)) >= 0:
                yield _tiles(gauges, scale, width, across, spaced=left >= down)
                return
        yield _lines(gauges, 0 if options.ascii_only else 30)


def big_digits(digits: str, scale: int) -> list[str]:
    """Return lines of block characters. A character is two dots high, which makes the dots square."""
    rows = ["".join(dot * scale for dot in row) for row in _dots(digits) for _ in range(scale)]
    rows += ["." * len(rows[0])] * (len(rows) % 2)
    return [
        "".join(_HALF_BLOCKS[2 * (top == "#") + (bottom == "#")] for top, bottom in zip(*pair, strict=True))
        for pair in zip(rows[::2], rows[1::2], strict=True)
    ]


def trend_heights(trend: Sequence[float]) -> list[float]:
    """Return each value's height from 0 to 1, with the peak at the top."""
    high, low = max(trend, default=0.0), min(trend, default=0.0)
    span = max(high - low, _SMALLEST_SPAN * abs(high))
    return [1 - (high - value) / span if span else 0.0 for value in trend]


def _dots(digits: str) -> list[str]:
    glyphs = [_GLYPHS.get(each, _GLYPHS["-"]).split() for each in digits or "-"]
    return [".".join(row) for row in zip(*glyphs, strict=True)]


def _sparkline(trend: Sequence[float], width: int) -> Text:
    """Draw the whole trend in at most that many characters, each the mean of a few values."""
    size = max(math.ceil(len(trend) / width), 1)
    pools = [trend[max(end - size, 0) : end] for end in range(len(trend), 0, -size)][::-1]
    heights = trend_heights([sum(pool) / len(pool) for pool in pools])
    return Text("".join(_BARS[round(height * (len(_BARS) - 1))] for height in heights), style="green")


def _tiles(gauges: Sequence[Gauge], scale: int, width: int, across: int, spaced: bool) -> Table:
    table = Table.grid(padding=(0, _GAP))
    for _ in range(across):
        table.add_column(width=width, no_wrap=True, overflow="crop")
    for first in range(0, len(gauges), across):
        table.add_row(*(_tile(gauge, scale, width, spaced) for gauge in gauges[first : first + across]))
    return table


def _tile(gauge: Gauge, scale: int, width: int, spaced: bool) -> Text:
    heading = plain(f"{gauge.label} ({gauge.unit})", "cyan")
    if len(heading) + len(gauge.remark) + 2 <= width:
        heading.append(plain("  " + gauge.remark, "dim"))
    digits = [Text(line, style="bold") for line in big_digits(gauge.digits, scale)]
    return Text("\n").join([heading, *digits, _sparkline(gauge.trend, width), *[Text()] * spaced])


def _lines(gauges: Sequence[Gauge], trend_width: int) -> Table:
    table = Table.grid(padding=(0, 1))
    for justify in "left", "right", "left", "left":
        table.add_column(justify=justify, no_wrap=True, overflow="crop")
    for gauge in gauges:
        trend = _sparkline(gauge.trend, trend_width) if trend_width else Text()
        table.add_row(plain(gauge.label, "cyan"), plain(gauge.digits, "bold"), plain(gauge.unit), trend)
    return table
