"""What the aggregator is asked to do, and what an update must look like."""

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from apodotiko.secure.masked import Masking
from apodotiko.transport.parts import Destination, UploadInParts
from apodotiko.transport.tensors import BUFFERS_KEY, CONTROL_PREFIX, FLOATS, Header, Slot
from apodotiko.transport.versions import FORMAT_VERSION, MESSAGE_VERSION, check_message_version, check_version

Encoding = Literal["weights", "deltas", "bfloat16", "int8", "masked"]
"""How parameters travel: whole, or as changes that are exact, rounded or masked."""
SCALE_PREFIX = "apodotiko.scale/"
_SESSION_TOKEN = re.compile("(?<=[?&]X-Amz-Security-Token=)[^&#]+")


@dataclass(frozen=True)
class Part:
    id: int
    url: str
    weight: float
    client: str = ""
    base: int | None = None
    """Which of `base_urls` to add its change to, for a strategy that averages whole models."""


@dataclass(frozen=True)
class Guard:
    """What a robust or private fold does in place of the plain mean."""

    method: str
    clip_norm: float | None = None
    trim_fraction: float = 0.0
    noise_multiplier: float = 0.0


@dataclass(frozen=True)
class Step:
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

    def to_json(self) -> dict[str, Any]:
        """A session token is several times as long as the rest of a URL. So it is given once, and then by number."""
        fields, numbers = asdict(self), dict[str, int]()
        for part in fields["parts"]:
            part["url"] = _SESSION_TOKEN.sub(lambda it: str(numbers.setdefault(it[0], len(numbers))), part["url"])
        if numbers:
            fields["session_tokens"] = list(numbers)
        if self.masking is None:  # An earlier release's aggregator can still fold it.
            del fields["masking"]
        return {"format_version": MESSAGE_VERSION} | fields

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "FoldPlan":
        check_message_version(value.get("format_version"), "the fold's plan")
        fields = {name: item for name, item in value.items() if name != "format_version"}
        parts = value["parts"]
        if tokens := dict(enumerate(fields.pop("session_tokens", ()))):
            parts = (part | {"url": _SESSION_TOKEN.sub(lambda it: tokens[int(it[0])], part["url"])} for part in parts)
        fields["parts"], fields["step"] = [Part(**part) for part in parts], Step(**value["step"])
        fields["guard"] = value["guard"] and Guard(**value["guard"])
        fields["masking"] = value.get("masking") and Masking.from_json(value["masking"])
        fields |= {name: UploadInParts(**it) for name, it in fields.items() if "_out_" in name and type(it) is dict}
        return cls(**fields)


@dataclass(frozen=True)
class FoldOutcome:
    rejected: dict[int, str] = field(default_factory=dict)
    error: str | None = None
    is_helper_away: bool = False
    deferred: list[int] = field(default_factory=list)
    """Masked updates that were not unmasked, because their group became too small."""
    cut: list[int] = field(default_factory=list)
    """Masked updates whose clients had to bound a value."""

    def encode(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self)).encode()

    @classmethod
    def decode(cls, content: bytes) -> "FoldOutcome":
        value = json.loads(content)
        check_version(value.get("format_version"), "the fold's outcome")
        of_groups = {name: value[name] for name in ("is_helper_away", "deferred", "cut") if name in value}
        return cls({int(id): reason for id, reason in value["rejected"].items()}, value["error"], **of_groups)


def parameter_names(model: Header) -> set[str]:
    """The trainable tensors of a round's model. The rest are buffers and control variates."""
    buffers = set(json.loads(model.metadata.get(BUFFERS_KEY, "[]")))
    floats = (slot.name for slot in model.slots if slot.dtype in FLOATS)
    return {name for name in floats if name not in buffers and not name.startswith(CONTROL_PREFIX)}


def wide_type(dtype: str) -> str:
    """The type for changes and moments, which half precision would lose."""
    return "F64" if dtype == "F64" else "F32"


def update_slots(model: Header, encoding: Encoding) -> list[Slot]:
    """An update has the model's tensors in the model's order. Buffers always travel whole."""
    changes = set() if encoding == "weights" else parameter_names(model)
    rounded = {"bfloat16": "BF16", "int8": "I8"}.get(encoding)
    return [Slot(s.name, rounded or wide_type(s.dtype), s.shape) if s.name in changes else s for s in model.slots]
