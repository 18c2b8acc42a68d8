"""Folders of photos as a model's input, in training and afterwards."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, plain, visible
from apodotiko.tasks.prediction import Inputs, Reader, Warn

_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".pgm", ".ppm")
_BATCH_PHOTOS = 16
_STEPS = [
    "Turn the photo upright as its EXIF data says, and make it RGB, with white behind what is transparent.",
    "Cut the largest square from its middle, and resize that to `side` pixels, bicubically.",
    "Divide by 255. Then, for each of red, green and blue, subtract `mean` and divide by `std`.",
    "The axes are photo, colour, row and column.",
]


def read_image(path: Path, side: int) -> Tensor:
    """Upright, in RGB on white, cut to a square, from 0 to 1."""
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):  # 16-bit grey, which a plain conversion would clip.
                image = Image.fromarray((np.asarray(image) / 257).clip(0, 255).round().astype(np.uint8))
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: cannot be read as an image: {error}") from None
    return torch.from_numpy(np.array(ImageOps.fit(image.convert("RGB"), (side, side)))).permute(2, 0, 1) / 255


def files_in(folder: Path) -> Iterable[Path]:
    for path in visible(folder):
        yield from files_in(path) if path.is_dir() else [path]


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def labelled_files(folder: Path) -> list[tuple[Path, str]]:
    found = [(path, label) for path, label in _files_of_classes(folder) if is_image(path)]
    if not found:
        raise InputError(f"{folder}: has no images in a folder for each class, such as cat/1.jpg")
    return found


def passed_over(folder: Path) -> list[str]:
    others = [it for it in visible(folder) if it.is_file()]
    others += [path for path, _ in _files_of_classes(folder) if not is_image(path)]
    if not others:
        return []
    why = "being in no class's folder, or in no known format such as JPEG"
    return [f"{folder}: {len(others)} files are not read, {why}; the first is {others[0].relative_to(folder)}"]


def _files_of_classes(folder: Path) -> list[tuple[Path, str]]:
    classes = (it for it in visible(folder) if it.is_dir() and it.name != CENTRAL_TEST_FOLDER)
    return [(path, plain(parent.name)) for parent in classes for path in files_in(parent)]


class PhotoReader(Reader):
    def __init__(self, agreement: Json) -> None:
        self._agreement, self.labels = agreement, agreement["labels"]
        self._mean, self._std = (torch.tensor(agreement[name]).reshape(-1, 1, 1) for name in ("mean", "std"))
        self.shape = (3, agreement["side"], agreement["side"])

    def pixels(self, path: Path) -> Tensor:
        return (read_image(path, self._agreement["side"]) - self._mean) / self._std

    def inputs(self, path: Path, warn: Warn) -> Inputs:
        photos = list(filter(is_image, files_in(path))) if path.is_dir() else [path]
        if not photos:
            raise InputError(f"{path}: holds no images")
        _warn_of_others(path, photos, warn)
        parts = (photos[start : start + _BATCH_PHOTOS] for start in range(0, len(photos), _BATCH_PHOTOS))
        return Inputs([("file", list(map(str, photos)))], (torch.stack(list(map(self.pixels, it))) for it in parts))

    def labelled(self, path: Path, warn: Warn) -> Iterable[tuple[Tensor, Tensor]]:
        if not path.is_dir():
            raise InputError(f"{path}: is a file; give a folder that holds a folder for each class")
        photos = LabelledPhotos(self, files := labelled_files(path))
        _warn_of_others(path, [photo for photo, _ in files], warn)
        return DataLoader(photos, _BATCH_PHOTOS)

    def preparation(self) -> Json:
        return {"steps": _STEPS} | {name: self._agreement[name] for name in ("side", "mean", "std")}


class LabelledPhotos(Dataset[tuple[Tensor, int]]):
    def __init__(self, reader: PhotoReader, files: list[tuple[Path, str]]) -> None:
        self._reader, self._files = reader, files
        self._numbers = {label: number for number, label in enumerate(reader.labels)}
        for path, label in files:
            if label not in self._numbers:
                known = ", ".join(reader.labels)
                raise InputError(f"{path}: the model does not know the class {label}; it knows {known}")

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        path, label = self._files[index]
        return self._reader.pixels(path), self._numbers[label]


def _warn_of_others(path: Path, used: list[Path], warn: Warn) -> None:
    if path.is_dir() and (others := sorted(set(files_in(path)) - set(used))):
        warn(f"{path}: {len(others)} other files are passed over, such as {others[0].relative_to(path)}")
