"""A task's data as rows that can be taken one by one, and the persons whose rows they are."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from apodotiko.errors import InputError
from apodotiko.gaussian import uniform
from apodotiko.samples import collated
from apodotiko.task import hook, overrides
from apodotiko_client.hardware import devices
from apodotiko_client.warm.batches import moved
from apodotiko_client.warm.kept_data import Split
from apodotiko_client.warm.running_job import RunningJob

_TAKE_ALL_ROWS = (torch_data.SequentialSampler, torch_data.RandomSampler, torch_data.WeightedRandomSampler)
_VALUES_AT_ONCE, _SAMPLES_AT_ONCE = 2**19, 16


def secret_seed() -> int:
    """For a task's own draws. Under a known seed, one person more would hand all who follow other, known draws."""
    return secrets.randbits(62)


class Rows:
    def __init__(self, job: RunningJob, split: Split) -> None:
        source, self._job = job.data(split).source, job
        self._collate: Callable[[list[Any]], Any] = hook(job.task, "collate")
        self.have_own_batches = overrides(job.task, "collate")
        """Then a row may look different beside others, as with padding."""
        is_loader = isinstance(source, torch_data.DataLoader)
        self._dataset: Any = source.dataset if is_loader else () if source is None else source
        if isinstance(self._dataset, torch_data.IterableDataset) or (is_loader and source.batch_sampler is None):
            cure = "give a data set with __len__ and __getitem__, whose items are single samples"
            raise InputError(f"spec.privacy.epsilon: persons cannot be drawn from a stream or from batches; {cure}")
        if is_loader:
            self.have_own_batches = source.collate_fn not in (torch_data.default_collate, collated)
            self._collate = source.collate_fn if self.have_own_batches else collated
        self._is_plain = type(self._dataset) is torch_data.TensorDataset and not self.have_own_batches
        self._places = _places_in(source) if is_loader else np.arange(len(self._dataset))
        persons = _persons_of(self._dataset)[self._places]
        _, self._first_rows, self._persons, self._rows_of_person = np.unique(persons, True, True, True)

    @property
    def person_count(self) -> int:
        return len(self._rows_of_person)

    @property
    def most_at_once(self) -> int:
        if not self._is_plain:
            return _SAMPLES_AT_ONCE
        return max(4, _VALUES_AT_ONCE // max(1, sum(it[:1].numel() for it in self._dataset.tensors)))

    def sample(self, rate: float) -> tuple[Tensor, Tensor]:
        """The rows of persons who are each drawn with this chance, and weights that add up to 1 for each person.

        The draw is the operating system's, since sampling protects only those of whom nobody knows if they were drawn.
        """
        is_drawn = (uniform(self.person_count) <= rate)[self._persons]
        weights = 1 / self._rows_of_person[self._persons[is_drawn]]
        return torch.from_numpy(self._places[is_drawn]), torch.from_numpy(weights)

    def batch(self, rows: Tensor) -> Any:
        if self._is_plain:
            return [it[rows.to(it.device)].to(devices.device()) for it in self._dataset.tensors]
        return moved(self._collate([self._dataset[row] for row in rows.tolist()]), devices.device())

    def one_of_each_person(self) -> Iterator[Any]:
        """As batches of one, without those that cannot be read."""
        for row in self._places[self._first_rows]:
            batch = None
            with suppress(Exception):
                batch = self.batch(torch.tensor([row]))
            if batch is not None:
                yield batch

    @contextmanager
    def failing_alone(self, warnings: list[str]) -> Iterator[None]:
        """For the work on one row. At a site it just adds nothing, since a sum that failed would give its row away."""
        self._job.turn.between_batches()
        try:
            yield
        except Exception as error:
            if not self._job.is_at_site:
                raise
            if not warnings:
                warnings.append(f"a row was left out: {type(error).__name__}: {error}")


def named_persons(source: Any) -> np.ndarray | None:
    """For each row of a data set or a loader. None if it names no persons."""
    is_loader = isinstance(source, torch_data.DataLoader)
    dataset = source.dataset if is_loader else source
    if isinstance(dataset, torch_data.IterableDataset) or not _names_persons(dataset):
        return None
    persons = _persons_of(dataset)
    return persons[_places_in(source)] if is_loader and source.batch_sampler is not None else persons


def _places_in(loader: Any) -> np.ndarray:
    """A sampler may pick this client's rows. How often it draws each does not count."""
    if loader.batch_size and isinstance(loader.sampler, _TAKE_ALL_ROWS):
        return np.arange(len(loader.dataset))
    return np.unique(np.fromiter(loader.sampler if loader.batch_size else chain(*loader.batch_sampler), np.int64))


def _persons_of(dataset: Any) -> np.ndarray:
    """For each row, what stands for its person."""
    if (given := getattr(dataset, "persons", None)) is not None:
        if (persons := np.asarray(given)).shape != (len(dataset),):
            raise InputError(f"the data set's persons must have one item for each of its {len(dataset)} samples")
        return persons.astype(str) if persons.dtype == object else persons  # One None could not be sorted.
    if isinstance(dataset, torch_data.Subset):
        return _persons_of(dataset.dataset)[np.asarray(dataset.indices, np.int64)]
    if isinstance(dataset, torch_data.ConcatDataset):
        parts = [(_persons_of(it), _names_persons(it)) for it in dataset.datasets]
        return np.concatenate(
            [np.char.add("" if is_named else f"\n{at}\n", it.astype(str)) for at, (it, is_named) in enumerate(parts)]
        )
    return np.arange(len(dataset))


def _names_persons(dataset: Any) -> bool:
    inner = [dataset.dataset] if isinstance(dataset, torch_data.Subset) else getattr(dataset, "datasets", [])
    return getattr(dataset, "persons", None) is not None or any(map(_names_persons, inner))
