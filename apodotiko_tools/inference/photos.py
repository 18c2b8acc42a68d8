"""Photos as the input of a published model."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.images.task import Images, files_in, is_image, labelled_files
from apodotiko_tools.inference.predictor import Inputs
from apodotiko_tools.local.options import Say

_BATCH_PHOTOS = 16
_STEPS = [
    "Turn the photo upright as its EXIF data says, and make it RGB, with white behind what is transparent.",
    "Cut the largest square from its middle, and resize that to `side` pixels, bicubically.",
    "Divide by 255. Then, for each of red, green and blue, subtract `mean` and divide by `std`.",
    "The axes are photo, colour, row and column.",
]


class PhotoReader:
    def __init__(self, task: Images) -> None:
        self._task = task
        self.labels: list[str] = task.agreement["labels"]
        self.positive: str | None = None
        self.shape: tuple[int, ...] = (3, task.agreement["side"], task.agreement["side"])

    def inputs(self, path: Path, warn: Say) -> Inputs:
        photos = list(filter(is_image, files_in(path))) if path.is_dir() else [path]
        if not photos:
            raise InputError(f"{path}: holds no images")
        _warn_of_others(path, photos, warn)
        return Inputs([("file", list(map(str, photos)))], self._batches(photos))

    def labelled(self, path: Path, warn: Say) -> Iterator[tuple[Tensor, Tensor]]:
        if not path.is_dir():
            raise InputError(f"{path}: is a file; give a folder that holds a folder for each class")
        files, labels = labelled_files(path), self.labels
        for photo, label in files:
            if label not in labels:
                raise InputError(f"{photo}: the model does not know the class {label}; it knows {', '.join(labels)}")
        photos, numbers = [photo for photo, _ in files], torch.tensor([labels.index(label) for _, label in files])
        _warn_of_others(path, photos, warn)
        return zip(self._batches(photos), torch.split(numbers, _BATCH_PHOTOS), strict=True)

    def answers(self, scores: Tensor) -> Tensor:
        return scores.softmax(dim=1)

    def preparation(self) -> Json:
        return {"steps": _STEPS} | {name: self._task.agreement[name] for name in ("side", "mean", "std")}

    def _batches(self, photos: list[Path]) -> Iterator[Tensor]:
        for start in range(0, len(photos), _BATCH_PHOTOS):
            yield torch.stack([self._task.pixels(photo) for photo in photos[start : start + _BATCH_PHOTOS]])


def _warn_of_others(path: Path, used: list[Path], warn: Say) -> None:
    if path.is_dir() and (others := sorted(set(files_in(path)) - set(used))):
        warn(f"{path}: {len(others)} other files are passed over, such as {others[0].relative_to(path)}")
