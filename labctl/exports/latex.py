"""A result as LaTeX that a paper can `\\input`. It needs no package."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from anyascii import anyascii

from labctl.analysis.listing import BaseResult, Detail, Figure
from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.result import CalibrationResult
from labctl.base.errors import InputError
from labctl.base.formatting import decimals
from labctl.exports.method import method_paragraph
from labctl.records.progress import Row

_LARGEST_MATRIX = 8  # a larger one does not fit on a page
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # the letters for which TeX has a command
_SYMBOLS = {"±": r"\pm", "−": "-", "°": r"^\circ", "µ": r"\mu", "′": "'", "⁺": "^+", "⁻": "^-"}
_SYMBOLS |= {"⟨": r"\langle", "⟩": r"\rangle", "×": r"\times", "√": r"\surd", "<": "<", ">": ">", "|": "|"}
for _letter in _GREEK:
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _SYMBOLS[_letter] = f"\\{_name.title() if _letter.isupper() else _name.lower()}"
_ESCAPES = (
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"[": "{[}", "*": "{*}", "`": "{`}", '"': r'\texttt{"}', "ß": r"\ss{}", "ø": r"\o{}"}
    | {symbol: f"${command}$" for symbol, command in _SYMBOLS.items()}
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def latex_text(measurement: Measurement[Any]) -> str:
    """Return a table of the figures, any density matrix, and a paragraph of method."""
    result = measurement.result
    if isinstance(result, CalibrationResult):
        raise InputError("LaTeX is written for a measurement. For a calibration, use labctl report.")
    values = result.to_dict()
    if not any(each.std or each.interval for each in result.listed_figures.values()):
        raise InputError("This measurement gives no figure with an error. labctl analyze says why.")
    lines = [f"% Warning: {_text(each)}" for each in result.warnings]
    lines += _table(_entries(result), values.get("label") or "Results")
    if values.get("rho") and len(values["rho"]["real"]) <= _LARGEST_MATRIX:
        lines += _density_matrix(values["rho"], values["rho_std"])
    return "\n".join([*lines, "", _text(method_paragraph(measurement)).replace(r" \%", r"\,\%"), ""])


def _text(words: str) -> str:
    """Write any text in ASCII, on one line, so that TeX prints it and runs none of it."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(words.split()))))


def _character(character: str) -> str:
    if character in _ESCAPES or (character.isascii() and character.isprintable()):
        return _ESCAPES.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    base, marks = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and (accent := _ACCENTS.get(marks)):
        return f"\\{accent}{{{base}}}"
    # Without packages, TeX stops at any other script.
    return "".join(map(_character, anyascii(character))) if character.isprintable() else ""


def _numbers(words: str) -> str:
    return _text(re.sub(r"-(?=\d)", "−", words).removeprefix("+"))


def _entries(result: BaseResult) -> list[Figure | Row]:
    """Return the figures and the rows that explain them, without the estimate's own infidelity."""
    return [
        each
        for each in result.listing
        if (
            each.text and not each.name.endswith("infidelity")
            if isinstance(each, Figure)
            else each[0] not in ("", "Error budget") and not isinstance(each, Detail)
        )
    ]


def _table(entries: Sequence[Figure | Row], caption: str) -> Iterator[str]:
    figures = [each for each in entries if isinstance(each, Figure)]
    others = list(dict.fromkeys(kind for each in figures for kind in each.others))
    interval = r"95\,\% interval" if any(each.interval_text for each in figures) else ""
    yield from (r"\begin{table}", r"\centering\small", rf"\caption{{{_text(caption)}}}")
    yield from (rf"\begin{{tabular}}{{l{'l' * (2 + len(others))}}}", r"\hline")
    yield " & ".join(["Quantity", "Value", interval, *map(str.capitalize, others)]) + r" \\ \hline"
    for each in entries:
        if isinstance(each, Figure) and not each.words:
            beside = dict(each.other_rows)
            cells = [each.text, each.interval_text, *(beside.get(kind, "") for kind in others)]
            yield " & ".join([_text(each.title), *map(_numbers, cells)]) + r" \\"
        else:
            title, words = (each.title, each.words) if isinstance(each, Figure) else each
            for number, line in enumerate(words.splitlines()):
                cell = rf"\multicolumn{{{2 + len(others)}}}{{l}}{{{_numbers(line)}}}"
                yield rf"{'' if number else _text(title)} & {cell} \\"
    yield from (r"\hline", r"\end{tabular}", r"\end{table}")


def _density_matrix(rho: dict[str, Any], std: dict[str, Any]) -> Iterator[str]:
    largest_std, size = float(np.max(list(std.values()))), len(rho["real"])
    places, photons = decimals(largest_std), size.bit_length() - 1
    ends = ["H" * photons, *(["H" * (photons - 1) + "V", r"\ldots"] if photons > 1 else []), "V" * photons]
    yield f"\nThe density matrix, in the basis {', '.join(ends)}, is"
    for part, name in ("real", "Re"), ("imag", "Im"):
        rows = (" & ".join(f"{each:z.{places}f}" for each in row) for row in rho[part])
        yield rf"\[ \arraycolsep=2.5pt \mathrm{{{name}}}\,\rho = \left( \begin{{array}}{{{'r' * size}}}"
        yield " \\\\\n".join(rows)
        yield rf"\end{{array}} \right){',' if part == 'real' else '.'} \]"
    yield f"The largest standard error of an element is {largest_std:.{places}f}."
