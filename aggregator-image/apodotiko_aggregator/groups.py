"""The weighted mean of masked updates, one group after the other, in memory that does not grow with their number."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import ApodotikoError, InputError, MissingObjectError
from apodotiko.reductions.plan import Part, parameter_names
from apodotiko.secure import masked as wire
from apodotiko.secure.masked import GroupRefusedError, MaskedPart, Masking, Ticket, Unmask, Unmasking
from apodotiko.transport.download import Download
from apodotiko.transport.tensors import FLOATS, STORAGE, BadTensorsError, Header, Readable, fill
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.stretches import Stretches

_STRETCH = 2**16
_BATCH, _OPENERS = 32, 16
_LONGEST_TICKET_PART = 128


@dataclass(frozen=True)
class _Masked:
    part: Part
    ticket: Ticket
    weight: int
    """What its client multiplied it by."""
    was_cut: bool


def settled_group(
    group: Unmasking, ids: list[int], unmask: Unmask, stack: ExitStack, rejected: dict[int, str]
) -> tuple[list[int], Readable] | None:
    """The members that the helper unmasks, and the sum of their masks. None if too few are left.

    A refusal spends nothing, so a member that the helper will not have costs only its own update.
    """
    tickets = dict(zip(ids, group.tickets, strict=True))
    while len(ids) >= group.terms.min_clients:
        asked = Unmasking(group.training, group.terms, group.shape, [tickets[id] for id in ids])
        try:
            return ids, stack.enter_context(unmask(asked))
        except GroupRefusedError as refusal:
            if refusal.invalid:
                rejected |= {ids[at]: why for at, why in refusal.invalid.items()}
            elif group.terms.min_clients <= len(refusal.spent) < len(ids):
                # An earlier try at this fold left the others out. Only the same group gets the same answer.
                ids = [ids[at] for at in refusal.spent]
            elif refusal.spent:
                rejected |= {ids[at]: "its mask was spent in a group that is no longer whole" for at in refusal.spent}
            else:
                raise
            ids = [id for id in ids if id not in rejected]
    return None


class Groups:
    def __init__(self, masking: Masking, model: Header, transfer: Transfer, unmask: Unmask) -> None:
        self._masking, self._transfer, self._unmask = masking, transfer, unmask
        self._places, self._shape = wire.lay_out(model, parameter_names(model))
        self._totals = [np.zeros(slot.size) for slot in self._shape.slots]
        self._sums = [np.empty(slot.size, STORAGE[slot.dtype]) for slot in self._shape.slots]
        self.summed: list[Part] = []
        self.rejected: dict[int, str] = {}
        self.cut: list[int] = []

    def add_all(self, parts: list[Part]) -> None:
        by_id = {part.id: part for part in parts}
        with ThreadPoolExecutor(_OPENERS) as openers:
            for members in self._masking.groups:
                if len(members) > limits.largest_group(self._masking.terms.min_clients):
                    raise ApodotikoError(f"the sum of a group of {len(members)} could wrap around")
                present = [member for member in members if member.id in by_id]
                found = openers.map(lambda member: self._inspect(member, by_id[member.id]), present)
                self._add({it.part.id: it for it in found if it}, openers)

    def means(self) -> Stretches:
        total = math.fsum(part.weight for part in self.summed)
        for place in self._places:
            slot, divisor = place.slot, total * self._masking.terms.scale(place)
            values = self._totals[place.bits == 32][place.start : place.start + slot.size]
            for start in range(0, slot.size, _STRETCH):
                mean = values[start : start + _STRETCH] / divisor
                with np.errstate(all="ignore"):
                    stretch = mean if slot.dtype in FLOATS else np.rint(mean).astype(STORAGE[slot.dtype])
                yield slot, stretch

    def _add(self, updates: dict[int, _Masked], openers: ThreadPoolExecutor) -> None:
        group = Unmasking(
            self._masking.training, self._masking.terms, self._shape, [it.ticket for it in updates.values()]
        )
        with ExitStack() as stack:
            if not (settled := settled_group(group, list(updates), self._unmask, stack, self.rejected)):
                return
            members = [updates[id] for id in settled[0]]
            for start in range(0, len(members), _BATCH):
                with ExitStack() as batch:
                    streams = list(openers.map(partial(self._open, batch), members[start : start + _BATCH]))
                    self._add_batch(streams, None if start else settled[1])
                if any(
                    stream.is_damaged for stream in streams
                ):  # The group's masks are spent, so none can be left out.
                    raise ApodotikoError("a masked update arrived damaged: it does not match its checksum")
        # The members weigh the same but for what each has multiplied in itself.
        factor = math.fsum(it.part.weight for it in members) / sum(it.weight for it in members)
        for totals, sums in zip(self._totals, self._sums, strict=True):
            for total, integers in zip(_stretches(totals), _stretches(sums), strict=True):
                total += factor * integers.view(f"<i{sums.itemsize}")
        self.summed += [it.part for it in members]
        self.cut += [it.part.id for it in members if it.was_cut]

    def _add_batch(self, streams: list[Download], masks: Readable | None) -> None:
        """The first batch starts from the masks, so that the helper works while the updates are read."""
        for sums in self._sums:
            term = np.empty(_STRETCH, sums.dtype)
            for total in _stretches(sums):
                if masks:
                    fill(masks, total)
                    np.negative(total, out=total)
                for stream in streams:
                    fill(stream, term[: len(total)])
                    total += term[: len(total)]

    def _open(self, stack: ExitStack, update: _Masked) -> Download:
        stream = stack.enter_context(closing(self._transfer.open(update.part.url)))
        stream.header()
        return stream

    def _inspect(self, member: MaskedPart, part: Part) -> _Masked | None:
        """Before the helper is asked, since a group cannot lose a member afterwards."""
        try:
            with closing(self._transfer.open(part.url)) as stream:
                return self._parsed(stream.header(), member, part)
        except MissingObjectError:
            self.rejected[part.id] = "it is not in the store"
        except InputError as error:
            self.rejected[part.id] = str(error)
        return None

    def _parsed(self, header: Header, member: MaskedPart, part: Part) -> _Masked:
        said = header.metadata
        if [it for it in header.slots if it.size] != [it for it in self._shape.slots if it.size]:
            raise BadTensorsError("it is not a masked update of this model")
        proof = [said.get(key, "") for key in (wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY)]
        if not all(0 < len(it) <= _LONGEST_TICKET_PART and it.isascii() for it in proof):
            raise BadTensorsError("it lacks a sealed and signed seed")
        weight = said.get(wire.WEIGHT_KEY, "")
        if not (weight.isdecimal() and len(weight) < 10 and 1 <= int(weight) <= self._masking.terms.max_weight):
            raise BadTensorsError("its weight is out of bounds")
        ticket = Ticket(member.attempt, member.model_round, *proof)
        return _Masked(part, ticket, int(weight), said.get(wire.WAS_CUT_KEY) == "1")


def _stretches(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (values[start : start + _STRETCH] for start in range(0, len(values), _STRETCH))
