"""A sum of masked contributions, made one group after the other, in memory that does not grow with their number."""

import math
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import ApodotikoError
from apodotiko.reductions.exact import FixedPoint
from apodotiko.reductions.interface import Contributions, GroupFigures, Part, Reduction, SpoiledError, Stream
from apodotiko.reductions.marks import Marks
from apodotiko.reductions.stretches import Combined, Stretches, Sum
from apodotiko.secure import masked as wire
from apodotiko.secure.helper_calls import ask_helper
from apodotiko.secure.masked import GroupRefusedError, MaskedPart, Masking, Ticket, Unmask, Unmasking
from apodotiko.transport.tensors import FLOATS, STORAGE, BadTensorsError, Header, Readable, fill

_STRETCH = 2**16
_BATCH, _OPENERS = 32, 16
_LONGEST_TICKET_PART = 128
# Changes whose largest sum has fewer steps of the grid are mostly rounding.
_LEAST_STEPS = 64
_UNLIKE = "too few of its group had the same model and settings, as after a change of spec.localTraining"


class Masked(Reduction[Combined]):
    """Gives what `inner` would give for the contributions without their masks, but for the rounding."""

    def __init__(self, inner: Reduction[Any], masking: Masking, own_helper: Unmask | None = None) -> None:
        self._inner, self._masking = wire.maskable(inner), masking
        self._unmask = own_helper or partial(ask_helper, masking.helper_url or "", masking.helper_ca)

    def reduce(self, contributions: Contributions) -> Combined:
        groups = _Groups(self._inner, self._masking, contributions, self._unmask)
        groups.add_all()
        contributions.deferred = {part.id for part in contributions.accepted} - {part.id for part in groups.summed}
        if self._inner.is_exact and not contributions.unused:
            contributions.require_all()
        if not groups.summed:
            raise SpoiledError
        contributions.still = groups.still()
        contributions.marks = dict.fromkeys((part.id for part in groups.summed), Marks(untrained=groups.untrained()))
        return Combined(groups.stretches(), contributions, groups.summed)


@dataclass(frozen=True)
class _Inspected:
    part: Part
    ticket: Ticket
    setup: str


def settled_group(
    group: Unmasking, ids: list[int], unmask: Unmask, stack: ExitStack, rejected: dict[int, str], least: int
) -> tuple[list[int], Readable] | None:
    """The members that the helper unmasks, and the sum of their masks. None if fewer than `least` are left.

    A refusal spends nothing, so a member that the helper will not have costs only its own update.
    """
    tickets = dict(zip(ids, group.tickets, strict=True))
    while len(ids) >= least:
        asked = replace(group, tickets=[tickets[id] for id in ids])
        try:
            return ids, stack.enter_context(unmask(asked))
        except GroupRefusedError as refusal:
            if refusal.invalid:
                rejected |= {ids[at]: why for at, why in refusal.invalid.items()}
            elif least <= len(refusal.spent) < len(ids):
                # An earlier try at this fold left the others out. Only the same group gets the same answer.
                ids = [ids[at] for at in refusal.spent]
            elif refusal.spent:
                rejected |= {ids[at]: "its mask was spent in a group that is no longer whole" for at in refusal.spent}
            else:
                raise
            ids = [id for id in ids if id not in rejected]
    return None


class _Groups:
    def __init__(self, inner: Sum, masking: Masking, contributions: Contributions, unmask: Unmask) -> None:
        self._masking, self._contributions, self._unmask = masking, contributions, unmask
        self._places, self._shape = wire.lay_out(contributions.header, inner, masking.terms.is_wide)
        self._totals = [np.zeros(slot.size) for slot in self._shape.slots]
        self._exact = FixedPoint(self._shape.wide) if inner.is_exact else None
        self._sums = [np.empty(slot.size, STORAGE[slot.dtype]) for slot in self._shape.slots]
        self._steps = {it.slot.name: 0 for it in self._places if it.bits == 32 and it.slot.size}
        ends = [it.start + 2 * it.slot.size for it in self._places if it.bits == 128 and it.slot.size]
        trained = slice(self._shape.narrow - len(wire.flagged(self._places)), None)
        self._flags: list[list[int] | slice] = [[end + at for end in ends for at in (0, 1)], trained]
        self._parts = {part.id: part for part in contributions.parts}
        self.summed: list[Part] = []
        """Each with an equal share of its group's weight."""

    def add_all(self) -> None:
        contributions = self._contributions
        with ThreadPoolExecutor(_OPENERS) as openers:
            groups = [it for members in self._masking.groups for it in self._alike(self._inspected(members, openers))]
            for updates in groups:
                if self._exact and contributions.unused:
                    break
                if self._add(updates, openers):  # Without a cut update the mean would be skewed, so nothing counts.
                    self.summed, contributions.groups = [], []
                    contributions.cut = [part.id for part in contributions.accepted]
                    return
        if self._exact and (why := next(iter(contributions.unused.values()), None)):
            self.summed, contributions.groups = [], []
            contributions.unused = {part.id: why for part in contributions.accepted}
        untrained = self.untrained()
        trained = [it.slot for it in self._places if it.slot.name in self._steps and it.slot.name not in untrained]
        if sum(it.size if self._steps[it.name] < _LEAST_STEPS else -it.size for it in trained) > 0:
            self._contributions.cut += [part.id for part in self.summed]

    def untrained(self) -> frozenset[str]:
        """The parameters that no member gave a gradient."""
        names = wire.flagged(self._places)
        counts = self._totals[1][self._shape.narrow - len(names) :]
        return frozenset(name for name, count in zip(names, counts, strict=True) if not count)

    def still(self) -> set[str]:
        """The buffers that no member has changed."""
        names = set()
        for place in (it for it in self._places if it.slot.size and not it.is_exact and not it.is_change):
            is_changed, is_too_large = self._totals[0][place.start + 2 * place.slot.size :][:2]
            if is_changed and is_too_large:
                raise ApodotikoError(wire.too_large(place.slot.name))
            if not is_changed:
                names.add(place.slot.name)
        return names

    def stretches(self) -> Stretches:
        totals = [self._exact.totals()] if self._exact else self._totals
        weight = 1 if self._exact else math.fsum(part.weight for part in self.summed)
        for place in self._places:
            slot, divisor = place.slot, weight * self._masking.terms.scale(place)
            values, fractions = np.split(totals[place.bits == 32][place.start :], [slot.size])
            for start in range(0, slot.size, _STRETCH):
                mean = values[start : start + _STRETCH] / divisor
                if place.bits == 128:
                    mean += fractions[start : start + len(mean)] / (divisor * wire.FRACTION_SCALE)
                with np.errstate(all="ignore"):
                    stretch = mean if self._exact or slot.dtype in FLOATS else np.rint(mean).astype(STORAGE[slot.dtype])
                yield slot, stretch

    def _alike(self, updates: list[_Inspected]) -> list[dict[int, _Inspected]]:
        """The engine forms a group of fits that it asked the same of, but only they know what they got."""
        by_setup: dict[str, dict[int, _Inspected]] = defaultdict(dict)
        for update in updates:
            by_setup[update.setup][update.part.id] = update
        groups = list(by_setup.values())
        too_small = [
            it for it in groups if len(groups) > 1 and (self._exact or len(it) < self._masking.terms.min_clients)
        ]
        self._contributions.unused |= {id: _UNLIKE for group in too_small for id in group}
        return [it for it in groups if it not in too_small]

    def _add(self, updates: dict[int, _Inspected], openers: ThreadPoolExecutor) -> bool:
        """Gives whether a member's change was cut."""
        setup, tickets = next(iter(updates.values())).setup, [it.ticket for it in updates.values()]
        group = Unmasking(self._masking.training, self._masking.terms, self._shape, setup, tickets)
        least, rejected = group.terms.min_clients, self._contributions.rejected
        if self._exact:  # The others' masks are not spent on a sum that lacks one.
            self._contributions.require_all()
            least = max(least, len(updates))
        with ExitStack() as stack:
            if not (settled := settled_group(group, list(updates), self._unmask, stack, rejected, least)):
                return False
            members = [updates[id] for id in settled[0]]
            for start in range(0, len(members), _BATCH):
                with ExitStack() as batch:
                    streams = list(openers.map(partial(self._open, batch), members[start : start + _BATCH]))
                    self._add_batch(streams, None if start else settled[1])
                for member, stream in zip(members[start:], streams, strict=False):
                    if stream.is_damaged:  # The group's masks are spent, so none can be left out.
                        problem = "arrived damaged: it does not match its checksum"
                        raise ApodotikoError(f"the masked update of {member.part.client} {problem}")
        parts = [it.part for it in members]
        figures = wire.Figures(*self._sums[0][-len(wire.Figures._fields) :].view("<i8").tolist())
        if figures.was_cut and not (figures.has_failed or self._exact or group.terms.is_wide):
            return True
        if figures.was_cut or figures.has_failed or not 1 <= figures.samples / len(parts) <= limits.SAMPLES:
            why = f"a member of the group {', '.join(it.client for it in parts)} has failed; see the sites' logs"
            self._contributions.unused |= dict.fromkeys(settled[0], why)
        else:
            self._count(parts, figures)
        return False

    def _count(self, parts: list[Part], figures: wire.Figures) -> None:
        """Adds the group's sums to the totals. Its members weigh the same but for what each has multiplied in."""
        factor = math.fsum(it.weight for it in parts) / len(parts)
        share = 1 if self._masking.terms.max_weight == 1 else figures.samples / len(parts)
        self.summed += [replace(it, weight=factor * share) for it in parts]
        loss = None if figures.lacks_loss else figures.loss / wire.LOSS_SCALE / len(parts)
        self._contributions.groups.append(GroupFigures([it.id for it in parts], figures.samples, loss))
        for sums, flags in zip(self._sums, self._flags, strict=True):
            sums[flags] = sums[flags] != 0
        for place in (it for it in self._places if it.slot.name in self._steps):
            steps = self._sums[1][place.start : place.start + place.slot.size].view("<i4")
            self._steps[place.slot.name] = max(self._steps[place.slot.name], int(steps.max()), -int(steps.min()))
        if self._exact:
            self._exact.add(self._sums[0].view("<i8")[None])
            return
        for totals, sums in zip(self._totals, self._sums, strict=True):
            for total, integers in zip(_stretches(totals), _stretches(sums), strict=True):
                total += factor * integers.view(f"<i{sums.itemsize}")

    def _add_batch(self, streams: list[Stream], masks: Readable | None) -> None:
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

    def _open(self, stack: ExitStack, update: _Inspected) -> Stream:
        stream = stack.enter_context(self._contributions.open(update.part.url))
        stream.header()
        return stream

    def _inspected(self, members: list[MaskedPart], openers: ThreadPoolExecutor) -> list[_Inspected]:
        """Before the helper is asked, since a group cannot lose a member afterwards."""
        if len(members) > limits.largest_group(self._masking.terms.min_clients):
            raise ApodotikoError(f"the sum of a group of {len(members)} could wrap around")
        found = openers.map(self._inspect, [member for member in members if member.id in self._parts])
        return [it for it in found if it]

    def _inspect(self, member: MaskedPart) -> _Inspected | None:
        part = self._parts[member.id]
        with self._contributions.rejecting(part), self._contributions.open(part.url) as stream:
            return self._parsed(stream.header(), member, part)
        return None

    def _parsed(self, header: Header, member: MaskedPart, part: Part) -> _Inspected | None:
        said = header.metadata
        if wire.SEALED_SEED_KEY in said and wire.SETUP_KEY not in said:
            self._contributions.unused[part.id] = "it was masked by an earlier release"
            return None
        if [it for it in header.slots if it.size] != [it for it in self._shape.slots if it.size]:
            if wire.SEALED_SEED_KEY not in said or self._exact:
                raise BadTensorsError("it is not a masked update of this model")
            self._contributions.cut.append(part.id)  # Its fit began before the masks were widened.
            return None
        keys = wire.SETUP_KEY, wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY
        setup, *proof = (said.get(key, "") for key in keys)
        if not all(0 < len(it) <= _LONGEST_TICKET_PART and it.isascii() for it in (setup, *proof)):
            raise BadTensorsError("it lacks a sealed and signed seed")
        return _Inspected(part, Ticket(member.attempt, member.model_round, *proof), setup)


def _stretches(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (values[start : start + _STRETCH] for start in range(0, len(values), _STRETCH))
