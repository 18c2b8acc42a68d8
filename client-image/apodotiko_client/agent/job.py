"""What passes between the agent and the trainer."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from apodotiko.actions.messages import Links, Reply, Request
from apodotiko.transport.tensors import STORAGE, Arrays, read_header

SURVEY_PREFIX = "survey/"
TALLIES_PREFIX = "tallies/"
SHARD_PREFIX = "shard/"
Fetch = Callable[[str, int], AbstractContextManager[Path]]
"""One of a job's inputs, of at most so many bytes, as a file, for as long as the block lasts."""


def input_urls(links: Links) -> dict[str, str]:
    urls = {"model": links.model, "frozen": links.frozen, "control": links.control, "state": links.state}
    urls["first"] = links.first
    urls |= {SURVEY_PREFIX + client: url for client, url in links.surveys.items()}
    urls |= {TALLIES_PREFIX + client: url for client, url in links.tallies.items()}
    urls |= {SHARD_PREFIX + name: url for name, url in links.shards.items()}
    return {name: url for name, url in urls.items() if url}


def shard_link(number: int) -> str:
    """The name of one of `Links.shards_out`."""
    return f"shard-{number}"


class Job(BaseModel):
    model_config = ConfigDict(frozen=True)

    request: Request
    """Without its links."""
    inputs: list[str]
    shards_out: int = 0
    """How many shards a published model is to have. 0 for a plain file."""
    data_dir: Path
    name_picks_folder: bool
    """Whether a subfolder of the client's name, if there is one, holds its data."""

    @property
    def identity(self) -> tuple[object, ...]:
        """All that a session is made from. A policy checks each request, so none may run with another's options."""
        request = self.request
        return request.run_id, request.task, request.config, request.seed, request.privacy is not None, self.data_dir

    @classmethod
    def of(cls, request: Request, data_dir: Path, name_picks_folder: bool = True) -> Self:
        return cls(
            request=request.model_copy(update={"links": Links()}),
            inputs=list(input_urls(request.links)),
            shards_out=len(request.links.shards_out),
            data_dir=data_dir,
            name_picks_folder=name_picks_folder,
        )


def arrays_in(path: Path) -> Arrays:
    with path.open("rb") as file:
        header = read_header(file, path.stat().st_size)
        offsets, offset = {}, file.tell()
    for slot in header.slots:
        offsets[slot.name], offset = offset, offset + slot.bytes
    return Arrays(header, lambda slot: np.fromfile(path, STORAGE[slot.dtype], slot.size, offset=offsets[slot.name]))


@dataclass(frozen=True)
class Result:
    """Exact, and not yet fit to leave a site."""

    reply: Reply = Reply()
    arrays: dict[str, Arrays] = field(default_factory=dict)
    """By the link that they are meant for, in the order of their upload."""
    survey: dict[str, Any] | None = None
    state: Arrays | None = None
    """What the client keeps. It is not among `arrays`, since a site must never upload it."""
    survey_kind: str = ""
    """`table` or `images` for a survey by that task, under whatever name it or a subclass is installed."""
