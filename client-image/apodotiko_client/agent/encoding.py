"""From a product to the objects that are uploaded. Here alone noise is added, and a contribution rounded."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.actions.action import Product, Request
from apodotiko.errors import InputError
from apodotiko.reductions.encodings import SCALE_PREFIX, Encoding, parameter_names, update_slots
from apodotiko.reductions.marks import marks_of
from apodotiko.secure.masked import SEALED_SEED_KEY
from apodotiko.transport.tensors import Arrays, Header, narrow
from apodotiko_client.agent.noise import noised, noised_counts, noised_sum

Write = Callable[[IO[bytes]], object]


def noised_product(exact: Product[Any] | None, blank: Product[Any], request: Request) -> Product[Any]:
    """All that leaves for a request with a `charge`. It has the shape of `blank`, which a rehearsal gave.

    `exact` is None if the work has failed. Then, and if it has another shape, noise alone leaves.
    """
    name, charge = request.action.contribution, request.charge
    assert charge
    exact = exact if exact and exact.result and _shape(exact, name) == _shape(blank, name) else blank
    leaving = request.action.of_noisy(exact.counts and noised_counts(exact.counts, charge, blank.counts))
    assert leaving
    if name is None:
        return leaving
    header, values = blank.arrays[name].header, exact.arrays[name].values
    if len(parameter_names(header)) < len(header.slots):
        raise InputError("spec.privacy: the update holds a tensor that is not a change, and would get no noise")
    flat, whole = {slot.name: values(slot) for slot in header.slots}, request.client_noise
    noisy = noised(flat, whole) if whole else noised_sum(flat, charge.multiplier)
    # The header's marks have no noise.
    return replace(leaving, arrays={name: Arrays(Header(header.slots, {}), lambda slot: noisy[slot.name])})


def _shape(product: Product[Any], contribution: str | None) -> object:
    arrays = product.arrays.get(contribution or "")
    return arrays and arrays.header.slots, product.counts and product.counts.shape


def objects_of(product: Product[Any], request: Request) -> dict[str, Write]:
    """By name, in the order of their upload.

    A request with a `charge` takes only what `noised_product` gave, and a masked one only what has its mask.
    """
    arrays, name = dict(product.arrays), request.action.masked_object(request) or request.action.contribution
    if name and arrays:
        if (request.charge or request.masking) and len(arrays) + len(product.documents) > 1:
            raise InputError(f"more than the {name} would leave, without its noise or its mask")
        if not request.masking:
            arrays[name] = _rounded(arrays[name], request.action.contribution_encoding())
        elif SEALED_SEED_KEY not in arrays[name].header.metadata:
            raise InputError(f"the {name} would leave without its mask")
    objects: dict[str, Write] = {name: it.write for name, it in arrays.items()}
    return objects | {name: partial(_write_text, text) for name, text in product.documents.items()}


def _write_text(text: str, file: IO[bytes]) -> None:
    file.write(text.encode())


def _rounded(exact: Arrays, encoding: Encoding) -> Arrays:
    marks = marks_of(exact.header).metadata()
    if encoding in ("weights", "deltas"):
        return Arrays(Header(exact.header.slots, marks), exact.values)
    slots, names, scales = update_slots(exact.header, encoding), parameter_names(exact.header), dict[str, str]()
    changes = {slot.name: exact.values(slot) for slot in exact.header.slots if slot.name in names}
    if encoding == "int8":
        changes, scales = as_int8(changes)
    elif encoding == "bfloat16":
        changes = {name: narrow(change, "BF16") for name, change in changes.items()}
    return Arrays(
        Header(slots, scales | marks), lambda slot: changes[slot.name] if slot.name in names else exact.values(slot)
    )


def as_int8(changes: Mapping[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Each tensor in 255 even steps, and their sizes for the header. NaN shows in the size, and is rejected."""
    scales = {name: float(np.abs(change).max(initial=0)) / 127 or 1.0 for name, change in changes.items()}
    with np.errstate(all="ignore"):
        steps = {name: np.rint(it / scales[name]).clip(-127, 127).astype(np.int8) for name, it in changes.items()}
    return steps, {SCALE_PREFIX + name: repr(scale) for name, scale in scales.items()}
