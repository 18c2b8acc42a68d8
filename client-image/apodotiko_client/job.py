"""What passes between the agent and the trainer."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict

from apodotiko.actions.action import Links, Request

Fetch = Callable[[str, int], AbstractContextManager[Path]]
"""One of a job's inputs, of at most so many bytes, as a file, for as long as the block lasts."""


class Job(BaseModel):
    model_config = ConfigDict(frozen=True)

    request: Request
    """Without its links."""
    inputs: list[str]
    data_dir: Path
    name_picks_folder: bool
    """Whether a subfolder of the client's name, if there is one, holds its data."""
    columns: tuple[str, ...] | None = None
    person: str | None = None
    least_count: int | None = None
    """As a site's policy names them."""
    is_rehearsal: bool = False
    """All is done but reading the data. It gives the product's shape, with zeros, and its failure tells nothing."""
    fixed_parts: str = ""
    """For masked work, a digest of what a warm task takes from its first model and never reads again."""

    @property
    def identity(self) -> tuple[object, ...]:
        """All that a warm task is made from. A policy checks each request, so none may run with another's options.

        A site's stored states are found by its hash.
        """
        request = self.request
        return request.run_id, request.task, request.config, request.seed, request.privacy is not None, self.data_dir

    @classmethod
    def of(cls, request: Request, data_dir: Path, name_picks_folder: bool = True) -> Self:
        return cls(
            request=request.model_copy(update={"links": Links()}),
            inputs=list(request.links.reads),
            data_dir=data_dir,
            name_picks_folder=name_picks_folder,
        )
