"""Image classification on a timm model, from a folder for each class."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn
from torch.utils.data import Dataset

from apodotiko.errors import InputError, suggestion
from apodotiko.task import AgreeingTask, Client
from apodotiko.tasks.folders import (
    CENTRAL_TEST_FOLDER,
    own_folder,
    plain,
    source_of,
    source_warnings,
    split_rows,
    visible,
    with_summary,
)
from apodotiko.tasks.options import ImageOptions, options
from apodotiko.tasks.table.doubts import class_doubts

_FEWEST_PHOTOS = 3
_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".pgm", ".ppm")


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
    classes = (it for it in visible(folder) if it.is_dir() and it.name != CENTRAL_TEST_FOLDER)
    found = [(path, plain(parent.name)) for parent in classes for path in files_in(parent) if is_image(path)]
    if not found:
        raise InputError(f"{folder}: has no images in a folder for each class, such as cat/1.jpg")
    return found


def _passed_over(folder: Path) -> list[str]:
    others = [it for it in visible(folder) if it.is_file()]
    classes = (it for it in visible(folder) if it.is_dir() and it.name != CENTRAL_TEST_FOLDER)
    others += [path for parent in classes for path in files_in(parent) if not is_image(path)]
    if not others:
        return []
    why = "being in no class's folder, or in no known format such as JPEG"
    return [f"{folder}: {len(others)} files are not read, {why}; the first is {others[0].relative_to(folder)}"]


class _Photos(Dataset[tuple[Tensor, int]]):
    def __init__(self, task: "Images", files: list[tuple[Path, str]]) -> None:
        self._task, self._files = task, files
        self._numbers = {label: number for number, label in enumerate(task.agreement["labels"])}
        if unknown := [path for path, label in files if label not in self._numbers]:
            raise InputError(f"{unknown[0]}: its class was at no client when the training began")

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        path, label = self._files[index]
        return self._task.pixels(path), self._numbers[label]


class Images(AgreeingTask):
    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(config)
        self._options = options(ImageOptions, config)
        if not timm.is_model(self._options.model):
            hint = suggestion(self._options.model, timm.list_models())
            cure = hint if hint.startswith("did") else "see timm.list_models()"
            raise InputError(f"spec.task.config.model: timm has no {self._options.model}; {cure}")

    def survey(self, client: Client) -> dict[str, Any]:
        files = labelled_files(folder := own_folder(client))
        for path, _ in files:
            read_image(path, 8)  # A broken file is better found now than in some later round.
        counts = Counter(label for _, label in files)
        return {"labels": sorted(counts), "counts": counts, "warnings": _passed_over(folder)} | source_of(client)

    def agree(self, surveys: dict[str, dict[str, Any]]) -> dict[str, Any]:
        labels = sorted({label for survey in surveys.values() for label in survey["labels"]})
        if len(labels) < 2:
            named = f"have only the class {labels[0]}" if labels else "name no class"
            raise InputError(f"the clients {named}; a classifier needs two")
        known = timm.get_pretrained_cfg(self._options.model)
        scaling = {"side": self._options.image_size or known.input_size[-1], "mean": known.mean, "std": known.std}
        is_central = (self.data_dir / CENTRAL_TEST_FOLDER).is_dir()
        by_client = {name: Counter(it.get("counts") or it["labels"]) for name, it in surveys.items()}
        doubts = class_doubts(by_client, _FEWEST_PHOTOS, has_counts=all("counts" in it for it in surveys.values()))
        warnings = [
            *source_warnings(self.data_dir, surveys),
            *(f"{it}. To merge them, give their folders one name" for it in doubts),
            *(warning for survey in surveys.values() for warning in survey.get("warnings", [])),
            *(_passed_over(self.data_dir / CENTRAL_TEST_FOLDER) if is_central else ()),
        ]
        return {"labels": labels, "central": is_central, "warnings": with_summary(warnings)} | scaling

    def model(self) -> nn.Module:
        return self._built(pretrained=False)

    def initial_model(self) -> nn.Module:
        return self._built(self._options.pretrained)

    def train_data(self, client: Client) -> _Photos:
        return self._own(client, held_out=False)

    def test_data(self, client: Client | None) -> _Photos | None:
        if client:
            return self._own(client, held_out=True)
        return _Photos(self, labelled_files(self.data_dir / CENTRAL_TEST_FOLDER)) if self.agreement["central"] else None

    def train_step(self, model: nn.Module, batch: Any) -> Tensor:
        # A frozen backbone keeps its batch statistics too, or each client would shift it towards its own classes.
        return super().train_step(model.eval() if self._options.freeze_backbone else model, batch)

    def pixels(self, path: Path) -> Tensor:
        mean, std = self._scaling
        return (read_image(path, self.agreement["side"]) - mean) / std

    def predict_file(self, model: nn.Module, path: str | PathLike[str]) -> str:
        """The label of one photo."""
        with torch.no_grad():
            return str(self.agreement["labels"][model(self.pixels(Path(path))[None]).argmax()])

    @cached_property
    def _scaling(self) -> list[Tensor]:
        return [torch.tensor(self.agreement[name]).reshape(-1, 1, 1) for name in ("mean", "std")]

    def _own(self, client: Client, held_out: bool) -> _Photos:
        files = labelled_files(own_folder(client))
        rows = split_rows(len(files), 0 if self.agreement["central"] else self._options.test_fraction, self.seed)
        return _Photos(self, [files[row] for row in rows[held_out]])

    def _built(self, pretrained: bool) -> nn.Module:
        name = self._options.model
        sized = {"img_size": self.agreement["side"]} if timm.get_pretrained_cfg(name).fixed_input_size else {}
        model = timm.create_model(name, pretrained=pretrained, num_classes=len(self.agreement["labels"]), **sized)
        if self._options.freeze_backbone:
            model.requires_grad_(False).get_classifier().requires_grad_(True)
        built: nn.Module = model
        return built
