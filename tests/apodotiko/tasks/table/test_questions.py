"""Where a guess could change the result, the training stops, and the lines that it prints settle it either way."""

import json
import re
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from apodotiko.errors import InputError, presentable
from apodotiko.resources.documents import parse_documents
from apodotiko.task import Client
from apodotiko.tasks.table.columns import agree_on_columns
from apodotiko.tasks.table.outline import TableSummary
from apodotiko.tasks.table.task import Table
from tests.support.sheets import agreement_of, csv_of, released, save, sites, surveys_of, table_options

AGES = [20 + n * 7 % 31 * 2 for n in range(60)]
KILOS = [55 + n * 17 % 40 + 0.5 for n in range(60)]
MEAN_KILOS = pytest.approx(np.mean(KILOS), rel=1e-3)


def review_of(root, files, **config):
    summaries = {client: TableSummary.model_validate(it) for client, it in surveys_of(root, files, **config).items()}
    return TableSummary.reviewed(summaries, {"target": "outcome"} | config)


def parsed(text):
    return parse_documents(text.encode(), "pasted")[0].value


def settled(root, files, answer, **config):
    """The agreement, once each printed part has gone where it says, with the first or the second answer."""
    with pytest.raises(InputError, match="If "):
        agreement_of(root, files, **config)
    lines = review_of(root, files, **config).questions
    for part in re.sub(r"(?m)^ *- .*\n( *)# (- .*)", r"\1\2" if answer else r"\g<0>", lines).split("\n\n"):
        if (place := re.match("# Add to (.*):", part)[1]) == "spec.task.config":
            config |= parsed(part)
        else:
            Path(place).write_text(part)
    return agreement_of(root, files, **config)


def labelled(**counts):
    labels = [label for label, count in counts.items() for _ in range(count)]
    return csv_of(age=AGES[: len(labels)], outcome=labels)


def days(*parts):
    return (date(*parts) - date(1970, 1, 1)).days


@pytest.mark.parametrize("answer", [0, 1])
@pytest.mark.parametrize(
    ("values", "code", "rows"),
    [(KILOS, 999, 1), (KILOS, 999.9, 4), (AGES, -99, 4), (AGES, -1, 4), (AGES, 99, 10), ([1, 2, 3, 4, 5] * 9, 9, 4)],
    ids=range(6),
)
def test_a_code_is_missing_or_real(tmp_path, values, code, rows, answer):
    (feature,) = settled(tmp_path, sites(csv_of(x=values + [code] * rows)), answer)["features"]
    assert feature["mean"] == pytest.approx(np.mean(values + [code] * rows * answer))


@pytest.mark.parametrize(
    "values",
    [
        [*range(90, 100)] * 5,
        [*range(-3, 20)] * 3,
        [-1, 0, 1] * 9,
        [-1, 1] * 9,
        [*range(10)] * 4,
        [*AGES, 99],
        [int(1.12**n) for n in range(55)] + [999],
        [0] * 50 + [594, 2174, 3103, 4386, 5178, 7298, 7688, 8614, 10520, 14084, 15024, 27828, 99999],
        [0] * 50 + [700, 1300, 4200, 7500, 99999],
        [2, 3, 4, 5, 9] * 8,
    ],
    ids=range(10),
)
def test_a_value_that_fits_the_others_is_no_code(tmp_path, values):
    assert agreement_of(tmp_path, sites(csv_of(x=values)))["features"][0]["mean"] == pytest.approx(np.mean(values))


@pytest.mark.parametrize(
    ("tables", "one_way", "other_way"),
    [
        ([labelled(yes=9, no=8), labelled(Y=7, no=6)], "no yes", "no y yes"),
        ([labelled(benign=19, malignant=18, bengin=1)], "benign malignant", "bengin benign malignant"),
        ([labelled(**{">50K": 9, "<=50K": 9, ">50K.": 8})], "<=50k >50k", "<=50k >50k >50k."),
        ([labelled(cat=19, dog=18, x=1)], "cat dog", "cat dog x"),
        ([labelled(**{"0": 19, "1": 18, "11": 1})], "0 1", "0 1 11"),
        ([labelled(**{"0": 19, "1": 18, "99": 5})], "0 1", "0 1 99"),
        ([labelled(ill=9, well=8), labelled(sick=7, fit=6)], "ill well", "fit ill sick well"),
        ([labelled(**{"0": 9, "1": 8}), labelled(**{"1": 7, "2": 6})], "0 1", "0 1 2"),
        ([labelled(**{"high": 9, "low": 9, "-": 9})], "high low", "- high low"),
        ([labelled(**{"1": 9, "2": 9, "-": 9})], "1 2", "- 1 2"),
        ([labelled(EU=9, AS=9, NA=9)], "as eu", "as eu na"),
    ],
    ids=range(11),
)
def test_doubtful_labels_are_settled_either_way(tmp_path, tables, one_way, other_way):
    found = [settled(tmp_path / str(answer), sites(*tables), answer)["target"]["labels"] for answer in (0, 1)]
    assert found == [one_way.split(), other_way.split()]


@pytest.mark.parametrize(
    ("tables", "one_way", "other_way"),
    [
        ([["Bonn", "Ulm"] * 9 + ["Bonn."]], "bonn ulm", "bonn ulm"),
        ([["Bonn", "Ulm"] * 9 + ["Bonn."] * 3], "bonn ulm", "bonn bonn. ulm"),
        ([["TRUE", "FALSE"] * 4, ["WAHR", "FALSCH"] * 3], "false true", "falsch false true wahr"),
        ([["DE", "FR", "ZA", "NA", ""] * 4], "de fr za", "de fr na za"),
    ],
    ids=range(4),
)
def test_doubtful_categories_are_settled_either_way(tmp_path, tables, one_way, other_way):
    files = sites(*(csv_of(x=it) for it in tables))
    found = [settled(tmp_path / str(answer), files, answer)["features"][0]["categories"] for answer in (0, 1)]
    assert found == [one_way.split(), other_way.split()]


@pytest.mark.parametrize(
    ("title", "cells", "one_way", "other_way"),
    [
        ("seen", ["01/03/2024"] * 3, (2024, 3, 1), (2024, 1, 3)),
        ("date_of_birth", ["14/03/24"] * 3, (1924, 3, 14), (2024, 3, 14)),
        ("due", ["14/03/35"] * 3, (2035, 3, 14), (1935, 3, 14)),
    ],
)
def test_an_order_and_a_century_are_settled_either_way(tmp_path, title, cells, one_way, other_way):
    found = [settled(tmp_path / str(it), sites(csv_of(**{title: cells})), it)["features"][0]["mean"] for it in (0, 1)]
    assert found == [days(*one_way), days(*other_way)]


def test_births_from_the_fifties_on_need_no_century(tmp_path):
    (feature,) = agreement_of(tmp_path, sites(csv_of(dob=["14/03/55", "14/03/05"] * 2)))["features"]
    assert feature["mean"] == (days(1955, 3, 14) + days(2005, 3, 14)) / 2


def test_a_date_that_stands_for_none_is_asked_about(tmp_path):
    files = sites(csv_of(seen=["2024-03-14"] * 5 + ["1900-01-01"]))
    assert settled(tmp_path, files, 0)["features"][0]["mean"] == days(2024, 3, 14)


@pytest.mark.parametrize("other", [{"seen": [f"{it:02}/01/24" for it in (2, 4, 6)]}, {"left": ["07/25/24"] * 3}])
def test_a_shared_order_that_cannot_be_right_for_a_site_is_settled_there(tmp_path, other):
    usual = {"seen": [f"01/{it:02}/24" for it in (2, 4, 6)], "left": ["2024-07-25"] * 3}
    files = sites(csv_of(**usual), csv_of(**usual | {"seen": ["04/01/24"] * 3} | other))
    _, seen = settled(tmp_path, files, 0, dateOrder="dayFirst")["features"]
    assert seen["mean"] == pytest.approx(days(2024, 4, 1), abs=0.5)


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("{} kg".format, lambda kg: f"{kg / 0.45359237:.2f} lb"),
        (str, lambda kg: round(kg * 2.2046, 1)),
        (str, lambda kg: kg * 1000),
    ],
    ids=["stated", "pounds", "grams"],
)
def test_another_unit_is_converted(tmp_path, usual, other):
    tables = [csv_of(weight=list(map(it, KILOS))) for it in (usual, usual, other)]
    assert settled(tmp_path, sites(*tables), 0)["features"][0]["mean"] == MEAN_KILOS


def test_fahrenheit_is_converted_unless_the_unit_is_said_to_be_the_same(tmp_path):
    celsius = [36 + n % 30 / 10 for n in range(60)]
    files = sites(csv_of(t=celsius), csv_of(t=[round(1.8 * it + 32, 2) for it in celsius]))
    found = [settled(tmp_path / str(answer), files, answer)["features"][0]["mean"] for answer in (0, 1)]
    assert found == pytest.approx([37.45, (37.45 + 99.41) / 2], abs=0.01)


@pytest.mark.parametrize(
    "cells", [[*KILOS[:30], *["not done"] * 40], [*KILOS[:30], "<5"], [f"{it:05}" for it in KILOS[:30]]], ids=range(3)
)
def test_measurements_do_not_become_categories_unasked(tmp_path, cells):
    assert settled(tmp_path, sites(csv_of(x=cells)), 0)["features"][0]["mean"] == pytest.approx(np.mean(KILOS[:30]))


def test_none_among_counts_may_be_zero(tmp_path):
    files = sites(csv_of(children=["None", 1, 2, 3] * 4))
    assert [settled(tmp_path / str(it), files, it)["features"][0]["mean"] for it in (0, 1)] == [1.5, 2]


def test_all_questions_come_at_once_and_a_status_line_has_entries_to_paste(tmp_path):
    table = csv_of(age=[*AGES[:-3], -99, -99, -99], bmi=[*KILOS[:-1], 999], seen=["01/03/2024"] * 60)
    with pytest.raises(InputError) as stop:
        agreement_of(tmp_path, sites(table, table))
    entries = re.findall(r"If (?:missing|the day comes first): (\{.*?\})", presentable(str(stop.value)))
    agreement = agreement_of(tmp_path, sites(table, table), **parsed(f"dictionary: {{fields: [{', '.join(entries)}]}}"))
    assert agreement["missing"] == {"age": 6, "bmi": 2, "outcome": 0, "seen": 0}


def test_lines_can_be_added_to_a_dictionary_that_has_the_column(tmp_path):
    files, given = sites(csv_of(x=[*KILOS, 999, -99])), "fields:\n- {name: X, missingValues: [999]}\n"
    lines = review_of(tmp_path, files, dictionary=parsed(given)).questions
    assert agreement_of(tmp_path, files, dictionary=parsed(given + lines))["features"][0]["mean"] == MEAN_KILOS


@pytest.mark.parametrize("text", ["a: b #c", '"y"', "1e5", "on", "x\u2028y", "[1", "groß"])
def test_a_users_text_stays_text_in_the_lines(tmp_path, text):
    files = sites(csv_of(";", **{f"{text}": [*KILOS, 999]}).replace('"y"', '"""y"""'))
    assert settled(tmp_path, files, 0)["features"][0]["mean"] == MEAN_KILOS


def test_the_central_test_set_is_asked_about_too(tmp_path):
    files = {"c0/t.csv": csv_of(x=KILOS), "test/t.csv": csv_of(x=[*KILOS, 999])}
    with pytest.raises(InputError, match="column x, at test: 999"):
        agreement_of(tmp_path, files, ["c0"])


def test_a_client_that_was_not_surveyed_is_asked_before_it_trains(tmp_path):
    task = trained_on(tmp_path, csv_of(x=KILOS))
    late = save(tmp_path / "late/t.csv", csv_of(x=[*KILOS, 999])).parent
    with pytest.raises(InputError, match="column x: 999 is far from the training's values"):
        task.train_data(Client(0, 1, late))


def test_a_site_keeps_its_questions_and_still_stops_the_training(tmp_path):
    table = csv_of(x=[*KILOS, 9999])
    told = released(tmp_path, table, 5)
    assert "9999]" not in json.dumps(told).replace('"', "")
    with pytest.raises(InputError, match=r"c0 has questions about its cells.*errors\.log"):
        agree_on_columns({"c0": told}, table_options(), tmp_path)
    lines = surveys_of(tmp_path, sites(table))["c0"]["warnings"][-1]
    (tmp_path / "c0/dictionary.yaml").write_text(lines.partition("\n")[2])
    agreement = agree_on_columns({"c0": released(tmp_path, table, 5)}, table_options(), tmp_path)
    assert agreement["features"][0]["mean"] == pytest.approx(MEAN_KILOS, abs=1)


def test_a_site_does_not_pass_over_its_own_test_folder(tmp_path):
    save(tmp_path / "c0/test/t.csv", csv_of(x=KILOS))
    with pytest.raises(InputError, match="the folder test beside this site's tables would not be read"):
        released(tmp_path, csv_of(x=KILOS))


def test_the_first_dictionary_changes_no_reading(tmp_path):
    columns = {"patient_id": [n // 3 for n in range(60)], "weight": [f"{it} kg" for it in KILOS]}
    columns |= {"seen": ["14/03/2024", "15/03/2024"] * 30, "zip": ["01067", "10115"] * 30, "lab": ["-", "+", "No"] * 20}
    columns |= {"share": ["12%", "15%"] * 30}
    files = sites(csv_of(**columns, town=["Bonn"] * 59 + ["Ulm"], outcome=["Groß", "klein"] * 30))
    review = review_of(tmp_path, files)
    assert agreement_of(tmp_path, files, dictionary=parsed(review.dictionary)) == agreement_of(tmp_path, files)
    assert review.columns["c0"]["outcome"].values == {"Groß": 30, "klein": 30}
    assert review.readings == {
        "lab": "3 categories; - is a value",
        "outcome": "2 labels",
        "patient_id": "the person, whose rows stay on one side of the split",
        "seen": "dates; day first",
        "share": "numbers in %",
        "town": "1 category",
        "weight": "numbers in kg",
        "zip": "2 categories, as codes with all their digits",
    }


def test_people_who_earn_twice_as_much_are_not_asked_for_their_unit(tmp_path):
    tables = sites(csv_of(income=KILOS), csv_of(income=[2.2 * it for it in KILOS]))
    assert agreement_of(tmp_path, tables)["features"][0]["mean"] == pytest.approx(1.6 * np.mean(KILOS))


def test_dates_with_dots_do_not_settle_those_with_slashes(tmp_path):
    with pytest.raises(InputError, match="column op, at c0: 03/01/2024 can have the day or the month first"):
        agreement_of(tmp_path, sites(csv_of(born=["14.03.1961"] * 4, op=["03/01/2024"] * 4)))


def test_all_clients_get_one_question_about_a_century(tmp_path):
    years = [0, 22, 29, 31], [23, 29, 30, 60]
    files = sites(*(csv_of(born=[f"14.03.{it:02}" for it in some]) for some in years))
    born = [days(year + (1900 if year else 2000), 3, 14) for some in years for year in some]
    assert settled(tmp_path, files, 0)["features"][0]["mean"] == np.mean(born)


def test_entries_that_contradict_each_other_are_refused():
    with pytest.raises(InputError, match="born has two entries that differ in firstYear"):
        table_options(dictionary={"fields": [{"name": "born", "firstYear": it} for it in (1900, 1928)]})


def test_a_feature_that_one_client_codes_from_1_is_asked_about(tmp_path):
    files = sites(csv_of(smoker=[0, 0, 0, 1] * 5), csv_of(smoker=[1, 1, 1, 2] * 5))
    assert [settled(tmp_path / str(it), files, it)["features"][0]["mean"] for it in (0, 1)] == [0.25, 0.75]


def trained_on(root, table, **config):
    task = Table({"target": "outcome"} | config)
    task.data_dir = root
    task.agreement = task.agree(surveys_of(root, sites(table), **config))
    return task


@pytest.mark.parametrize(
    ("usual", "late", "message"),
    [(KILOS, [2.2 * it for it in KILOS], "another unit"), (["male", "female"] * 30, ["1", "2"] * 30, "does not know")],
    ids=["unit", "categories"],
)
def test_a_late_client_and_a_central_test_set_must_be_like_the_others(tmp_path, usual, late, message):
    folder = save(tmp_path / "late/test/t.csv", csv_of(weight=late)).parent
    with pytest.raises(InputError, match=message):
        trained_on(tmp_path / "first", csv_of(weight=usual)).train_data(Client(0, 1, folder))
    with pytest.raises(InputError, match=message):
        trained_on(folder.parent, csv_of(weight=usual))


@pytest.mark.parametrize(
    ("usual", "new"),
    [
        ([2020, 2021, 2022] * 20, [2027] * 12),
        ([0] * 59 + [1], [1] * 12),
        (["transit", "imaging"] * 29 + ["transit timing", "transit"], ["transit timing"]),
    ],
    ids=["later year", "rare flag", "rare category"],
)
def test_ordinary_new_rows_get_predictions(tmp_path, usual, new):
    reader = trained_on(tmp_path / "data", csv_of(x=usual)).reader({})
    (batch,) = reader.inputs(save(tmp_path / "new.csv", csv_of(x=new)), lambda _: None).batches
    assert len(batch) == len(new)
