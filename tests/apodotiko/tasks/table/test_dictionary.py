"""The training's dictionary, a site's own, and the person."""

import json
import re
from datetime import date

import numpy as np
import pytest

from apodotiko.errors import InputError
from apodotiko.resources.documents import parse_documents
from apodotiko.tasks.table.columns import agree_on_columns
from apodotiko.tasks.table.dictionary import Dictionary
from apodotiko.tasks.table.encoding import encode_features, encode_targets, numbers_of
from apodotiko.tasks.table.files import read_folder
from apodotiko.tasks.table.persons import check_split_columns
from tests.support.manual import blocks
from tests.support.sheets import agreement_of, csv_of, released, save, sites, surveys_of, table_options

MARCH_14 = (date(2024, 3, 14) - date(1970, 1, 1)).days
NAMES = [f"{first} {last}" for first in ("Ida", "Omar", "Li", "Ruth") for last in ("Vogt", "Sousa", "Okoye", "Berg")]


def read(root, cells, **entry):
    options = table_options(dictionary={"fields": [{"name": "x"} | entry]})
    (sheet,) = read_folder(save(root / "t.csv", csv_of(";", x=cells.split("|"))), options)
    values = numbers_of(sheet, {"name": "x", "date": options.dictionary.of("x").kind == "date"}, options)
    return [None if np.isnan(it) else pytest.approx(it) for it in values]


def encoded(folder, agreement, **config):
    (sheet,) = read_folder(folder, options := table_options(**config))
    return encode_features(sheet, agreement, options).tolist(), encode_targets(sheet, agreement, options).tolist()


def visits(title, persons):
    heights = [150 + 3 * n for n in range(len(persons))]
    return csv_of(**{title: persons * 4}, height=heights * 4, pulse=[60 + n * 7 % 31 for n in range(4 * len(persons))])


@pytest.mark.parametrize(
    ("cells", "entry", "values"),
    [
        ("1|999.0|-99|refused|NA", {"missingValues": [999, "-99", {"value": "Refused"}]}, [1, *[None] * 4]),
        ("1,234|2", {"decimalChar": ","}, [1.234, 2]),
        ("1,234|2", {"groupChar": ","}, [1234, 2]),
        ("<1|3", {"type": "number", "spellings": {"<1": 0.5}}, [0.5, 3]),
        ("100 lb|200 lb", {"unit": "kg"}, [45.359237, 90.718474]),
        ("12%|50%", {"unit": "%", "constraints": {"maximum": 100}}, [12, 50]),
        ("45365|45365.5", {"type": "date"}, [MARCH_14, MARCH_14 + 0.5]),
        ("43903|9000", {"format": "serial1904"}, [MARCH_14, 9000 - 24107]),
        ("140324|2024-03-14", {"type": "date", "format": "%d%m%y"}, [MARCH_14] * 2),
        ("14/03/24", {"format": "%d/%m/%y", "firstYear": 1900}, [MARCH_14 - 36525]),
        ("14.3.2024 01:00 +0100", {"type": "datetime", "format": "fmt:%d.%m.%Y %H:%M %z"}, [MARCH_14]),
    ],
)
def test_cells_are_read_as_declared(tmp_path, cells, entry, values):
    assert read(tmp_path, cells, **entry) == values


@pytest.mark.parametrize(
    ("cells", "entry", "message"),
    [
        ("1|300", {"constraints": {"maximum": 120}}, "line 3, column x: 300 is above the maximum, 120"),
        ("2024-03-14", {"type": "date", "constraints": {"minimum": "2025-01-01"}}, "is below the minimum, 2025-01-01"),
        ("03/14/2024", {"format": "%d/%m/%Y"}, "'03/14/2024' is not a date of the format %d/%m/%Y"),
        ("5 mg/dl", {"unit": "mmol/L"}, "is in mg/dl, and the training's is in mmol/L"),
        ("1", {"missingvalues": [9]}, "fields[0].missingvalues: unknown field; did you mean missingValues?"),
        ("1", {"type": "date", "format": "DD/MM/YYYY"}, "format: is no pattern such as %d/%m/%Y"),
        ("1", {"constraints": {"minimum": 2, "maximum": 1}}, "minimum is above maximum"),
        ("1", {"column": "birthday"}, "column belongs in a site's own dictionary"),
    ],
)
def test_what_contradicts_the_dictionary_is_named(tmp_path, cells, entry, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, cells, **entry)


def test_a_table_schema_is_taken_as_it_is(tmp_path):
    schema = {
        "$schema": "https://datapackage.org/profiles/2.0/tableschema.json",
        "fields": [
            {"name": "key", "type": "integer", "constraints": {"required": True, "unique": True}},
            {"name": "region", "title": "Region", "type": "string", "constraints": {"enum": ["EU", "NA", "AS"]}},
            {"name": "smokes", "type": "boolean", "trueValues": ["S"], "falseValues": ["N"], "my:note": 1},
            {
                "name": "outcome",
                "type": "integer",
                "categories": [{"value": 1, "label": "Ill"}, {"value": 2, "label": "Fit"}],
            },
        ],
        "missingValues": [""],
        "primaryKey": "key",
    }
    table = csv_of(key=[7, 3], region=["NA", ""], smokes=["S", "N"], outcome=[1, 2])
    agreement = agreement_of(tmp_path, sites(table), dictionary=schema)
    assert agreement["target"]["written"] == ["Fit", "Ill"]
    assert encoded(tmp_path / "c0", agreement, dictionary=schema) == (
        [[0, 0, 1, 0, 0, 1, 0], [0, 0, 0, 1, 1, 0, 0]],
        [1, 0],
    )
    with pytest.raises(InputError, match="line 2, column region: 'sa' is not among the declared categories"):
        agreement_of(tmp_path, sites(table.replace("NA", "SA")), dictionary=schema)


def test_a_sites_own_dictionary_makes_its_table_like_the_others(tmp_path):
    own = """
dateOrder: monthFirst
fields:
  - {name: outcome, column: Befund, categories: [{value: 1, label: "yes"}, {value: 2, label: "no"}]}
  - {name: weight, column: Gewicht, unit: g, missingValues: [0]}
  - {name: sex, spellings: {w: female, m: male}}
"""
    files = {
        "north.csv": csv_of(
            weight=[60, 70, 80, ""] * 2, sex=["female", "male"] * 4, seen=["01/03/2024", "02/03/2024"] * 4
        ),
        "south.csv": "Gewicht,sex,seen,Befund\n"
        + "60000,w,03/01/2024,1\n70000,m,03/02/2024,2\n80000,w,03/01/2024,1\n0,m,03/02/2024,2\n" * 2,
        "south.dictionary.yaml": own,
    }
    config = {"dateOrder": "dayFirst", "dictionary": {"fields": [{"name": "weight", "unit": "kg"}]}}
    agreement = agreement_of(tmp_path, files, ["t-north-0", "t-south-0"], **config)
    assert encoded(tmp_path / "south.csv", agreement, **config) == encoded(tmp_path / "north.csv", agreement, **config)
    assert [it for it in agreement["warnings"] if "missing values" not in it] == []


@pytest.mark.parametrize("ignored", ["geburtstag", "birthday"])
def test_no_dictionary_reaches_an_ignored_column(tmp_path, ignored):
    files = {
        "c0/t.csv": csv_of(Geburtstag=["x"] * 4, age=[1, 2] * 2),
        "c0/dictionary.yaml": "fields: [{name: birthday, column: Geburtstag}]",
    }
    dictionary = {"fields": [{"name": ignored, "type": "number", "role": "feature", "constraints": {"minimum": 1}}]}
    survey = surveys_of(tmp_path, files, ignore=[ignored], dictionary=dictionary)["c0"]
    assert (list(survey["columns"]), survey["questions"]) == (["age", "outcome"], [])


def test_a_coordinator_cannot_split_by_an_ignored_column(tmp_path):
    config = {"ignore": ["hiv"], "dictionary": {"fields": [{"name": "hiv", "role": "person"}]}}
    table = csv_of(hiv=["pos", "neg"] * 9, age=range(18))
    survey = surveys_of(tmp_path, sites(table), **config)["c0"]
    assert "hiv" not in json.dumps(released(tmp_path, table, 3, **config))
    options = table_options(**config)
    with pytest.raises(InputError, match="no client takes the ignored column hiv for a person"):
        agree_on_columns({"c0": survey}, options, tmp_path)
    with pytest.raises(InputError, match="hiv does not look like a person's identifier"):
        check_split_columns(read_folder(tmp_path / "c0", options), {"persons": ["hiv"], "identifiers": []}, options)


@pytest.mark.parametrize(
    ("title", "persons"),
    [
        ("patient", NAMES),
        ("Patient Name", NAMES[:4]),
        ("PatientID", [71001, 71002, 71003]),
        ("subject", [*range(101, 117)]),
        ("MRN", [f"{7919 * n:07}" for n in range(1, 17)]),
        ("who", [f"P{n:04}" for n in range(16)]),
    ],
)
@pytest.mark.parametrize("is_ignored", [False, True])
def test_an_identifier_that_repeats_is_the_person_and_stays_at_its_site(tmp_path, title, persons, is_ignored):
    config = {"ignore": [title] * is_ignored}
    survey = surveys_of(tmp_path, sites(visits(title, persons)), **config)["c0"]
    assert f'"{persons[1]}"'.lower() not in json.dumps(survey).lower()
    told = released(tmp_path, visits(title, persons), 2, **config)
    agreement = agree_on_columns({"c0": told}, table_options(**config), tmp_path)
    assert (agreement["persons"], len(agreement["features"])) == ([title.lower()], 2)
    assert agreement["warnings"][0].startswith(f"{title.lower()} names the person")


@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("ward", NAMES),
        ("zip", [*range(10115, 10131)]),
        ("diagnosis", [f"E{n}" for n in range(10, 26)]),
        ("site_id", [1, 2, 3]),
        ("patient", ["in", "out"]),
    ],
)
def test_an_ordinary_category_is_no_person(tmp_path, title, values):
    agreement = agreement_of(tmp_path, sites(visits(title, values)))
    assert (agreement["persons"], len(agreement["features"])) == ([], 3)


def test_where_each_row_is_a_patient_a_doctor_is_not_the_person(tmp_path):
    table = csv_of(patient_id=range(64), doctor_id=[*range(16)] * 4, age=[30, 40] * 32)
    agreement = agreement_of(tmp_path, sites(table))
    assert agreement["persons"] == ["patient_id"]


@pytest.mark.parametrize(
    ("role", "person", "features"), [("person", ["wer"], 2), ("identifier", [], 2), ("feature", [], 3)]
)
def test_an_unclear_person_is_asked_about_and_not_named_meanwhile(tmp_path, role, person, features):
    files = sites(visits("wer", NAMES))
    assert "vogt" not in json.dumps(surveys_of(tmp_path, files)).lower()
    with pytest.raises(InputError, match=re.escape(f"{{name: wer, role: {role}}}")):
        agreement_of(tmp_path, files)
    agreement = agreement_of(tmp_path, files, dictionary={"fields": [{"name": "wer", "role": role}]})
    assert (agreement["persons"], agreement["identifiers"], len(agreement["features"])) == (person, [], features)


@pytest.mark.parametrize(("title", "values"), [("PT", range(70, 85)), ("child_number", [1, 2, 3])])
def test_a_measurement_with_a_persons_title_is_not_taken_for_the_person(tmp_path, title, values):
    columns = {title: list(values) * (60 // len(values)), "x": [n + 0.5 for n in range(60)]}
    with pytest.raises(InputError, match="it may name the person"):
        agreement_of(tmp_path, sites(csv_of(**columns)))
    agreement = agreement_of(tmp_path, sites(csv_of(**columns, patient_id=range(60))))
    assert (agreement["persons"], len(agreement["features"])) == (["patient_id"], 2)


def test_beside_the_persons_name_a_doubtful_column_is_a_feature(tmp_path):
    teams, names = [n // 4 for n in range(64)], [f"{it} {last}" for it in NAMES for last in "ABCD"]
    table = csv_of(name=names, team=[NAMES[it] for it in teams], league=[it % 2 for it in teams])
    assert [it["name"] for it in agreement_of(tmp_path, sites(table))["features"]] == ["league", "team"]


def test_a_minus_beside_a_plus_is_a_label_also_where_it_is_the_only_one(tmp_path):
    files = sites(csv_of(x=[1, 2, 3], outcome=["-", "+", "NA"]), csv_of(x=[1, 2, 3], outcome=["-"] * 3))
    agreement = agreement_of(tmp_path, files)
    assert (agreement["target"]["labels"], agreement["missing"]["outcome"]) == (["+", "-"], 1)
    assert encoded(tmp_path / "c1", agreement)[1] == [1, 1, 1]


def test_codes_are_categories_also_where_a_spreadsheet_dropped_their_zeros(tmp_path):
    agreement = agreement_of(tmp_path, sites(csv_of(x=["0389", "389", "0042"] * 3), csv_of(x=[42, 5001] * 3)))
    assert agreement["features"][0]["categories"] == ["0042", "0389", "389", "5001"]
    assert encoded(tmp_path / "c1", agreement)[0][:2] == [[1, 0, 0, 0, 0], [0, 0, 0, 1, 0]]


def test_a_large_test_fraction_still_leaves_rows_to_train_on():
    assert table_options(testFraction=0.9).validation_fraction == pytest.approx(0.05)
    with pytest.raises(InputError, match="leave nothing to train on"):
        table_options(testFraction=0.9, validationFraction=0.1)


def test_the_manuals_dictionaries_are_valid():
    shared, own, _ = (parse_documents(it.encode(), "manual")[0].value for it in blocks("yaml", "columns.md"))
    assert table_options(**shared["config"]).dictionary.of("patient_id").role == "person"
    assert Dictionary.model_validate(own).of("weight").column == "Gewicht"


def test_genotypes_keep_their_case(tmp_path):
    agreement = agreement_of(tmp_path, sites(csv_of(x=["AA", "Aa", "aa"] * 3), csv_of(x=["AA"] * 4)))
    assert agreement["features"][0]["categories"] == ["AA", "Aa", "aa"]
    assert encoded(tmp_path / "c1", agreement)[0][0] == [1, 0, 0, 0]


def test_a_site_releases_only_a_spelling_that_enough_rows_have(tmp_path):
    table = csv_of(x=range(8), outcome=["Benign"] * 4 + ["Rare", "Rare", "RARE", "rARE"])
    told = released(tmp_path, table, 3)
    assert agree_on_columns({"c0": told}, table_options(), tmp_path)["target"]["written"] == ["Benign", "rare"]
