"""A task on a laptop: its clients' states, its prints, its exceptions and its crashes."""

import ctypes
import resource
from collections import Counter

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import TensorDataset

import apodotiko
from apodotiko.engine.records import DropRecord, InvocationRecord
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from tests.support.promise import assert_promise_kept

SPEC = {
    "clientPools": [{"name": "site", "count": 3}],
    "strategy": {"name": "fedavg"},
    "localTraining": {"optimizer": "sgd", "learningRate": 0.1, "batchSize": 4},
    "stop": {"maxRounds": 2},
}


def personal_task():
    """Made in a function, so that it is pickled whole and no worker imports this file."""

    class Personal(apodotiko.Task):
        def model(self):
            return nn.Sequential(nn.Linear(4, 4), nn.Dropout(0.2), nn.Linear(4, 2))

        def local_layers(self, model):
            return [model[2]]

        def initial_client_state(self):
            return {"rates": []}

        def optimizer(self, model, learning_rate):
            self.client_state["rates"].append(learning_rate)

        def train_data(self, client):
            print("10%\r100% of the rows", end="")
            inputs = torch.randn(10, 4) + client.index
            return TensorDataset(inputs, (inputs[:, client.index % 4] > client.index).long())

        test_data = train_data

    return Personal()


def kept(out):
    """Each client's file, after checking that the store holds no other."""
    state, _ = assert_promise_kept(FolderStore(out / "store"))
    return [out / "store" / layout.client_state(it.state_from, it.name) for it in state.clients.values()]


def test_a_run_and_a_simulation_agree_on_every_clients_state_and_a_run_goes_on_at_a_lower_rate(tmp_path, capsys):
    task, real, virtual = personal_task(), tmp_path / "real", tmp_path / "virtual"
    apodotiko.run(SPEC, real, task=task, workers=1)
    for text in (capsys.readouterr().err, (real / "workers.log").read_text()):
        assert "[training-site-1] 100% of the rows\n" in text and "10%" not in text
    apodotiko.simulate(SPEC, virtual, task=task, workers=1, quiet=True)
    for ours, theirs in zip(kept(real), kept(virtual), strict=True):
        torch.testing.assert_close(load_file(ours), load_file(theirs))
    assert len({load_file(it)["2.bias"][0].item() for it in kept(real)}) == 3

    lower = {"localTraining": SPEC["localTraining"] | {"learningRate": 0.01}, "stop": {"maxRounds": 3}}
    apodotiko.run(SPEC | lower, real, task=task, workers=1, quiet=True)
    for file in kept(real):
        loaded, _ = apodotiko.load(real / "model.safetensors", task=task, client_state=file)
        assert loaded.client_state == {"rates": [0.1, 0.1, 0.01]}


def test_a_simulated_fit_moves_its_clients_state_even_if_no_round_takes_its_update(tmp_path):
    spec = SPEC | {"clientPools": [{"name": "site", "count": 12}], "strategy": {"name": "apodotiko"}}
    spec |= {"concurrencyRatio": 0.1, "maxStaleness": 0, "stop": {"maxRounds": 6}, "evaluation": {"clients": 1}}
    spec["requireEveryClient"] = False
    apodotiko.simulate(spec, tmp_path, task=(task := personal_task()), workers=1, quiet=True)
    state, records = assert_promise_kept(FolderStore(tmp_path / "store"))
    assert any(isinstance(it, DropRecord) for it in records)
    fits = [it for it in records if isinstance(it, InvocationRecord) and (it.action, it.outcome) == ("fit", "answered")]
    for name, count in Counter(it.client for it in fits).items():
        file = tmp_path / "store" / layout.client_state(state.clients[name].state_from, name)
        loaded, _ = apodotiko.load(tmp_path / "model.safetensors", task=task, client_state=file)
        assert len(loaded.client_state["rates"]) == count


def test_a_crash_is_reported_with_its_signal_and_an_exception_ends_the_run(tmp_path, capsys):
    class Faulty(apodotiko.Task):
        def model(self):
            return nn.Linear(4, 2)

        def train_data(self, client):
            if client.index == 2:
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                ctypes.string_at(0)
            return TensorDataset(torch.eye(4), torch.arange(4) % 2)

        def test_data(self, client):
            return TensorDataset(torch.eye(4), torch.arange(4) % 2)

        def train_step(self, model, batch):
            return super().train_step(model, batch) if self.current_round == 1 else model.Relu()

    with pytest.raises(apodotiko.ApodotikoError, match="exception on training-site-") as caught:
        apodotiko.run(SPEC, tmp_path, task=Faulty(), workers=1)
    for text in (str(caught.value), (tmp_path / "workers.log").read_text()):
        assert "else model.Relu()" in text and "AttributeError" in text
    said = capsys.readouterr().err
    assert "training-site-2: its worker process was killed by SIGSEGV (Segmentation fault)" in said
    assert "in train_data" in said and "AttributeError" not in said
