"""What a task provides for an exact model, whose algorithm it names in `registered_algorithm`."""

from collections.abc import Iterable
from typing import Any

from apodotiko.actions.initialize import Steps
from apodotiko.algorithms.exact.procedure import Rows
from apodotiko.json_type import Json
from apodotiko.task import AgreeingTask, Client


class ExactTask(AgreeingTask):
    def steps(self) -> Steps:
        """It is also asked before there is an agreement."""
        raise NotImplementedError

    def settings(self) -> Json:
        """All that the procedure knows of the options and the agreement."""
        raise NotImplementedError

    def rows(self, client: Client) -> Rows:
        """Those that are not held out for the test."""
        raise NotImplementedError

    def every_row(self, client: Client) -> Iterable[tuple[Any, int]]:
        """As batches for the model, each with its number of samples."""
        raise NotImplementedError

    def documents(self, findings: Json) -> dict[str, str]:
        """The texts that `steps` lists, from what the procedure has found."""
        raise NotImplementedError
