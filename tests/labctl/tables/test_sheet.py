import io
import zipfile

import openpyxl
import pytest

from labctl.base.errors import InputError
from labctl.tables import cells
from labctl.tables.numbers import parse_complex, parse_real
from labctl.tables.sheet import read_sheet
from tests.labctl.tables.reading import save

CLEAN = "setting,counts,seconds\nH,12345,1.5\nV,0,2\nD,987,0.25\n"
HEADER, BODY = CLEAN.split("\n", 1)

SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  " + CLEAN.replace(",", "   "),
    "aligned with tabs": "setting\tcounts\tseconds\nH\t\t12345\t1.5\nV\t\t0\t\t2\nD\t\t987\t\t0.25\n",
    "spaces after commas": CLEAN.replace(",", ", "),
    "capitals": CLEAN.upper(),
    "quoted": '"setting","counts","seconds"\n"H","12345","1.5"\n"V","0","2"\n"D","987","0.25"\n',
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"'),
    "thousands commas": CLEAN.replace("12345", '"12,345"'),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("12345", "12.345"),
    "thousands spaces": CLEAN.replace("12345", "12\u202f345"),
    "thousands apostrophes": CLEAN.replace("12345", "12'345"),
    "exponents": CLEAN.replace("12345", "1.2345E+04"),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Tomography; second try\n\n" + CLEAN,
    "padded title": "Tomography,,\n,,\n" + CLEAN,
    "metadata": "Wavelength,810\nCounts:,13332\nOperator,Ada\n" + CLEAN,
    "group names": "analyser,detector,detector\n" + CLEAN,
    "units": f"{HEADER}\n,(counts),s\n{BODY}",
    "comments": f'# 2" plate,"new\n{HEADER}\n% R,5,1\n// again\n{BODY}'.replace("0.25", "0.25  # dim, redo"),
    "commented header": "# run 5\n# " + CLEAN.replace(",", " "),
    "index called #": "#,setting,counts,seconds\n1,H,12345,1.5\n2,V,0,2\n3,D,987,0.25\n",
    "unnamed index": f",{HEADER},my note\n0,H,12345,1.5,a\n1,V,0,2,b\n2,D,987,0.25,c\n".replace(",", "\t"),
    "index without a cell": 'setting counts seconds\n"1" "H" 12345 1.5\n"2" "V" 0 2\n"3" "D" 987 0.25\n',
    "aligned, with spaces in names": "run no.  " + CLEAN.replace(",", "  ").replace("\n", "\n7  ", 3),
    "spaces before units": CLEAN.replace(",", " ").replace("seconds", "seconds (s)"),
    "empty remarks": CLEAN.replace(",", " ").replace("seconds", "seconds notes"),
    "commented header with spaces": "# setting counts seconds\n" + BODY,
    "rule": f"{HEADER}\n---,---:,===\n{BODY}".replace(",", " | "),
    "note of two lines": 'note,setting,counts,seconds\n"dim,\nredo",H,12345,1.5\n,V,0,2\n,D,987,0.25\n',
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\nV", "\n\n  \n,,\nV") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\nD", f"\n{HEADER}\nD"),
    "note on some rows": CLEAN.replace("seconds", "seconds,note").replace("1.5", '1.5,"dim;\nredo"'),
    "totals": CLEAN + "Total,13332,3.75\n",
    "footer": CLEAN + "End of data\n",
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
}


def contents(path, **options):
    sheet = read_sheet(path, expected=["setting", "counts", "seconds"], **options)
    numbers = (sheet.numbers(sheet.column(name)).tolist() for name in ("counts", "seconds"))
    return sheet.texts(sheet.column("setting")), *numbers


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        worksheet = book.create_sheet(title)
        for row in rows:
            worksheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("form", SAME_TABLE)
def test_however_a_table_is_saved_it_has_the_same_contents(tmp_path, form):
    assert contents(save(tmp_path, SAME_TABLE[form])) == (["H", "V", "D"], [12345, 0, 987], [1.5, 2, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (CLEAN.replace("987", bad), f"row 4, column 'counts': .{bad}. is not a number")
            for bad in ("NaN", "inf", "1e999", "n/a", "#DIV/0!", "about 9", "9_87", "10²", "9 87", "9.8.7")
        ),
        (CLEAN.replace("987", ""), "row 4, column 'counts': an empty cell"),
        (CLEAN.replace("987", "9+1i"), "row 4, column 'counts': .* not a real number"),
        (CLEAN.replace("12345", "12,345"), "row 2 has 4 cells .* Put quotes"),
        (CLEAN.replace(",987", "").replace(",", " "), "row 4 has 2 cells .* Fill in"),
        (CLEAN + "R", "row 5 has 1 cell in"),
        (CLEAN.replace(",", "\t").replace("987", ""), "row 4, column 'counts': an empty cell"),
        (CLEAN.replace("\nV", "\nSecond sample,,\nV"), "row 3, column 'counts'"),
        (CLEAN.replace("H,12345,1.5", "H,n/a,n/a"), "row 2, column 'counts'"),
        (CLEAN.replace("1.5", '"1,5"'), "column 'seconds': .* is not a number with a decimal"),
        (
            CLEAN.replace("seconds", "seconds,note").replace("1.5", '1.5,"').replace(",2\n", ',2,"\n'),
            "row 2: a quot",
        ),
        (CLEAN.replace("seconds", "counts"), "could be columns 2 and 3"),
        (
            CLEAN.replace("seconds", "gate"),
            "no column 'seconds'.",
        ),
        ("run no. setting counts seconds x\n1 H 5 6 7\n", "row 1 has 6 names for 5 columns"),
        (f"# {CLEAN}# setting,seconds,counts\nR,1,5\n", "row 5 names the columns in another order"),
        ("#1,H,5\n#2,V,6\n", "only comments"),
        pytest.param("1 " * 600_000, "a line of 1,200,000 characters", id="endless line"),
        ("", "is empty"),
        (HEADER, "no rows with numbers"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected Excel file"),
        (b"PK\x03\x04 cut short", "not a readable Excel workbook"),
    ],
)
def test_damage_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        contents(save(tmp_path, text))


@pytest.mark.parametrize(("cell", "point", "comma"), [("12.345", 12.345, 12345), ("12,345", 12345, 12.345)])
def test_a_number_that_reads_two_ways_needs_the_decimal_option(tmp_path, cell, point, comma):
    path = save(tmp_path, f"setting;counts;seconds\nH;987;1\nV;{cell};1\n")
    with pytest.raises(InputError, match=r"row 3, column 'counts'.*--decimal"):
        contents(path)
    assert contents(path, decimal="point")[1] == [987, point]
    assert contents(path, decimal="comma")[1] == [987, comma]


def test_a_row_that_starts_with_a_spreadsheet_error_is_not_a_comment(tmp_path):
    assert contents(save(tmp_path, CLEAN.replace("V", "#N/A")))[0] == ["H", "#N/A", "D"]


def test_rows_keep_their_numbers_and_what_was_left_out_is_noted(tmp_path):
    sheet = read_sheet(save(tmp_path, "Title\n\n" + CLEAN.replace("\nV", "\n# off\nV") + "Sum,1,2\n"))
    assert sheet.row_numbers == [4, 6, 7]
    assert sheet.notes == ["counts.csv, row 8 ('Sum, 1, 2') was not taken as data."]


def test_a_table_with_no_header_keeps_its_first_row(tmp_path):
    sheet = read_sheet(save(tmp_path, BODY))
    assert sheet.numbers(sheet.column("2")).tolist() == [12345, 0, 987]


def test_a_column_named_by_a_number_comes_before_that_position(tmp_path):
    sheet = read_sheet(save(tmp_path, "setting,2,1\nH,20,10\nV,21,11\n"), expected=["setting", "1"])
    assert sheet.numbers(sheet.column("1")).tolist() == [10, 11]


def test_a_workbook_is_read_whatever_its_name(tmp_path):
    rows = [
        ["Title"],
        [],
        HEADER.split(","),
        ["H", 12.345, "1,5"],
        ["# off", 1, 1],
        ["V", 0, 2, None, "note"],
    ]
    path = save(tmp_path, workbook(notes=[["text only"]], data=rows))
    assert contents(path) == (["H", "V"], [12.345, 0], [1.5, 2])


def test_one_of_several_worksheets_must_be_chosen(tmp_path):
    sheets = {title: [HEADER.split(","), ["H", count, 1]] for title, count in (("Monday", 1), ("Tuesday", 2))}
    path = save(tmp_path, workbook(**sheets), "counts.xlsx")
    with pytest.raises(InputError, match=r"--sheet: .*'Monday', 'Tuesday'"):
        contents(path)
    assert contents(path, sheet="tuesday")[1] == [2]


def test_a_formula_that_was_never_calculated_is_not_a_zero(tmp_path):
    path = save(tmp_path, workbook(data=[HEADER.split(","), ["H", 5, 1], ["V", "=B2*2", 1]]))
    with pytest.raises(InputError, match="row 3, column 'counts': an empty cell"):
        contents(path)


def test_oversized_tables_are_refused_before_they_are_split(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "LIMIT_CELLS", 1000)
    monkeypatch.setattr("labctl.tables.formats.workbook.LIMIT_BYTES", 10_000)
    for text in (CLEAN + BODY * 200, (CLEAN + BODY * 120).replace(",", " ")):
        with pytest.raises(InputError, match="limit of 1,000 cells"):
            contents(save(tmp_path, text))
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 20_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        contents(tmp_path / "large.xlsx")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.7071j", 0.7071j),
        ("(55+0j)", 55),
        ("1214.02+0i", 1214.02),
        ("-i0.707", -0.707j),
        ("0.5+i0.5", 0.5 + 0.5j),
        ("1.0 - 2.0im", 1 - 2j),
        ("-i", -1j),
        ("infj", None),
        ("pi", None),
    ],
)
def test_complex_spellings(text, value):
    assert parse_complex(text) == value


@pytest.mark.parametrize(
    ("text", "value"), [("−22.5°", -22.5), ("1,23,456", 123456), ("0,123", None), (".5", 0.5)]
)
def test_real_spellings(text, value):
    assert parse_real(text, "point") == value
