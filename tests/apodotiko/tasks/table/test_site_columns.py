"""A site lists the columns that may be read, and nothing that a coordinator sends adds to them."""

import json

import pytest

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.outlines import outlines
from apodotiko.tasks.table.task import Table
from tests.support.sheets import csv_of, save

_ROWS = range(120)
_COLUMNS = {
    "Patient ID": [f"P{row // 3:03}" for row in _ROWS],
    "Full name": [f"Ann Smith{chr(97 + row // 30)}{chr(97 + row // 3 % 10)}" for row in _ROWS],
    "Age": [20 + row % 53 for row in _ROWS],
    "Ward": [("east", "west", "secret")[row % 3] for row in _ROWS],
}
offered_columns = outlines()["table"].offered_columns


def site(folder, columns=("age", "outcome"), person="patient id", **changed):
    save(folder / "rows.csv", csv_of(**(changed or _COLUMNS)))
    return Client(0, 1, folder, columns=columns, person=person)


def agreed(client, **config):
    task = Table({"target": "outcome"} | config)
    task.data_dir = client.data_dir
    task.agreement = task.agree({"a": task.survey(client)})
    return task


def test_identifiers_are_not_offered_and_the_person_is_found(tmp_path):
    assert offered_columns(site(tmp_path).data_dir) == (["age", "ward", "outcome"], "patient id")


@pytest.mark.parametrize(
    "files",
    [
        {"t.csv": "Export of May\n\nsize;mass;outcome\n" + "1,5;2,25;yes\n3,5;4,75;no\n" * 9},
        {
            "t.xlsx": {
                "Notes": [["Ask Bob"]],
                "Rows": [["size", "mass", "outcome"], *[[1.5, 2, "yes"], [2.5, 3, "no"]] * 9],
            }
        },
        {"t.csv": csv_of(a=[1.5] * 9, mass=[2.5] * 9), "dictionary.yaml": "fields: [{name: size, column: a}]"},
        {"t.csv": csv_of(size=[1.5] * 9, mass=[2.5] * 9), "meanings.csv": "name,meaning\nsize,how tall\n"},
    ],
)
def test_the_header_is_found_without_a_target(tmp_path, files):
    for name, content in files.items():
        save(tmp_path / name, content)
    assert offered_columns(tmp_path) == (["size", "mass", "outcome"], None)


@pytest.mark.parametrize("content", ["", "Ann,63,yes\nBob,41,no\nCy,50,no\n", "ann,east,yes\nbob,east,yes\n"])
def test_cells_are_never_offered_as_columns(tmp_path, content):
    save(tmp_path / "t.csv", content)
    with pytest.raises(InputError, match=r"is empty|looks like data"):
        offered_columns(tmp_path)


def test_a_survey_does_not_name_an_unlisted_column(tmp_path):
    survey = json.dumps(Table({"target": "outcome"}).survey(site(tmp_path))).lower()
    assert [word for word in ("full name", "smith", "ward", "secret", "p001") if word in survey] == []


@pytest.mark.parametrize(("columns", "person"), [(("years", "outcome"), None), (("age", "outcome"), "mrn")])
def test_a_renamed_column_fails_closed(tmp_path, columns, person):
    with pytest.raises(InputError, match=r"has no column (years|mrn), which the site's policy lists"):
        Table({"target": "outcome"}).survey(site(tmp_path, columns, person))


def test_a_missing_target_gets_no_hint_that_names_other_columns(tmp_path):
    with pytest.raises(
        InputError, match=r"has no column wart, which the site's policy lists; if it was renamed[^:]* there$"
    ):
        Table({"target": "wart"}).survey(site(tmp_path, ("age", "wart")))


@pytest.mark.parametrize(
    "config", [{"target": "ward"}, {"target": "patient id"}, {"columns": ["outcome", "age"]}], ids=str
)
def test_no_option_brings_a_column_back(tmp_path, config):
    with pytest.raises(InputError, match=r"spec.task.config.(target|columns): "):
        Table({"target": "outcome"} | config).survey(site(tmp_path))


@pytest.mark.parametrize("name", ["ward", "patient id"])
def test_no_agreement_brings_a_column_back(tmp_path, name):
    task = agreed(client := site(tmp_path))
    task.agreement["features"].append({"name": name, "categories": ["secret", "p001"]})
    with pytest.raises(InputError, match="is not among the columns that this site's policy lets be used"):
        task.train_data(client)


def test_neither_a_dictionary_nor_an_agreement_undoes_the_person(tmp_path):
    entry = {"name": "patient id", "role": "feature", "missingValues": _COLUMNS["Patient ID"]}
    task = agreed(client := site(tmp_path), dictionary={"fields": [entry]}, testFraction=0)
    task.agreement["persons"] = ["age"]
    assert len(set(task.train_data(client).persons.tolist())) == 40


def test_a_person_that_only_the_sites_dictionary_names_stops_the_site(tmp_path):
    save(tmp_path / "dictionary.yaml", "fields: [{name: patient id, role: person}]")
    with pytest.raises(InputError, match="name it so in the site's policy too"):
        Table({"target": "outcome"}).survey(site(tmp_path, person=None))
