"""Folds arrays through real files."""

import itertools

import numpy as np
import torch
from safetensors.torch import load_file

from apodotiko.algorithms.plan import FoldPlan
from apodotiko.reductions.interface import Part
from apodotiko.transport.tensors import BUFFERS_KEY
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.model.weights import arrays_of, header_of


class Folding:
    """Holds the model and moments from one fold to the next."""

    def __init__(self, folder, model, buffers="[]"):
        self._paths, self._moments = (folder / f"{number}" for number in itertools.count()), None
        self.model = self.save(model, {BUFFERS_KEY: buffers})

    def save(self, tensors, metadata=None):
        tensors = {
            name: it if torch.is_tensor(it) else torch.tensor(np.asarray(it, np.float32))
            for name, it in tensors.items()
        }
        with (path := next(self._paths)).open("wb") as file:
            arrays_of(tensors, header_of(tensors, metadata)).write(file)
        return path

    def fold(self, updates, weights=None, clients=None, bases=None, **options):
        """An update is tensors, or a path. Gives the new model as safetensors reads it; see also `.outcome`."""
        paths = [self.save(update) if isinstance(update, dict) else update for update in updates]
        columns = weights or [1] * len(paths), clients or [""] * len(paths), bases or [None] * len(paths)
        parts = [Part(id, path.as_uri(), *rest) for id, (path, *rest) in enumerate(zip(paths, *columns, strict=True))]
        model, outcome, moments = itertools.islice(self._paths, 3)
        has_moments = "step" in options and options["step"].name != "average"
        urls = model.as_uri(), outcome.as_uri(), self._moments, moments.as_uri() if has_moments else None
        self.outcome = run_fold(FoldPlan(parts, self.model.as_uri(), *urls, **options), files=True)
        if not model.exists():
            return None
        self.model, self._moments = model, urls[-1]
        return load_file(model)
