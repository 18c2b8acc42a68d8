"""Gives a task's code the global generators of torch, numpy and `random`, seeded and to itself.

A process has one of each, and a function runs a fit and an evaluation in two threads. So the two take turns, and each
takes its generators' states along when it steps aside: between batches, and while it downloads. One call of the task's
code, such as `train_data` or its own training loop, is never interrupted.
"""

import random
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
import torch

from apodotiko_client.causes import FailureError
from apodotiko_client.hardware import devices

_TURN_SECONDS = 0.05
_TWISTER_BYTES = slice(24, 24 + 8 * 624)
_CANCEL_CHECK_SECONDS = 0.1


def seed_everything(seed: int) -> None:
    # torch.manual_seed formats a stack for each kind of card that is not in use, which outlasts a small fit's batch.
    seed_torch(torch.default_generator, seed)
    if devices.device().type == "cuda":
        torch.cuda.manual_seed_all(seed)
    np.random.seed(seed % 2**32 if seed < 2**32 else divmod(seed % 2**64, 2**32))
    random.seed(seed)


def seed_torch(generator: torch.Generator, seed: int) -> None:
    """On the CPU torch keeps 32 bits of a seed, which are few enough to try. A longer one fills the whole state."""
    generator.manual_seed(seed)
    if seed >= 2**32 and generator.device.type == "cpu":
        state = generator.get_state()
        state.numpy()[_TWISTER_BYTES].view(np.uint64)[:] = np.random.SeedSequence(seed).generate_state(624)
        generator.set_state(state)


@contextmanager
def draws_undone() -> Iterator[None]:
    """Afterwards the generators go on as if nothing had seeded them, or drawn from them.

    Not after an error, since a job that was cancelled no longer has its turn.
    """
    of_torch, of_numpy, of_random = torch.get_rng_state(), np.random.get_state(), random.getstate()
    of_cards = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []  # type: ignore[no-untyped-call]
    yield
    torch.set_rng_state(of_torch)
    np.random.set_state(of_numpy)
    random.setstate(of_random)
    torch.cuda.set_rng_state_all(of_cards)


class Turn:
    """One job's claim on the generators. The head of the line has them."""

    _line: deque["Turn"] = deque()
    _moved = threading.Condition()

    def __init__(self, cancelled: threading.Event) -> None:
        self._cancelled, self._since = cancelled, 0.0

    def __enter__(self) -> Self:
        with self._moved:
            self._line.append(self)
            while self._line[0] is not self:
                if self._cancelled.is_set():
                    self._line.remove(self)
                    raise FailureError("cancelled")
                self._moved.wait(_CANCEL_CHECK_SECONDS)
        self._since = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        with self._moved:
            if self in self._line:
                self._line.remove(self)
                self._moved.notify_all()

    def between_batches(self) -> None:
        if self._cancelled.is_set():
            raise FailureError("cancelled")
        if len(self._line) > 1 and time.monotonic() - self._since > _TURN_SECONDS:
            with self.aside():
                pass

    @contextmanager
    def aside(self) -> Iterator[None]:
        with draws_undone():
            self.__exit__()
            try:
                yield
            finally:
                self.__enter__()
