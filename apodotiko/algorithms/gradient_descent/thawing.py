"""A frozen tensor that a fit has changed is *thawed*: it joins the round's model, and travels from then on.

The thawed tensors follow the others, in the order of their names. So any earlier model or update has its tensors in the
order of a later model, and they can still be read side by side as streams.
"""

import json
from dataclasses import replace

from apodotiko.reductions.encodings import thawed_names, wide_type
from apodotiko.reductions.interface import Contributions, FirstValues
from apodotiko.reductions.marks import marks_of
from apodotiko.transport.tensors import (
    BUFFERS_KEY,
    CONTROL_PREFIX,
    FINITE_PREFIX,
    FLOATS,
    HALVES_KEY,
    THAWED_KEY,
    BadTensorsError,
    Header,
    Slot,
)


def thawed(model: Header, updates: Contributions, clips: bool) -> Header:
    """The model with all that the updates bring. A tensor is a parameter if a fit has trained it, and else a buffer.

    A fold that `clips` bounds only parameters, so there every tensor that can be one is.
    """
    first = updates.first_values
    assert first
    is_trained = _brought(model, updates, first)
    has_controls = any(slot.name.startswith(CONTROL_PREFIX) for slot in model.slots)
    parameters, buffers = list[Slot](), list[Slot]()
    for slot in map(first.slots.__getitem__, sorted(is_trained)):
        if not first.is_finite(slot.name):
            buffers += [slot, Slot(FINITE_PREFIX + slot.name, "F32", slot.shape)]
        elif slot.dtype in FLOATS and (is_trained[slot.name] or clips):
            master = replace(slot, dtype=wide_type(slot.dtype))
            parameters += [master, replace(master, name=CONTROL_PREFIX + slot.name)] if has_controls else [master]
        else:
            buffers.append(slot)
    earlier = thawed_names(model)
    last = sorted([*(it for it in model.slots if it.name in earlier), *parameters, *buffers], key=lambda it: it.name)
    lists = {
        THAWED_KEY: [slot.name for slot in last],
        BUFFERS_KEY: json.loads(model.metadata.get(BUFFERS_KEY, "[]")) + [slot.name for slot in buffers],
    }
    metadata = model.metadata | {key: json.dumps(names) for key, names in lists.items()}
    if HALVES_KEY in metadata:
        halves = {it.name: first.slots[it.name].dtype for it in parameters if first.slots.get(it.name, it) != it}
        metadata[HALVES_KEY] = json.dumps(json.loads(metadata[HALVES_KEY]) | halves)
    return Header([*(slot for slot in model.slots if slot.name not in earlier), *last], metadata)


def _brought(model: Header, updates: Contributions, first: FirstValues) -> dict[str, bool]:
    """Each with whether any fit has trained it. An update that brings what was never frozen is rejected."""
    known, earlier, is_trained = {slot.name for slot in model.slots}, thawed_names(model), dict[str, bool]()
    for part in updates.accepted:
        with updates.rejecting(part), updates.open(part.url) as stream:
            marks = marks_of(stream.header())
            names = marks.new - earlier
            with_shares = [name for name in names & first.slots.keys() if FINITE_PREFIX + name in names]
            first.expect(names)
            names -= {FINITE_PREFIX + name for name in with_shares if not first.is_finite(name)}
            if unknown := sorted(names - (first.slots.keys() - known)):
                raise BadTensorsError(f"it has the unknown tensor {unknown[0][:100]}")
            is_trained |= {name: is_trained.get(name) or name not in marks.untrained for name in names}
    return is_trained
