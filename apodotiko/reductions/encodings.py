"""How a contribution's tensors travel."""

import json
from typing import Literal

from apodotiko.transport.tensors import BUFFERS_KEY, CONTROL_PREFIX, FLOATS, THAWED_KEY, Header, Slot

Encoding = Literal["weights", "deltas", "bfloat16", "int8"]
"""How parameters travel: whole, or as changes that are exact or rounded."""
SCALE_PREFIX = "apodotiko.scale/"


def parameter_names(model: Header) -> set[str]:
    """The trainable tensors of a round's model. The rest are buffers and control variates."""
    buffers = set(json.loads(model.metadata.get(BUFFERS_KEY, "[]")))
    floats = (slot.name for slot in model.slots if slot.dtype in FLOATS)
    return {name for name in floats if name not in buffers and not name.startswith(CONTROL_PREFIX)}


def thawed_names(model: Header) -> set[str]:
    return set(json.loads(model.metadata.get(THAWED_KEY, "[]")))


def wide_type(dtype: str) -> str:
    """The type for changes and moments, which half precision would lose."""
    return "F64" if dtype == "F64" else "F32"


def update_slots(model: Header, encoding: Encoding) -> list[Slot]:
    """An update has the model's tensors in the model's order. Buffers always travel whole."""
    changes = set() if encoding == "weights" else parameter_names(model)
    rounded = {"bfloat16": "BF16", "int8": "I8"}.get(encoding)
    return [Slot(s.name, rounded or wide_type(s.dtype), s.shape) if s.name in changes else s for s in model.slots]
