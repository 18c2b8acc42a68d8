"""The classes under a budget: those that are declared, or those whose names pass a noisy threshold."""

import json
import math
from collections import Counter

from pydantic import Field

from apodotiko.counts import Counts, Inquiry
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.tasks.folders import plain
from apodotiko.tasks.images.private_photos import Photo
from apodotiko.tasks.noisy_counts import Sums, check_persons

_KEY = "classes"
_KNOWN, _OTHER, _UNREADABLE, _DEEP = range(4)
_SHARE_TO_NAME, _SHARE_TO_CHECK = 0.1, 0.03
_SAMPLES = "photos of enough persons (a folder within a class's folder is one person)"


class _Question(Schema):
    known: list[str] = Field([], max_length=30_000)
    """With none, the classes are asked for by name."""

    @property
    def weight(self) -> float:
        """A person adds it to one total, and perhaps to one name."""
        return (math.sqrt(2) if self.known else 1) * (1 - 1e-9)


def class_counts(asked: Json, photos: list[Photo]) -> Counts:
    question, totals, names = validated(_Question, asked, ("question",)), [0.0] * 4, Counter[str]()
    known = set(question.known)
    # One photo stands for each person, and a good one if they have any.
    for photo in {it.person: it for it in sorted(photos, key=lambda it: not it.fault)}.values():
        fault = {"unreadable": _UNREADABLE, "deep": _DEEP}.get(photo.fault or "")
        totals[fault or (_KNOWN if not known or photo.label in known else _OTHER)] += question.weight
        names.update([] if fault else [photo.label])
    named = {} if known else {_KEY: {name: count * question.weight for name, count in names.items()}}
    return Counts(totals={_KEY: totals}, names=named)


def first_inquiry(declared: list[str]) -> Inquiry:
    return Inquiry({"known": sorted(set(map(plain, declared)))}, _SHARE_TO_CHECK if declared else _SHARE_TO_NAME)


def classes_from(asked: Json, answers: dict[str, Counts]) -> Inquiry | tuple[list[str], list[str]]:
    """The classes and the warnings. Names that were found are counted once more, which shows whether they are all."""
    question = _Question.model_validate(asked)
    sums = Sums.of(answers, _KEY, 4, lambda _: question.weight)
    if sums.is_sure(sums.values[_DEEP]):
        cure = "declare their black and white, as in spec.task.config.pixelRange: [0, 4095]"
        raise InputError(f"about {sums.values[_DEEP]:.0f} persons have images of more than 8 bits; {cure}")
    labels = question.known or sorted(sums.names)
    if sums.is_sure(sums.values[_OTHER]):
        _stop(labels, f"about {sums.values[_OTHER]:.0f} persons have photos of a class other than those known")
    warnings = check_persons(
        {name: Sums.of({name: it}, _KEY, 4, lambda _: question.weight) for name, it in answers.items()}, _SAMPLES
    )
    if len(labels) < 2:
        _stop(labels, "fewer than two classes are declared, or stand out from the noise")
    if not question.known:
        return Inquiry({"known": labels}, _SHARE_TO_CHECK)
    if sums.is_sure(sums.values[_UNREADABLE]):
        warnings.append(f"about {sums.values[_UNREADABLE]:.0f} photos cannot be read, and are left out")
    return labels, warnings


def _stop(labels: list[str], why: str) -> None:
    listing = json.dumps([*labels[:20], "OTHER CLASSES"], ensure_ascii=False)
    raise InputError(f"{why}; list them all, as in spec.task.config.classes: {listing}")
