"""How much memory one client's data takes."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from pathlib import PurePath
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apodotiko_client.warm import references
from apodotiko_client.warm.references import COLLECTIONS, GENERATORS, PLAIN, SEARCHED_ITEMS, SEARCHED_OBJECTS

_SAMPLED_ITEMS = 64
_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType, MethodType, CellType)
_SMALL = (*_CODE, *GENERATORS, Enum, PurePath, range, np.generic, np.dtype, torch.dtype, torch.device)


@dataclass(frozen=True)
class Footprint:
    bytes: int
    is_whole: bool
    """False if there is more that cannot be measured: in an object that is written in C, or on a card."""


class Footprints:
    def __init__(self, shared: Iterable[object]) -> None:
        """What `shared` holds now is every client's, and does not count."""
        self._shared = {id(it): it for it, _ in _weighted(shared)}
        self._storages = {_storage(it)[0] for it in self._shared.values() if _is_in_memory(it)}

    def of(self, roots: Iterable[object]) -> Footprint:
        size, is_whole, storages, count = 0.0, True, set(self._storages), 0
        for it, weight in _weighted(roots):
            count += 1
            if id(it) in self._shared:
                continue
            size += weight * sys.getsizeof(it)
            if not _is_in_memory(it):
                is_whole = is_whole and _is_transparent(it)
            elif (storage := _storage(it))[0] not in storages:
                storages.add(storage[0])
                size += max(storage[1], weight * it.nbytes)  # A view keeps all of its storage alive.
        return Footprint(round(size), is_whole and count < SEARCHED_OBJECTS)


def _weighted(roots: Iterable[object]) -> Iterator[tuple[Any, float]]:
    """Each object, and how many it stands for. Of a long container it takes an even sample."""
    line, seen = deque((it, 1.0) for it in roots), dict[int, object]()
    while line and len(seen) < SEARCHED_OBJECTS:
        it, weight = line.popleft()
        if id(it) in seen:
            continue
        seen[id(it)] = it
        yield it, weight
        if type(it) in PLAIN:
            continue
        if isinstance(it, COLLECTIONS) and it:
            step = len(it) // _SAMPLED_ITEMS if len(it) > SEARCHED_ITEMS else 1
            items = islice(it.values() if isinstance(it, dict) else it, 0, None, step)
            line.extend((item, weight * step) for item in items)
        elif isinstance(it, np.ndarray) and it.base is not None:
            line.append((it.base, max(1, weight * min(1, it.nbytes / max(1, getattr(it.base, "nbytes", 0))))))
        line.extend((part, weight) for part in references.parts_of(it))


def _is_in_memory(it: object) -> bool:
    return isinstance(it, Tensor) and references.is_dense(it) and it.is_cpu


def _storage(tensor: Tensor) -> tuple[int, int]:
    storage = tensor.untyped_storage()
    return storage.data_ptr(), storage.nbytes()


def _is_transparent(it: Any) -> bool:
    """Whether `sys.getsizeof` and its parts tell all."""
    if isinstance(it, np.ndarray | Tensor):
        return isinstance(it, np.ndarray) and not it.dtype.hasobject
    if type(it) in PLAIN or isinstance(it, (*COLLECTIONS, *_SMALL)):
        return True
    # A class that is written in C, or derives from one, has its own `__new__`.
    new: object = type(it).__new__
    return new is object.__new__ and bool(references.parts_of(it))
