"""What the aggregator is asked to do, and what an update must look like."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from apodotiko.wire.tensors import BUFFERS_KEY, CONTROL_PREFIX, FLOATS, Header, Slot
from apodotiko.wire.versions import FORMAT_VERSION, check_version


@dataclass(frozen=True)
class Part:
    id: int
    url: str
    weight: float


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
    model_out_url: str
    outcome_out_url: str
    moments_url: str | None = None
    moments_out_url: str | None = None
    deltas: bool = False
    scale: float = 1.0
    step: Step = field(default_factory=Step)
    fleet_size: int = 1
    round: int = 1
    ca: str | None = None

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION} | asdict(self)

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "FoldPlan":
        check_version(value.get("format_version"), "the fold's plan")
        nested = {"parts": [Part(**part) for part in value["parts"]], "step": Step(**value["step"])}
        return cls(**{name: item for name, item in (value | nested).items() if name != "format_version"})


@dataclass(frozen=True)
class FoldOutcome:
    rejected: dict[int, str] = field(default_factory=dict)
    error: str | None = None

    def encode(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self)).encode()

    @classmethod
    def decode(cls, content: bytes) -> "FoldOutcome":
        value = json.loads(content)
        check_version(value.get("format_version"), "the fold's outcome")
        return cls({int(id): reason for id, reason in value["rejected"].items()}, value["error"])


def parameter_names(model: Header) -> set[str]:
    """The trainable tensors of a round's model. The rest are buffers and control variates."""
    buffers = set(json.loads(model.metadata.get(BUFFERS_KEY, "[]")))
    floats = (slot.name for slot in model.slots if slot.dtype in FLOATS)
    return {name for name in floats if name not in buffers and not name.startswith(CONTROL_PREFIX)}


def wide_type(dtype: str) -> str:
    """The type for changes and moments, which half precision would lose."""
    return "F64" if dtype == "F64" else "F32"


def update_slots(model: Header, deltas: bool) -> list[Slot]:
    """An update has the model's tensors in the model's order. Buffers are never sent as changes."""
    changes = parameter_names(model) if deltas else set()
    return [Slot(s.name, wide_type(s.dtype), s.shape) if s.name in changes else s for s in model.slots]
