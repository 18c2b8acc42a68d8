"""Turns an exact update into integers that look like noise to all but the helper and the aggregator together."""

from dataclasses import replace
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from numpy.typing import NDArray

from apodotiko.actions.messages import Request
from apodotiko.errors import InputError
from apodotiko.reductions.plan import parameter_names
from apodotiko.secure import masked as wire
from apodotiko.secure.seeds import BLOCK, Mask, new_seed, public_text
from apodotiko.transport.tensors import FLOATS, STORAGE, Header, widen
from apodotiko_client.agent.causes import FailureError
from apodotiko_client.agent.encoding import client_noise, with_noise
from apodotiko_client.agent.job import Arrays, Result


def masked(result: Result, request: Request, attempt: str, key: Ed25519PrivateKey) -> Result:
    """Of a fit. Noise comes first, and the weight is the count that the reply states, so the mask hides no other."""
    terms, exact = request.masking, result.arrays["out"]
    assert terms
    if len(result.arrays) > 1:
        raise InputError("spec.secureAggregation: the strategy's control variates would leave without a mask")
    if privacy := client_noise(request):
        exact = with_noise(exact, privacy)
    places, shape = wire.lay_out(exact.header, parameter_names(exact.header))
    binding = wire.binding(request.run_id, terms, shape, attempt, request.model_round, public_text(key))
    seed, sealed, signature = new_seed(terms.helper_key, binding, key)
    weight, was_cut = max(1, min(result.reply.samples, terms.max_weight)), False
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
    return replace(result, arrays={"out": Arrays(Header(shape.slots, metadata), lambda slot: integers[slot.name])})


def _rounded(stored: NDArray[Any], place: wire.Place, weight: int, terms: wire.Terms) -> tuple[NDArray[Any], bool]:
    """The integers, and whether any had to be cut."""
    slot, limit = place.slot, terms.limit(place.bits)
    values = widen(stored, slot.dtype) if slot.dtype in FLOATS else stored
    with np.errstate(over="ignore"):
        scaled = np.multiply(values, weight * terms.scale(place), dtype=f"f{place.bits // 8}")
    is_cut = not -limit <= scaled.min() <= scaled.max() <= limit
    if is_cut:
        if not np.isfinite(values).all():  # Under a mask, nobody else could find it.
            raise FailureError("task", f"its update was not sent: {slot.name} holds NaN or infinity")
        scaled = scaled.clip(-limit, limit)
    return np.rint(scaled, out=scaled).astype(f"<i{place.bits // 8}"), is_cut
