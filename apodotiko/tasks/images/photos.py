"""Folders of photos as a model's input, in training and afterwards."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import files_in
from apodotiko.tasks.images.layout import Photos, is_image, layout_of
from apodotiko.tasks.images.pixels import read_image
from apodotiko.tasks.prediction import Inputs, Reader, Warn
from apodotiko.tasks.rarity import may_be_unnamed

_BATCH_PHOTOS = 16
_STEPS = [
    "Turn the photo upright as its EXIF data says, and make it RGB, with white behind what is transparent.",
    "Cut the largest square from its middle, and resize that to `side` pixels, bicubically.",
    "Divide by 255. Then, for each of red, green and blue, subtract `mean` and divide by `std`.",
    "The axes are photo, colour, row and column.",
]
_DEEP_STEP = (
    "A grey image of more than 8 bits is not divided by 255: `pixel_range` holds the values that become 0 and 1. "
    "It is then resized as floating-point numbers, and is the same in red, green and blue."
)
_WINDOW_STEP = "Before it is resized, values beyond that range are set to its ends."


class PhotoReader(Reader):
    def __init__(self, agreement: Json) -> None:
        self._agreement, self.labels = agreement, agreement["labels"]
        self._mean, self._std = (torch.tensor(agreement[name]).reshape(-1, 1, 1) for name in ("mean", "std"))
        self.shape = (3, agreement["side"], agreement["side"])

    def pixels(self, path: Path) -> Tensor:
        return (read_image(path, self._agreement["side"], self._agreement.get("scale")) - self._mean) / self._std

    def without_unnamed(self, files: Photos) -> Photos:
        unknown = Counter(label for _, label in files if label not in self.labels)
        unnamed = {label for label, count in unknown.items() if may_be_unnamed(self._agreement, count, len(files))}
        return [it for it in files if it[1] not in unnamed]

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
        layout = layout_of(path)
        layout.passed_over()
        photos = LabelledPhotos(self, files := layout.scored)
        if len(photos) < len(files):
            warn(f"{path}: {len(files) - len(photos)} photos are left out, as the model does not name their class")
        if len(files) < len(layout.photos):
            part = files[0][0].relative_to(path).parts[0]
            warn(f"{path}: only {len(files)} of its {len(layout.photos)} photos are scored, such as those in {part}")
        _warn_of_others(path, [photo for photo, _ in layout.photos], warn)
        return DataLoader(photos, _BATCH_PHOTOS)

    def preparation(self) -> Json:
        figures, scale = {name: self._agreement[name] for name in ("side", "mean", "std")}, self._agreement.get("scale")
        if not scale or not scale["range"]:
            return {"steps": _STEPS} | figures
        steps = [*_STEPS, _DEEP_STEP, *[_WINDOW_STEP] * scale["is_declared"]]
        return {"steps": steps, "pixel_range": scale["range"]} | figures


class LabelledPhotos(Dataset[tuple[Tensor, int]]):
    def __init__(self, reader: PhotoReader, files: Photos) -> None:
        self._reader, self._files = reader, reader.without_unnamed(files)
        self._numbers = {label: number for number, label in enumerate(reader.labels)}
        for path, label in self._files:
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
