"""The next character in Shakespeare's plays, one role a client: a small stand-in for `shakespeare`."""

import re
from collections import defaultdict

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.benchmarks.networks import dense
from apodotiko.tasks.benchmarks.task import BenchmarkTask, existing, shared

CONTEXT = 8
ROLES = 200
ALPHABET = "\n !$&',-.3:;?ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"


def speeches_by_role(plays: str) -> dict[str, str]:
    """Most text first."""
    roles: dict[str, list[str]] = defaultdict(list)
    for speech in re.split(r"\n\s*\n", plays.strip()):
        role, _, lines = speech.partition("\n")
        if role.rstrip().endswith(":") and lines:
            roles[role.rstrip()[:-1]].append(lines + "\n")
    return dict(sorted(((role, "".join(parts)) for role, parts in roles.items()), key=lambda it: (-len(it[1]), it[0])))


class Plays(BenchmarkTask):
    def model(self) -> nn.Module:
        return nn.Sequential(nn.Embedding(len(ALPHABET), 8), dense(8 * CONTEXT, len(ALPHABET)))

    def train_data(self, client: Client) -> TensorDataset:
        return _samples([text[: len(text) * 9 // 10] for text in self._texts_of(client)])

    def test_data(self, client: Client | None) -> TensorDataset:
        return _samples([text[len(text) * 9 // 10 :] for text in self._texts_of(client)])

    def _texts_of(self, client: Client | None) -> list[Tensor]:
        texts = self._texts()
        if client and client.count > len(texts):
            raise InputError(f"spec.clientPools: plays has {len(texts)} roles for {client.count} clients")
        return [texts[client.index]] if client else texts

    @shared
    def _texts(self) -> list[Tensor]:
        path = existing(self.data_dir / "shakespeare" / "plays.txt", '"tiny Shakespeare"')
        codes = {character: code for code, character in enumerate(ALPHABET)}
        texts = list(speeches_by_role(path.read_text("utf-8-sig", "replace")).values())[:ROLES]
        return [torch.tensor([codes.get(character, codes[" "]) for character in text]) for text in texts]


def _samples(texts: list[Tensor]) -> TensorDataset:
    none = torch.empty(0, CONTEXT + 1, dtype=torch.int64)
    windows = torch.cat([none, *(text.unfold(0, CONTEXT + 1, 1) for text in texts if len(text) > CONTEXT)])
    return TensorDataset(windows[:, :CONTEXT].contiguous(), windows[:, CONTEXT].contiguous())
