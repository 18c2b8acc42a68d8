"""LEAF's layout (Caldas et al., 2018): JSON files under train/ and test/, keyed by user. One user a client."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.benchmarks.outline import LeafOptions
from apodotiko.tasks.benchmarks.task import BenchmarkTask, existing, shared


@lru_cache(maxsize=1)
def _user_data(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        return {user: content["user_data"][user] for user in content["users"]}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is not LEAF's JSON with users and user_data: {error}") from None


class LeafTask(BenchmarkTask):
    folder: str
    schema = LeafOptions
    options: LeafOptions

    def tensors(self, x: list[Any], y: list[Any]) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def train_data(self, client: Client) -> TensorDataset:
        return self._dataset(self._files("train"), [self._user(client)])

    def test_data(self, client: Client | None) -> TensorDataset:
        files = self._files("test")
        if client:
            return self._dataset(files, [self._user(client)])
        # LEAF can split by user, and then those who test are not among those who train.
        users = [user for user in self._files("train") | files if user in files]
        return self._dataset(files, users[: self.options.test_users])

    def _user(self, client: Client) -> str:
        users = list(self._files("train"))
        if client.count > len(users):
            raise InputError(f"{self.data_dir / self.folder}: has {len(users)} users for {client.count} clients")
        return users[client.index]

    @shared
    def _files(self, part: str) -> dict[str, Path]:
        folder, files = existing(self.data_dir / self.folder / part, "LEAF's JSON files"), dict[str, Path]()
        for path in sorted(folder.glob("[!.]*.json")):
            for user in _user_data(path):
                if (first := files.setdefault(user, path)) != path:
                    cure = "keep the files of one run of LEAF's preprocess.sh, and remove the others"
                    raise InputError(f"{path}: the user {user} is in {first.name} too; {cure}")
        return files

    def _dataset(self, files: dict[str, Path], users: list[str]) -> TensorDataset:
        parts = [self.tensors([], [])]
        for user in sorted((user for user in users if user in files), key=files.__getitem__):
            try:
                data = _user_data(files[user])[user]
                inputs, labels = self.tensors(data["x"], data["y"])
                if len(inputs) != len(labels):
                    raise ValueError(f"{len(inputs)} inputs have {len(labels)} labels")
            except (ValueError, KeyError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"{files[user]}: the user {user} does not hold {self.folder} samples: {error}"
                ) from None
            parts.append((inputs, labels))
        return TensorDataset(*(torch.cat(column) for column in zip(*parts, strict=True)))
