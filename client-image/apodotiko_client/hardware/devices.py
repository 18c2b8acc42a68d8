"""Which device this function uses, and how."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from apodotiko_client.hardware.container import thread_count
from apodotiko_client.hardware.gpu import card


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
