"""Cuts what a task's `train_data` or `test_data` gave into batches on the model's device."""

import math
from collections.abc import Callable, Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from apodotiko.errors import InputError
from apodotiko.samples import collated
from apodotiko.task import TARGET_KEYS, Task, hook, overrides
from apodotiko_client.warm import loaders
from apodotiko_client.warm.generators import generators_in, move_on
from apodotiko_client.warm.references import reachable
from apodotiko_client.warm.snapshot import Snapshot

Batches = Iterator[tuple[Any, int]]
"""Each batch with its number of samples."""
_GATHER_BYTES = 2**18


class Data:
    """A data set with rows, a stream or a loader."""

    def __init__(
        self, source: Any, task: Task, device: torch.device, again: Callable[[], Any], round: int | None = None
    ) -> None:
        """`again` asks the task for the same source anew."""
        self._task, self._device, self._again = task, device, again
        self.round = round
        """The one that it was made for. None if it is the same in every round."""
        self.is_plain = type(source) is TensorDataset and not overrides(task, "collate")
        self._collate = hook(task, "collate")
        self._has_rows = not isinstance(source, DataLoader | IterableDataset)
        if source is not None and self._has_rows and not (isinstance(source, Sized) and hasattr(source, "__getitem__")):
            others = "or else must be an IterableDataset or a DataLoader"
            raise InputError(
                f"the task gave a {type(source).__name__}; a data set needs __len__ and __getitem__, {others}"
            )
        self._adopt(source)
        self.size = _stated_size(source)
        """None if only a pass over it can tell."""
        self._is_one_shot, self._has_yielded = bool(_iterators_of(source)), False
        self._seed: int | None = None
        self._epoch = 0
        self._batch_size: int | None = None

    def _adopt(self, source: Any) -> None:
        is_ours_to_read = not overrides(self._task, "predict") and not overrides(self._task, "train_step")
        if isinstance(source, DataLoader) and source.collate_fn is default_collate and is_ours_to_read:
            source = loaders.with_collate(source, collated)
        self.source, self._generators = source, generators_in(source)
        self._first_draws, self._shufflers = Snapshot(self._generators), set[int]()
        if isinstance(source, DataLoader) and self._generators:
            self._shufflers = set(map(id, self._generators)) - set(map(id, generators_in(source.dataset, self._task)))

    def rewind(self, seed: int | None = None, is_first_round: bool = False, batch_size: int | None = None) -> None:
        """Its own generators start as they were made, whatever they have drawn since, and move on by `seed`.

        In the first round, those that only shuffle stay as they were made, so that it has a plain loop's batches.
        `batch_size` takes the place of a loader's own.
        """
        self._first_draws.restore()
        self._seed, self._batch_size = seed, batch_size
        if seed is not None:
            move_on((it for it in self._generators if not (is_first_round and id(it) in self._shufflers)), seed)
        if isinstance(self.source, DataLoader):
            self.source._iterator = None  # Persistent workers would go on with the seeds of an earlier invocation.

    @property
    def _sized(self) -> Any:
        return loaders.with_batch_size(self.source, self._batch_size) if self._batch_size else self.source

    def set_epoch(self, epoch: int) -> None:
        """As a script does for the samplers and streams that shuffle by it."""
        source, self._epoch = self.source, epoch
        parts = [source.dataset, source.sampler, source.batch_sampler] if isinstance(source, DataLoader) else [source]
        for part in parts:
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)

    def batch_count(self, size: int) -> int | None:
        """Of one pass in training. None if only the pass can tell."""
        if not isinstance(self.source, DataLoader):
            return self.size and math.ceil(self.size / size)
        count = _length(self._sized)
        return 1 if count == 0 and self.size != 0 else count

    def batches(
        self, size: int, shuffler: torch.Generator | None = None, most: int | None = None, is_whole: bool = False
    ) -> Batches:
        """One pass, of at most `most` samples. A loader keeps its own batches, and a stream its own order.

        A loader drops its last batch only if it has others, and never if the pass `is_whole`.
        """
        if self.size == 0:
            return iter(())
        if self._has_rows:
            rows = len(self.source)
            order = torch.randperm(rows, generator=shuffler) if shuffler else torch.arange(rows)
            return self.batches_of(order[:most], size)
        return self._on_device(self._iterated(size, most, is_whole))

    def batches_of(self, rows: torch.Tensor, size: int) -> Batches:
        """Of a data set with rows."""
        return self._on_device(self._indexed(rows, size) if len(rows) else iter(()))

    def _on_device(self, batches: Batches) -> Batches:
        return batches if self._device.type == "cpu" else ((moved(it, self._device), rows) for it, rows in batches)

    def _iterated(self, size: int, most: int | None, is_whole: bool) -> Batches:
        for batches in self._attempts(size, most, is_whole):
            if first := next(batches, None):
                self._has_yielded = True
                yield first
                yield from batches
                return
        if isinstance(self.source, DataLoader) and loaders.has_samples_to_batch(self.source):
            raise InputError("the task's DataLoader has samples and yields no batch; let its sampler give a short one")

    def _attempts(self, size: int, most: int | None, is_whole: bool) -> Iterator[Batches]:
        """Ways to make a pass, each for when the one before has yielded nothing."""

        def attempt(keeps_last: bool) -> Batches:
            if not isinstance(source := self._sized, DataLoader):
                return self._streamed(size, most)
            is_changed = keeps_last and loaders.drops_last(source)
            return self._loaded(loaders.with_last_batch(source) if is_changed else source, most)

        is_stuck = self._is_one_shot and self._has_yielded and not self._renew()
        # Where a pass is known to yield nothing, none is spent on finding that out.
        is_short = loaders.drops_last(self.source) and _length(self._sized) == 0
        yield attempt(is_whole or is_short)
        if is_stuck:
            cure = "open it in the data set's __iter__, or in the method that returns the data set"
            raise InputError(f"the task's data comes from an iterator that an earlier pass has used up; {cure}")
        if self._has_yielded or loaders.drops_last(self.source):
            self._is_one_shot = True  # It may keep its place itself, or empty a list.
            self._renew()
            yield attempt(True)

    def _renew(self) -> bool:
        """False if the task gives one of the same iterators again."""
        used = _iterators_of(self.source)
        self._adopt(self._again())
        if self._seed is not None:
            move_on(self._generators, (self._seed, self._epoch))
        self.set_epoch(self._epoch)
        return set(map(id, used)).isdisjoint(map(id, _iterators_of(self.source)))

    def _indexed(self, order: torch.Tensor, size: int) -> Batches:
        cut = _gathered(self.source, order, size) if self.is_plain else map(self._collated, torch.split(order, size))
        count = len(order)
        return zip(cut, (min(size, count - start) for start in range(0, count, size)), strict=False)

    def _collated(self, rows: torch.Tensor) -> Any:
        several = getattr(self.source, "__getitems__", None)
        samples = several(rows.tolist()) if several else [self.source[row] for row in rows.tolist()]
        return self._collate(samples)

    def _streamed(self, size: int, most: int | None) -> Batches:
        stream = islice(self.source, most)
        while samples := list(islice(stream, size)):
            yield self._collate(samples), len(samples)

    def _loaded(self, loader: Any, most: int | None) -> Batches:
        taken = 0
        is_even = loader.batch_size and self.size and not isinstance(loader.dataset, IterableDataset)
        for batch in loader:
            rows = min(loader.batch_size, (self.size or 0) - taken) if is_even else _rows_in(batch)
            if rows is None:
                raise InputError("a batch of the task's DataLoader holds no tensor, so its samples cannot be counted")
            yield batch, rows
            taken += rows
            if most is not None and taken >= most:
                return


def _stated_size(source: Any) -> int | None:
    if source is None:
        return 0
    if not isinstance(source, DataLoader):
        return _length(source)
    if source.batch_size is None:
        return None
    if isinstance(source.dataset, IterableDataset):
        return _length(source.dataset)
    return _length(source.sampler)


def _iterators_of(source: Any) -> list[object]:
    """Those that a pass may use up. A data set with rows is read by index, whatever it holds."""
    if isinstance(source, DataLoader) and not isinstance(source.dataset, IterableDataset):
        return [it for it in (source.sampler, source.batch_sampler) if isinstance(it, Iterator)]
    stream = source.dataset if isinstance(source, DataLoader) else source
    return [it for it in reachable([stream]) if isinstance(it, Iterator)] if isinstance(stream, IterableDataset) else []


def _length(it: Any) -> int | None:
    try:
        return len(it)
    except (TypeError, NotImplementedError):
        if isinstance(it, Sized) and not isinstance(it, IterableDataset | DataLoader):
            raise
        return None


def _rows_in(batch: Any) -> int | None:
    """The target's first dimension where there is one, since inputs may have time first."""
    if isinstance(batch, torch.Tensor | np.ndarray):
        return len(batch) if batch.ndim else 1
    if isinstance(batch, Mapping):
        parts = [*(batch[key] for key in TARGET_KEYS if key in batch), *batch.values()]
    elif isinstance(batch, list | tuple):
        parts = list(reversed(batch))
    else:
        return getattr(batch, "num_graphs", None)
    if tensors := [part for part in parts if isinstance(part, torch.Tensor | np.ndarray)]:
        return _rows_in(tensors[0])
    return next((len(part) for part in parts if isinstance(part, list | tuple)), None)


def _gathered(dataset: TensorDataset, order: torch.Tensor, size: int) -> Iterator[Any]:
    """Several batches in one gather; sample by sample costs more than a small model's step."""
    sample_bytes = sum(tensor[:1].nbytes for tensor in dataset.tensors)
    for rows in torch.split(order, size * max(1, _GATHER_BYTES // max(1, size * sample_bytes))):
        # Unlike views from `split`, these may be changed in place by a model.
        columns = [tensor.index_select(0, rows.to(tensor.device)).unsafe_split(size) for tensor in dataset.tensors]
        yield from map(list, zip(*columns, strict=True))


def moved(value: Any, device: torch.device) -> Any:
    if hasattr(value, "to"):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: moved(item, device) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        return value
    items = [moved(item, device) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
