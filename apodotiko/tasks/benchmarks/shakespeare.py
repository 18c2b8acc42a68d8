"""LEAF's Shakespeare: the next character after 80, by role."""

from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.tasks.benchmarks.leaf import LeafTask
from apodotiko.tasks.benchmarks.networks import NextCharacterLstm

LENGTH = 80
# LEAF's 80 characters follow two codes, for padding and for any other character.
_LETTERS = "\n !\"&'(),-.0123456789:;>?ABCDEFGHIJKLMNOPQRSTUVWXYZ[]abcdefghijklmnopqrstuvwxyz}"
_CODES = {letter: code for code, letter in enumerate(_LETTERS, start=2)}


class Shakespeare(LeafTask):
    folder = "shakespeare"

    def model(self) -> nn.Module:
        return NextCharacterLstm(len(_CODES) + 2)

    def tensors(self, x: list[Any], y: list[Any]) -> tuple[Tensor, Tensor]:
        rows = [[0] * (LENGTH - len(text)) + [_CODES.get(letter, 1) for letter in text[-LENGTH:]] for text in x]
        labels = torch.tensor([_CODES.get(letter, 1) for letter in y], dtype=torch.int64)
        return torch.tensor(rows, dtype=torch.uint8).reshape(len(x), LENGTH), labels
