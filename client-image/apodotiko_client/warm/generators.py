"""The random generators that a task and its data hold themselves.

Each invocation finds them as they were made, so each would draw the same numbers. They are therefore moved on, to a
state that follows from their own and from the invocation. A seeded generator thus stays reproducible, and an unseeded
one stays unknown to the coordinator.
"""

import hashlib
import json
import random
from collections.abc import Iterable, Mapping
from types import FunctionType
from typing import Any

import numpy as np
import torch

from apodotiko_client.warm.references import is_own_generator, reachable
from apodotiko_client.warm.seeding import seed_torch


def generators_in(*roots: object) -> list[Any]:
    return list(filter(is_own_generator, reachable(roots)))


def generators_beside(task: object) -> list[Any]:
    """Those in the task's classes and their modules. Every worker gets a script's generators in the same state."""
    scopes: list[Mapping[str, Any]] = [vars(kind) for kind in type(task).__mro__]
    scopes += [it.__globals__ for scope in scopes for it in scope.values() if isinstance(it, FunctionType)]
    distinct = {id(scope): scope for scope in scopes}.values()
    return list({id(it): it for scope in distinct for it in scope.values() if is_own_generator(it)}.values())


def state_of(generator: Any) -> Any:
    """None if it has no state, since it draws from the operating system."""
    try:
        if isinstance(generator, np.random.Generator):
            return generator.bit_generator.state
        return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()
    except (NotImplementedError, RuntimeError):
        return None


def set_state(generator: Any, state: Any) -> None:
    if state is None:
        return
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def move_on(generators: Iterable[Any], occasion: object) -> None:
    """Generators that agree still do afterwards, as those of an image and of its mask must."""
    for generator in generators:
        if (state := state_of(generator)) is None:
            continue
        content = state.numpy().tobytes() if isinstance(state, torch.Tensor) else _as_bytes(state)
        digest = hashlib.sha256(content + repr(occasion).encode()).digest()
        if isinstance(generator, torch.Generator):
            seed_torch(generator, int.from_bytes(digest[:8]))
        elif isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(int.from_bytes(digest)).state
        elif isinstance(generator, np.random.RandomState):
            kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
            generator.set_state(np.random.RandomState(kind(int.from_bytes(digest))).get_state(legacy=False))
        else:
            generator.seed(digest)


def _as_bytes(state: object) -> bytes:
    return json.dumps(state, default=np.ndarray.tolist).encode()
