"""What a published model says of the data, and that it still predicts and trains on."""

import json
import random

import pytest
import torch
from PIL import Image

import apodotiko
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.task import Client
from apodotiko.tasks.images.task import Images
from apodotiko.tasks.table.task import Table
from tests.support.command import saved, train
from tests.support.resources import training
from tests.support.sheets import csv_of, save

QUILL = "yes, mrs quill told by phone"
CLINICS = ("north", "south")


def visits(clinic, **columns):
    """Forty patients, with three visits each."""
    draw = random.Random(clinic)
    usual = {
        "name": [f"{clinic} person {row // 3}" for row in range(120)],
        "glucose": [round(draw.gauss(5.5, 0.5), 2) for _ in range(120)],
    }
    return csv_of(**{name: it for name, it in (usual | columns).items() if it})


def agreed(root, north, south=None, hides_clients=False, **config):
    task = Table({"target": "outcome"} | config)
    task.data_dir, task.hides_clients = root, hides_clients
    for clinic, columns in zip(CLINICS, (north, north if south is None else south), strict=True):
        save(root / clinic / "t.csv", visits(clinic, **columns))
    surveys = {it: task.survey(Client(0, 2, root / it, it)) for it in CLINICS}
    task.agreement = task.agree(json.loads(json.dumps(surveys)))
    return task


def loaded(task, config=None):
    published_config, agreement = json.loads(json.dumps(task.published(task.config)))
    later = type(task)(config or published_config)
    later.agreement, later.data_dir = agreement, task.data_dir
    return later


def text_of(task):
    return json.dumps(task.published(task.config)).lower()


def feature(task, name):
    return next((it for it in loaded(task).agreement["features"] if it["name"] == name), None)


def test_a_real_training_publishes_no_cell_no_client_and_no_warning(tmp_path):
    for clinic in CLINICS:
        outcomes = [QUILL if clinic == "south" else "no", *["yes", "no"] * 59, "yes"]
        table = visits(clinic, outcome=outcomes, town=[f"{clinic}ampton"] * 120, dose=["", 1, 2] * 40)
        save(tmp_path / "data" / clinic / "t.csv", table)
    resource = training(
        task="table",
        config={"target": "outcome", "map": {"outcome": {QUILL: "yes"}}},
        clientPools=[{"name": it, "count": 1} for it in CLINICS],
        privacy={"noise": "client", "clipNorm": 1, "noiseMultiplier": 20},
        stop={"maxRounds": 1},
    )
    train("run", tmp_path, resource, "--data-dir", tmp_path / "data")
    content = (path := tmp_path / "out" / "model.safetensors").read_bytes()
    assert [it for it in (b"north", b"south", b"quill", b"missing", b"warning") if it in content] == []
    assert not any(b"warnings" in it.read_bytes() for it in (tmp_path / "out" / "store" / "models").iterdir())
    task, model = apodotiko.load(path)
    with pytest.warns(UserWarning, match="does not know"):
        assert len(task.predict_file(model, tmp_path / "data" / "north" / "t.csv")) == 120


def test_a_real_training_under_a_budget_stops_for_two_clients_on_one_folder(tmp_path):
    save(tmp_path / "data" / "north" / "t.csv", visits("north", name=None))
    (tmp_path / "data" / "south").symlink_to("north")
    pools = [{"name": it, "count": 1} for it in CLINICS]
    resource = training(task="table", config={"target": "outcome"}, clientPools=pools, privacy={"epsilon": 8})
    with pytest.raises(ApodotikoError, match="read the same files"):
        apodotiko.run(saved(tmp_path, resource), data_dir=tmp_path / "data", out=tmp_path / "out")


def test_three_visits_of_one_patient_do_not_make_a_category(tmp_path):
    task = agreed(tmp_path, {"ward": ["psychiatry"] * 6 + ["general", "surgery"] * 57})
    assert feature(task, "ward")["categories"] == ["general", "surgery"]


def test_names_under_a_title_that_hides_them_are_no_categories(tmp_path):
    names = [f"Ann {first}{last}son" for first in "BCDFGHJK" for last in "aeiou"]
    columns = {"name": None, "seen": names * 3, "outcome": ["yes"] * 60 + ["no"] * 60}
    assert "ann" not in text_of(agreed(tmp_path, columns))
    assert len(feature(agreed(tmp_path, columns, categorical=["seen"]), "seen")["categories"]) == 40


def test_a_rare_label_is_learned_but_not_named(tmp_path):
    outcomes = ["huntington"] * 3 + ["flu", "cold", "well"] * 39
    task = agreed(tmp_path, {"outcome": outcomes}, {"outcome": ["flu", "cold", "well"] * 40})
    assert "will not name 1 label" in task.agreement["warnings"][-1]
    assert loaded(task).reader({}).labels == ["cold", "flu", "rare label 1", "well"]
    assert "huntington" not in text_of(task)
    warnings = []
    batches = loaded(task).reader({}).labelled(tmp_path / "north", warnings.append)
    assert sum(len(targets) for _, targets in batches) == 117 and "does not name" in warnings[0]
    with pytest.raises(InputError, match="not among the agreed labels"):
        loaded(task).reader({}).labelled(save(tmp_path / "t.csv", visits("x", outcome=["grippe"] * 120)), print)


def test_a_declared_label_is_named_however_rare(tmp_path):
    dictionary = {"fields": [{"name": "outcome", "categories": ["flu", "well", "huntington"]}]}
    task = agreed(tmp_path, {"outcome": ["flu", "well"] * 60}, dictionary=dictionary)
    assert "huntington" in loaded(task).reader({}).labels


def test_one_persons_amount_cannot_be_worked_out_from_the_scaling(tmp_path):
    scalings = [
        feature(agreed(tmp_path, {"payout": [it] * 3 + [0] * 117}, {"payout": [0] * 120}), "payout")
        for it in (48213, 61007)
    ]
    assert scalings[0] == scalings[1]


def test_the_options_keep_what_reads_a_file_and_lose_what_quotes_a_rare_cell(tmp_path):
    columns = {
        "sex": ["Frau Quill", *["weiblich", "male"] * 59, "female"],
        "dose": ["ask Dr Who", *["haemolysed", 1, 2, 3, 4, 5, 6] * 17],
    }
    entry = {"name": "dose", "missingValues": ["ask Dr Who", "haemolysed", 99999], "example": "Mr Hyde"}
    mapping = {"sex": {"weiblich": "female", "Frau Quill": "female", "F": "female"}}
    task = agreed(tmp_path, columns, map=mapping, dictionary={"fields": [entry]})
    assert loaded(task).config["map"] == {"sex": {"weiblich": "female", "F": "female"}}
    assert loaded(task).config["dictionary"] == {
        "fields": [{"name": "dose", "missingValues": [{"value": "haemolysed"}, {"value": "99999"}]}]
    }
    assert text_of(loaded(task, task.config)) == text_of(task)


def test_under_privacy_for_whole_clients_nothing_rests_on_one_client(tmp_path):
    north, south = ({"town": [it, "Bonn"] * 60, "ward": ["eye"] * 12 + ["general"] * 108} for it in ("Ulm", "Kiel"))
    task = agreed(tmp_path, north, south, hides_clients=True, map={"town": {"Ulm": "Neu-Ulm"}})
    assert "ulm" not in text_of(task)
    assert [feature(task, it)["categories"] for it in ("town", "ward")] == [["bonn"], ["general"]]
    assert feature(task, "glucose") == {"name": "glucose", "mean": 5.5, "deviation": 0.5}


@pytest.mark.parametrize("columns", [{}, {"name": None}])
def test_a_training_that_starts_from_the_published_model_has_the_same_split(tmp_path, columns):
    task = agreed(tmp_path, columns | {"town": ["Ulm", "Bonn", "Kiel"] * 40})
    client = Client(0, 2, tmp_path / "north", "north")
    assert torch.equal(loaded(task).test_data(client).tensors[0], task.test_data(client).tensors[0])


def test_a_class_of_two_photos_is_not_named(tmp_path):
    for shade, label in enumerate(["cat", "dog"] * 3 + ["jane doe"] * 2):
        (tmp_path / label).mkdir(exist_ok=True)
        Image.new("L", (8, 8), shade).save(tmp_path / label / f"{shade}.png")
    task, client = Images({"pretrained": False, "testFraction": 0}), Client(0, 1, tmp_path)
    task.data_dir = tmp_path
    task.agreement = task.agree({"a": task.survey(client)})
    assert "jane" not in text_of(task)
    assert (len(task.train_data(client)), len(loaded(task).train_data(client))) == (8, 6)
