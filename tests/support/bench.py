"""The client function in this process, with a folder for its store and a test for its coordinator."""

import copy
import itertools

from safetensors.torch import load_file

from apodotiko.actions.action import Placement
from apodotiko.resources.learning import LocalTraining
from apodotiko.store.layout import PUBLISHED_MODEL
from apodotiko.transport.function import Execution
from apodotiko_client.agent.function import ClientFunction
from tests.support.requests import request_of


class Bench:
    """Every fit starts from the first model. Clients' states are passed on as the engine would."""

    def __init__(self, folder, task, start=None, privacy=None, **local):
        self.folder, self.task, self.privacy = folder, task, privacy
        local = {"optimizer": "sgd", "learningRate": 0.1, "batchSize": 4} | local
        self.local = {name: value for name, value in local.items() if value is not None}
        self.states, self._numbers, self.warm = {}, itertools.count(1), self.new_function()
        folder.mkdir(exist_ok=True)
        writes = {name: self.uri(name) for name in ("model", "frozen")}
        made = self.ask("initialize", None, {"model": start and start.as_uri()}, writes)
        self.first, self.traits, self.warnings = made, made.traits, self.reply.warnings

    def new_function(self):
        return ClientFunction(self.folder, True, lambda _: copy.deepcopy(self.task))

    def uri(self, name):
        return (self.folder / name).as_uri()

    def tensors(self, name):
        return load_file(self.folder / name)

    def ask(self, action, index, reads, writes=None, function=None, **fields):
        """Gives the result, and leaves the whole reply in `reply`."""
        client = None if index is None else Placement(name=f"c{index}", index=index, count=3)
        usual = {"run_id": "r", "task": "t", "local": LocalTraining(**self.local), "privacy": self.privacy}
        request = request_of(action, client=client, reads=reads, writes=writes, **usual | fields)
        self.reply = reply = (function or self.warm).run(Execution(request))
        assert not reply.refusal, reply.traceback or reply.message
        return reply.result

    def inputs(self, index):
        frozen = self.uri("frozen") if self.first.has_frozen else None
        return {
            "model": self.uri("model"),
            "frozen": frozen,
            "state": (index in self.states and self.uri(self.states[index])) or None,
        }

    def fit(self, index=0, **fields):
        """Gives the update, and leaves the result in `fitted`."""
        id = next(self._numbers)
        writes = {name: self.uri(f"{name}-{id}") for name in ("update", "state", "control")}
        state_to = id if self.traits.keeps_client_state else None
        self.fitted = self.ask("fit", index, self.inputs(index), writes, state_to=state_to, **fields)
        if self.traits.keeps_client_state:
            self.states[index] = f"state-{id}"
        return self.tensors(f"update-{id}")

    def evaluate(self, index=None, **fields):
        return self.ask("evaluate", index, self.inputs(index), **fields)

    def publish(self):
        self.ask("publish", None, self.inputs(None), {PUBLISHED_MODEL: self.uri("published")})
        return self.folder / "published"
