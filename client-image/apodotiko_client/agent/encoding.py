"""From a trainer's exact results to the objects that are uploaded."""

import json
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.actions.messages import Request
from apodotiko.errors import InputError
from apodotiko.reductions.encodings import SCALE_PREFIX, parameter_names, update_slots
from apodotiko.resources.learning import Privacy
from apodotiko.secure.masked import SEALED_SEED_KEY
from apodotiko.transport import shards
from apodotiko.transport.tensors import Arrays, Header, narrow
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_client.agent.job import Result
from apodotiko_client.agent.noise import noised

Write = Callable[[IO[bytes]], object]


def client_noise(request: Request) -> Privacy | None:
    """The noise that this client is to add."""
    privacy = request.privacy if request.privacy and request.privacy.noise == "client" else None
    if privacy and (request.encoding == "weights" or request.control_variates):
        raise InputError("spec.privacy: noise needs changes to be sent, and no control variates")
    return privacy


def objects_of(result: Result, request: Request) -> dict[str, Write]:
    """By link. A fit's update is clipped, noised and rounded as the request says, unless `masked` has done all that."""
    if result.survey is not None:
        content = json.dumps({"format_version": FORMAT_VERSION} | result.survey).encode()
        return {"out": lambda file: file.write(content)}
    is_update = request.action == "fit"
    objects: dict[str, Write] = {
        link: (_update(arrays, request) if is_update and link == "out" else arrays).write
        for link, arrays in result.arrays.items()
    }
    if request.action == "publish" and "out" not in objects:  # Last, so that whoever finds the index finds the shards.
        objects["out"] = lambda file: file.write(shards.index_of([it.header for it in result.arrays.values()]))
    return objects


def with_noise(exact: Arrays, privacy: Privacy) -> Arrays:
    if len(parameter_names(exact.header)) < len(exact.header.slots):
        raise InputError("spec.privacy: the update holds a tensor that is not a change, and would get no noise")
    changes = noised({slot.name: exact.values(slot) for slot in exact.header.slots}, privacy)
    return Arrays(exact.header, lambda slot: changes[slot.name])


def _update(exact: Arrays, request: Request) -> Arrays:
    if request.masking:
        if SEALED_SEED_KEY not in exact.header.metadata:
            raise InputError("spec.secureAggregation: the update has no mask")
        return exact
    privacy = client_noise(request)
    if not privacy and request.encoding in ("weights", "deltas"):
        return Arrays(Header(exact.header.slots, {}), exact.values)
    slots, names, scales = update_slots(exact.header, request.encoding), parameter_names(exact.header), dict[str, str]()
    exact = with_noise(exact, privacy) if privacy else exact
    changes = {slot.name: exact.values(slot) for slot in exact.header.slots if slot.name in names}
    if request.encoding == "int8":
        changes, scales = as_int8(changes)
    elif request.encoding == "bfloat16":
        changes = {name: narrow(change, "BF16") for name, change in changes.items()}
    return Arrays(Header(slots, scales), lambda slot: changes[slot.name] if slot.name in names else exact.values(slot))


def as_int8(changes: Mapping[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Each tensor in 255 even steps, and their sizes for the header. NaN shows in the size, and is rejected."""
    scales = {name: float(np.abs(change).max(initial=0)) / 127 or 1.0 for name, change in changes.items()}
    with np.errstate(all="ignore"):
        steps = {name: np.rint(it / scales[name]).clip(-127, 127).astype(np.int8) for name, it in changes.items()}
    return steps, {SCALE_PREFIX + name: repr(scale) for name, scale in scales.items()}
