"""The agent's part in secure aggregation: it vouches for what the trainer began from, and masks all figures."""

import hashlib
import json
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from apodotiko import limits
from apodotiko.actions.action import Product, Request
from apodotiko.actions.evaluate import Evaluate, EvaluateResult
from apodotiko.algorithms.registry import algorithm_named
from apodotiko.errors import InputError
from apodotiko.secure import figures, masks
from apodotiko.secure.masked import MaskedWork
from apodotiko.transport.tensors import AGREEMENT_KEY, Arrays
from apodotiko_client.job import Fetch, Job

# All else is part of the setup, and so is any field that a request gains.
_OWN_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("client", "shuffle_seed", "state_from", "needs_gpu", "links", "masking", "study"), True),
    "action": {"state_to"},
}


def is_masked(request: Request) -> bool:
    return request.action.masked_object(request) is not None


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
    is_evaluation = isinstance(request.action, Evaluate)
    reduction = figures.REDUCTION if is_evaluation else algorithm_named(request.algorithm).reduction(None)
    return masks.Member(request.masking, work, key, reduction)


def masked_product(
    exact: Product[Any], request: Request, member: masks.Member, like: Product[Any] | None = None
) -> Product[Any]:
    """It must have the tensors of `like`, since the mask does not hide an update's size."""
    name = request.action.masked_object(request) or ""
    if exact.result is None:
        raise InputError("it has no training samples")
    if like and exact.arrays[name].header.slots != like.arrays[name].header.slots:
        raise InputError(f"the {name} has other tensors than the model")
    if len(exact.arrays) + len(exact.documents) > 1:
        raise InputError(f"more than the {name} would leave, without its mask")
    told = exact.result.figures()
    loss = None if isinstance(exact.result, EvaluateResult) else told["loss"]
    return _alone(request, masks.masked(_to_add(exact, name), told["samples"], loss, member))


def failed_product(blank: Product[Any], request: Request, member: masks.Member) -> Product[Any]:
    """Only its group's sum tells it from a `masked_product`. `blank` is what a rehearsal gave."""
    return _alone(request, masks.spoiled(_to_add(blank, request.action.masked_object(request) or "").header, member))


def _to_add(product: Product[Any], name: str) -> Arrays:
    if not isinstance(told := product.result, EvaluateResult):
        return product.arrays[name]
    counts = {it: told.samples * told.counts_per_sample.get(it, 1) for it in told.metrics}
    means: dict[str, Any] = {it: (value * counts[it], counts[it]) for it, value in told.metrics.items()}
    means |= dict.fromkeys(told.not_finite, "unusable") | dict.fromkeys(told.no_means, "noMean")
    return figures.encoded(product.arrays[name], {it: mean for it, mean in means.items() if it not in told.tallied})


def _alone(request: Request, masked: Arrays) -> Product[Any]:
    action = request.action
    result = EvaluateResult(is_masked=True) if isinstance(action, Evaluate) else action.result_type(action=action.name)
    return Product(result, {action.masked_object(request) or "": masked})


def _agreement_in(model: Path) -> object:
    """It is for the trainer to refuse a file that is no model."""
    with model.open("rb") as file, suppress(ValueError, KeyError, TypeError, RecursionError):
        length = min(int.from_bytes(file.read(8), "little"), limits.TENSOR_HEADER_BYTES)
        return json.loads(file.read(length))["__metadata__"][AGREEMENT_KEY]
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
