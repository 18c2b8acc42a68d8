"""A field of spec.localTraining that is written differs from one that is left out, wherever the spec travels."""

from types import SimpleNamespace

import pytest

import apodotiko
from apodotiko.actions.action import Request
from apodotiko.driver.formats import CHECKPOINTS, Checkpoint, decode
from apodotiko.driver.messages import Messages
from apodotiko.engine.machine import Engine
from apodotiko.plugins import strategy_class
from apodotiko.resources.crd import structural_schema
from apodotiko.resources.learning import LocalTraining
from apodotiko.store.folder import FolderStore
from apodotiko.store.initial_model import InitialUrls
from apodotiko_client.training.local_defaults import with_defaults_of
from tests.support.processes import ROOT

STORED = ROOT / "tests" / "fixtures" / "format-2" / "paused" / "store" / "checkpoint.json"
FILLED = {"epochs": 1, "batchSize": 32, "optimizer": "adam", "learningRate": 0.001, "learningRateDecay": 1.0}
FILLED |= {"momentum": 0.0, "weightDecay": 0.0, "batchesPerStep": 1}


class Opinionated(apodotiko.Task):
    def default_local_training(self, samples, is_alone):
        return {"optimizer": "sgd", "learningRate": 0.1, "momentum": 0.9, "batchSize": 5}


def trained_with(local, folder, is_from_earlier_release):
    """After the spec has been through a checkpoint and a request."""
    checkpoint = decode(CHECKPOINTS, STORED.read_bytes(), "it")
    checkpoint.state.spec = checkpoint.state.spec.changed(localTraining=local)
    if not is_from_earlier_release:
        checkpoint = Checkpoint("run", "name", checkpoint.state)
    checkpoint = decode(CHECKPOINTS, CHECKPOINTS.dump_json(checkpoint), "it")
    state = checkpoint.state
    engine = Engine(state, strategy_class(state.spec.strategy.name)())
    journal = SimpleNamespace(checkpoint=checkpoint, state=state, engine=engine, store=FolderStore(folder))
    invocation = next(iter((state.fits | state.other_invocations).values()))
    sent = Messages(journal, InitialUrls).request(invocation).model_dump_json()
    used = with_defaults_of(Opinionated(), Request.model_validate_json(sent).local, 50)
    return used.optimizer, used.learning_rate, used.momentum, used.batch_size


@pytest.mark.parametrize(
    ("local", "used"),
    [
        ({}, ("sgd", 0.1, 0.9, 5)),
        ({"optimizer": "adam"}, ("adam", 0.001, 0, 32)),
        ({"learningRate": 0.001}, ("adam", 0.001, 0, 32)),
        ({"momentum": 0, "batchSize": 32}, ("sgd", 0.1, 0, 32)),
    ],
)
@pytest.mark.parametrize("is_from_earlier_release", [False, True])
def test_what_the_file_says_is_followed_where_it_equals_a_default(tmp_path, local, used, is_from_earlier_release):
    assert trained_with(local, tmp_path, is_from_earlier_release) == used


def test_a_resource_whose_defaults_the_earlier_release_filled_in_goes_on_as_it_began(tmp_path):
    assert trained_with(FILLED | {"batchSize": 8}, tmp_path, True) == ("sgd", 0.1, 0.9, 8)


def test_a_new_run_follows_a_file_that_writes_every_default(tmp_path):
    assert trained_with(FILLED, tmp_path, False) == ("adam", 0.001, 0, 32)


def test_an_api_server_fills_in_only_the_epochs():
    fields = structural_schema(LocalTraining)["properties"]
    assert [name for name, it in fields.items() if "default" in it] == ["epochs"]


def test_writing_a_default_is_a_change():
    assert LocalTraining(optimizer="adam") != LocalTraining()
