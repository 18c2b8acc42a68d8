"""Numbers, dates and categories, as they are typed and formatted."""

import csv
import io
import math
import re
from datetime import date

import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.errors import InputError
from apodotiko.tasks.table.categories import categories_in, category
from apodotiko.tasks.table.encoding import encode_features, numbers_of
from apodotiko.tasks.table.files import read_sheet
from tests.support.sheets import agreement_of, csv_of, save, sites, table_options


def read(tmp_path, cells, is_date=False, **config):
    options = table_options(**config)
    sheet = read_sheet(save(tmp_path / "t.csv", csv_of(";", x=cells.split("|"))), options)
    return [None if math.isnan(it) else it for it in numbers_of(sheet, {"name": "x", "date": is_date}, options)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("$1,200.50|-$3.00|$-4.5|($45.20)|$(7)|$ 0", [1200.5, -3, -4.5, -45.2, -7, 0]),
        ("1.200,50 €|-3 €|1\u00a0234,5\u00a0€|12", [1200.5, -3, 1234.5, 12]),
        (" $1,200.50 | $-   | $(3.00)", [1200.5, 0, -3]),
        ("1.200,50 €| -   € ", [1200.5, 0]),
        ("kr 1 200,50|kr 3", [1200.5, 3]),
        ("Rs. 1,200.50|Rs.3", [1200.5, 3]),
        ("A$1,200.50|-A$3", [1200.5, -3]),
        ("CHF 1'200.50|CHF 3", [1200.5, 3]),
        ("12%|7.5 %|0|-100%", [0.12, 0.075, 0, -1]),
        ("(45.2)|45.2-|\u221245.2|+3|'7|\uff11\uff12", [-45.2, -45.2, -45.2, 3, 7, 12]),
        ("70 kg|81.5KG|66", [70, 81.5, 66]),
        ("1 year|2 years|3 years", [1, 2, 3]),
        ("3 rooms|4 rooms", [3, 4]),
        ("1,23,456|1.5E+03", [123456, 1500]),
        ("1,234|2,5|1,5e2", [1.234, 2.5, 150]),
        ("1.234|2,5", [1234, 2.5]),
        ("1|#DIV/0!|None| na |--|2", [1, None, None, None, None, 2]),
    ],
)
def test_a_formatted_number_is_its_value(tmp_path, cells, values):
    assert read(tmp_path, cells) == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("70 kg|80 kg|150 lb", "line 4, column x: '150 lb' is not in the unit of the other cells (kg)"),
        ("70|80|150 lb", "'150 lb' is not in the unit of the other cells (none)"),
        ("12%|13%|14", "'14' is not in the unit of the other cells (%)"),
        ("$1,200|$3", "$1,200 can be 1200 or 1.2"),
        ("1.234|3", "1.234 can be 1.234 or 1234"),
        ("1|2|<5", "'<5' is not a number; mend it, leave it empty, or list the column in spec.task.config.ignore"),
        ("1|2|3a", "'3a' is not a number"),
        ("1|2|(-3)", "'(-3)' is not a number"),
        ("1|2|1e999", "'1e999' is not a number"),
    ],
)
def test_an_unclear_number_is_named(tmp_path, cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, cells)


MARCH_14 = (date(2024, 3, 14) - date(1970, 1, 1)).days


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-03-14", "2024/3/14", "14/03/2024", "3/14/24", "14.03.2024", "14. 3. 2024", "14-03-2024", "20240314"),
        *("14 Mar 2024", "14-Mar-24", "March 14, 2024", "Thursday, 14th March 2024", "14. März 2024", "14MAR2024"),
        *("2024年3月14日", "45365", "3/14/2024 12:00 AM", "2024-03-14T01:30:00+01:30", "13.03.2024 22:30 -01:30"),
        *("03.14.2024", "14.3.24", "14. Mrz 24", "Donnerstag, 14. März 2024", "jeudi 14 mars 2024", "14/03/2024 0.00"),
        *("3/14/2024 12:00 a.m.", "March 13, 2024 at 7 PM EST", "Thu Mar 14 01:00:00 CET 2024"),
    ],
)
def test_a_date_is_its_days_since_1970(tmp_path, spelling):
    assert read(tmp_path, f"{spelling}|", is_date=True) == [MARCH_14, None]


def test_the_order_of_day_and_month_comes_from_the_column_or_the_option(tmp_path):
    assert read(tmp_path, "01/03/2024 6:00 pm|14/03/2024", True, dateOrder="monthFirst")[0] == MARCH_14 - 12.25
    assert read(tmp_path, "03/01/2024|03/14/2024", True)[0] == MARCH_14 - 13
    assert read(tmp_path, "03/01/2024", True, dateOrder="monthFirst") == [MARCH_14 - 13]
    for cells, message in (
        ("03/01/2024", "line 2, column x: 03/01/2024 can have the day or the month first"),
        ("14/03/2024|03/14/2024|01/02/2024", "line 4, column x: 01/02/2024 is unclear"),
        ("2024-02-28|2024-02-30", "line 3, column x: '2024-02-30' is not a date"),
    ):
        with pytest.raises(InputError, match=re.escape(message)):
            read(tmp_path, cells, True)


def test_sites_that_spell_dates_differently_share_one_feature(tmp_path):
    days = [1, 2, 3, 6]
    spellings = ("2024-03-{:02}", "{}/3/2024", "{}.3.2024", "202403{:02}")
    tables = [csv_of(seen=[it.format(day) for day in days], x=days) for it in spellings]
    files = sites(*tables, csv_of(seen=[45351 + day for day in days], x=days))
    seen, _ = agreement_of(tmp_path, files, dateOrder="dayFirst")["features"]
    assert seen == {"name": "seen", "mean": MARCH_14 - 11, "deviation": 3.5**0.5, "date": True}
    with pytest.raises(InputError, match="column seen, at c1: 1/3/2024 can have the day or the month first"):
        agreement_of(tmp_path, files)


@pytest.mark.parametrize("cells", ["1st|2nd|3rd|3rd|3rd", "1 year|2 years|3 years|10+ years", "1.2.10|1.3.11"])
def test_classes_that_begin_with_a_digit_stay_categories(tmp_path, cells):
    (feature,) = agreement_of(tmp_path, sites(csv_of(x=cells.split("|") * 4)))["features"]
    assert feature["categories"] == sorted(set(cells.split("|")))


def test_a_stored_agreement_still_reads_dates_and_amounts_as_its_categories(tmp_path):
    features = [{"name": "day", "categories": ["01/03/2024"]}, {"name": "fee", "categories": ["$5", "none"]}]
    path = save(tmp_path / "t.csv", csv_of(day=["01/03/2024", "2024-03-01"], fee=["None", "$5"]))
    inputs = encode_features(read_sheet(path, table_options()), {"features": features}, table_options())
    assert inputs.tolist() == [[1, 0, 0, 1, 0], [0, 0, 1, 0, 0]]


@settings(max_examples=100)
@given(st.lists(st.text("aAeEnN01.,-/ \0ßÉ?", max_size=5), max_size=8))
def test_categories_found_in_bulk_are_those_found_one_by_one(cells):
    values, codes = categories_in(pyarrow.array(cells, pyarrow.string()))
    assert [[*values.to_pylist(), None][code] for code in codes] == list(map(category, cells))


@settings(max_examples=100)
@given(st.lists(st.lists(st.text('ab1 ,"\n', max_size=4), min_size=3, max_size=3), max_size=5), st.sampled_from("\r\n"))
def test_cells_come_back_as_they_were_written(tmp_path_factory, rows, end):
    rows, text = [["1", *row] for row in rows], io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator=end).writerows([["outcome", "x", "y", "z"], *rows])
    sheet = read_sheet(save(tmp_path_factory.getbasetemp() / "written.csv", text.getvalue()), table_options())
    assert [list(row) for row in zip(*map(sheet.written, sheet.columns), strict=True)] == rows
    assert sheet.lines.tolist() == [2 + n + "".join(map("".join, rows[:n])).count("\n") for n in range(len(rows))]


def test_counts_of_days_under_a_dates_name_are_dates(tmp_path):
    serials = [45364, 45365, 45366]
    features = agreement_of(tmp_path, sites(csv_of(income=serials, updates=serials, visit_date=serials)))["features"]
    assert [(it["mean"], "date" in it) for it in features] == [(45365, False), (45365, False), (MARCH_14, True)]


def test_a_table_of_many_blocks_gives_each_row_its_own_inputs(tmp_path):
    rows = range(9001)
    doses, towns = [f"{n}.250000" if n % 7 else "NA" for n in rows], [("bonn", "ulm", "", "x")[n % 4] for n in rows]
    sheet = read_sheet(
        save(tmp_path / "t.csv", csv_of(dose=doses, town=towns, pad=["." * 200] * 9001)), table_options()
    )
    features = [{"name": "dose", "mean": 0.25, "deviation": 2}, {"name": "town", "categories": ["bonn", "ulm"]}]
    expected = [[n / 2 if n % 7 else 0, n % 7 == 0, *(n % 4 == it for it in range(3))] for n in rows]
    assert encode_features(sheet, {"features": features}, table_options()).tolist() == expected


@pytest.mark.parametrize("cells", ["2024-03|2024-05", "03/2024|5/2024", "Mar-24|May-24", "03.01.2024|04.30.2024"])
def test_months_and_american_dates_with_dots_become_a_feature(tmp_path, cells):
    (feature,) = agreement_of(tmp_path, sites(csv_of(x=cells.split("|") * 4)))["features"]
    assert feature["date"] and feature["mean"] - feature["deviation"] == MARCH_14 - 13


def test_dots_put_the_day_first_whatever_slashes_do(tmp_path):
    assert read(tmp_path, "01.03.2024|03/14/2024", True, dateOrder="monthFirst") == [MARCH_14 - 13, MARCH_14]


def test_seasons_stay_categories_and_under_a_dates_name_that_is_asked(tmp_path):
    seasons = ["2010-11", "2011-12", "2012-13"] * 4
    files = sites(csv_of(date=seasons, season=seasons))
    with pytest.raises(InputError, match=r"1 question .* column date, at c0: its name speaks of dates"):
        agreement_of(tmp_path, files)
    assert [it["categories"] for it in agreement_of(tmp_path, files, categorical=["date"])["features"]] == [
        seasons[:3]
    ] * 2
