"""Which device this function uses, and how.

`torch.cuda.is_available()` is true of a card for which torch has no kernels, and stays true after an error has spoiled
the CUDA context. Only running a kernel tells whether a GPU can really be used.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import torch

from apodotiko_client.causes import PHRASES, Cause
from apodotiko_client.hardware.container import thread_count

_CAUSES_IN_TORCHS_WORDS: dict[str, Cause] = {
    "no nvidia driver": "noDriver",
    "driver on your system is too old": "oldDriver",
    "driver version is insufficient": "oldDriver",
    "no cuda gpus": "noCard",
    "no cuda-capable device": "noCard",
    "no kernel image": "noKernels",
}


@dataclass(frozen=True)
class Card:
    name: str = ""
    fault: Cause | None = None
    problem: str = ""


@cache
def card() -> Card:
    """Asked once, so that a model and its batches never end up on different devices."""
    if not torch.backends.cuda.is_built():  # type: ignore[no-untyped-call]
        return Card(fault="noCuda", problem=f"{PHRASES['noCuda']} (torch {torch.__version__})")
    name = ""
    try:
        name = torch.cuda.get_device_name()
        _run_kernel()
    except Exception as error:
        text = str(error).strip().partition("\n")[0]
        fault: Cause = next(
            (it for words, it in _CAUSES_IN_TORCHS_WORDS.items() if words in text.lower()), "brokenCard"
        )
        found = "; ".join(filter(None, [name, f"CUDA {torch.version.cuda}", text if fault == "brokenCard" else ""]))
        return Card(name, fault, f"{PHRASES[fault]} ({found})")
    return Card(name)


def is_spoiled() -> bool:
    """After some errors, such as a device-side assertion, every later call in the process fails."""
    if card().fault:
        return False
    try:
        _run_kernel()
    except Exception as error:
        return not isinstance(error, torch.OutOfMemoryError)
    return False


def _run_kernel() -> None:
    torch.ones(2, device="cuda").sum().item()  # Reading the result waits for the kernel, and so for its error.


def device() -> torch.device:
    return torch.device("cpu" if card().fault else "cuda")


def device_name() -> str:
    return "cpu" if card().fault else card().name[:128]


@contextmanager
def prepared_thread() -> Iterator[None]:
    """Both settings are per thread. Adam's moments decay into denormals, which are many times slower."""
    torch.set_num_threads(thread_count())
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
