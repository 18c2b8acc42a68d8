"""The agent's part in secure aggregation: it vouches for what the trainer began from, and masks all figures."""

import hashlib
import json
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from apodotiko import limits
from apodotiko.actions.action import Product, Request
from apodotiko.algorithms.registry import algorithm_named
from apodotiko.errors import InputError
from apodotiko.secure import masks
from apodotiko.secure.masked import MaskedWork
from apodotiko.transport.tensors import AGREEMENT_KEY, Arrays
from apodotiko_client.job import Fetch, Job

# All else is part of the setup, and so is any field that a request gains.
_OWN_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("client", "shuffle_seed", "state_from", "needs_gpu", "links", "masking", "study"), True),
    "action": {"state_to"},
}


def is_masked(request: Request) -> bool:
    return bool(request.masking and request.action.contribution)


class StartingModel(ExitStack):
    """For masked work, fetches the model once and hashes it. A store could give other bytes at a second fetch."""

    def __init__(self, request: Request, fetch: Fetch, also_unmasked: bool = False) -> None:
        super().__init__()
        is_wanted = is_masked(request) or also_unmasked
        self._names = [it for it in ("model", "frozen") if is_wanted and it in request.links.reads]
        self._fetch, self._paths, self.hashes = fetch, dict[str, Path](), dict[str, str]()

    def pinned(self, job: Job) -> Job:
        """Call it before `fetch`. A warm trainer keeps the agreement and the frozen part, so the job names them."""
        for name in (it for it in self._names if it not in self._paths):
            self._paths[name] = self.enter_context(self._fetch(name, limits.OBJECT_BYTES))
            with self._paths[name].open("rb") as file:
                self.hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
        if not (path := self._paths.get("model")):
            return job
        return job.model_copy(update={"fixed_parts": _digest([_agreement_in(path), self.hashes.get("frozen")])})

    def fetch(self, name: str, most_bytes: int) -> AbstractContextManager[Path]:
        return nullcontext(self._paths[name]) if name in self._paths else self._fetch(name, most_bytes)


def member_of(request: Request, id: str, hashes: dict[str, str], key: Ed25519PrivateKey) -> masks.Member:
    """`id` is the invocation's, and `hashes` are its `StartingModel`'s."""
    assert request.masking
    setup = _digest([request.model_dump(mode="json", exclude=_OWN_FIELDS), request.action.next_state() is None, hashes])
    work = MaskedWork(request.run_id, id, request.model_round, setup)
    return masks.Member(request.masking, work, key, algorithm_named(request.algorithm).reduction(None))


def masked_product(
    exact: Product[Any], request: Request, member: masks.Member, like: Product[Any] | None = None
) -> Product[Any]:
    """It must have the tensors of `like`, since the mask does not hide an update's size."""
    name = request.action.contribution or ""
    if exact.result is None:
        raise InputError("it has no training samples")
    if like and exact.arrays[name].header.slots != like.arrays[name].header.slots:
        raise InputError(f"the {name} has other tensors than the model")
    if len(exact.arrays) + len(exact.documents) > 1:
        raise InputError(f"more than the {name} would leave, without its mask")
    figures = exact.result.figures()
    return _alone(exact, request, lambda it: masks.masked(it, figures["samples"], figures["loss"], member))


def failed_product(blank: Product[Any], request: Request, member: masks.Member) -> Product[Any]:
    """Only its group's sum tells it from a `masked_product`. `blank` is what a rehearsal gave."""
    return _alone(blank, request, lambda it: masks.spoiled(it.header, member))


def _alone(product: Product[Any], request: Request, mask: Callable[[Arrays], Arrays]) -> Product[Any]:
    name = request.action.contribution or ""
    return Product(request.action.result_type(action=request.action.name), {name: mask(product.arrays[name])})


def _agreement_in(model: Path) -> object:
    """It is for the trainer to refuse a file that is no model."""
    with model.open("rb") as file, suppress(ValueError, KeyError, TypeError, RecursionError):
        length = min(int.from_bytes(file.read(8), "little"), limits.TENSOR_HEADER_BYTES)
        return json.loads(file.read(length))["__metadata__"][AGREEMENT_KEY]
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
