"""What the aggregator is asked to do, and what it answers."""

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from apodotiko.progress import Progress
from apodotiko.reductions.encodings import Encoding
from apodotiko.reductions.interface import GroupFigures, Part
from apodotiko.secure.masked import Masking
from apodotiko.transport.parts import Destination
from apodotiko.transport.versions import FORMAT_VERSION, MESSAGE_VERSION, check_message_version, check_version

DEFAULT_ALGORITHM = "gradient-descent"
_SESSION_TOKEN = re.compile("(?<=[?&]X-Amz-Security-Token=)[^&#]+")


class Guard(msgspec.Struct, frozen=True):
    """What a robust or private fold does in place of the plain mean."""

    method: str
    clip_norm: float | None = None
    trim_fraction: float = 0.0
    noise_multiplier: float = 0.0


class Step(msgspec.Struct, frozen=True):
    name: str = "average"
    learning_rate: float = 1.0
    momentum: float = 0.0
    beta2: float = 0.99
    epsilon: float = 0.001


@dataclass(frozen=True)
class FoldPlan:
    parts: list[Part]
    model_url: str
    model_out_url: Destination
    outcome_out_url: str
    moments_url: str | None = None
    moments_out_url: Destination | None = None
    encoding: Encoding = "weights"
    base_urls: list[str] = field(default_factory=list)
    guard: Guard | None = None
    scale: float = 1.0
    step: Step = field(default_factory=Step)
    fleet_size: int = 1
    ca: str | None = None
    masking: Masking | None = None
    algorithm: str = DEFAULT_ALGORITHM
    frozen_url: str | None = None
    """Given if updates may bring tensors that were frozen."""
    noise: float = 0.0
    """Under a budget for each person, the standard deviation of the noise in the updates' sum."""
    is_last: bool = False
    """That budget pays for no further round."""

    def to_json(self) -> dict[str, Any]:
        """A session token is several times as long as the rest of a URL. So it is given once, and then by number."""
        fields, numbers = msgspec.to_builtins(self, enc_hook=float), dict[str, int]()  # A weight may be numpy's.
        for part in fields["parts"]:
            part["url"] = _SESSION_TOKEN.sub(lambda it: str(numbers.setdefault(it[0], len(numbers))), part["url"])
        return {"format_version": MESSAGE_VERSION, "session_tokens": list(numbers), **fields}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "FoldPlan":
        check_message_version(value.get("format_version"), "the fold's plan")
        plan, tokens = msgspec.convert(value, cls), dict(enumerate(value["session_tokens"]))
        parts = [replace(it, url=_SESSION_TOKEN.sub(lambda at: tokens[int(at[0])], it.url)) for it in plan.parts]
        return replace(plan, parts=parts)


class FoldOutcome(msgspec.Struct, frozen=True):
    """All but the error and the progress is as the reduction noted them in its `Contributions`."""

    rejected: dict[int, str] = {}
    error: str | None = None
    is_unavailable: bool = msgspec.field(default=False, name="is_helper_away")
    """The error is that the reduction cannot be made for a while."""
    deferred: list[int] = []
    cut: list[int] = []
    unused: dict[int, str] = {}
    groups: list[GroupFigures] = []
    progress: Progress | None = None

    def encode(self) -> bytes:
        # A reason may quote a name that is not valid Unicode, which only the standard library's JSON can carry.
        return json.dumps({"format_version": FORMAT_VERSION} | msgspec.to_builtins(self)).encode()

    @classmethod
    def decode(cls, content: bytes) -> "FoldOutcome":
        value = json.loads(content)
        check_version(value.get("format_version"), "the fold's outcome")
        return msgspec.convert(value, cls, str_keys=True)
