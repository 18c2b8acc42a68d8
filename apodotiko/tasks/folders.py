"""What the tasks that read each client's own folder share."""

import unicodedata
from pathlib import Path

import torch

from apodotiko.errors import InputError
from apodotiko.task import Client

CENTRAL_TEST_FOLDER = "test"
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))


def own_folder(client: Client) -> Path:
    if not client.has_own_data or not client.data_dir.is_dir():
        folder = client.data_dir if client.has_own_data else client.data_dir / client.name
        raise InputError(f"{folder} does not exist; it must hold this client's data")
    return client.data_dir


def visible(folder: Path) -> list[Path]:
    """Without what file managers, archivers and editors leave behind."""
    return sorted(it for it in folder.iterdir() if not it.name.startswith((".", "~$", "__MACOSX", "lost+found")))


def plain(text: str) -> str:
    """The form in which names and values are compared: case, spacing and the make-up of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())


def split_rows(count: int, test_fraction: float, seed: int) -> tuple[list[int], list[int]]:
    """The rows to train on, and those held out."""
    order: list[int] = torch.randperm(count, generator=torch.Generator().manual_seed(seed)).tolist()
    held_out = min(round(count * test_fraction), max(0, count - 1))
    return order[held_out:], order[:held_out]
