"""The options of the benchmarks' tasks."""

from typing import Literal

from pydantic import Field

from apodotiko.resources.schema import Schema
from apodotiko.tasks.outlines import Outline


class Split(Schema):
    partition: Literal["iid", "shards", "dirichlet"] = "iid"
    """How samples are dealt to clients."""
    size_ratio: float = Field(1.0, ge=1, le=1e6)
    """iid and dirichlet: about how many times more samples the last client has than the first."""
    shards: int | None = Field(None, ge=1, le=1_000_000)
    """shards: how many pieces the data, sorted by label, is cut into. Default: 1.5 for each client."""
    alpha: float = Field(0.5, ge=0.001, le=1e6)
    """dirichlet: the lower, the fewer labels a client sees."""
    validation_fraction: float = Field(0.0, ge=0, lt=1)
    """The share of the training samples that is held out as a validation set."""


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


OUTLINES = {
    "digits": Outline(Split),
    "mnist": Outline(MnistOptions),
    "femnist": Outline(LeafOptions),
    "shakespeare": Outline(LeafOptions),
    "speech-commands": Outline(SpeechOptions),
    "plays": Outline(Schema),
    "spoken-digits": Outline(Schema),
}
