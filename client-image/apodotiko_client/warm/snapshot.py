"""Puts a task and its model back as they were, so that nothing of one invocation reaches the next.

A pod or a worker serves many clients, and may be warm or new. Making the task and the model afresh each time would
even that out, but can take longer than a fit. Copies would break every closure and hook that refers to the original.
So the objects are restored in place. What is too large to copy is only watched, and if it has changed, the caller must
build anew. Objects of the standard library, such as files and loggers, and all that lives in a class or a module, are
left alone.
"""

import sys
import zlib
from array import array
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import islice
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from apodotiko_client.warm.generators import set_state, state_of
from apodotiko_client.warm.references import (
    BARE_COLLECTIONS,
    COLLECTIONS,
    CONTAINERS,
    PLAIN,
    SEARCHED_ITEMS,
    descriptors_of,
    fields_of,
    is_dense,
    is_own_generator,
    reachable,
)

_COPIED_BYTES = 8 * 2**20
_COPIED_ITEMS = 100_000
_WATCHED_VALUES = 1_024
_OUTLINED_ITEMS = 32


class Snapshot:
    def __init__(self, roots: Iterable[object], loaded: Collection[Tensor] = (), is_shared: bool = False) -> None:
        """The values of the tensors in `loaded` are the caller's to restore.

        What `is_shared` between clients is watched more closely: also inside the items of long containers.
        """
        self.generators: list[Any] = []
        self.other_parameters: list[Tensor] = []
        """Those that are not among `loaded`."""
        self._restorers: list[Callable[[], object]] = []
        self._checks: list[Callable[[], bool]] = []
        self._room = _COPIED_BYTES
        skipped, pandas = set(map(id, loaded)), sys.modules.get("pandas")
        frames = (pandas.DataFrame, pandas.Series) if pandas else ()
        for it in reachable(roots):
            if isinstance(it, CONTAINERS):
                self._keep_items(it)
            elif isinstance(it, Tensor | np.ndarray):
                if isinstance(it, nn.Parameter):
                    self._restorers.append(partial(_restore_parameter, it, it.requires_grad))
                    self.other_parameters += [it] if id(it) not in skipped and is_dense(it) else []
                if id(it) not in skipped:
                    self._keep_values(it)
            elif isinstance(it, bytearray | array):
                self._keep_buffer(it)
            elif is_own_generator(it):
                self.generators.append(it)
                self._restorers.append(partial(set_state, it, state_of(it)))
            elif isinstance(it, frames):
                self._watch_frame(it)
            elif isinstance(it, nn.modules.lazy.LazyModuleMixin):  # Its first call changes its class.
                self._restorers.append(partial(setattr, it, "__class__", type(it)))
            if is_shared and isinstance(it, COLLECTIONS) and len(it) > SEARCHED_ITEMS:
                self._watch_inside(it)
            if descriptors_of(it):
                self._restorers.append(partial(_restore_fields, it, fields_of(it)))

    @property
    def copied_bytes(self) -> int:
        return _COPIED_BYTES - self._room

    def restore(self) -> bool:
        """False, and nothing is restored, if something that is only watched has changed."""
        if not all(is_unchanged() for is_unchanged in self._checks):
            return False
        for restore in self._restorers:
            restore()
        return True

    def _watch(self, it: Any) -> None:
        # Unlike a tensor, an array does not count its changes, so all of it has to be read.
        measure = _checksum if isinstance(it, np.ndarray) and it.flags.writeable else fingerprint
        before = measure(it)
        self._checks.append(lambda: measure(it) == before)

    def _watch_inside(self, container: Any) -> None:
        """An even sample of its items, since reading all of them could outlast a fit."""
        items = container.values() if isinstance(container, dict) else container
        sample = islice(items, 0, None, len(container) // SEARCHED_ITEMS)
        parts = [it for it in reachable(sample) if isinstance(it, (*CONTAINERS, Tensor, np.ndarray))]
        before = list(map(_outline, parts))
        self._checks.append(lambda: list(map(_outline, parts)) == before)

    def _watch_frame(self, frame: Any) -> None:
        """A frame shares its cells with its views, in ways that only pandas knows."""
        if frame.size <= _COPIED_ITEMS:
            self._checks.append(partial(frame.copy().equals, frame))
        else:
            before = _frame_checksum(frame)
            self._checks.append(lambda: _frame_checksum(frame) == before)

    def _takes(self, size: int) -> bool:
        if fits := size <= self._room:
            self._room -= size
        return fits

    def _keep_values(self, values: Any) -> None:
        is_tensor = isinstance(values, Tensor)
        is_writable = is_dense(values) and not values.is_inference() if is_tensor else values.flags.writeable
        if not (is_writable and self._takes(values.nbytes)):
            self._watch(values)
        elif is_tensor:
            self._restorers.append(partial(_restore_tensor, values, values.detach().clone()))
        else:
            self._restorers.append(partial(np.copyto, values, values.copy()))

    def _keep_buffer(self, buffer: Any) -> None:
        if self._takes(memoryview(buffer).nbytes):
            self._restorers.append(partial(buffer.__setitem__, slice(None), buffer[:]))
        else:
            self._watch(buffer)

    def _keep_items(self, container: Any) -> None:
        if len(container) > _COPIED_ITEMS:
            self._watch(container)
        elif not container and type(container) in BARE_COLLECTIONS:  # Each layer has a dozen, for hooks.
            self._restorers.append(container.clear)
        elif isinstance(container, dict):
            self._restorers.append(partial(_restore_dict, container, list(container), list(container.values())))
        else:
            self._restorers.append(partial(_restore_items, container, list(container)))


def fingerprint(it: Any) -> object:
    """Changes with any change to a tensor that autograd sees, and with any broad change to a tensor or an array."""
    if isinstance(it, np.ndarray):
        return it.flat[:: it.size // _WATCHED_VALUES + 1].tobytes()
    if not isinstance(it, Tensor):
        return len(it)
    version = None if it.is_inference() else it._version
    if not is_dense(it):
        return version
    values = it.detach().reshape(-1)[:: it.numel() // _WATCHED_VALUES + 1].cpu()
    return version, values.new_empty(len(values)).copy_(values).view(torch.uint8).numpy().tobytes()


def _outline(it: Any) -> object:
    if isinstance(it, Tensor):
        return None if it.is_inference() else it._version
    if isinstance(it, np.ndarray) or len(it) > _OUTLINED_ITEMS:
        return fingerprint(it)
    return [item if type(item) in PLAIN else id(item) for item in (it.values() if isinstance(it, dict) else it)]


def _checksum(values: Any) -> object:
    total = 0
    for part in np.nditer(values, ["external_loop", "buffered", "refs_ok", "zerosize_ok"], buffersize=2**18):
        total = zlib.crc32(np.asarray(part).tobytes(), total)
    return values.shape, total


def _frame_checksum(frame: Any) -> object:
    def of(column: Any) -> object:
        # A cell may hold anything, such as a list of tokens, so objects are told apart by their identity.
        if column.dtype.kind == "O" and (column.dtype == object or column.dtype.type is not str):
            return _checksum(column.to_numpy(object))
        return _checksum(sys.modules["pandas"].util.hash_pandas_object(column, index=False).to_numpy())

    return [(name, of(column)) for name, column in (frame.items() if frame.ndim == 2 else [(None, frame)])]


def _restore_fields(it: object, fields: dict[Any, object]) -> None:
    for field in fields_of(it).keys() - fields.keys():
        field.__delete__(it)
    for field, value in fields.items():
        field.__set__(it, value)


def _restore_parameter(parameter: nn.Parameter, requires_grad: bool) -> None:
    parameter.grad, parameter.requires_grad = None, requires_grad


def _restore_tensor(tensor: Tensor, values: Tensor) -> None:
    if tensor.shape != values.shape:
        tensor.data = values.clone()
    elif not torch.equal(tensor, values):  # An expanded tensor cannot be written to, and so never differs.
        tensor.data.copy_(values)


def _restore_dict(container: dict[Any, Any], keys: list[Any], values: list[Any]) -> None:
    if not (_are_same(container, keys) and _are_same(container.values(), values)):
        container.clear()
        container.update(dict(zip(keys, values, strict=True)))


def _restore_items(container: Any, items: list[Any]) -> None:
    if not _are_same(container, items):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(items)


def _are_same(now: Collection[Any], before: list[Any]) -> bool:
    return len(now) == len(before) and all(map(is_, now, before))
