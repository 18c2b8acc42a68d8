"""A folder never passes its old result off as that of changed inputs."""

import os
import shutil

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko.store.folder import FolderStore
from apodotiko.tasks.outlines import outlines
from apodotiko_tools.local.workers import _Worker
from tests.support.processes import ROOT
from tests.support.promise import assert_promise_kept

pytestmark = pytest.mark.usefixtures("warm_starts")

SPEC = {
    "clientPools": [{"name": "site", "count": 2}],
    "localTraining": {"optimizer": "sgd", "learningRate": 1.0},
    "stop": {"maxRounds": 2},
}
LONGER = SPEC | {"stop": {"maxRounds": 3}}


def task(copies=1):
    class Signs(apodotiko.Task):
        def model(self):
            return nn.Linear(1, 2)

        def initial_client_state(self):
            return {}

        def train_data(self, client):
            labels = [int(it) for it in (self.data_dir / "labels.txt").read_text()]
            return TensorDataset(torch.tensor([[-1.0], [1.0]] * copies), torch.tensor(labels * copies))

        test_data = train_data

    return Signs()


def run(folder, spec=SPEC, made=None):
    return apodotiko.run(spec, folder / "out", task=made or task(), data_dir=folder, workers=1, quiet=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "labels.txt").write_text("01")
    return folder, run(folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy", copy_function=shutil.copyfile)


def test_the_same_script_on_a_copy_gives_the_result_again(folder, finished):
    assert run(folder, SPEC | {"invocationTimeoutSeconds": 5}) == finished[1]


def test_a_script_is_told_that_the_test_set_chose_its_model(folder, capsys):
    apodotiko.run(SPEC, folder / "out", task=task(), data_dir=folder)
    assert "these figures flatter it" in capsys.readouterr().err


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize(
    ("labels", "edit", "copies", "what"),
    [
        ("10", {}, 1, r"the data \(labels.txt\)"),
        ("01", {}, 2, r"the code \(the task object\)"),
        ("01", {"localTraining": {"epochs": 9}}, 1, "spec.localTraining"),
        ("01", {"clientPools": [{"name": "site", "count": 3}]}, 1, "the set of clients"),
    ],
)
def test_a_change_that_no_round_would_train_on_is_refused(folder, labels, edit, copies, what, rounds):
    (folder / "labels.txt").write_text(labels)
    with pytest.raises(apodotiko.ApodotikoError, match=f"ended before {what} changed; choose another folder"):
        run(folder, SPEC | edit | {"stop": {"maxRounds": rounds}}, task(copies))
    assert (folder / "out" / "model.safetensors").exists()


@pytest.mark.parametrize("stop", [{"maxRounds": 1}, {"maxRounds": 2, "metric": {"name": "loss", "goal": "minimize"}}])
def test_a_stop_that_would_have_given_another_model_is_refused(folder, stop):
    with pytest.raises(apodotiko.ApodotikoError, match=r"ended before spec\.stop changed"):
        run(folder, SPEC | {"stop": stop})


def test_a_run_that_goes_on_and_is_killed_leaves_no_old_result_in_its_place(folder, monkeypatch):
    def killed(worker):
        raise apodotiko.ApodotikoError("killed")

    monkeypatch.setattr(_Worker, "_start", killed)
    with pytest.raises(apodotiko.ApodotikoError, match="killed"):
        run(folder, LONGER)
    found = [it.parent.name for name in ("model.safetensors", "summary.json") for it in folder.rglob(name)]
    assert found == ["previous", "previous"]


def test_a_run_goes_on_over_new_labels_and_a_lost_state_when_asked_to(folder, finished):
    (folder / "labels.txt").write_text("10")
    next((folder / "out" / "store" / "states").iterdir()).unlink()
    crawl = LONGER | {"localTraining": {"optimizer": "sgd", "learningRate": 1e-6}, "onLostState": "restart"}
    assert (finished[1]["metrics"]["accuracy"], run(folder, crawl)["metrics"]["accuracy"]) == (1, 0)
    _, records = assert_promise_kept(FolderStore(folder / "out" / "store"))
    assert {"InputsChanged", "ClientStateRestarted"} <= {getattr(it, "reason", "") for it in records}
    assert not (folder / "out" / "previous").exists()


def test_a_finished_folder_of_the_last_release_is_refused_once_its_data_is_newer(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format-2", tmp_path / "stored")
    (data := tmp_path / "data").mkdir()
    (rows := data / "rows.csv").write_text("1")
    arguments = stored / "training.yaml", stored / "finished"
    os.utime(stored / "finished" / "store" / "checkpoint.json", (2, 2))
    os.utime(rows, (1, 1))
    assert apodotiko.simulate(*arguments, data_dir=data)["phase"] == "Succeeded"
    rows.write_text("2")
    with pytest.raises(apodotiko.ApodotikoError, match=r"the data \(rows.csv\) may have changed"):
        apodotiko.simulate(*arguments, data_dir=data)


@pytest.mark.parametrize(
    ("persons", "is_rewritten", "keeps"), [([], False, True), ([], True, False), (["id"], True, True)]
)
def test_corrected_rows_keep_their_side_only_if_a_column_names_the_person(persons, is_rewritten, keeps):
    assert outlines()["table"].keeps_split({"central": False, "split": {}, "persons": persons}, is_rewritten) == keeps


def test_a_table_does_not_go_on_over_data_that_would_redraw_its_split(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format-3", tmp_path / "stored")
    (stored / "interrupted" / "inputs.json").write_text('{"format_version": 1}')
    (data := tmp_path / "data").mkdir()
    (data / "rows.csv").write_text("1")
    with pytest.raises(apodotiko.ApodotikoError, match=r"\(rows.csv\) changed, and rows that it has trained on"):
        apodotiko.run(stored / "training.yaml", stored / "interrupted", data_dir=data)
