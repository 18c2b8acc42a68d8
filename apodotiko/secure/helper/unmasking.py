"""The helper's one decision: whether a group may be unmasked. It trusts its roster and its vault, and no request."""

import json
import logging
from collections.abc import Callable, Iterator

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from apodotiko import limits
from apodotiko.errors import InputError, presentable
from apodotiko.secure.helper.vault import Vault
from apodotiko.secure.masked import GroupRefusedError, Shape, Unmasking
from apodotiko.secure.seeds import BLOCK, Mask, opened_seed, public_text
from apodotiko.transport.tensors import STORAGE
from apodotiko.transport.versions import check_version

_log = logging.getLogger(__name__)
_BODIES = TypeAdapter(list[Unmasking], config=ConfigDict(strict=True, extra="forbid"))
_BLOCKS_AT_ONCE = 8


def parse_group(body: bytes) -> Unmasking:
    try:
        check_version(json.loads(body).get("format_version"), "the group")
        # In a list, since only then does the configuration reach a plain dataclass.
        return _BODIES.validate_json(b"[" + body + b"]")[0]
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(presentable(f"{'.'.join(map(str, problem['loc'][1:]))}: {problem['msg']}")) from None
    except (ValueError, AttributeError, RecursionError):
        raise InputError("the group is not a JSON object") from None


class Helper:
    def __init__(self, vault: Vault, names: Callable[[list[str]], dict[str, str]]) -> None:
        """`names` says who has each of the given keys, and leaves out those that nobody has."""
        self._vault, self._names, self.public_key = vault, names, public_text(vault.key)

    def unmask(self, group: Unmasking) -> Iterator[bytes]:
        """The sum of the masks. The seeds are spent before this returns, and so before any of the sum is known."""
        self._check_sizes(group)
        opened = [
            opened_seed(self._vault.key, group.binding_of(it), it.client_key, it.sealed_seed, it.signature)
            for it in group.tickets
        ]
        seeds = [seed for seed in opened if seed]
        # An answer that was given stays available, even if the roster has changed since.
        if len(seeds) < len(opened) or not self._vault.has_answered(seeds):
            names = self._members(group, opened)
            if spent := self._vault.spend(seeds):
                raise GroupRefusedError("some of its seeds were spent in another group", spent=spent)
            _log.info("%s", presentable(f"unmasked a group of the training {group.training[:128]}: {', '.join(names)}"))
        return _sum_of_masks(seeds, group.shape)

    def _check_sizes(self, group: Unmasking) -> None:
        terms, shape, size = group.terms, group.shape, len(group.tickets)
        if terms.helper_key != self.public_key:
            raise GroupRefusedError(f"spec.secureAggregation.helper.publicKey: this helper's key is {self.public_key}")
        # Every member has signed these terms, so the caller cannot lower the least size.
        if size > (most := limits.largest_group(terms.min_clients)) or size < terms.min_clients:
            raise GroupRefusedError(f"a group has from {terms.min_clients} to {most} members, and this one has {size}")
        if min(shape.wide, shape.narrow) < 0 or sum(slot.bytes for slot in shape.slots) > limits.UPLOAD_BYTES:
            raise GroupRefusedError("no update has this size")

    def _members(self, group: Unmasking, seeds: list[bytes | None]) -> list[str]:
        known = self._names([ticket.client_key for ticket in group.tickets])
        members: dict[str, bytes] = {}
        invalid: dict[int, str] = {}
        for at, (ticket, seed) in enumerate(zip(group.tickets, seeds, strict=True)):
            if seed is None:
                invalid[at] = "its seed was not signed and sealed for this training, attempt, model, settings and scale"
            elif ticket.client_key not in known:
                invalid[at] = f"its key {ticket.client_key} is not on the helper's roster"
            elif known[ticket.client_key] in members or seed in members.values():
                invalid[at] = "the helper counts it as the same client as another member of its group"
            else:
                members[known[ticket.client_key]] = seed
        if invalid:
            raise GroupRefusedError(next(iter(invalid.values())), invalid)
        return list(members)


def _sum_of_masks(seeds: list[bytes], shape: Shape) -> Iterator[bytes]:
    masks, length = [Mask(seed) for seed in seeds], _BLOCKS_AT_ONCE * BLOCK
    for slot in shape.slots:
        term = np.empty(BLOCK, STORAGE[slot.dtype])
        for start in range(0, slot.size, length):
            total = np.zeros(min(length, slot.size - start), term.dtype)
            for block in (total[at : at + BLOCK] for at in range(0, len(total), BLOCK)):
                for mask in masks:
                    mask.fill(term[: len(block)])
                    block += term[: len(block)]
            yield total.tobytes()
