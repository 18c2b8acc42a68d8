"""Which rows are trained on, which choose the model, and which score it."""

import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from apodotiko.task import Client
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, keys_of, sides
from apodotiko.tasks.table.task import Table


def patients(count):
    """`mark` tells the rows apart, and the outcome is a coin flip."""
    draw = random.Random(0)
    return [
        {"mark": number + 0.5, **{name: round(draw.gauss(70, 9), 1) for name in "abcd"}, "outcome": draw.choice("ny")}
        for number in range(count)
    ]


def saved(folder, rows):
    folder.mkdir(exist_ok=True)
    (folder / "rows.csv").write_text("\n".join(",".join(map(str, it)) for it in [rows[0], *map(dict.values, rows)]))
    return Client(0, 1, folder)


def agreed(client, seed=0, **config):
    task = Table({"target": "outcome"} | config)
    task.seed, task.data_dir = seed, client.data_dir
    task.agreement = task.agree({"a": task.survey(client)})
    return task


def marks(task, client):
    """Those of the training rows, of the validation rows and of the test rows."""
    place, mark = next((2 * at, it) for at, it in enumerate(task.agreement["features"]) if it["name"] == "mark")
    parts = task.train_data(client), task.validation_data(client), task.test_data(client)
    return [
        sorted((it.tensors[0][:, place] * mark["deviation"] + mark["mean"]).long().tolist()) if it else []
        for it in parts
    ]


def test_the_sides_have_their_fractions():
    found = sides(keys_of(map(str, range(20000))), 0, 0.2, 0.1)
    assert (np.bincount(found)[[TRAIN, VALIDATION, TEST]] / 20000).tolist() == pytest.approx([0.7, 0.1, 0.2], abs=0.01)


def test_every_row_is_on_exactly_one_side(tmp_path):
    client = saved(tmp_path, patients(200))
    train, validation, test = marks(agreed(client), client)
    assert sorted(train + validation + test) == list(range(200))
    assert len(train) > len(test) > len(validation) > 0


def test_stored_models_keep_their_split(tmp_path):
    client = saved(tmp_path, patients(30))
    assert marks(agreed(client), client)[1:] == [[11, 15], [2, 3, 8, 14]]


def test_no_row_changes_sides_when_others_come_go_or_move(tmp_path):
    client = saved(tmp_path, patients(200))
    before = marks(agreed(client), client)
    saved(tmp_path, random.Random(1).sample(patients(203)[5:], 198))
    after = marks(agreed(client), client)
    assert [[it for it in side if it < 200] for side in after] == [[it for it in side if it >= 5] for side in before]


def test_another_format_gives_the_same_split(tmp_path):
    text, typed = saved(tmp_path / "text", patients(100)), Client(0, 1, tmp_path / "typed")
    typed.data_dir.mkdir()
    single = pa.schema([("outcome", pa.string()), *((name, pa.float32()) for name in ("d", "c", "b", "a", "mark"))])
    pq.write_table(pa.Table.from_pylist(patients(100), single), typed.data_dir / "rows.parquet")
    assert marks(agreed(typed), typed) == marks(agreed(text), text)


def test_the_seed_draws_the_split_and_the_model_then_keeps_it(tmp_path):
    client = saved(tmp_path, patients(100))
    task = agreed(client)
    first, task.seed = marks(task, client), 1
    assert marks(task, client) == first
    assert marks(agreed(client, seed=1), client) != first


def test_a_persons_visits_are_on_one_side_at_every_site(tmp_path):
    visits = [row | {"patient_id": f"P{number // 8}"} for number, row in enumerate(patients(640))]
    north, south = saved(tmp_path / "north", visits[::2]), saved(tmp_path / "south", visits[1::2])
    task = agreed(north)
    persons = [
        {it // 8 for it in here + there} for here, there in zip(marks(task, north), marks(task, south), strict=True)
    ]
    assert all(persons)
    assert sum(map(len, persons)) == 80
    assert len(set(task.test_data(north).persons)) == len(persons[TEST])


@pytest.mark.parametrize("title", ["MRN", "name", "id"])
def test_a_site_may_name_the_person_in_an_ignored_column_of_its_own(tmp_path, title):
    north, south = (
        saved(tmp_path / it, [row | {it: f"P{number // 8}"} for number, row in enumerate(patients(320))])
        for it in ("patient_id", title)
    )
    task = Table({"target": "outcome", "ignore": ["patient_id", title]})
    task.data_dir = tmp_path / "evaluator"
    task.agreement = task.agree({"north": task.survey(north), "south": task.survey(south)})
    assert marks(task, south) == marks(task, north)
    assert sum(len({it // 8 for it in side}) for side in marks(task, south)) == 40


def test_a_person_with_one_row_at_each_site_is_on_one_side(tmp_path):
    visits = [row | {"patient_id": f"P{number % 100}"} for number, row in enumerate(patients(200))]
    north, south = saved(tmp_path / "north", visits[:100]), saved(tmp_path / "south", visits[100:])
    task = agreed(north)
    assert marks(task, south) == [[it + 100 for it in side] for side in marks(task, north)]


def test_a_corrected_cell_does_not_move_its_person(tmp_path):
    rows = [row | {"patient_id": number} for number, row in enumerate(patients(100))]
    task = agreed(client := saved(tmp_path, rows))
    before = marks(task, client)
    assert marks(task, saved(tmp_path, [row | {"a": row["a"] + 0.01} for row in rows])) == before


@pytest.mark.parametrize(("title", "order"), [("patient_id", -1), ("id", 1)])
def test_a_second_visit_that_is_added_later_follows_the_first(tmp_path, title, order):
    visits = [row | {title: f"P{number % 100}"} for number, row in enumerate(patients(200))]
    client = saved(tmp_path, visits[:100])
    task = agreed(client)
    before = marks(task, client)
    assert marks(task, saved(tmp_path, visits[::order])) == [side + [it + 100 for it in side] for side in before]


def test_copies_of_a_detailed_row_stay_together(tmp_path):
    client = saved(tmp_path, patients(100) * 3)
    assert sum(len(set(side)) for side in marks(agreed(client), client)) == 100


def test_the_equal_rows_of_a_coarse_table_are_spread(tmp_path):
    client = saved(tmp_path, [{"smokes": smokes, "outcome": it} for smokes in ("no", "yes") for it in "ny"] * 250)
    inputs, targets = agreed(client).test_data(client).tensors
    assert torch.bincount(2 * inputs[:, 0].long() + targets).tolist() == pytest.approx([50] * 4, abs=15)


def test_with_no_test_rows_asked_for_all_rows_are_trained_on(tmp_path):
    client = saved(tmp_path, patients(50))
    assert marks(agreed(client, testFraction=0), client) == [list(range(50)), [], []]


def test_a_central_test_set_does_not_choose_the_model(tmp_path):
    saved(tmp_path / "test", patients(80))
    client = saved(tmp_path, patients(100))
    task = agreed(client)
    assert task.chooses_on_validation
    assert [bool(side) for side in marks(task, client)] == [True, True, False]


def test_a_model_that_was_trained_on_a_split_by_place_keeps_it(tmp_path):
    client = saved(tmp_path, patients(50))
    task = agreed(client)
    del task.agreement["split"]
    held_out = torch.randperm(50, generator=torch.Generator().manual_seed(0))[:10]
    assert marks(task, client)[1:] == [[], sorted(held_out.tolist())]
