"""Turns an exact update into integers that look like noise to all but the helper and the aggregator together."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from numpy.typing import NDArray

from apodotiko.reductions.interface import Reduction
from apodotiko.reductions.marks import marks_of
from apodotiko.secure import masked as wire
from apodotiko.secure.seeds import BLOCK, Mask, new_seed, public_text
from apodotiko.transport.tensors import FLOATS, STORAGE, Arrays, Header, Slot, widen

_Block = tuple[NDArray[Any], bool]
"""Integers, and whether any had to be cut. An update with one that was never counts."""


def masked(
    exact: Arrays,
    weight: int,
    terms: wire.Terms,
    attempt: wire.MaskedWork,
    key: Ed25519PrivateKey,
    reduction: Reduction[Any],
) -> Arrays:
    """`weight` is the count of samples that the client states, so that the mask hides no other.

    `reduction` is the one that the contribution is for.
    """
    inner = wire.maskable(reduction)
    places, shape = wire.lay_out(exact.header, inner, terms.is_wide)
    binding = wire.binding(attempt.training, terms, shape, attempt.name, attempt.model_round, public_text(key))
    seed, sealed, signature = new_seed(terms.helper_key, binding, key)
    weight, was_cut, marks = 1 if inner.is_exact else terms.weight(weight), False, marks_of(exact.header)
    integers, mask = {slot.name: np.empty(slot.size, STORAGE[slot.dtype]) for slot in shape.slots}, Mask(seed)
    for place in sorted((it for it in places if it.slot.size), key=lambda place: place.bits == 32):
        values, target = exact.values(place.slot), integers["narrow" if place.bits == 32 else "wide"][place.start :]
        if place.bits == 128:
            blocks = _in_two_parts(values, place, weight, terms, place.slot.name not in marks.unchanged)
        else:
            blocks = (_rounded(values[at : at + BLOCK], place, weight, terms) for at in range(0, len(values), BLOCK))
        for rounded, is_cut in blocks:
            block, target = target[: len(rounded)], target[len(rounded) :]
            mask.fill(block)
            block += rounded.view(block.dtype)
            was_cut |= is_cut
    flags = np.array([name not in marks.untrained for name in wire.flagged(places)], "<u4")
    for start in range(0, len(flags), BLOCK):
        mask.fill(block := integers["narrow"][shape.narrow - len(flags) + start :][:BLOCK])
        block += flags[start : start + BLOCK]
    metadata = {wire.CLIENT_KEY: public_text(key), wire.SEALED_SEED_KEY: sealed, wire.SIGNATURE_KEY: signature}
    metadata |= {wire.WEIGHT_KEY: str(weight), wire.WAS_CUT_KEY: str(int(was_cut))}
    return Arrays(Header(shape.slots, metadata), lambda slot: integers[slot.name])


def _rounded(stored: NDArray[Any], place: wire.TensorPlace, weight: int, terms: wire.Terms) -> _Block:
    slot, limit = place.slot, terms.limit(place.bits)
    values = widen(stored, slot.dtype) if slot.dtype in FLOATS else stored
    with np.errstate(over="ignore"):
        scaled = np.multiply(values, weight * terms.scale(place), dtype=f"f{place.bits // 8}")
    is_cut = not -limit <= scaled.min() <= scaled.max() <= limit
    if is_cut:
        _require_finite(values, slot)
        if place.is_exact:
            _refuse(f"{slot.name} reaches {place.bound:.3g}, the most that this sum can mask; scale the data down")
        if terms.is_wide:
            cure = "lower the learning rate, or raise spec.secureAggregation.maxChange"
            _refuse(f"{slot.name} moved too far for a masked sum; {cure}")
        scaled = scaled.clip(-limit, limit)
    return np.rint(scaled, out=scaled).astype(f"<i{place.bits // 8}"), is_cut


def _in_two_parts(
    stored: NDArray[Any], place: wire.TensorPlace, weight: int, terms: wire.Terms, is_changed: bool
) -> Iterator[_Block]:
    """A constant may be of any size, since the fold keeps the model's own where no client has changed it."""
    slot, limit = place.slot, terms.limit(64)
    _require_finite(values := widen(stored, slot.dtype) if slot.dtype in FLOATS else stored, slot)
    is_too_large = max(-float(values.min()), float(values.max())) * weight > limit
    if is_too_large and is_changed:
        _refuse(wire.too_large(slot.name))
    for is_fraction in (False, True):
        for start in range(0, slot.size, BLOCK):
            scaled = np.multiply(values[start : start + BLOCK], 0 if is_too_large else weight, dtype=np.float64)
            whole = np.rint(scaled)
            yield (np.rint((scaled - whole) * wire.FRACTION_SCALE) if is_fraction else whole).astype("<i8"), False
    yield np.array([is_changed, is_too_large], "<i8"), False


def _require_finite(values: NDArray[Any], slot: Slot) -> None:
    if not np.isfinite(values).all():
        _refuse(f"{slot.name} holds NaN or infinity")


def _refuse(problem: str) -> NoReturn:
    raise wire.UnmaskableError(f"its update was not sent: {problem}")
