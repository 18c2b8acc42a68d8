"""A new kind of work is one class with its result, and nothing else changes."""

import pytest
import torch
from safetensors.torch import save
from torch import nn

from apodotiko import Task
from apodotiko.actions.action import ACTIONS, Action, Product, Result, registered
from apodotiko.actions.objects import Objects
from apodotiko.transport.function import Execution
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.runner import JobRunner
from apodotiko_client.site.trainer_process import TrainerProcess
from tests.support.hostile import coordinator, site
from tests.support.requests import request_of

MODEL = save({"weight": torch.tensor([[3.0, 4.0]])})


class Small(Task):
    def model(self):
        return nn.Linear(2, 1, bias=False)

    def train_data(self, client):
        return [(torch.ones(2), 0)] * 7


class WeighResult(Result):
    action: str = "weigh"
    norm: float = 0.0
    samples: int = 0


class Weigh(Action):
    name: str = "weigh"
    order: int = 2

    result_type = WeighResult

    def objects(self, assignment):
        return Objects(assignment.model_keys())

    def perform(self, workplace):
        norm = workplace.loaded_model().weight.norm(self.order).item()
        result = WeighResult(norm=norm, samples=workplace.training_samples())
        return Product(result, documents={"notes": "{}"})

    def release(self, exact, request, site):
        return Product(WeighResult(norm=exact.result.norm))


@pytest.fixture
def weigh():
    registered(Weigh)
    yield
    del ACTIONS["weigh"]


def test_an_action_without_a_release_rule_cannot_be_registered():
    class Careless(Action):
        name: str = "careless"

        def objects(self, assignment):
            return Objects()

        def perform(self, workplace):
            return Product(None)

    with pytest.raises(TypeError, match="the action Careless lacks release"):
        registered(Careless)
    assert "careless" not in ACTIONS


def test_a_client_function_performs_a_new_action(tmp_path, weigh):
    (tmp_path / "model").write_bytes(MODEL)
    reads, writes = ({name: (tmp_path / name).as_uri()} for name in ("model", "notes"))
    request = request_of("weigh", order=1, reads=reads, writes=writes)
    reply = ClientFunction(tmp_path, True, lambda _: Small()).run(Execution(request))
    assert reply.result == WeighResult(norm=7, samples=7)
    assert (tmp_path / "notes").read_text() == "{}"


def test_a_site_lets_only_that_leave_which_a_new_actions_rule_returns(tmp_path, weigh, monkeypatch):
    runner = JobRunner(lambda _: Small())  # In this process, since no other knows the action.
    monkeypatch.setattr(TrainerProcess, "run", lambda _, job, fetch, cancelled, out: runner.run(job, fetch, cancelled))
    with coordinator() as store, site(tmp_path, store) as agent:
        store.objects["/models/model"] = MODEL
        reply = store.ask_approved(agent, "weigh", writes={"notes": f"{store.url}/models/notes"})
    assert reply.result == WeighResult(norm=5, samples=0)
    assert not store.uploads
