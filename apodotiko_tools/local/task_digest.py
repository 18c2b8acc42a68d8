"""A digest of a task object, with the code and the data that it closes over.

Its pickle will not do. That holds addresses, line numbers and the whole script, and so differs from run to run.
"""

import dis
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import torch

from apodotiko_tools.local.sources import Code

# What a run or `apodotiko.load` sets on a task.
_GIVEN = ("agreement", "client_state", "current_round", "data_dir", "seed")
_INCIDENTAL = {"__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__", "_abc_impl"}
_INCIDENTAL |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__"}
_CODE_FIELDS = ("co_code", "co_names", "co_varnames", "co_argcount", "co_kwonlyargcount", "co_exceptiontable")


def code_of(task: object) -> Code:
    code = Code()
    code.digests["the task object"] = _Digest(code, task).of(task)
    return code


class _Digest:
    def __init__(self, code: Code, task: object) -> None:
        self._code, self._task = code, task

    def of(self, value: object) -> str:
        """Without recursion, since pickle manages deeper objects than Python's own calls."""
        digest, waiting = hashlib.sha256(), [value]
        seen: dict[int, tuple[int, object]] = {}
        while waiting:
            it = waiting.pop()
            if isinstance(it, bytes | bytearray | memoryview):
                digest.update(b"%d:" % len(it))
                digest.update(it)
            elif it is None or type(it) in (bool, int, float, complex):
                digest.update(f"{it!r};".encode())
            elif type(it) is str or isinstance(it, PurePath):
                digest.update(f"{self._text(str(it))!a};".encode())
            elif id(it) in seen:
                digest.update(b"@%d;" % seen[id(it)][0])
            else:
                if type(it) not in (tuple, frozenset):  # Whether equal ones are the same object is chance.
                    seen[id(it)] = len(seen), it
                parts = list(self._parts(it))
                digest.update(f"{type(it).__name__}({len(parts)})".encode())
                waiting += parts
        return digest.hexdigest()[:32]

    def _text(self, text: str) -> str:
        """A path counts by its last name and by the file's content, so that a project can move."""
        self._code.add_text(text)
        is_path = text.startswith("/") and text.isprintable() and os.access(Path(text).parent, os.F_OK)
        return Path(text).name if is_path else text

    def _parts(self, it: Any) -> Iterable[object]:
        if type(it) in (list, tuple):
            return it  # type: ignore[no-any-return]
        if type(it) is dict:
            return it.items()
        if isinstance(it, set | frozenset):
            return sorted(self.of(member) if _is_plain(member) else type(member).__name__ for member in it)
        if isinstance(it, ModuleType):
            return self._imported(it.__name__)
        if isinstance(it, type | FunctionType) and _is_importable(it):
            return *self._imported(it.__module__), it.__qualname__.encode()
        if isinstance(it, type) and it.__module__ != "builtins":
            return it.__bases__, sorted(pair for pair in vars(it).items() if pair[0] not in _INCIDENTAL)
        if isinstance(it, type):
            return [it.__name__.encode()]
        if isinstance(it, FunctionType):
            return self._function_parts(it)
        if isinstance(it, CodeType):
            names = repr([getattr(it, name) for name in _CODE_FIELDS]).encode()
            return names, it.co_consts
        if isinstance(it, torch.Tensor) and it.layout == torch.strided and not (it.is_meta or it.is_quantized):
            return _tensor_parts(it)
        if type(it) is np.ndarray and it.dtype.kind in "biufc":
            return f"{it.dtype} {it.shape}".encode(), np.ascontiguousarray(it).reshape(-1).view(np.uint8).data
        return self._as_pickled(it)

    def _imported(self, module: str) -> list[object]:
        """A worker reads it from the disk, whatever this process has in memory."""
        self._code.add_module(module)
        return [module.encode()]

    def _function_parts(self, function: FunctionType) -> list[object]:
        if not function.__code__.co_filename.startswith("<string"):
            self._code.files.add(Path(function.__code__.co_filename))
        steps = list(_instructions(function.__code__))
        used = sorted({it.argval for it in steps if it.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        for module in (it.argval for it in steps if it.opname == "IMPORT_NAME"):
            self._code.add_module(module)
            for name in (it.argval for it in steps if it.opname == "IMPORT_FROM"):
                self._code.add_module(f"{module}.{name}")
        shared = [(name.encode(), function.__globals__[name]) for name in used if name in function.__globals__]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, function.__closure__, shared]

    def _as_pickled(self, it: Any) -> list[object]:
        reduce = cloudpickle.Pickler.dispatch_table.get(type(it))
        parts = reduce(it) if reduce else it.__reduce_ex__(4)
        if isinstance(parts, str):  # It is pickled by its name.
            return [*self._imported(getattr(it, "__module__", None) or ""), parts.encode()]
        state = parts[2] if parts[2:] else None
        if it is self._task and isinstance(state, dict):
            state = {name: value for name, value in state.items() if name not in _GIVEN} or None
        return [parts[0], parts[1], state, *(list(more) for more in parts[3:] if isinstance(more, Iterator))]


def _is_plain(member: object) -> bool:
    """Another kind of object in a set may lead back to that set."""
    return member is None or isinstance(member, str | bytes | int | float | tuple | PurePath | np.generic)


def _is_importable(it: type | FunctionType) -> bool:
    found: object = sys.modules.get(it.__module__) if it.__module__ != "__main__" else None
    for name in it.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is it


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _tensor_parts(tensor: torch.Tensor) -> list[object]:
    if torch.nn.parameter.is_lazy(tensor):
        return []
    values = tensor.detach().cpu().resolve_conj().reshape(-1).clone(memory_format=torch.contiguous_format)
    return [f"{tensor.dtype} {tensor.shape} {tensor.requires_grad}".encode(), values.view(torch.uint8).numpy().data]
