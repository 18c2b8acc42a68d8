"""A reader who subtracts: within a site's survey, against a fit's exact count, over sites and over repeated surveys."""

import json
import random
from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from PIL import Image

from apodotiko.actions.action import Product
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.disclosure import persons_apart, sketches_of
from apodotiko.tasks.images.outline import disclosed
from apodotiko.tasks.images.task import Images
from apodotiko.tasks.table.columns import agree_on_columns
from apodotiko_client.site.surveys import SurveyMemory
from tests.support.sheets import csv_of, released, table_options

LEAST = 10
SECRETS = {"outcome": "no", "ward": "psychiatry", "hiv": 1, "payout": 48213, "dose": "", "stage": 4, "copy": 1}


def patients(draw, count):
    """None of them has any of the secrets."""
    return [
        {
            "patient_id": f"P{draw.getrandbits(40):013}",
            "age": round(draw.gauss(55, 9), 1),
            "outcome": "yes",
            "ward": "surgery" if number % 4 == 0 else "general",
            "hiv": 0,
            "payout": 0,
            "dose": 5,
            "stage": 2 if number % 4 == 1 else 1,
            "copy": 0,
        }
        for number in range(count)
    ]


def table_of(rows):
    return csv_of(**{name: [row[name] for row in rows] for name in rows[0]})


def columns_of(root, rows, **options):
    return released(root, table_of(rows), **options)["columns"]


def counts_in(column):
    """Every count that a column states, or that its mean gives if its values are 0 and 1."""
    found = [column["missing"], column.get("unnamed", 0), column.get("count", 0), *column.get("values", {}).values()]
    found += [*column.get("marks", {}).values(), *np.cumsum(column.get("histogram", {}).get("counts", [])).tolist()]
    if "mean" in column and np.isclose(column["variance"], column["mean"] * (1 - column["mean"])):
        found.append(round(column["mean"] * column["count"]))
    return found


def small_differences(*surveys):
    counts = {0, *(count for columns in surveys for column in columns.values() for count in counts_in(column))}
    return {abs(one - other) for one, other in combinations(counts, 2) if abs(one - other) < LEAST}


@pytest.mark.parametrize("seed", range(8))
def test_a_survey_is_the_same_whether_or_not_a_few_persons_have_a_secret(tmp_path, seed):
    """So no sum of its figures, of other sites' and of the exact number of rows can tell how many have it."""
    draw = random.Random(seed)
    persons = patients(draw, draw.randrange(60, 200))
    marked = [dict(it) for it in persons]
    for name, secret in SECRETS.items():
        for number in draw.sample(range(2, len(persons), 4), draw.randrange(1, LEAST)):
            marked[number][name] = secret
    visits = [draw.randrange(1, 6) if seed % 2 else 1 for _ in persons]
    plain, secret = ([it for it, n in zip(each, visits, strict=True) for _ in range(n)] for each in (persons, marked))
    assert columns_of(tmp_path, secret) == columns_of(tmp_path, plain)


@pytest.mark.parametrize("seed", range(6))
def test_no_two_counts_are_a_few_apart_whatever_the_options(tmp_path, seed):
    draw = random.Random(seed)
    rows = patients(draw, draw.randrange(30, 200))
    for name, secret in SECRETS.items():
        for row in draw.sample(rows, draw.randrange(25)):
            row[name] = secret
    for number, row in enumerate(rows):
        row["copy"] = row["hiv"] if number > 2 else 1 - row["hiv"]
    missing = {"fields": [{"name": "stage", "missingValues": [4]}]}
    options = [{}, {"categorical": ["hiv", "stage"], "minCount": 1}, {"dictionary": missing}]
    surveys = [columns_of(tmp_path, rows, **it) for it in options]
    assert small_differences(*surveys) == set()
    for value, count in surveys[0]["ward"]["values"].items():
        assert LEAST <= sum(row["ward"] == value for row in rows) == pytest.approx(count, abs=2 * LEAST)


def test_the_total_of_a_fit_less_the_named_labels_is_not_the_withheld_count(tmp_path):
    told = [released(tmp_path, csv_of(x=range(123), outcome=[0] * it + [1] * (123 - it))) for it in (8, 3, 0)]
    assert told[0] == told[1] == told[2]


def test_a_few_rows_without_a_target_leave_no_trace_against_the_total_of_a_fit(tmp_path):
    labelled = {"x": [1, 2] * 48, "outcome": ["yes", "no"] * 48}
    more = {"x": labelled["x"] + [1] * 9, "outcome": labelled["outcome"] + [""] * 9}
    assert released(tmp_path, csv_of(**more)) == released(tmp_path, csv_of(**labelled))


def test_a_far_value_cannot_be_read_off_the_variance(tmp_path):
    ages = [round(random.Random(it).gauss(55, 9), 1) for it in range(120)]
    told = [released(tmp_path, csv_of(x=[*ages, it]))["columns"]["x"] for it in (48213, 61007)]
    assert told[0] == told[1]
    assert (told[0]["mean"], told[0]["variance"] ** 0.5) == pytest.approx((np.mean(ages), np.std(ages)), abs=2)


def test_two_columns_that_differ_in_one_cell_do_not_give_it(tmp_path):
    exact = 0
    for seed in range(10):
        draw = random.Random(seed)
        before = [round(draw.gauss(80, 9)) for _ in range(100)]
        told = released(tmp_path, csv_of(before=before, after=[before[0] - 7, *before[1:]]))["columns"]
        exact += round(100 * (told["before"]["mean"] - told["after"]["mean"])) == 7
    assert exact == 0


def test_no_bin_is_one_patients_many_visits(tmp_path):
    rows = patients(random.Random(0), 100)
    rows += [rows[0] | {"age": 75.5}] * 30
    edges = columns_of(tmp_path, rows)["age"]["histogram"]["edges"]
    placed = {(np.searchsorted(edges, it["age"], "right"), it["patient_id"]) for it in rows}
    behind = Counter(place for place, _ in placed)
    assert len(behind) == len(edges) + 1 > 2
    assert min(behind.values()) >= LEAST


def test_a_training_cannot_turn_one_patients_visits_into_persons(tmp_path):
    rows = patients(random.Random(0), 60)
    rows += [rows[0] | {"ward": "psychiatry"}] * 12
    dictionary = {"fields": [{"name": "patient_id", "role": "feature"}]}
    told = json.dumps(columns_of(tmp_path, rows, dictionary=dictionary))
    assert "psychiatry" not in told
    assert rows[0]["patient_id"].lower() not in told.lower()


def test_a_site_of_a_few_persons_tells_no_figure(tmp_path):
    columns = columns_of(tmp_path, patients(random.Random(0), 9) * 5)
    assert {count for it in columns.values() for count in counts_in(it)} == {0}


def test_the_agreement_has_what_one_site_names_and_leaves_out_what_no_site_shows(tmp_path):
    draw = random.Random(0)
    north, south = patients(draw, 100), patients(draw, 100)
    for row in [*north[:40], *south[:8]]:
        row |= {"outcome": "no", "hiv": 1}
    north[50]["payout"] = 48213
    surveys = {name: released(tmp_path, table_of(it)) for name, it in (("north", north), ("south", south))}
    agreement = agree_on_columns(surveys, table_options(), tmp_path)
    features = {it["name"]: it for it in agreement["features"]}
    assert agreement["target"]["labels"] == ["no", "yes"]
    assert list(features) == ["age", "hiv", "stage", "ward"]
    assert features["hiv"]["mean"] == 40 / 200
    assert features["age"]["mean"] == pytest.approx(np.mean([it["age"] for it in north + south]), abs=1)


@pytest.mark.parametrize("seed", range(2))
def test_a_column_is_described_anew_only_once_enough_persons_have_changed(tmp_path, seed):
    draw, memory = random.Random(seed), tmp_path / "surveys.json"
    rows, changed = patients(draw, 64), 0
    last, news = columns_of(tmp_path, rows, memory=memory)["age"], 0
    for _ in range(12):
        for _ in range(step := draw.randrange(1, 4)):
            if draw.random() < 0.3:
                rows[draw.randrange(64)]["age"] += 0.5
            else:
                rows += patients(draw, 1) * (1 + seed % 2 * draw.randrange(12))
        draw.shuffle(shuffled := list(rows))
        changed, told = changed + step, columns_of(tmp_path, shuffled, memory=memory)["age"]
        if told != last:
            assert changed >= LEAST
            last, changed, news = told, 0, news + 1
    assert news


def near_a_step(tmp_path):
    """One more patient with hiv would be rounded up."""
    rows = patients(random.Random(0), 104)
    for row in rows[:14]:
        row["hiv"] = 1
    return rows, [*rows, rows[0] | {"patient_id": "P0000000000001"}], tmp_path / "surveys.json"


def test_a_second_study_does_not_give_the_row_that_was_added(tmp_path):
    rows, more, memory = near_a_step(tmp_path)
    first = columns_of(tmp_path, rows, memory=memory)
    assert columns_of(tmp_path, more)["hiv"] != first["hiv"]
    assert columns_of(tmp_path, more, memory=memory, target="ward")["hiv"] == first["hiv"]
    assert memory.stat().st_mode & 0o077 == 0


def test_a_code_for_missing_does_not_test_for_a_single_cell(tmp_path):
    rows, _, memory = near_a_step(tmp_path)
    for number, row in enumerate(rows):
        row["age"] = "" if number < 14 else 20.5 + number
    first, dictionary = columns_of(tmp_path, rows, memory=memory), {"missingValues": ["", 70.5]}
    assert columns_of(tmp_path, rows, dictionary=dictionary) != first
    assert columns_of(tmp_path, rows, memory=memory, dictionary=dictionary) == first


def test_another_reading_is_declined_only_if_a_few_persons_have_changed(tmp_path):
    rows, more, memory = near_a_step(tmp_path)
    columns_of(tmp_path, rows, memory=memory)
    with pytest.raises(DeclinedError, match="under 10 persons have changed"):
        columns_of(tmp_path, more, memory=memory, categorical=["hiv"])
    assert columns_of(tmp_path, rows, memory=memory, categorical=["hiv"])["hiv"]["values"] == {"0": 90, "1": 10}


def test_figures_from_under_a_looser_policy_do_not_leave_again(tmp_path):
    rows, more, memory = near_a_step(tmp_path)
    columns_of(tmp_path, rows, memory=memory, least_count=3)
    with pytest.raises(DeclinedError):
        columns_of(tmp_path, more, memory=memory)


def test_the_answer_to_a_question_about_a_few_cells_takes_effect(tmp_path):
    table, memory = csv_of(dose=[*range(20, 120), 999, 999]), tmp_path / "surveys.json"
    assert released(tmp_path, table, memory=memory)["columns"]["dose"]["kind"] == "unclear"
    (tmp_path / "c0" / "dictionary.yaml").write_text("missingValues: [999]")
    assert released(tmp_path, table, memory=memory)["columns"]["dose"]["mean"] == pytest.approx(70, abs=3)


def test_no_survey_leaves_while_the_memory_is_damaged(tmp_path):
    rows, _, memory = near_a_step(tmp_path)
    memory.write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        columns_of(tmp_path, rows, memory=memory)


def test_a_sketch_never_counts_more_persons_than_have_changed():
    draw = np.random.default_rng(0)
    for _ in range(200):
        cells, persons = draw.integers(1, draw.choice([3, 1000]), 300).astype(np.uint64), draw.integers(0, 100, 300)
        is_touched = np.isin(persons, touched := draw.choice(100, draw.integers(20), replace=False))
        is_kept = ~is_touched | (draw.random(300) < 0.7)
        later = sketches_of((cells + is_touched)[is_kept], persons[is_kept], LEAST)
        assert persons_apart(sketches_of(cells, persons, LEAST), later) <= len(touched)


def test_photos_are_counted_by_the_same_rules(tmp_path):
    def told(**counts):
        for number, label in enumerate(label for label, count in counts.items() for _ in range(count)):
            (tmp_path / "data" / label).mkdir(parents=True, exist_ok=True)
            shade = 0 if label == "copies" else number + 1
            Image.new("L", (4, 4), shade).save(tmp_path / "data" / label / f"{number}.png")
        survey = Images({}).survey(Client(0, 1, tmp_path / "data", least_count=LEAST))
        product = Product(None, documents={"survey": json.dumps(survey)})
        steadied = SurveyMemory(tmp_path / "surveys.json", LEAST).steadied(product)
        return disclosed(json.loads(steadied.documents["survey"]), ())["counts"]

    assert told(cat=21, dog=11, copies=12) == {"cat": 30, "dog": 10}
    assert told(cat=21, dog=11, copies=12, lynx=3) == {"cat": 30, "dog": 10}
