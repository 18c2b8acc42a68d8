"""The questions and answers, and how they lie in a Secret."""

import base64
import gzip
from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter

from apodotiko.resources.schema import GROUP

SECRET_TYPE = f"{GROUP}/question"
"""A Secret's type cannot be changed, and the desk touches no other."""


class ListRuns(BaseModel):
    type: Literal["runs"] = "runs"
    name: str = Field("", pattern=r"^([a-z0-9][-a-z0-9.]*)?$")
    """Of one training. Empty means all."""
    after: str = ""


class SignUrls(BaseModel):
    """For an object and its neighbours, so that a model's shards or a fleet's surveys take one question."""

    type: Literal["urls"] = "urls"
    run_url: str
    key: str
    endpoint: str | None = Field(None, pattern=r"^https?://[!-~]+$")
    """The host to sign for. The operator never calls it."""


class Probe(BaseModel):
    type: Literal["probe"] = "probe"


Question = ListRuns | SignUrls | Probe
QUESTIONS = TypeAdapter[Question](Annotated[Question, Field(discriminator="type")])


class ListedRun(BaseModel):
    name: str
    id: str
    url: str
    written_at: datetime
    is_published: bool


class DeskAnswer(BaseModel):
    error: str = ""
    runs: list[ListedRun] = []
    more_after: str = ""
    """Set if the runs of later names take another question."""
    urls: dict[str, str] = {}
    url_seconds: int = 0
    ca: str | None = None

    def packed(self) -> str:
        """A Secret holds 1 MiB, and each URL may repeat a session token of 2 KB."""
        return base64.b64encode(gzip.compress(self.model_dump_json().encode())).decode()

    @classmethod
    def unpacked(cls, packed: str) -> "DeskAnswer":
        return cls.model_validate_json(gzip.decompress(base64.b64decode(packed)))
