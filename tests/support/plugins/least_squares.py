"""Linear regression in one round, as an algorithm. The model is a float64 `nn.Linear` with one output."""

import numpy as np

from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.algorithms.interface import Advanced, Algorithm
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.reductions.exact import ExactSum
from apodotiko.transport.tensors import Arrays, Header, Slot


def sums_of(inputs, targets):
    rows = np.column_stack([inputs, np.ones(len(inputs))]).astype(np.float64)
    return {"xx": rows.T @ rows, "xy": rows.T @ targets}


def header_of(size):
    return Header([Slot("xx", "F64", (size, size)), Slot("xy", "F64", (size,))], {})


class LeastSquares(Algorithm):
    waits_for_all = True

    def compute(self, workplace):
        inputs, targets = (it.numpy() for it in workplace.task.train_data(workplace.client).tensors)
        sums, rows = sums_of(inputs, targets.ravel()), len(inputs)
        update = Arrays(header_of(len(sums["xy"])), lambda slot: sums[slot.name].ravel())
        return Product(FitResult(samples=rows, trained_samples=rows, duration_seconds=1), {"update": update})

    def reduction(self, guard):
        return ExactSum()

    def contribution(self, model):
        return header_of(sum(slot.size for slot in model.slots))

    def advance(self, plan, model, combined, contributions):
        sums = combined.tensors()
        solution = np.linalg.solve(sums["xx"], sums["xy"])
        values = {"weight": solution[:-1], "bias": solution[-1:]}
        return Advanced(Arrays(model, lambda slot: values[slot.name]).write)


ALGORITHMS["least-squares"] = LeastSquares()
