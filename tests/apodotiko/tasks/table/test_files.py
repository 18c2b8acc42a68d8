"""Workbooks, folders, what lies around a table, and the limits."""

import re
import zipfile
from datetime import date

import pyarrow
import pyarrow.parquet
import pytest
import yaml

from apodotiko import Client, limits
from apodotiko.errors import InputError
from apodotiko.tasks.folders import source_of
from apodotiko.tasks.table.columns import survey_table
from apodotiko.tasks.table.encoding import encode_features, numbers_of
from apodotiko.tasks.table.files import check_table_sources, read_folder, read_sheet
from tests.support.sheets import agreement_of, csv_of, save, surveys_of, table_options

HEADER = ["Seen", "Dose", "Smokes", "Outcome"]
ROWS = [[date(2024, 3, day), day + 0.25, day > 3, "yes" if day % 2 else "no"] for day in range(1, 7)]
LINES = [",".join(map(str, row)) + "\n" for row in (HEADER, *ROWS)]
TEXT, BODY = "".join(LINES), "".join(LINES[1:])
PADDED = TEXT.replace("\n", ",,\n")
RENAMED = [[*HEADER[:3], "Result"], *ROWS]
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
        ({"t.csv": TEXT, "old/t.csv": TEXT, "t.ods": "", "Thumbs.db": ""}, {}, "SAS file: old, t.ods"),
        ({"t.csv": TEXT, "README.txt": "Columns:\nDose\nOutcome\n", "docs/plan.pdf": ""}, {}, "README.txt, docs"),
        ({"t.csv": TEXT, "codebook.csv": "name,meaning\ndose,in mg\n"}, {}, "codebook.csv is not read"),
        ({"t.csv": TEXT, "t.parquet": PARQUET.getvalue().to_pybytes()}, {}, "t.parquet is not read, since t.csv"),
        ({"t.csv": TEXT, "to do.xlsx": {"A": [it[:3] for it in (HEADER, *ROWS)]}}, {}, "to do.xlsx is not read"),
        ({"t.csv": TEXT.replace("\n", ",a,b\n").replace("a,b", "Done?,Done?", 1)}, {"ignore": ["done?"]}, ""),
        ({"t.csv": "".join(f"{it.strip()},{it.split(',')[1]}\n" for it in LINES)}, {}, ""),
    ],
    ids=range(27),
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
        ({"t.ods": ""}, {}, "has no CSV, Excel, Parquet, SPSS, Stata or SAS file, only t.ods"),
        ({"t.csv": BODY}, {"columns": HEADER[1:]}, "the row has 4 cells, and spec.task.config.columns 3"),
        ({"t.csv": PADDED.replace("2.25", "2,25")}, {}, "line 3, column 5: the row has 7 cells"),
        ({"t.csv": LINES[0]}, {}, "column outcome: no client has a row with a value in it"),
        ({"t.xls": "\ufeff\n<html><table><tr><td>Outcome"}, {}, "t.xls: holds HTML or XML"),
        ({"t.csv": TEXT, "u.xls": "<?xml version='1.0'?><Workbook>".encode("utf-16")}, {}, "u.xls: holds HTML or XML"),
        ({"t.csv": TEXT.replace("Smokes", "dose")}, {}, 'leave both out with spec.task.config.ignore: ["dose"]'),
        ({"t.csv": TEXT, "2023/t.csv": TEXT}, {}, "2023: the tables in this subfolder would not be read"),
        ({"t.csv": TEXT, "more.txt": TEXT}, {}, "more.txt: would not be read; to read it, save it as .csv"),
        ({"t.csv": TEXT, "more.ods": ""}, {}, "more.ods: would not be read"),
        ({"t.csv": TEXT, "more.csv.gz": ""}, {}, "more.csv.gz: would not be read"),
        ({"t.csv": "".join(LINES[:4]), "t.xlsx": {"A": [HEADER, *ROWS]}}, {}, "t.xlsx: has 6 rows, but t.csv has 3"),
        ({"t.csv": TEXT, "u.xlsx": {"A": RENAMED}}, {}, "Its other columns are those of t.csv"),
        ({"t.xlsx": {"A": [HEADER, *ROWS], "B": RENAMED}}, {}, "the sheet B has the columns of A, but no outcome"),
        ({"train.csv": TEXT, "test.csv": TEXT}, {}, "test.csv: would be trained on"),
        ({"t.csv": TEXT.replace("Dose", "")}, {}, "t.csv: column 2 has values but no name"),
        ({"t.csv": TEXT.replace(",Outcome", ",Outcome,").replace("s\n", "s,1\n").replace("o\n", "o,2\n")}, {}, "5 has"),
        ({"t.csv": "a,b,outcome\nlost,lost,no\n" + "1,2,no\n3,4,yes\n" * 9}, {}, "line 2, column a: 'lost' is not"),
    ],
    ids=range(24),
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
        (["part_00.csv", "part_01.csv"], ["t-site-0", "t-site-1"], ""),
        (["site-1.csv", "site-2.csv"], ["t-site-2-0", "t-site-1-0"], ""),
        (["St Mary.csv", "mary/t.csv"], ["t-mary-0", "t-st-mary-0"], ""),
        (["t-site-0/t.csv", "t-site-1/t.csv", "u-site-0/t.csv"], ["t-site-0", "t-site-1"], "are not read: u-site-0"),
        (["site-1/t.csv", "t-site-0/t.csv", "new-patients.csv"], ["t-site-0", "t-site-1"], "read: new-patients.csv"),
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
        (["North", "east"], "as by renaming east to t-site-0, North to t-site-1"),
        (["Site 1", "Site 2"], "nothing says which client is to read Site 1, Site 2"),
        (
            ["t-site-0", "t-site-1", "t-site-2"],
            "read t-site-2. To train on it, set its pool's count in spec.clientPools to 3",
        ),
        (["t-site-0", "t-site-1", "New York"], 'add {name: "new-york", count: 1} to spec.clientPools'),
        (["t-site-0", "t-site-1", "Test"], "no client would read Test"),
        (["t-site-0", "t-site-1", "t-site-1/test"], "the folder test of t-site-1 would not be read"),
    ],
)
def test_data_that_cannot_be_dealt_out_is_listed(tmp_path, entries, message):
    with pytest.raises(InputError, match=re.escape(message)):
        agreement_of(tmp_path, {f"{it}/t.csv": of_mean(1) for it in entries}, ["t-site-0", "t-site-1"])


@pytest.mark.parametrize(
    "names", [["St. Mary's.csv", "Zürich 2024.csv"], ["1.csv", "2.csv"], ["Site 1.csv", "Site 2.csv"]]
)
def test_the_pools_that_are_printed_settle_whose_data_is_whose(tmp_path, names):
    files = dict.fromkeys(names, of_mean(1))
    with pytest.raises(InputError) as raised:
        agreement_of(tmp_path, files, ["t-a-0", "t-b-0"])
    pools = yaml.safe_load(str(raised.value).partition("\n")[2])["clientPools"]
    clients = [f"t-{it['name']}-0" for it in pools]
    assert [it["source"] for it in surveys_of(tmp_path, files, clients).values()] == names
    assert agreement_of(tmp_path, files, clients)["warnings"] == []


def on_one_volume(root):
    return {name: survey_table(Client(0, 2, root, name), table_options()) for name in ("t-site-0", "t-site-1")}


def test_clients_that_share_a_volume_do_not_count_its_rows_twice(tmp_path):
    save(tmp_path / "t.csv", TEXT)
    with pytest.raises(InputError, match="t-site-0 and t-site-1 have the same rows"):
        check_table_sources(tmp_path, on_one_volume(tmp_path), table_options())


def test_a_client_whose_folder_is_missing_does_not_take_the_whole_volume(tmp_path):
    (tmp_path / "t-site-1").mkdir()
    with pytest.raises(InputError, match="t-site-0 does not exist, though t-site-1 does"):
        source_of(Client(0, 2, tmp_path, "t-site-0"))


def test_a_run_that_is_split_by_place_keeps_its_rows(tmp_path):
    for name in ("a.csv", "2023/t.csv", "b.sav"):
        save(tmp_path / name, TEXT)
    assert [it.path.name for it in read_folder(tmp_path, table_options(), is_split_by_place=True)] == ["a.csv"]


def test_a_prediction_repeats_columns_that_share_a_name(tmp_path):
    sheet = read_sheet(save(tmp_path / "t.csv", "A,Done,Done\n1,x,y\n"), table_options(), "a", keep_empty_rows=True)
    found = [(sheet.titles[it], sheet.written(it)) for it in sheet.columns]
    assert found == [("A", ["1"]), ("Done", ["x"]), ("Done", ["y"])]


def test_a_row_whose_name_ends_in_total_is_no_subtotal(tmp_path):
    text = "test,value,outcome\n" + "Cholesterol total,5,yes\nGlucose,6,no\n" * 3 + "Grand Total,33,\n"
    assert read_sheet(save(tmp_path / "t.csv", text), table_options()).rows == 6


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


def test_what_the_central_test_folder_holds_is_not_passed_over_in_silence(tmp_path):
    files = dict.fromkeys(("c/t.csv", "test/t.csv", "test/more.pdf"), of_mean(1))
    (warning,) = agreement_of(tmp_path, files, ["c"])["warnings"]
    assert warning.endswith("more.pdf")
