"""Turns an exact update into integers that look like noise to all but the helper and the aggregator together."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple, NoReturn

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from numpy.typing import NDArray

from apodotiko.gaussian import uniform
from apodotiko.reductions.interface import Reduction
from apodotiko.reductions.marks import marks_of
from apodotiko.secure import masked as wire
from apodotiko.secure.seeds import BLOCK, Mask, new_seed, public_text
from apodotiko.transport.tensors import FLOATS, STORAGE, Arrays, Header, Slot, widen

_Blocks = Iterator[NDArray[Any]]
"""Integers in the order in which they are masked, at most `BLOCK` at once."""
_DIGITS = {"F64": 53, "F32": 24, "F16": 11, "BF16": 8}
_LARGEST_LOSS = 2.0**27


class Member(NamedTuple):
    """A client, at one piece of masked work."""

    terms: wire.Terms
    work: wire.MaskedWork
    key: Ed25519PrivateKey
    reduction: Reduction[Any]
    """The one that its contribution is for."""


class _CutError(Exception):
    """A change does not fit 32 bits."""


def masked(exact: Arrays, samples: int, loss: float | None, member: Member) -> Arrays:
    """Raises UnmaskableError if wider masks would not help. A site then sends `spoiled`."""
    inner, terms = wire.maskable(member.reduction), member.terms
    places, shape = wire.lay_out(exact.header, inner, terms.is_wide)
    weight, marks = 1 if inner.is_exact else terms.weight(samples), marks_of(exact.header)

    def tensors(is_narrow: bool) -> _Blocks:
        for place in (it for it in places if it.slot.size and (it.bits == 32) == is_narrow):
            values = exact.values(place.slot)
            if place.bits == 128:
                yield from _in_two_parts(values, place, weight, terms, place.slot.name not in marks.unchanged)
            else:
                yield from (_rounded(it, place, weight, terms) for it in _split(values))

    trained = _flags([name not in marks.untrained for name in wire.flagged(places)], "<u4")
    try:
        return _sealed(chain(tensors(False), _figures(samples, loss), tensors(True), _split(trained)), shape, member)
    except _CutError:
        return spoiled(exact.header, member, was_cut=True)


def spoiled(header: Header, member: Member, was_cut: bool = False) -> Arrays:
    """Random integers, of which the sum says only that some member was cut, or has failed.

    Zeros would leave the sum of fewer members than were promised. A cut value would show by how much it was cut, once
    the round is done again.
    """
    _, shape = wire.lay_out(header, wire.maskable(member.reduction), member.terms.is_wide)
    verdict = _flags([was_cut, not was_cut], "<u8")
    blocks = chain(_random(shape.wide - len(verdict), "<u8"), [verdict], _random(shape.narrow, "<u4"))
    return _sealed(blocks, shape, member)


def _sealed(blocks: Iterable[NDArray[Any]], shape: wire.Shape, member: Member) -> Arrays:
    terms, work, key, _ = member
    seed, sealed, signature = new_seed(terms.helper_key, wire.binding(work, terms, shape, public_text(key)), key)
    content, mask, at = np.empty(sum(it.bytes for it in shape.slots), np.uint8), Mask(seed), 0
    for block in blocks:
        mask.fill(target := content[at : at + block.nbytes].view(f"<u{block.itemsize}"))
        target += block.view(target.dtype)
        at += block.nbytes
    parts = dict(zip(shape.slots, np.split(content, [shape.slots[0].bytes]), strict=True))
    metadata = {wire.CLIENT_KEY: public_text(key), wire.SEALED_SEED_KEY: sealed, wire.SIGNATURE_KEY: signature}
    metadata[wire.SETUP_KEY] = work.setup
    return Arrays(Header(shape.slots, metadata), lambda slot: parts[slot].view(STORAGE[slot.dtype]))


def _figures(samples: int, loss: float | None) -> _Blocks:
    """In the order of `wire.Figures`."""
    yield np.array([max(1, samples)], "<i8")
    if has_loss := loss is not None and abs(loss) < _LARGEST_LOSS:
        yield np.array([round((loss or 0) * wire.LOSS_SCALE)], "<i8")
    else:
        yield from _random(1, "<u8")
    yield _flags([not has_loss, False, False], "<u8")


def _rounded(stored: NDArray[Any], place: wire.TensorPlace, weight: int, terms: wire.Terms) -> NDArray[Any]:
    slot, limit, factor = place.slot, terms.limit(place.bits), weight * terms.scale(place)
    values = widen(stored, slot.dtype) if slot.dtype in FLOATS else stored
    with np.errstate(over="ignore"):
        scaled = np.multiply(values, factor, dtype=f"f{place.bits // 8}")
    if not -limit <= scaled.min() <= scaled.max() <= limit:
        _require_finite(values, slot)
        if place.is_exact:
            _refuse(f"{slot.name} reaches {place.bound:.3g}, the most that this sum can mask; scale the data down")
        if terms.is_wide:
            cure = "lower the learning rate, or raise spec.secureAggregation.maxChange"
            _refuse(f"{slot.name} moved too far for a masked sum; {cure}")
        raise _CutError
    integers: NDArray[Any] = np.rint(scaled, out=scaled).astype(f"<i{place.bits // 8}")
    return integers if place.bits == 32 or place.is_exact else integers + _within(_half_gaps(values, slot) * factor)


def _in_two_parts(
    stored: NDArray[Any], place: wire.TensorPlace, weight: int, terms: wire.Terms, is_changed: bool
) -> _Blocks:
    """A constant may be of any size, since the fold keeps the model's own where no client has changed it."""
    slot, limit = place.slot, terms.limit(64) * (1 - 2.0 ** -_DIGITS.get(place.slot.dtype, 53))
    _require_finite(values := widen(stored, slot.dtype) if slot.dtype in FLOATS else stored, slot)
    is_too_large = max(-float(values.min()), float(values.max())) * weight > limit
    if is_too_large and is_changed:
        _refuse(wire.too_large(slot.name))
    factor = 0 if is_too_large else weight
    for is_fraction in (False, True):
        for block in _split(values):
            scaled, gaps = np.multiply(block, factor, dtype=np.float64), _half_gaps(block, slot) * factor
            if is_fraction:
                fractions = np.rint((scaled - np.rint(scaled)) * wire.FRACTION_SCALE).astype("<i8")
                yield fractions + _within(np.minimum(gaps, 0.5) * wire.FRACTION_SCALE)
            else:
                yield np.rint(scaled).astype("<i8") + _within(gaps)
    yield _flags([is_changed, is_too_large], "<u8")


def _half_gaps(values: NDArray[Any], slot: Slot) -> NDArray[np.float64]:
    """Half the distance from each float to the next.

    On a finer grid a large value's low bits are zeros, through which a sum would show the members with small values.
    So they are filled at random.
    """
    if slot.dtype not in FLOATS:
        return np.zeros(len(values))
    gaps: NDArray[np.float64] = np.ldexp(
        (values != 0).astype(np.float64), np.frexp(values)[1] - _DIGITS[slot.dtype] - 1
    )
    return gaps


def _within(bounds: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.rint((2 * uniform(len(bounds)) - 1) * bounds).astype("<i8")


def _flags(truths: list[bool], dtype: str) -> NDArray[Any]:
    """True is any integer but 0. So a sum tells whether some member said so, and not how many did."""
    draws = np.frombuffer(os.urandom(len(truths) * np.dtype(dtype).itemsize), dtype)
    flags: NDArray[Any] = np.maximum(draws, 1) * np.array(truths, dtype)
    return flags


def _random(count: int, dtype: str) -> _Blocks:
    stream = Mask(os.urandom(32))
    for start in range(0, count, BLOCK):
        stream.fill(block := np.empty(min(BLOCK, count - start), dtype))
        yield block


def _split(values: NDArray[Any]) -> _Blocks:
    return (values[start : start + BLOCK] for start in range(0, len(values), BLOCK))


def _require_finite(values: NDArray[Any], slot: Slot) -> None:
    if not np.isfinite(values).all():
        _refuse(f"{slot.name} holds NaN or infinity")


def _refuse(problem: str) -> NoReturn:
    raise wire.UnmaskableError(f"its update was not sent: {problem}")
