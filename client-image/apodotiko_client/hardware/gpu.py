"""Whether this process can really use a GPU.

`torch.cuda.is_available()` is true of a card for which torch has no kernels, and stays true after an error has spoiled
the CUDA context. Only running a kernel tells.
"""

from dataclasses import dataclass
from functools import cache

import torch

from apodotiko_client.causes import PHRASES, Cause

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
    detail: str = ""

    @property
    def problem(self) -> str:
        assert self.fault
        return f"{PHRASES[self.fault]} ({self.detail})"


@cache
def card() -> Card:
    """Asked once, so that a model and its batches never end up on different devices."""
    if not torch.backends.cuda.is_built():  # type: ignore[no-untyped-call]
        return Card(fault="noCuda", detail=f"torch {torch.__version__}")
    name = ""
    try:
        name = torch.cuda.get_device_name()
        _run_kernel()
    except Exception as error:
        text = str(error).strip().partition("\n")[0]
        fault = next((it for words, it in _CAUSES_IN_TORCHS_WORDS.items() if words in text.lower()), None)
        found = "; ".join(filter(None, [name, f"CUDA {torch.version.cuda}", "" if fault else text]))
        return Card(name, fault or "brokenCard", found)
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
