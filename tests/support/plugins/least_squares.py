"""Linear regression in one round, as an algorithm. The model is a float64 `nn.Linear` with one output."""

import numpy as np

from apodotiko.algorithms.interface import Advanced, Algorithm
from apodotiko.reductions.exact import ExactSum
from apodotiko.transport.tensors import Arrays, Header, Slot


def sums_of(inputs, targets):
    rows = np.column_stack([inputs, np.ones(len(inputs))]).astype(np.float64)
    return {"xx": rows.T @ rows, "xy": rows.T @ targets}


class LeastSquares(Algorithm):
    def reduction(self, guard):
        return ExactSum()

    def contribution(self, model):
        size = sum(slot.size for slot in model.slots)
        return Header([Slot("xx", "F64", (size, size)), Slot("xy", "F64", (size,))], {})

    def advance(self, plan, model, combined, contributions):
        sums = combined.tensors()
        solution = np.linalg.solve(sums["xx"], sums["xy"])
        values = {"weight": solution[:-1], "bias": solution[-1:]}
        return Advanced(Arrays(model, lambda slot: values[slot.name]).write)
