"""Why work can fail, in fixed phrases that say nothing of anyone's data."""

import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Literal

from apodotiko.actions.action import Refusal, Reply
from apodotiko.errors import ApodotikoError, InputError, MissingObjectError, StoreError, explain
from apodotiko.secure.masked import UnmaskableError

Cause = Literal[
    "task", "input", "options", "store", "cancelled", "crashed", "agent", "lostState", "lostControl",
    "noCuda", "noDriver", "oldDriver", "noCard", "noKernels", "brokenCard",
]  # fmt: skip

_NO_GPU = "it is meant to train on a GPU, but "
PHRASES: dict[Cause, str] = {
    "task": "the task failed",
    "input": "its data cannot be read, or does not fit the task, its options or the model",
    "options": "the task is not installed there, or does not take spec.task.config",
    "store": "it could not read from the store, or write to it",
    "cancelled": "cancelled",
    "crashed": "its trainer ended unexpectedly, perhaps for lack of memory",
    "agent": "its agent failed",
    "lostState": "the file with its local layers and client_state is gone",
    "lostControl": "the file with its control variate is gone",
    "noCuda": _NO_GPU + "its torch was built without CUDA; use a CUDA build of the client",
    "noDriver": _NO_GPU + "it finds no NVIDIA driver; check the node's driver and the container runtime",
    "oldDriver": _NO_GPU + "the NVIDIA driver is too old for its build of CUDA",
    "noCard": _NO_GPU + "the driver shows it no card",
    "noKernels": _NO_GPU + "its torch has no kernels for this card; a P100 or a V100 needs a CUDA 12 build",
    "brokenCard": _NO_GPU + "the card cannot run a kernel",
}
_LOST: dict[str, Cause] = {"state": "lostState", "control": "lostControl"}


class FailureError(ApodotikoError):
    """An error whose cause is known. Its text may still quote data."""

    def __init__(self, cause: Cause, detail: str = "") -> None:
        super().__init__(detail or PHRASES[cause])
        self.cause = cause


@contextmanager
def telling_loss(name: str, fetched: AbstractContextManager[Path]) -> Iterator[Path]:
    """A job's input. Where the store lacks one that the client wrote for itself, waiting will not bring it back."""
    with ExitStack() as stack:
        try:
            path = stack.enter_context(fetched)
        except MissingObjectError as error:
            if name not in _LOST:
                raise
            raise FailureError(_LOST[name], f"{PHRASES[_LOST[name]]}: {error}") from None
        yield path


def cause_of(error: BaseException, otherwise: Cause = "task") -> Cause:
    if isinstance(error, FailureError):
        return error.cause
    if isinstance(error, UnmaskableError):
        return "task"
    return "store" if isinstance(error, StoreError) else "input" if isinstance(error, InputError) else otherwise


def refusal_for(cause: Cause) -> Refusal:
    if cause == "store" or cause == "lostState" or cause == "lostControl":
        return cause
    return "error" if cause in ("task", "cancelled", "crashed", "agent") else "fatal"


def failure_of(error: BaseException) -> Reply:
    cause, message = cause_of(error), explain(error)
    if cause not in ("task", "input", "crashed", "agent") or _is_own_complaint(error):
        public = message
    else:
        public = PHRASES[cause] + ("" if isinstance(error, ApodotikoError) else f" with {type(error).__name__}")
    return Reply(refusal=refusal_for(cause), message=message, public_message=public)


def _is_own_complaint(error: BaseException) -> bool:
    """The client's own checks speak of the spec and the model. Only a task's errors can hold cells."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_ours = bool(modules) and modules[-1].startswith(
        ("apodotiko_client.", "apodotiko.transport.", "apodotiko.secure.")
    )
    return is_ours and isinstance(error, ApodotikoError) and error.__context__ is None
