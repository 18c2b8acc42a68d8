"""What an object of a task refers to, as far as Python can tell without running the task's code."""

import random
import sys
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import BuiltinMethodType, CellType, FunctionType, MemberDescriptorType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

SEARCHED_ITEMS = 1_000
SEARCHED_OBJECTS = 200_000
CONTAINERS = (dict, list, set, deque)
COLLECTIONS = (*CONTAINERS, tuple, frozenset)
PLAIN = frozenset({type(None), bool, int, float, str, bytes})
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
BARE_COLLECTIONS = frozenset({*COLLECTIONS, OrderedDict})
_GLOBAL_GENERATORS = frozenset(map(id, (torch.default_generator, np.random.mtrand._rand, vars(random)["_inst"])))


def is_own_generator(it: object) -> bool:
    """The global ones are seeded for each job, and a task reaches one through any method such as `random.shuffle`."""
    return issubclass(type(it), GENERATORS) and id(it) not in _GLOBAL_GENERATORS


def reachable(roots: Iterable[object]) -> Iterator[Any]:
    """Nearest first. It does not look into long containers, which hold data."""
    line, seen = deque(roots), dict[int, object]()
    while line and len(seen) < SEARCHED_OBJECTS:
        it = line.popleft()
        if type(it) in PLAIN or id(it) in seen:
            continue
        seen[id(it)] = it
        yield it
        if isinstance(it, COLLECTIONS) and len(it) <= SEARCHED_ITEMS:
            line.extend(it.values() if isinstance(it, dict) else it)
        line.extend(parts_of(it))


def parts_of(it: Any) -> list[object]:
    """All that it holds, but for a container's items."""
    if type(it) in BARE_COLLECTIONS or isinstance(it, (type, Tensor, np.ndarray)):
        return []
    if isinstance(it, FunctionType):
        is_own = "<locals>" in it.__qualname__ and not _is_in(it.__globals__.get("__name__", ""), "torch")
        return list(it.__closure__ or ()) if is_own else []
    if isinstance(it, MethodType | BuiltinMethodType):
        is_followed = isinstance(it, MethodType) or isinstance(it.__self__, GENERATORS)
        return [it.__self__] if is_followed else []
    if isinstance(it, partial):
        return [it.func, it.args, it.keywords]
    return [*([vars(it)] if has_own_attributes(it) else []), *fields_of(it).values()]


def fields_of(it: object) -> dict[Any, object]:
    """The slots that are set, or a closure's variable, by their descriptors."""
    fields = {}
    for field in descriptors_of(it):
        with suppress(AttributeError, ValueError):
            fields[field] = field.__get__(it)
    return fields


def descriptors_of(it: object) -> list[Any]:
    kind: type = type(it)
    return _descriptors(kind)


@lru_cache(maxsize=4096)
def _descriptors(kind: type) -> list[Any]:
    if kind is CellType:
        return [vars(kind)["cell_contents"]]
    slotted = (base for base in kind.__mro__ if "__slots__" in vars(base) and not _is_in(base.__module__))
    return [it for base in slotted for it in vars(base).values() if isinstance(it, MemberDescriptorType)]


def has_own_attributes(it: object) -> bool:
    is_own = isinstance(it, SimpleNamespace) or not _is_in(type(it).__module__)
    return is_own and isinstance(getattr(it, "__dict__", None), dict)


def is_dense(tensor: Tensor) -> bool:
    is_odd = nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_quantized or tensor.is_nested
    return not is_odd and tensor.layout == torch.strided


def _is_in(module: str, *packages: str) -> bool:
    """In the standard library, or in one of `packages`."""
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or package in packages
