"""A fleet's hardware: what a fit takes, what it costs, and how often it goes wrong."""

import math
import random
from pathlib import Path
from statistics import NormalDist

from pydantic import Field

from apodotiko.errors import InputError, suggestion
from apodotiko.resources.documents import read_documents
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema, Word
from apodotiko.transport.versions import FORMAT_VERSION, check_version

_BUILT_IN = Path(__file__).parent / "profiles"


class HardwareClass(Schema):
    name: Word
    """As reports show it."""
    share: float = Field(gt=0, le=1e6)
    """Its part of the fleet. Shares are divided by their sum."""
    fixed_seconds: float = Field(0, ge=0, le=1e6)
    """What a fit takes whatever its size."""
    seconds_per_sample: float = Field(ge=0, le=1e6)
    """For each sample of each epoch."""
    sigma: float = Field(0, ge=0, le=5)
    """Of the lognormal noise on a duration."""
    usd_per_second: float = Field(0, ge=0, le=1e3)
    """From the start of an invocation to its end."""
    usd_per_invocation: float = Field(0, ge=0, le=1e3)
    """Once for each invocation."""

    def fit_seconds(self, samples: float, draw: float) -> float:
        """`draw` is uniform in [0, 1)."""
        noise = math.exp(self.sigma * NormalDist().inv_cdf(max(draw, 1e-16)))
        return max(1e-5, (self.fixed_seconds + self.seconds_per_sample * samples) * noise)


class Profile(Schema):
    format_version: int = FORMAT_VERSION
    """Of this file."""
    classes: list[HardwareClass] = Field(min_length=1, max_length=100)
    """Dealt to clients at random, by the seed, whatever resources they ask for."""
    cold_start_seconds: float = Field(0, ge=0, le=1e6)
    """Added to an invocation that finds no warm instance."""
    keep_warm_seconds: float = Field(600, ge=0, le=1e9)
    """An instance goes cold after this long without work."""
    transfer_seconds: float = Field(0, ge=0, le=1e6)
    """Added to every invocation."""
    fold_seconds: float = Field(0, ge=0, le=1e6)
    """What a fold takes."""
    failure_rate: float = Field(0, ge=0, le=1)
    """Share of fits that end in an error part of the way through."""
    drop_out_rate: float = Field(0, ge=0, le=1)
    """Share of fits that never answer, and so time out."""

    def deal(self, count: int, seed: int) -> list[HardwareClass]:
        total, bound = math.fsum(it.share for it in self.classes), 0.0
        hand: list[HardwareClass] = []
        for hardware in self.classes:
            bound += hardware.share
            hand += [hardware] * (round(bound / total * count) - len(hand))
        draw = random.Random(f"hardware/{seed}").random
        return sorted(hand, key=lambda _: draw())


def load_profile(name_or_file: str) -> Profile:
    built_in = {path.stem: path for path in _BUILT_IN.glob("*.yaml")}
    path = built_in.get(name_or_file, Path(name_or_file))
    if not path.is_file():
        raise InputError(
            f"--profile: {name_or_file} is no file or built-in profile; {suggestion(name_or_file, built_in)}"
        )
    documents = read_documents(path)
    if len(documents) != 1 or not isinstance(documents[0].value, dict):
        raise InputError(f"{path}: must hold one profile")
    check_version(documents[0].value.get("formatVersion", FORMAT_VERSION), str(path))
    return validated(Profile, documents[0].value, document=documents[0])
