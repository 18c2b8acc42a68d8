"""Image classification on a timm model, from a folder for each class."""

from collections import Counter
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import timm
from torch import Tensor, nn

from apodotiko.errors import InputError, suggestion
from apodotiko.task import Client
from apodotiko.tasks.folders import (
    CENTRAL_TEST_FOLDER,
    own_folder,
    source_of,
    source_warnings,
    split_rows,
    with_summary,
)
from apodotiko.tasks.images.outline import ImageOptions
from apodotiko.tasks.images.photos import LabelledPhotos, PhotoReader, labelled_files, passed_over, read_image
from apodotiko.tasks.options import options
from apodotiko.tasks.prediction import PredictingTask
from apodotiko.tasks.table.doubts import class_doubts

_FEWEST_PHOTOS = 3


class Images(PredictingTask):
    disclosure_rules = "images"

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
        return {"labels": sorted(counts), "counts": counts, "warnings": passed_over(folder)} | source_of(client)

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
            *(passed_over(self.data_dir / CENTRAL_TEST_FOLDER) if is_central else ()),
        ]
        return {"labels": labels, "central": is_central, "warnings": with_summary(warnings)} | scaling

    def model(self) -> nn.Module:
        return self._built(pretrained=False)

    def initial_model(self) -> nn.Module:
        return self._built(self._options.pretrained)

    def train_data(self, client: Client) -> LabelledPhotos:
        return self._own(client, held_out=False)

    def test_data(self, client: Client | None) -> LabelledPhotos | None:
        if client:
            return self._own(client, held_out=True)
        central = self.data_dir / CENTRAL_TEST_FOLDER
        return LabelledPhotos(self.reader({}), labelled_files(central)) if self.agreement["central"] else None

    def train_step(self, model: nn.Module, batch: Any) -> Tensor:
        # A frozen backbone keeps its batch statistics too, or each client would shift it towards its own classes.
        return super().train_step(model.eval() if self._options.freeze_backbone else model, batch)

    def reader(self, reading: dict[str, Any]) -> PhotoReader:
        return PhotoReader(self.agreement)

    def predict_file(self, model: nn.Module, path: str | PathLike[str]) -> str:
        """The label of one photo."""
        reader, file = self.reader({}), Path(path)
        (label,), _ = reader.predict(model, [reader.pixels(file)[None]], file)
        return str(label)

    def _own(self, client: Client, held_out: bool) -> LabelledPhotos:
        files = labelled_files(own_folder(client))
        rows = split_rows(len(files), 0 if self.agreement["central"] else self._options.test_fraction, self.seed)
        return LabelledPhotos(self.reader({}), [files[row] for row in rows[held_out]])

    def _built(self, pretrained: bool) -> nn.Module:
        name = self._options.model
        sized = {"img_size": self.agreement["side"]} if timm.get_pretrained_cfg(name).fixed_input_size else {}
        model = timm.create_model(name, pretrained=pretrained, num_classes=len(self.agreement["labels"]), **sized)
        if self._options.freeze_backbone:
            model.requires_grad_(False).get_classifier().requires_grad_(True)
        built: nn.Module = model
        return built
