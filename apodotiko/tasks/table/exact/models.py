"""The finished exact models as torch modules. They read and answer as the network does."""

import torch
from torch import Tensor, nn

from apodotiko.algorithms.exact.trees.forest import category_places, outputs_of
from apodotiko.json_type import Json
from apodotiko.tasks.table.encoding import gap_places, input_names
from apodotiko.tasks.table.options import TableOptions

_CACHED_NODES = 2**16


def exact_model(agreement: Json, options: TableOptions) -> nn.Module:
    if options.model == "describe":
        return nn.ParameterDict({"nothing": torch.zeros(1)})
    return Trees(agreement, options) if options.model == "trees" else Regression(agreement, options.model)


def _offsets(agreement: Json) -> Tensor:
    """With balanced labels, a score is a logit less the logarithm of its label's share."""
    priors = agreement["model"]
    return torch.tensor(priors["shares"]).log() if priors.get("balanced") else torch.zeros(1)


class Regression(nn.Module):
    """A row with a gap gets NaN, since no such row was fitted. A Cox model gives the logarithm of the hazard ratio."""

    gaps: Tensor
    signs: Tensor
    offsets: Tensor

    def __init__(self, agreement: Json, model: str) -> None:
        super().__init__()
        self._model, self._target = model, agreement["target"]
        self.weight = nn.Parameter(torch.zeros(len(input_names(agreement))))
        self.bias = nn.Parameter(torch.zeros(1))
        self.register_buffer("gaps", torch.tensor(gap_places(agreement)), persistent=False)
        self.register_buffer("signs", torch.eye(2)[agreement["model"].get("positive", 1)], persistent=False)
        self.register_buffer("offsets", _offsets(agreement), persistent=False)

    def forward(self, inputs: Tensor) -> Tensor:
        scores = inputs @ self.weight[:, None] + self.bias
        scores = torch.where((inputs[:, self.gaps] == 1).any(dim=1, keepdim=True), torch.nan, scores)
        if self._model == "logistic":
            return scores * self.signs - self.offsets
        if self._model == "poisson":
            return (scores.exp() - float(self._target["mean"])) / float(self._target["deviation"])
        return scores


class Trees(nn.Module):
    """Full heaps, by tree, output and node. All rows go down all trees at once, a level at a time."""

    columns: Tensor
    thresholds: Tensor
    missing_right: Tensor
    categories_right: Tensor
    base: Tensor
    grown: Tensor
    gaps: Tensor
    to_values: Tensor
    unknown: Tensor
    offsets: Tensor

    def __init__(self, agreement: Json, options: TableOptions) -> None:
        super().__init__()
        features, self._labels = agreement["features"], len(agreement["target"].get("labels", ()))
        nodes = options.trees, outputs_of({"target": {"labels": self._labels}}), 2**options.depth - 1
        self._depth = options.depth
        self.leaves = nn.Parameter(torch.zeros(*nodes[:2], nodes[2] + 1))
        self.register_buffer("columns", torch.full(nodes, -1, dtype=torch.int16))
        self.register_buffer("thresholds", torch.zeros(nodes))
        self.register_buffer("missing_right", torch.zeros(nodes, dtype=torch.bool))
        self.register_buffer("categories_right", torch.zeros(*nodes, category_places(features), dtype=torch.bool))
        self.register_buffer("base", torch.zeros(nodes[1]))
        self.register_buffer("grown", torch.zeros(1, dtype=torch.int64))
        # A column's value is its number, or its category's place. With no input set, it is the place of all others.
        gaps, unknown = gap_places(agreement), [len(it.get("categories", ())) for it in features]
        to_values = torch.zeros(len(input_names(agreement)), len(features))
        for at, (gap, count) in enumerate(zip(gaps, unknown, strict=True)):
            if "categories" in features[at]:
                to_values[gap - count : gap, at] = torch.arange(count) - count
            else:
                to_values[gap - 1, at] = 1
        self.register_buffer("gaps", torch.tensor(gaps), persistent=False)
        self.register_buffer("to_values", to_values, persistent=False)
        self.register_buffer("unknown", torch.tensor(unknown), persistent=False)
        self.register_buffer("offsets", _offsets(agreement), persistent=False)

    def forward(self, inputs: Tensor) -> Tensor:
        values, are_missing = inputs @ self.to_values + self.unknown, inputs[:, self.gaps] == 1
        # Each column comes twice, so that a node sends a missing value its way just by which one it reads.
        values = torch.cat([torch.where(are_missing, end, values) for end in (-torch.inf, torch.inf)], dim=1)
        if torch.compiler.is_exporting():
            scores = self._scores(values, len(self.leaves))
        else:
            size = max(1, _CACHED_NODES // max(1, self.leaves[: int(self.grown), :, 0].numel()))
            scores = torch.cat([self._scores(it, int(self.grown)) for it in torch.split(values, size)])
        return (torch.cat([torch.zeros_like(scores), scores], dim=1) if self._labels == 2 else scores) - self.offsets

    def _scores(self, values: Tensor, trees: int) -> Tensor:
        """Rows run along the last dimension, and each tree looks up only its own nodes."""
        outputs, nodes, places = self.categories_right.shape[1:]
        columns = (self.columns[:trees].long().clamp(min=0) + self.missing_right[:trees] * len(self.gaps)).flatten(0, 1)
        thresholds, by_category = self.thresholds[:trees].flatten(0, 1), self.categories_right[:trees].flatten(0, 1)
        values, at = values.T, columns.new_zeros(trees * outputs, values.shape[0])
        for _ in range(self._depth):
            value = values.gather(0, columns.gather(1, at))
            goes_right = value >= thresholds.gather(1, at)
            if places:
                place = at * places + value.clamp(0, places - 1).long()
                goes_right = goes_right | (by_category.flatten(1).gather(1, place) & (value >= 0))
            at = at + at + goes_right.long() + 1
        leaves = self.leaves[:trees].flatten(0, 1).gather(1, at - nodes)
        return leaves.reshape(trees, outputs, -1).sum(dim=0).T + self.base
