"""The task `images` without torch: its options, its survey, and what a site lets leave of that."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.schema import text
from apodotiko.tasks.disclosure import ROUNDED
from apodotiko.tasks.folders import PHOTOS
from apodotiko.tasks.options import SplitOptions
from apodotiko.tasks.outlines import Outline
from apodotiko.tasks.summaries import ColumnSummary, Count, SurveySummary

# YAML makes a number of the class 1.
_ClassName = Annotated[str, Field(min_length=1), BeforeValidator(lambda it: str(it) if type(it) is int else it)]


class ImageOptions(SplitOptions):
    model: Annotated[str, *text(r"[-\w.]+", 128, "the name of a timm model")] = "resnet18.a1_in1k"
    """Any of timm's models."""
    pretrained: bool = True
    """Start from its published weights. Only the evaluator downloads them."""
    freeze_backbone: bool = False
    """Train, and send, only the classifier. Under spec.privacy.epsilon, that is the default for a pretrained model."""
    image_size: int | None = Field(None, ge=8, le=4096)
    """The side of the square that photos are cut to. Default: the model's own."""
    test_fraction: float = Field(0.2, ge=0, lt=1)
    """What each client holds out, if there is no central folder test and it has no folder val or test of its own."""
    validation_fraction: float = Field(0.1, ge=0, lt=1)
    """What each client sets aside to choose the best model, unless its own folder val can serve for that."""
    classes: list[_ClassName] = []
    """All the classes. Default: the names of the clients' folders, unless two look like spellings of one."""
    pixel_range: list[float] | None = Field(None, min_length=2, max_length=2)
    """Black and white in grey images of more than 8 bits, such as [0, 4095]. Default: what all clients' images span."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pixel_range and not self.pixel_range[0] < self.pixel_range[1]:
            raise ValueError("pixelRange: the first value must be below the second, as in [0, 4095]")
        return self


class PhotoSummary(SurveySummary):
    labels: list[str]
    counts: dict[str, Count] = {}
    unnamed: Count = 0
    rounded_to: int = Field(1, ge=1, le=10**9)

    @staticmethod
    def target(config: Json) -> str:
        return "class"

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        if not self.counts:
            raise InputError(f"it gives no counts, and names the classes {', '.join(self.labels) or 'of no photo'}")
        column = ColumnSummary(kind="text", values=self.counts, unnamed=self.unnamed, rounded_to=self.rounded_to)
        return {self.target(config): column}


def disclosed(survey: Json, fixed: Collection[str]) -> Json:
    if survey.get("undeclared_range"):
        cure = f"have the training declare it, as in {survey['undeclared_range']}"
        raise InputError(f"the range of this site's images of more than 8 bits does not leave it; {cure}")
    (classes,) = survey[ROUNDED].values()
    counts, unnamed = classes["figures"]["values"], classes["figures"]["unnamed"]
    return {"labels": sorted(counts), "counts": counts, "unnamed": unnamed, "rounded_to": classes["form"][-1]}


OUTLINES = {"images": Outline(ImageOptions, PhotoSummary, disclosed, suffixes=PHOTOS)}
