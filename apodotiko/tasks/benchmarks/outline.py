"""The options of the benchmarks' tasks."""

from typing import Literal

from pydantic import Field

from apodotiko.resources.schema import Schema
from apodotiko.tasks.benchmarks.partitions import Split
from apodotiko.tasks.outlines import Outline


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
