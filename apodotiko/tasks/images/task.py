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
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, own_folder, source_of, with_summary
from apodotiko.tasks.images.classes import agreed_classes
from apodotiko.tasks.images.layout import has_photos, layout_of, photos_by_place
from apodotiko.tasks.images.outline import ImageOptions
from apodotiko.tasks.images.photos import LabelledPhotos, PhotoReader
from apodotiko.tasks.images.pixels import examine, read_image
from apodotiko.tasks.images.scale import agreed_scale, how_to_declare, range_of, surveyed
from apodotiko.tasks.options import options
from apodotiko.tasks.prediction import PredictingTask
from apodotiko.tasks.rarity import MANY_PERSONS, only, rare_label_warnings, rare_labels, without_rare
from apodotiko.tasks.sources import check_sources
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, sides_by_place

_LEAST_PHOTOS = 3
_PUBLISHED = ("rare", "central", "split", "scale", "side", "mean", "std")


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
        source, layout = source_of(client), layout_of(own_folder(client))
        warnings, counts = layout.passed_over(), Counter(label for _, label in layout.photos)
        if TRAIN not in layout.parts:
            raise InputError(f"{layout.folder}: has only held-out photos; put those to train on in a folder train")
        survey = {"labels": sorted(counts), "counts": counts, "warnings": warnings} | source
        depth = surveyed(examine([path for path, _ in layout.photos]))
        if depth and not self._options.pixel_range:
            survey |= {"depth": depth, "undeclared_range": how_to_declare(range_of(list(depth.values())))}
        return survey

    def agree(self, surveys: dict[str, dict[str, Any]]) -> dict[str, Any]:
        warnings = check_sources(self.data_dir, surveys, has_photos)
        warnings += [warning for survey in surveys.values() for warning in survey.get("warnings", [])]
        known, central = timm.get_pretrained_cfg(self._options.model), self.data_dir / CENTRAL_TEST_FOLDER
        agreement = {
            "labels": agreed_classes(surveys, self._options.classes),
            "central": central.is_dir(),
            "split": {"seed": self.seed},
            "scale": agreed_scale(surveys, self._options.pixel_range),
            "side": self._options.image_size or known.input_size[-1],
            "mean": known.mean,
            "std": known.std,
        }
        if central.is_dir():  # It is measured only once the training has ended, which is too late to find a fault.
            layout = layout_of(central)
            warnings += layout.passed_over()
            LabelledPhotos(PhotoReader(agreement), layout.scored)
            for path, _ in layout.scored:
                read_image(path, 8, agreement["scale"])
        counts = sum((Counter(it.get("counts", {})) for it in surveys.values()), Counter[str]())
        least, labels = MANY_PERSONS if self.hides_clients else _LEAST_PHOTOS, agreement["labels"]
        # A site that gives no counts names only the classes that its policy holds to be common.
        counts += Counter({label: least for it in surveys.values() if "counts" not in it for label in it["labels"]})
        if rare := rare_labels(labels, counts, least, labels if self._options.classes else ()):
            agreement["rare"] = rare
            warnings += rare_label_warnings(labels, rare, least, "classes")
        return agreement | {"warnings": with_summary(warnings)}

    def published(self, config: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        labels = without_rare(self.agreement["labels"], self.agreement)
        return config, only(_PUBLISHED, self.agreement) | {"labels": labels}

    def model(self) -> nn.Module:
        return self._built(pretrained=False)

    def initial_model(self) -> nn.Module:
        return self._built(self._options.pretrained)

    @property
    def chooses_on_validation(self) -> bool:  # type: ignore[override]
        return "split" in self.agreement and self._options.validation_share(self.agreement["central"]) > 0

    def train_data(self, client: Client) -> LabelledPhotos:
        return self._own(client, TRAIN)

    def validation_data(self, client: Client | None) -> LabelledPhotos | None:
        return self._own(client, VALIDATION) if client and self.chooses_on_validation else None

    def test_data(self, client: Client | None) -> LabelledPhotos | None:
        if client:
            return self._own(client, TEST)
        if not self.agreement["central"]:
            return None
        central = self.data_dir / CENTRAL_TEST_FOLDER
        photos = layout_of(central).scored if "split" in self.agreement else photos_by_place(central)
        return LabelledPhotos(self.reader({}), photos)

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

    def _own(self, client: Client, side: int) -> LabelledPhotos:
        folder, is_central = own_folder(client), self.agreement["central"]
        test_fraction = 0 if is_central else self._options.test_fraction
        if "split" in self.agreement:
            layout = layout_of(folder)
            layout.passed_over()  # A client that joins later has sent no survey.
            validation_fraction = self._options.validation_fraction * self.chooses_on_validation
            photos = layout.split(self.agreement["split"]["seed"], test_fraction, validation_fraction, is_central)[side]
        else:
            every = photos_by_place(folder)
            found = sides_by_place(len(every), test_fraction, self.seed)
            photos = [photo for photo, its_side in zip(every, found, strict=True) if its_side == side]
        return LabelledPhotos(self.reader({}), photos)

    def _built(self, pretrained: bool) -> nn.Module:
        name = self._options.model
        sized = {"img_size": self.agreement["side"]} if timm.get_pretrained_cfg(name).fixed_input_size else {}
        model = timm.create_model(name, pretrained=pretrained, num_classes=len(self.agreement["labels"]), **sized)
        if self._options.freeze_backbone:
            model.requires_grad_(False).get_classifier().requires_grad_(True)
        built: nn.Module = model
        return built
