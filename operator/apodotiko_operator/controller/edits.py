"""Looks at each edit of a training that has ended, until one asks for more than its run has done."""

import asyncio
from collections.abc import Callable

from apodotiko.driver.journal import Journal
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.controller.keeper import RunKeeper
from apodotiko_operator.controller.resource import TrainingResource
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runs.reopening import edits_since_end


class Edits:
    def __init__(
        self, resource: TrainingResource, keeper: RunKeeper, settled: Callable[[Exception | None], None]
    ) -> None:
        """`settled` is called when an edit leaves the result standing, with what kept it from being checked."""
        self._resource, self._keeper, self._settled = resource, keeper, settled
        self.covered: int | None = resource.body.get("status", {}).get("observedGeneration")
        """The newest generation that the run's result is known to be of. An ended status claims no other."""
        self.arrived = asyncio.Event()

    async def await_unsettling(self, turn: asyncio.Lock) -> tuple[Json, Journal]:
        """Gives the resource as it is now, and its run."""
        while True:
            self.arrived.clear()
            if self._newest == self.covered:
                await self.arrived.wait()
                continue
            async with turn:
                if found := await self._look():
                    return found

    @property
    def _newest(self) -> int:
        return int(self._resource.body["metadata"]["generation"])

    async def _look(self) -> tuple[Json, Journal] | None:
        body, trouble = await self._resource.fetch(), None
        try:
            training = validated(FederatedTraining, body)
            journal = await self._keeper.read(training)
            # It runs if an operator has reopened it, and died before it wrote the status.
            if journal.state.phase == "Running" or edits_since_end(journal.state, training.spec):
                return (body, journal) if body["metadata"]["generation"] == self._newest else None
        except (BlockedError, InputError) as error:
            trouble = error
        self.covered = body["metadata"]["generation"]
        self._settled(trouble)
        return None
