"""Lays out an update as the round's model is, with the frozen tensors that the fit has changed among the last."""

import json
from collections.abc import Collection
from dataclasses import replace

from apodotiko.reductions.encodings import Encoding, thawed_names, update_slots
from apodotiko.reductions.marks import Marks
from apodotiko.transport.tensors import BUFFERS_KEY, CONTROL_PREFIX, FINITE_PREFIX, Arrays, Header
from apodotiko_client.model.names import plain_name
from apodotiko_client.model.stored import StoredModel
from apodotiko_client.model.weights import Tensors, arrays_of, header_of


def without_gaps(tensors: Tensors, gaps: Tensors) -> Tensors:
    """Where a tensor is still infinite, it has 0, and says so in a second one."""
    sent = dict(tensors)
    for name in gaps.keys() & tensors.keys():
        is_gap = gaps[name] & ~tensors[name].isfinite()
        sent |= {name: tensors[name].masked_fill(is_gap, 0), FINITE_PREFIX + name: (~is_gap).float()}
    return sent


def update_file(
    stored: StoredModel,
    tensors: Tensors,
    parameters: Collection[str],
    encoding: Encoding,
    untrained: Collection[str],
    unchanged: Collection[str],
) -> Arrays:
    """All names are plain. Among `tensors`, the `parameters` are already changes if `encoding` asks for that."""
    model = [slot for slot in stored.header.slots if plain_name(slot.name) in tensors]
    names = {plain_name(slot.name): slot.name for slot in model}
    new = {name: it for name, it in tensors.items() if name not in names}
    for name in new:
        own = name.removeprefix(FINITE_PREFIX)
        names[name] = name.removesuffix(own) + stored.frozen_names.get(own, own)
    thawed = thawed_names(stored.header)
    last = [
        *(it for it in model if it.name in thawed),
        *(replace(it, name=names[it.name]) for it in header_of(new).slots),
    ]
    slots = [*(slot for slot in model if slot.name not in thawed), *sorted(last, key=lambda slot: slot.name)]
    whole = [names[name] for name in tensors if name not in parameters and not name.startswith(CONTROL_PREFIX)]
    said = Marks(*(frozenset(map(names.__getitem__, it)) for it in (new, untrained, unchanged)))
    header = Header(slots, {BUFFERS_KEY: json.dumps(whole)} | said.metadata())
    header = Header(update_slots(header, "weights" if encoding == "weights" else "deltas"), header.metadata)
    return arrays_of({names[name]: tensor for name, tensor in tensors.items()}, header)
