"""Image classification on a timm model, from a folder for each class."""

from collections import Counter
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import timm
from torch import Tensor, nn

from apodotiko.counts import Counts, Inquiry, PrivateTraining
from apodotiko.errors import InputError, suggestion
from apodotiko.task import Client
from apodotiko.tasks.disclosure import ROUNDED
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, own_folder, source_of, with_summary
from apodotiko.tasks.images.classes import agreed_classes, rounded_classes
from apodotiko.tasks.images.layout import has_photos, layout_of, photos_by_place
from apodotiko.tasks.images.normalisation import freeze_batch_norms, use_group_norms
from apodotiko.tasks.images.outline import ImageOptions
from apodotiko.tasks.images.photos import LabelledPhotos, PhotoReader
from apodotiko.tasks.images.pixels import examine, read_image
from apodotiko.tasks.images.private_classes import class_counts, classes_from, first_inquiry
from apodotiko.tasks.images.private_photos import on_side, photos_in
from apodotiko.tasks.images.scale import agreed_scale, how_to_declare, range_of, surveyed
from apodotiko.tasks.options import options
from apodotiko.tasks.prediction import PredictingTask
from apodotiko.tasks.rarity import MANY_PERSONS, only, rare_label_warnings, rare_labels, without_rare
from apodotiko.tasks.sources import check_sources, origins_of, with_origin
from apodotiko.tasks.split_by_place import sides_by_place
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, keys_of

_LEAST_PHOTOS = 3
_PUBLISHED = ("rare", "central", "split", "scale", "side", "mean", "std", "group_norm")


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
        if client.least_count:
            survey[ROUNDED] = {"the classes of photos": rounded_classes(layout, client.least_count)}
        depth = surveyed(examine([path for path, _ in layout.photos]))
        if depth and not self._options.pixel_range:
            survey |= {"depth": depth, "undeclared_range": how_to_declare(range_of(list(depth.values())))}
        return survey

    def agree(self, surveys: dict[str, dict[str, Any]]) -> dict[str, Any]:
        warnings = check_sources(self.data_dir, surveys, has_photos)
        warnings += [warning for survey in surveys.values() for warning in survey.get("warnings", [])]
        labels, scale = agreed_classes(surveys, self._options.classes), agreed_scale(surveys, self._options.pixel_range)
        counts = sum((Counter(it.get("counts", {})) for it in surveys.values()), Counter[str]())
        least = MANY_PERSONS if self.hides_clients else _LEAST_PHOTOS
        # A stored survey without counts is a site's, which named only common classes.
        counts += Counter({label: least for it in surveys.values() if "counts" not in it for label in it["labels"]})
        if rare := rare_labels(labels, counts, least, labels if self._options.classes else ()):
            warnings += rare_label_warnings(labels, rare, least, "classes")
        return self._agreement_on(labels, scale, warnings) | ({"rare": rare} if rare else {})

    def count_privately(self, client: Client, question: dict[str, Any], reads_data: bool) -> Counts:
        photos = photos_in(own_folder(client), bool(self._options.pixel_range)) if reads_data else []
        counts = class_counts(question, photos)
        return with_origin(counts, client) if reads_data else counts

    def agree_privately(self, question: dict[str, Any] | None, answers: dict[str, Counts]) -> Inquiry | dict[str, Any]:
        strays = check_sources(self.data_dir, origins_of(answers), has_photos)
        found = first_inquiry(self._options.classes) if question is None else classes_from(question, answers)
        if isinstance(found, Inquiry):
            return found
        labels, warnings = found
        agreement = self._agreement_on(labels, agreed_scale({}, self._options.pixel_range), warnings + strays)
        return agreement | {"group_norm": not self._options.pretrained}

    def private_training(self) -> PrivateTraining:
        rate = 0.005 if self._trains_only_classifier else 0.0005 if self._options.pretrained else 0.002
        return PrivateTraining(learning_rate=rate)

    def _agreement_on(self, labels: list[str], scale: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
        known, central = timm.get_pretrained_cfg(self._options.model), self.data_dir / CENTRAL_TEST_FOLDER
        agreement = {
            "labels": labels,
            "central": central.is_dir(),
            "split": {"seed": self.seed},
            "scale": scale,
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
        return agreement | {"warnings": with_summary(warnings)}

    def published(self, config: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        labels = without_rare(self.agreement["labels"], self.agreement)
        return config, only(_PUBLISHED, self.agreement) | {"labels": labels}

    def model(self) -> nn.Module:
        return self._built(pretrained=False)

    def initial_model(self) -> nn.Module:
        model = self._built(self._options.pretrained)
        if self.is_private and self._trains_only_classifier:  # Its few small steps could not undo a random start.
            for weights in (it for it in model.parameters() if it.requires_grad and it.ndim == 2):
                nn.init.zeros_(weights)
        return model

    @property
    def chooses_on_validation(self) -> bool:  # type: ignore[override]
        may_choose = "split" in self.agreement and not self.is_private
        return may_choose and self._options.validation_share(self.agreement["central"]) > 0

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
        if self.is_private:
            return self._own_under_a_budget(folder, side, test_fraction)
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

    def _own_under_a_budget(self, folder: Path, side: int, test_fraction: float) -> LabelledPhotos:
        reader, seed = self.reader({}), self.agreement.get("split", {}).get("seed", self.seed)
        labels, every = set(reader.labels), photos_in(folder, bool(self.agreement.get("scale", {}).get("range")))
        photos = on_side(folder, [it for it in every if not it.fault and it.label in labels], side, seed, test_fraction)
        data = LabelledPhotos(reader, [(it.path, it.label) for it in photos])
        data.persons = keys_of(it.person for it in photos)  # type: ignore[attr-defined]
        return data

    @property
    def _trains_only_classifier(self) -> bool:
        """Under a budget, every weight that is trained gets noise."""
        is_usual = self.is_private and self._options.pretrained
        return self._options.freeze_backbone if "freeze_backbone" in self._options.model_fields_set else is_usual

    def _built(self, pretrained: bool) -> nn.Module:
        name = self._options.model
        sized = {"img_size": self.agreement["side"]} if timm.get_pretrained_cfg(name).fixed_input_size else {}
        model = timm.create_model(name, pretrained=pretrained, num_classes=len(self.agreement["labels"]), **sized)
        if self.agreement.get("group_norm"):
            use_group_norms(model)
        if self._trains_only_classifier:
            model.requires_grad_(False).get_classifier().requires_grad_(True)
        if self.is_private:
            freeze_batch_norms(model)
        built: nn.Module = model
        return built
