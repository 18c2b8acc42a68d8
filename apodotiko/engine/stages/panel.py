"""The standing panel: the clients on which each new model is measured."""

import math
from itertools import islice

from apodotiko.engine.state import State
from apodotiko.engine.state.evaluating import Evaluation
from apodotiko.engine.strategy import Round

_MOST_GROWTH = 10
"""Times spec.evaluation.clients, which thus still bounds the cost of an evaluation."""


class Panel:
    def __init__(self, state: State) -> None:
        self._state, self._own = state, state.evaluating

    def convene(self, evaluation: Evaluation) -> None:
        state, own, least = self._state, self._own, self._state.spec.evaluation.clients
        size = min(max(least, own.panel_size), _MOST_GROWTH * least)
        if evaluation.is_masked:  # The fleet's sum less the panel's would be that of too few clients.
            size = len(state.clients)
        own.panel = list(islice((name for name in own.panel if name in state.clients), size))
        self._fill(size)
        evaluation.unasked, evaluation.asks_all = own.panel[::-1], len(own.panel) == len(state.clients)

    def grow(self, evaluation: Evaluation) -> None:
        """Once its members have answered: has more clients asked, if they held too few samples."""
        own, wanted, before = self._own, self._state.spec.evaluation, len(self._own.panel)
        if evaluation.asks_all or evaluation.absent or not evaluation.clients or evaluation.samples >= wanted.samples:
            return
        size = min(math.ceil(before * wanted.samples / max(1, evaluation.samples)), _MOST_GROWTH * wanted.clients)
        self._fill(size)
        own.panel_size, evaluation.unasked = size, own.panel[before:][::-1]
        evaluation.asks_all = len(own.panel) == len(self._state.clients)

    def release_silent(self, evaluation: Evaluation) -> None:
        """Whoever gave nothing leaves its place to another."""
        if len(self._own.panel) < len(self._state.clients):
            self._own.panel = [name for name in self._own.panel if name in evaluation.clients]

    def _fill(self, size: int) -> None:
        state, panel = self._state, self._own.panel
        if len(panel) < min(size, len(state.clients)):
            members = set(panel)
            others = [client for client in state.clients.values() if client.name not in members]
            panel += [it.name for it in Round(state).sample(others, size - len(panel))]
