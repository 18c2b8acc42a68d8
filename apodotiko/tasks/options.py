"""The built-in tasks' options, checked as strictly as the rest of the resource. `validate` needs them without torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from apodotiko.errors import InputError
from apodotiko.resources.problems import Model, validated
from apodotiko.resources.schema import Schema, text
from apodotiko.tasks.benchmarks.partitions import Split
from apodotiko.tasks.table.options import TableOptions


class MnistOptions(Split):
    partition: Literal["iid", "shards", "dirichlet", "writers"] = "iid"  # type: ignore[assignment]
    """writers gives each client one of the writers with most images, from mnist/train-writers.csv."""
    model: Literal["cnn", "dense"] = "cnn"
    """The paper's CNN, or one dense layer of 128."""


class LeafOptions(Schema):
    test_users: int = Field(200, ge=1, le=1_000_000)
    """Central evaluation uses the test data of this many of the first users."""


class SpeechOptions(Schema):
    speakers_per_client: int = Field(1, ge=1, le=10_000)
    """Clients take the speakers with most recordings."""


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


BUILT_IN: dict[str, type[Schema]] = {
    "digits": Split,
    "mnist": MnistOptions,
    "femnist": LeafOptions,
    "shakespeare": LeafOptions,
    "speech-commands": SpeechOptions,
    "table": TableOptions,
    "images": ImageOptions,
    "plays": Schema,
    "spoken-digits": Schema,
}


def options(model: type[Model], config: Mapping[str, Any] | None) -> Model:
    return validated(model, dict(config or {}), ("spec", "task", "config"))


def existing(path: Path, content: str) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist; it must hold {content}. Give --data-dir, or mount a volume at /data")
    return path
