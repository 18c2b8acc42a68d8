"""Real fits and real folds in this process, in the order that a test chooses."""

import itertools

from safetensors.torch import load_file

from apodotiko.algorithms.plan import FoldPlan
from apodotiko.reductions.interface import Part
from apodotiko.store.layout import PUBLISHED_MODEL
from apodotiko_aggregator.fold import run_fold
from tests.support.bench import Bench


class RoundsByHand(Bench):
    def __init__(self, folder, task, encoding="weights", scaffold=False, **options):
        super().__init__(folder, task, **options)
        self.models, self.encoding, self.scaffold = ["model"], encoding, scaffold
        self._ids, self._controls, self._moments = itertools.count(1), {}, None
        if scaffold:
            (folder / "model").unlink()
            self.ask("initialize", None, {}, {it: self.uri(it) for it in ("model", "frozen")}, control_variates=True)

    def inputs(self, index, round=-1):
        return super().inputs(index) | {"model": self.uri(self.models[round])}

    def update(self, index, round=None, **fields):
        """Gives the update's name, and the round of the model that it began with."""
        id, round = next(self._ids), len(self.models) - 1 if round is None else round
        writes = {name: self.uri(f"{name}-{id}") for name in ("update", "state", "control")}
        reads = self.inputs(index, round) | {"control": self._controls.get(index)}
        fields |= {"encoding": self.encoding, "control_variates": self.scaffold, "model_round": round}
        self.fitted = self.ask(
            "fit", index, reads, writes, state_to=id if self.traits.keeps_client_state else None, **fields
        )
        self._controls[index] = writes["control"] if self.scaffold else None
        if self.traits.keeps_client_state:
            self.states[index] = f"state-{id}"
        return f"update-{id}", round

    def fold(self, *updates, rebuilds=False, **options):
        """The first update weighs 1, the second 2 and so on. Gives the new model's tensors."""
        name = f"model-{len(self.models)}"
        parts = [Part(at, self.uri(it), at + 1, base=round) for at, (it, round) in enumerate(updates)]
        moments = self.uri(f"moments-of-{name}") if "step" in options else None
        urls = self.uri(self.models[-1]), self.uri(name), self.uri(f"outcome-of-{name}"), self._moments, moments
        options |= {"base_urls": list(map(self.uri, self.models))} if rebuilds else {}
        frozen = self.uri("frozen") if self.first.has_frozen else None
        self.outcome = run_fold(FoldPlan(parts, *urls, self.encoding, frozen_url=frozen, **options), files=True)
        assert not self.outcome.error
        self.models, self._moments = [*self.models, name], moments
        return self.tensors(name)

    def round(self, **options):
        model = self.fold(self.update(0), self.update(1), **options)
        assert not self.outcome.rejected
        return model

    def published(self, round=-1):
        name = f"published-{next(self._ids)}"
        self.ask("publish", None, self.inputs(None, round), {PUBLISHED_MODEL: self.uri(name)})
        return load_file(self.folder / name)
