"""Workbooks, folders, what lies around a table, and the limits."""

import re
import zipfile
from datetime import date

import pyarrow
import pyarrow.parquet
import pytest

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.tasks.table.encoding import encode_features, numbers_of
from apodotiko.tasks.table.files import read_folder, read_sheet
from tests.support.sheets import agreement_of, csv_of, save, surveys_of, table_options

HEADER = ["Seen", "Dose", "Smokes", "Outcome"]
ROWS = [[date(2024, 3, day), day + 0.25, day > 3, "yes" if day % 2 else "no"] for day in range(1, 7)]
LINES = [",".join(map(str, row)) + "\n" for row in (HEADER, *ROWS)]
TEXT, BODY = "".join(LINES), "".join(LINES[1:])
PADDED = TEXT.replace("\n", ",,\n")
PARQUET = pyarrow.BufferOutputStream()
pyarrow.parquet.write_table(pyarrow.table(list(zip(*ROWS, strict=True)), HEADER), PARQUET)


def result(root, files, **config):
    agreement, options = (
        agreement_of(root, {f"c/{name}": it for name, it in files.items()}, **config),
        table_options(**config),
    )
    inputs = [
        row for it in read_folder(root / "c", options) for row in encode_features(it, agreement, options).tolist()
    ]
    return (agreement["features"], agreement["target"], inputs), "\n".join(agreement["warnings"])


@pytest.mark.parametrize(
    ("files", "config", "warning"),
    [
        ({"t.XLSX": {"Data": [HEADER, *ROWS], "Empty": []}}, {}, ""),
        ({"t.xlsx": {"Data": [[], ["", "Outcome by dose"], *(["", *row] for row in (HEADER, *ROWS))]}}, {}, ""),
        ({"t.xlsx": {"Notes": [["Ask Ann"]], "Data": [HEADER, *ROWS]}}, {}, "the sheet Data is read, and not Notes"),
        ({"t.xlsx": {"Data": [HEADER, *ROWS], ".Old": [HEADER, ROWS[0]]}}, {}, "and not .Old"),
        ({"t.xlsx": {"2023": [HEADER, ROWS[0]], "2024": [HEADER, *ROWS]}}, {"sheet": 2024}, ""),
        ({"t.xlsx": {"Data": [HEADER, *ROWS, [], ["Total", 21.75]]}}, {}, "row 9 is left out, as it looks like totals"),
        ({"t.xlsx": {"Data": ROWS}}, {"columns": HEADER}, ""),
        ({"t.parquet": PARQUET.getvalue().to_pybytes()}, {}, ""),
        ({"t.xls": TEXT.replace(",", "\t")}, {}, ""),
        ({"t.data": BODY}, {"columns": HEADER}, ""),
        ({"a.csv": "".join(LINES[:4]), "b.csv": "".join(LINES[4:])}, {"columns": HEADER}, ""),
        ({"a.csv": "".join(LINES[:4]), "b.xlsx": {"Data": [HEADER, *ROWS[3:]]}}, {}, ""),
        ({"t.csv": LINES[0] + ",mg,,\n" + BODY}, {}, "line 2 is left out, as it looks like the units"),
        ({"t.csv": TEXT + "\nTotal,21.75\nSource: the ward\n"}, {}, "line 10 is left out, as it looks like a note"),
        ({"t.csv": PADDED.replace("yes,,", "yes,,ask Ann", 1)}, {}, "column 6 is left out, as it has no name"),
        ({"t.csv": PADDED.replace("yes,,", 'yes,,"ask\nAnn"', 1)}, {}, "column 6 is left out, as it has no name"),
        ({"t.csv": f"```csv\n{TEXT}```\n"}, {}, "line 9 is left out"),
        ({"t.csv": TEXT.replace(",yes", ', "yes"')}, {}, ""),
        ({"t.csv": TEXT, "t.xlsx": {"Data": [HEADER, *ROWS]}}, {}, "t.xlsx is not read, since t.csv seems to be"),
        ({"t.csv": TEXT, "codes.xlsx": {"Codes": [["a", "b"]]}}, {}, "codes.xlsx is not read, since it has no column"),
        ({"t.csv": TEXT, "old/t.csv": TEXT, "more.ods": "", "Thumbs.db": ""}, {}, ".parquet: more.ods, old"),
    ],
    ids=range(21),
)
def test_a_table_in_another_form_gives_the_clean_result_and_says_what_was_passed_over(tmp_path, files, config, warning):
    (clean, _), (found, warnings) = result(tmp_path / "a", {"t.csv": TEXT}), result(tmp_path / "b", files, **config)
    assert [it["name"] for it in clean[0]] == ["dose", "seen", "smokes"]
    assert found == clean
    assert warning in warnings and bool(warning) == bool(warnings)


@pytest.mark.parametrize(
    ("files", "config", "message"),
    [
        ({"t.xlsx": {"A": [HEADER], "B": [HEADER]}}, {}, "the sheets A and B can each be the table; name one"),
        ({"t.xlsx": {"Visits": [HEADER]}}, {"sheet": "vists"}, "t.xlsx: has no sheet vists; did you mean Visits?"),
        ({"t.xlsx": {"A": [HEADER, *ROWS]}}, {"target": "outcom"}, "has no column outcom; did you mean outcome?"),
        ({"t.xlsx": {"A": [HEADER, *ROWS, ["", "much", "", "no"]]}}, {}, "row 8, column dose: 'much' is not a number"),
        ({"t.xlsx": b"PK\x03\x04 cut short"}, {}, "t.xlsx: is damaged"),
        ({"t.xls": b"\xd0\xcf\x11\xe0 cut short"}, {}, "t.xls: is damaged"),
        ({"t.ods": ""}, {}, "has no .csv, .tsv, .xlsx or .parquet file, only t.ods; save the table"),
        ({"t.csv": BODY}, {"columns": HEADER[1:]}, "the row has 4 cells, and spec.task.config.columns 3"),
        ({"t.csv": PADDED.replace("2.25", "2,25")}, {}, "line 3, column 5: the row has 7 cells"),
        ({"t.csv": LINES[0]}, {}, "column outcome: no client has a row with a value in it"),
    ],
    ids=range(10),
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(tmp_path, files, config, message):
    with pytest.raises(InputError, match=re.escape(message)):
        result(tmp_path, files, **config)


@pytest.mark.parametrize("text", ["Zelda,1961-04-05,yes\nYuri,1950-01-09,no", "Zelda,gout,yes\nYuri,none,no"])
def test_the_message_about_a_file_without_a_header_quotes_no_cell(tmp_path, text):
    with pytest.raises(InputError, match=r"no header.*spec.task.config.columns") as raised:
        read_sheet(save(tmp_path / "t.csv", text), table_options())
    assert not re.search("zelda|yuri|1961|gout", str(raised.value).partition("t.csv")[2].lower())


@pytest.mark.parametrize("columns", [["a", "name", "outcome"], ["outcome", "name"]])
def test_new_column_names_cannot_undo_ignore(tmp_path, columns):
    path = save(tmp_path / "t.csv", "name,age,ill\nZelda;Z,50,yes\nYuri;Y,60,no\n")
    with pytest.raises(InputError, match="line 1: is a header that differs"):
        read_sheet(path, table_options(columns=columns, ignore=["name"]))


def test_a_workbooks_header_can_be_doubted_as_a_text_files_is(tmp_path):
    path = save(tmp_path / "t.xlsx", {"Data": [HEADER, *ROWS]})
    assert [read_sheet(path, table_options(target=it)).header_may_be_data for it in ("outcome", "yes")] == [False, True]


def test_a_stored_number_says_nothing_of_the_decimal_mark_of_typed_ones(tmp_path):
    path = save(tmp_path / "t.xlsx", {"Data": [["x", "outcome"], [1.234, "a"], ["1,500", "b"], ["2,5", "a"]]})
    assert numbers_of(read_sheet(path, table_options()), {"name": "x"}, table_options()).tolist() == [1.234, 1.5, 2.5]


def test_empty_rows_can_be_kept_so_that_results_line_up(tmp_path):
    path = save(tmp_path / "t.csv", "A,b\n1,X\n,\n\n4,y\n,\n\n")
    sheet = read_sheet(path, table_options(), "a", keep_empty_rows=True)
    assert (sheet.lines.tolist(), sheet.written("b"), sheet.titles["a"]) == ([2, 3, 4, 5], ["X", "", "", "y"], "A")
    assert read_sheet(path, table_options(), "a").lines.tolist() == [2, 5]


def of_mean(mean):
    return csv_of(x=[mean] * 4)


@pytest.mark.parametrize(
    ("entries", "names", "warning"),
    [
        (["North/t.csv", "east/t.csv"], ["t-site-0", "t-site-1"], "order: east is t-site-0, North is t-site-1"),
        (["north.csv", "east.csv"], ["t-site-0", "t-site-1"], "order: east.csv is t-site-0, north.csv is t-site-1"),
        (["Site 1.csv", "Site 2.csv"], ["t-site-0", "t-site-1"], "Site 1.csv is t-site-0, Site 2.csv is t-site-1"),
        (["site-1.csv", "site-2.csv"], ["t-site-2-0", "t-site-1-0"], ""),
        (["St Mary.csv", "mary/t.csv"], ["t-mary-0", "t-st-mary-0"], ""),
        (["site-1/t.csv", "t-site-0/t.csv", "t-site-2/t.csv"], ["t-site-0", "t-site-1"], "are not read: t-site-2"),
    ],
)
def test_each_client_finds_its_data_on_a_laptop(tmp_path, entries, names, warning):
    agreement = agreement_of(tmp_path, {it: of_mean(10**place) for place, it in enumerate(entries)}, names)
    assert agreement["features"][0]["mean"] == 5.5
    assert [it.endswith(warning) for it in agreement["warnings"]] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["a", "b", "c"], "has a, b, c; give it one folder or table for each of the 2 clients"),
        (["a", "t-site-0"], "t-site-0: would go to both t-site-0 and t-site-1"),
    ],
)
def test_data_that_cannot_be_dealt_out_is_listed(tmp_path, entries, message):
    with pytest.raises(InputError, match=re.escape(message)):
        agreement_of(tmp_path, {f"{it}/t.csv": of_mean(1) for it in entries}, ["t-site-0", "t-site-1"])


def with_claimed_size(path, size):
    with zipfile.ZipFile(save(path, {"Data": [HEADER, *ROWS]}), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 100_000)
        archive.infolist()[-1].file_size = size
    return path


def with_rows(path, rows):
    """A workbook whose sheet has this XML."""
    with zipfile.ZipFile(save(path.with_suffix(".zip"), {"Data": [HEADER]})) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            is_sheet = name.endswith("sheet1.xml")
            new.writestr(name, f"<worksheet><sheetData>{rows}</sheetData></worksheet>" if is_sheet else old.read(name))
    return path


def with_repeated_text(path):
    texts = pyarrow.DictionaryArray.from_arrays([0] * 3072, ["x" * 2**20])
    pyarrow.parquet.write_table(
        pyarrow.table({"outcome": texts}), path, store_schema=False, dictionary_pagesize_limit=2**21
    )
    return path


def sparse(path, size):
    with path.open("wb") as file:
        file.truncate(size)
    return path


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: with_claimed_size(path, 3 * 2**30), "unpacks to 3,072 MiB; the most is 512"),
        (lambda path: with_claimed_size(path, 10), "is damaged"),
        (lambda path: save(path, {"A": {0: HEADER, 10**6: [None] * 9_000 + [1]}}), "spans 1,000,001 rows by 9,001"),
        (lambda path: sparse(path, limits.TABLE_BYTES + 2**20), "holds 2,048 MiB; the most is 2,047"),
        (lambda path: save(path, "outcome" + ",x" * 10_000), "has 10,001 columns; the most is 10,000"),
        (lambda path: save(path, "outcome" + ",x" * 999 + "\n" * 250_001), "the most is 250,000,000 cells"),
        (lambda path: save(path, {"A": [["x" * 2**14] * 64] * 1024}), "unpacks to 1,024 MiB; the most is 512"),
        (lambda path: with_rows(path, f'<row r="90000">{"<c><v>1</v></c>" * 200}</row>'), "spans 90,000 rows by 200"),
        (lambda path: with_rows(path, "<row><c></row>"), "is damaged"),
        (lambda path: with_repeated_text(path.with_suffix(".parquet")), "holds 3,072 MiB; the most is 2,047"),
    ],
    ids=range(10),
)
def test_a_file_past_a_limit_is_refused(tmp_path, make, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_sheet(make(tmp_path / "t.xlsx"), table_options())


SALES = [[f"shop {number}", number, 10.5 * number] for number in range(1, 9)]


@pytest.mark.parametrize(
    ("rows", "left_out"),
    [
        ([*SALES, ["", 36, 378]], 1),
        ([*SALES, ["All shops", "", 378]], 1),
        ([*SALES, ["Total (n=8)", 36, 378]], 1),
        ([*SALES, ["Mean", 4.5, 47.25], ["Std. dev.", 2.4, 25.7], ["n", 8, 8]], 3),
        ([*SALES, ["Min", 1, 10.5], ["Max", 8, 84]], 2),
        ([*SALES[:4], ["North Total", 10, 105], *SALES[4:], ["South Total", 26, 273], ["Grand Total", 36, 378]], 3),
        ([*SALES[:7], ["Max", *SALES[7][1:]]], 0),
        ([*SALES[:7], ["Max", *SALES[7][1:]], ["Total", 36, 378]], 1),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_a_spreadsheets_sums_and_statistics_are_no_rows(tmp_path, name, rows, left_out):
    rows = [["shop", "staff", "outcome"], *rows]
    text = "".join(";".join(map(str, row)).replace(".5", ",5") + "\n" for row in rows)
    sheet = read_sheet(save(tmp_path / name, text if name == "t.csv" else {"Data": rows}), table_options())
    assert numbers_of(sheet, {"name": "outcome"}, table_options()).tolist() == [row[2] for row in SALES]
    assert ["looks like totals" in it for it in sheet.warnings] == [True] * left_out


@pytest.mark.parametrize(
    "files",
    [
        {"t-zurich-0": "Zürich.csv", "t-st-marys-0": "St. Mary's.csv", "t-bern-0": "Bern.csv"},
        {"t-north-0": "North clinic.csv", "t-south-0": "Clinic_South_2024.csv", "t-old-town-0": "The Old Town.csv"},
    ],
)
def test_each_pool_gets_the_table_that_has_its_name(tmp_path, files):
    tables = dict.fromkeys(files.values(), of_mean(1))
    assert {name: it["source"] for name, it in surveys_of(tmp_path, tables, list(files)).items()} == files
    assert agreement_of(tmp_path, tables, list(files))["warnings"] == []


def test_what_test_folders_hold_is_not_passed_over_in_silence(tmp_path):
    files = dict.fromkeys(("c/t.csv", "c/test/t.csv", "test/t.csv", "test/more.ods"), of_mean(1))
    own, central = agreement_of(tmp_path, files, ["c"])["warnings"]
    assert own.startswith("the folder test of c is not read") and central.endswith("more.ods")
