"""Turns an exact update into integers that look like noise to all but the helper and the aggregator together."""

from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from numpy.typing import NDArray

from apodotiko.reductions.interface import Reduction
from apodotiko.secure import masked as wire
from apodotiko.secure.seeds import BLOCK, Mask, new_seed, public_text
from apodotiko.transport.tensors import FLOATS, STORAGE, Arrays, Header, widen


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
    places, shape = wire.lay_out(exact.header, inner)
    binding = wire.binding(attempt.training, terms, shape, attempt.name, attempt.model_round, public_text(key))
    seed, sealed, signature = new_seed(terms.helper_key, binding, key)
    weight, was_cut = 1 if inner.is_exact else max(1, min(weight, terms.max_weight)), False
    integers, mask = {slot.name: np.empty(slot.size, STORAGE[slot.dtype]) for slot in shape.slots}, Mask(seed)
    for place in sorted(places, key=lambda place: -place.bits):
        values, target = exact.values(place.slot), integers["wide" if place.bits == 64 else "narrow"][place.start :]
        for start in range(0, place.slot.size, BLOCK):
            rounded, is_cut = _rounded(values[start : start + BLOCK], place, weight, terms)
            mask.fill(block := target[start : start + len(rounded)])
            block += rounded.view(block.dtype)
            was_cut |= is_cut
    metadata = {wire.CLIENT_KEY: public_text(key), wire.SEALED_SEED_KEY: sealed, wire.SIGNATURE_KEY: signature}
    metadata |= {wire.WEIGHT_KEY: str(weight), wire.WAS_CUT_KEY: str(int(was_cut))}
    return Arrays(Header(shape.slots, metadata), lambda slot: integers[slot.name])


def _rounded(
    stored: NDArray[Any], place: wire.TensorPlace, weight: int, terms: wire.Terms
) -> tuple[NDArray[Any], bool]:
    """The integers, and whether any had to be cut."""
    slot, limit = place.slot, terms.limit(place.bits)
    values = widen(stored, slot.dtype) if slot.dtype in FLOATS else stored
    with np.errstate(over="ignore"):
        scaled = np.multiply(values, weight * terms.scale(place), dtype=f"f{place.bits // 8}")
    is_cut = not -limit <= scaled.min() <= scaled.max() <= limit
    if is_cut:
        if not np.isfinite(values).all():
            raise wire.UnmaskableError(f"its update was not sent: {slot.name} holds NaN or infinity")
        if place.is_exact:
            problem = f"{slot.name} reaches {place.bound:.3g}, the most that this sum can mask; scale the data down"
            raise wire.UnmaskableError(f"its update was not sent: {problem}")
        scaled = scaled.clip(-limit, limit)
    return np.rint(scaled, out=scaled).astype(f"<i{place.bits // 8}"), is_cut
