"""What a task's DataLoader would lose or garble, and copies of it that do not."""

import copy
from collections.abc import Callable, Sized
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset


def drops_last(source: object) -> bool:
    return isinstance(source, DataLoader) and (source.drop_last or getattr(source.batch_sampler, "drop_last", False))


def with_last_batch(loader: DataLoader[Any]) -> DataLoader[Any]:
    batch_sampler = copy.copy(loader.batch_sampler)
    if hasattr(batch_sampler, "drop_last"):
        batch_sampler.drop_last = False  # type: ignore[union-attr]
    return _changed(loader, drop_last=False, batch_sampler=batch_sampler)


def with_batch_size(source: Any, size: int) -> Any:
    """Any other source stays as it is, and so does a loader that makes its batches in its own way."""
    sampler = source.batch_sampler if isinstance(source, DataLoader) else None
    if type(sampler) is not BatchSampler or sampler.batch_size == size:
        return source
    batch_sampler = BatchSampler(sampler.sampler, size, sampler.drop_last)
    return _changed(source, batch_size=source.batch_size and size, batch_sampler=batch_sampler)


def with_collate(loader: DataLoader[Any], collate: Callable[[list[Any]], Any]) -> DataLoader[Any]:
    return _changed(loader, collate_fn=collate)


def has_samples_to_batch(loader: DataLoader[Any]) -> bool:
    """False also if it was given none of a data set that all clients share."""
    if isinstance(loader.dataset, IterableDataset) or isinstance(loader.batch_sampler, list | tuple):
        return False
    chosen = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return isinstance(chosen, Sized) and len(chosen) > 0


def _changed(loader: DataLoader[Any], **attributes: object) -> DataLoader[Any]:
    changed = copy.copy(loader)
    vars(changed).update(attributes, _iterator=None)  # A loader refuses to have most of them set.
    return changed
