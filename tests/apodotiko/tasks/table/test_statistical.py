"""The files of SPSS, Stata and SAS."""

import sys
from datetime import date
from types import SimpleNamespace

import pandas
import pyreadstat
import pytest

from apodotiko.errors import InputError
from apodotiko.tasks.table import statistical
from apodotiko.tasks.table.files import read_sheet
from tests.support.sheets import agreement_of, table_options

WRITERS = {
    ".sav": pyreadstat.write_sav,
    ".zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    ".por": pyreadstat.write_por,
    ".dta": pyreadstat.write_dta,
    ".xpt": pyreadstat.write_xport,
}


def written(path, columns, **more):
    rows = len(next(iter(columns.values())))
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.suffix](pandas.DataFrame({"outcome": (["yes", "no"] * rows)[:rows]} | columns), path, **more)
    return path


def column(path, name="x", **config):
    return read_sheet(path, table_options(**config)).cells(name).to_pylist()


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_its_numbers_and_dates_piece_by_piece_and_without_pandas(tmp_path, monkeypatch, suffix):
    seen = [date(2024, 3, 14), date(1929, 1, 2), None]
    path = written(tmp_path / f"t{suffix}", {"x": [1.5, None, -3], "seen": seen})
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setattr(statistical, "_PIECE_BYTES", 50)
    assert column(path) == [1.5, None, -3]
    assert column(path, "seen") == ["2024-03-14", "1929-01-02", None]


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([1, 2, 9], {1: "Male", 2: "Female", 9: "Unknown"}, ["Male", "Female", "Unknown"]),
        ([1, 2, 3], {1: "Male", 2: "Female"}, ["Male", "Female", "3"]),
        ([0, 1], {0: "No missing teeth", 1: "Missing teeth"}, ["No missing teeth", "Missing teeth"]),
        ([70, 999, 82], {999: "Not measured"}, [70, None, 82]),
        ([998, 999], {998: "Don't know", 999: "Refused"}, [None, None]),
        ([70, -1, 999], {-1: "Proxy", 999: "Vægt mangler"}, [70, None, None]),
        ([0, 4, 88], {0: "None", 88: "Refused"}, [0, 4, None]),
        ([45, 99], {99: "99 or older"}, [45, 99]),
        ([-3, 1, 3], {-3: "Disagree", 3: "Agree"}, [-3, 1, 3]),
    ],
)
@pytest.mark.parametrize("suffix", [".sav", ".dta"])
def test_labels_name_categories_but_leave_measurements_numbers(tmp_path, suffix, values, labels, expected):
    assert column(written(tmp_path / f"t{suffix}", {"x": values}, variable_value_labels={"x": labels})) == expected


def test_labelled_codes_can_be_read_as_numbers(tmp_path):
    path = written(
        tmp_path / "t.sav", {"x": [1, 5, 9]}, variable_value_labels={"x": {1: "Low", 5: "Top", 9: "Refused"}}
    )
    assert column(path, numeric=["x"]) == [1, 5, None]
    assert read_sheet(path, table_options()).with_codes("x").cells("x").to_pylist() == [1, 5, None]


def test_declared_missing_values_are_missing(tmp_path):
    spss = written(tmp_path / "t.sav", {"x": [5, 42, 51]}, missing_ranges={"x": [42, {"lo": 50, "hi": 60}]})
    stata = written(tmp_path / "t.dta", {"x": [5, "a", None]}, missing_user_values={"x": ["a"]})
    assert column(spss) == column(stata) == [5, None, None]


@pytest.mark.parametrize(
    ("name", "shown_as", "stored", "expected"),
    [
        ("t.dta", "%tdDD/NN/CCYY", 366, "1961-01-01"),
        ("t.dta", "%tm", 14, "1961-03-01"),
        ("t.dta", "%tc", 90_000_000, "1960-01-02T01:00:00"),
        ("t.xpt", "MONYY7.", 31, "1960-02-01"),
        ("t.xpt", "DATETIME20.", 90_000, "1960-01-02T01:00:00"),
        ("t.sav", "MOYR8", 18 * 86_400, "1582-11-01"),
    ],
)
def test_a_date_is_known_by_its_format(tmp_path, name, shown_as, stored, expected):
    assert column(written(tmp_path / name, {"x": [float(stored)]}, variable_format={"x": shown_as})) == [expected]


def test_a_float_of_stata_is_the_number_that_was_typed(tmp_path):
    pandas.DataFrame({"x": [25.4], "outcome": ["no"]}).astype({"x": "float32"}).to_stata(tmp_path / "t.dta")
    assert column(tmp_path / "t.dta") == [25.4]


def test_sas_finds_its_labels_in_the_catalogue_beside_it(tmp_path, monkeypatch):
    path = written(tmp_path / "t.xpt", {"x": [1, 2]}, variable_format={"x": "SEX8."})
    (tmp_path / "formats.sas7bcat").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"formats\.sas7bcat: is damaged"):
        column(path)
    # No free library writes a catalogue.
    found = SimpleNamespace(value_labels={"SEX.": {1.0: "Male", 2.0: "Female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, found))
    assert column(path) == ["Male", "Female"]


@pytest.mark.parametrize(("name", "more"), [("t.xpt", {}), ("t.dta", {"version": 12})])
def test_a_file_that_does_not_state_its_code_page_takes_the_options(tmp_path, name, more):
    path = written(tmp_path / name, {"x": ["Gy#r"] * 3}, **more)
    path.write_bytes(path.read_bytes().replace(b"Gy#r", "Győr".encode("cp1250")))
    with pytest.raises(InputError, match=r"spec\.task\.config\.encoding"):
        agreement_of(tmp_path, {}, ["c"])
    assert column(path, encoding="Windows 1250") == ["Győr"] * 3


def test_clients_with_different_programs_agree(tmp_path):
    codes = {"outcome": [1, 0] * 2, "x": [1.5, 2.5] * 2}
    written(tmp_path / "a.sav", codes, variable_value_labels={"outcome": {0: "No", 1: "Yes"}})
    written(tmp_path / "b.xpt", {"x": [3.5, 4.5] * 2})
    agreement = agreement_of(tmp_path, {}, ["t-a-0", "t-b-0"])
    assert agreement["target"]["labels"] == ["no", "yes"]
    assert agreement["features"][0]["mean"] == 3


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("share", [0, 0.1, 0.777])
def test_a_file_that_is_cut_short_is_named(tmp_path, suffix, share):
    path = written(tmp_path / f"t{suffix}", {"x": [it / 7 for it in range(500)]})
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"t\{suffix}: is damaged"):
        column(path)


@pytest.mark.parametrize("suffix", [".sav", ".xpt"])
def test_the_limit_on_cells_holds_with_or_without_a_stated_count_of_rows(tmp_path, monkeypatch, suffix):
    path = written(tmp_path / f"t{suffix}", {"x": list(range(20))})
    monkeypatch.setattr(statistical.check_size, "__defaults__", (30,))
    with pytest.raises(InputError, match="the most is 30 cells"):
        column(path)


def test_a_dictionary_may_speak_of_the_codes_behind_labels(tmp_path):
    labels = {"outcome": {1: "Krank", 2: "Gesund", 3: "Offen"}}
    written(tmp_path / "c0/t.sav", {"outcome": [1, 2, 3] * 4, "x": range(12)}, variable_value_labels=labels)
    own = "fields: [{name: outcome, categories: [{value: 1, label: ill}, {value: 2, label: well}]}]"
    shared = {"fields": [{"name": "outcome", "missingValues": [3]}]}
    agreement = agreement_of(tmp_path, {"c0/dictionary.yaml": own}, dictionary=shared)
    assert (agreement["target"]["labels"], agreement["missing"]["outcome"]) == (["ill", "well"], 4)


def test_labels_beside_another_clients_codes_are_read_as_the_codes(tmp_path):
    written(tmp_path / "c0/t.sav", {"x": [1, 2] * 3}, variable_value_labels={"x": {1: "I", 2: "II"}})
    written(tmp_path / "c1/t.dta", {"x": [1, 2] * 3})
    with pytest.raises(InputError, match=r"\{name: x, type: number\}"):
        agreement_of(tmp_path, {}, ["c0", "c1"])
    agreement = agreement_of(tmp_path, {}, ["c0", "c1"], dictionary={"fields": [{"name": "x", "type": "number"}]})
    assert agreement["features"] == [{"name": "x", "mean": 1.5, "deviation": 0.5}]
