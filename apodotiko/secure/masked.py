"""A masked update, and what the aggregator and the helper say to each other about a group of them.

A client multiplies its values by its weight, rounds them to integers and adds a mask. The seed of the mask travels in
the update's header, sealed to the helper and signed. The seal and the signature cover the *binding*: everything that
decides what the integers mean, and the *setup*, a digest of the settings and the model that they came from. The helper
builds each member's binding from one statement for the whole group, so updates that differ in any of this can never be
unmasked together. Nothing in the header depends on the data.

The aggregator has neither pydantic nor cryptography, so this file needs neither.
"""

import hashlib
import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from apodotiko import limits
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.reductions.encodings import parameter_names
from apodotiko.reductions.interface import Reduction, UnavailableError
from apodotiko.reductions.stretches import Sum
from apodotiko.transport.tensors import Header, Readable, Slot
from apodotiko.transport.versions import FORMAT_VERSION

UNMASKINGS = "/unmaskings"
SETUP_KEY = "apodotiko.setup"
CLIENT_KEY, SEALED_SEED_KEY, SIGNATURE_KEY = "apodotiko.clientKey", "apodotiko.sealedSeed", "apodotiko.signature"
FRACTION_SCALE, LOSS_SCALE = 2.0**52, 2.0**24
# Of the 32 bits that wide masks add, half make the grid finer, and half make room.
_WIDE_ROOM = 2**16


@dataclass(frozen=True)
class Terms:
    """The same for every update of a training."""

    helper_key: str
    min_clients: int
    max_weight: int
    """With `max_change`, it sets the grid: their product just fits 32 bits. With 1, all updates weigh the same."""
    max_change: float
    is_wide: bool = False
    """Changes have 64 bits, and not 32. The helper is not told, since the shape's digest covers it."""

    def __post_init__(self) -> None:
        if not (2 <= self.min_clients <= limits.LEAST_GROUP and 1 <= self.max_weight <= limits.MASKED_SAMPLES):
            raise ValueError("the size of a group or the largest weight is out of bounds")
        if not 1e-15 <= self.max_change <= 1e20:
            raise ValueError("the largest change is out of bounds")

    def limit(self, bits: int) -> float:
        """No integer of an update is larger, so that the largest group's sum cannot wrap. float32 holds it exactly."""
        return 2.0 ** (bits - 1) / limits.largest_group(self.min_clients) * (1 - 2**-16)

    def scale(self, place: "TensorPlace") -> float:
        """The integer that stands for a value of 1 at a weight of 1."""
        if place.is_exact:  # A power of two, so that counts stay whole.
            return 2.0**63 / limits.largest_group(self.min_clients) / place.bound
        if place.bits == 128:
            return 1.0
        return self.limit(place.bits) / self.max_weight / self.max_change / (_WIDE_ROOM if self.is_wide else 1)

    def weight(self, samples: int) -> int:
        """What a client multiplies its update by."""
        return 1 if self.max_weight == 1 else max(1, samples)


class Figures(NamedTuple):
    """The last of the wide integers, summed over a group. A flag is 0 unless some member has set it."""

    samples: int
    loss: int
    lacks_loss: int
    was_cut: int
    has_failed: int
    """With this or `was_cut`, all other integers of the sum are random."""


class TensorPlace(NamedTuple):
    """Where one tensor of a contribution lies among the integers of its width."""

    slot: Slot
    is_change: bool
    bits: int
    """With 128, it has the values' whole parts, then their fractions, and then whether the fit changed it and whether
    it was too large. All of those have 64 bits."""
    start: int
    is_exact: bool
    bound: float
    """Of the terms of an exact sum."""


@dataclass(frozen=True)
class Shape:
    """All that the helper learns of the model."""

    wide: int
    narrow: int
    """How many integers have 64 bits, and how many 32. The wide ones come first."""
    digest: str

    @property
    def slots(self) -> list[Slot]:
        return [Slot("wide", "U64", (self.wide,)), Slot("narrow", "U32", (self.narrow,))]


def maskable(reduction: Reduction[Any]) -> Sum:
    if not isinstance(reduction, Sum):
        problem = f"{type(reduction).__name__} reads each client's contribution, and masks show it only their sum"
        raise InputError(f"spec.secureAggregation: {problem}")
    return reduction


def lay_out(header: Header, reduction: Sum, is_wide: bool = False) -> tuple[list[TensorPlace], Shape]:
    """In the header's order. A model and an update of it give the same, though a change is never in half precision."""
    places, counts, changes = [], {32: 0, 64: 0}, set() if reduction.is_exact else parameter_names(header)
    for slot in header.slots:
        is_change = slot.name in changes
        if is_change:
            bits = (64 if slot.dtype == "F64" else 32) * (2 if is_wide else 1)
        else:  # A running variance can be of any size.
            bits = 64 if reduction.is_exact else 128
        width = min(bits, 64)
        places.append(TensorPlace(slot, is_change, bits, counts[width], reduction.is_exact, reduction.bound))
        counts[width] += 2 * slot.size + 2 if bits == 128 and slot.size else slot.size
    counts[64] += len(Figures._fields)
    counts[32] += len(flagged(places))
    tensors = [[it.slot.name, it.slot.shape, it.is_change, it.bits] for it in places if it.slot.size]
    described = json.dumps([tensors, reduction.bound] if reduction.is_exact else tensors)
    return places, Shape(counts[64], counts[32], hashlib.sha256(described.encode()).hexdigest())


def flagged(places: list[TensorPlace]) -> list[str]:
    """The parameters. The narrow integers end with a flag for each, which says whether the fit gave it a gradient."""
    return [it.slot.name for it in places if it.is_change and it.slot.size]


class MaskedWork(NamedTuple):
    """The piece of work that a mask is bound to."""

    training: str
    """The run's id."""
    name: str
    """The invocation's, as the function is called with it."""
    model_round: int
    setup: str


@dataclass(frozen=True)
class Ticket:
    """One update, as the helper hears of it. The last three are in base64."""

    attempt: str
    model_round: int
    client_key: str
    sealed_seed: str
    signature: str


def binding(work: MaskedWork, terms: Terms, shape: Shape, client_key: str) -> bytes:
    agreed = [terms.helper_key, terms.min_clients, terms.max_weight, float(terms.max_change).hex()]
    return json.dumps(["apodotiko mask", FORMAT_VERSION, *work, *agreed, *asdict(shape).values(), client_key]).encode()


@dataclass(frozen=True)
class Unmasking:
    """The body of `POST /unmaskings`. The answer is the sum of the members' masks."""

    training: str
    terms: Terms
    shape: Shape
    setup: str
    tickets: list[Ticket]
    format_version: int = FORMAT_VERSION

    def binding_of(self, ticket: Ticket) -> bytes:
        work = MaskedWork(self.training, ticket.attempt, ticket.model_round, self.setup)
        return binding(work, self.terms, self.shape, ticket.client_key)

    def encode(self) -> bytes:
        fields = asdict(self)
        del fields["terms"]["is_wide"]
        return json.dumps(fields).encode()


class GroupRefusedError(ApodotikoError):
    """The helper's no. Nothing was spent. Members are given by their position in the group."""

    def __init__(self, message: str, invalid: dict[int, str] | None = None, spent: list[int] | None = None) -> None:
        super().__init__(message)
        self.invalid, self.spent = invalid or {}, spent or []

    def to_json(self) -> dict[str, Any]:
        return {"message": str(self), "invalid": self.invalid, "spent": self.spent}


class UnmaskableError(ApodotikoError):
    """A value has no integer. Under a mask, nobody else could find it."""


def too_large(name: str) -> str:
    return f"{name} is too large for a masked sum; scale it down, or name it in the task's local_layers()"


class HelperAwayError(UnavailableError):
    """The helper gave no answer, or only a part. Asking again is harmless."""


Unmask = Callable[[Unmasking], AbstractContextManager[Readable]]
"""Asks a helper."""


@dataclass(frozen=True)
class MaskedPart:
    id: int
    attempt: str
    model_round: int


@dataclass(frozen=True)
class Masking:
    """The part of a fold's plan that says which updates are unmasked together, and by whom."""

    training: str
    terms: Terms
    groups: list[list[MaskedPart]] = field(default_factory=list)
    helper_url: str | None = None
    helper_ca: str | None = None
