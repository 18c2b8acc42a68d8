"""The task `images` without torch: its options, its survey, and what a site lets leave of that."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.schema import Schema, text
from apodotiko.tasks.outlines import Outline
from apodotiko.tasks.summaries import ColumnSummary, Count, SurveySummary

if TYPE_CHECKING:
    from apodotiko.actions.site_rules import ReleasePolicy


class ImageOptions(Schema):
    model: Annotated[str, *text(r"[-\w.]+", 128, "the name of a timm model")] = "resnet18.a1_in1k"
    """Any of timm's models."""
    pretrained: bool = True
    """Start from its published weights. Only the evaluator downloads them."""
    freeze_backbone: bool = False
    """Train, and send, only the classifier."""
    image_size: int | None = Field(None, ge=8, le=4096)
    """The side of the square that photos are cut to. Default: the model's own."""
    test_fraction: float = Field(0.2, ge=0, lt=1)
    """What each client holds out, if there is no central folder test."""


class PhotoSummary(SurveySummary):
    labels: list[str]
    counts: dict[str, Count] = {}

    @staticmethod
    def target(config: Json) -> str:
        return "class"

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        if not self.counts:
            raise InputError(f"it gives no counts, and names the classes {', '.join(self.labels) or 'of no photo'}")
        return {self.target(config): ColumnSummary(kind="text", values=self.counts)}


def disclosed(survey: Json, rules: "ReleasePolicy", fixed: Collection[str]) -> Json:
    return {"labels": [label for label in survey["labels"] if survey["counts"][label] >= rules.least_count]}


OUTLINES = {"images": Outline(ImageOptions, PhotoSummary, disclosed)}
