"""Which values are too rare for a published model to name, and what it says in their place."""

import re
from collections.abc import Collection, Mapping

from apodotiko.errors import counted
from apodotiko.json_type import Json

MANY_PERSONS = 10
"""So many must share a value where a few will not do: under privacy for whole clients, or among what may be names."""
_CODE = re.compile(r"[-+<>≤≥]? ?\d{1,3}([.,]\d{1,2})?\+?")
_COMMON_WORD = re.compile(
    r"[^\W\d]{1,2}|yes|true|false|pos(itive)?|neg(ative)?|(fe)?male|other|normal|nein|non|oui|no[nt]|none|nan|null|data"
    r"|value|answer|missing|empty|blank|(un)?known|(un)?available|applicable|done|measured|tested|recorded|asked"
    r"|stated|specified|refused|declined|pending|unclear|invalid|error"
)


def is_generic(text: str) -> bool:
    """A short code or a phrase such as not measured, which could be in any table, and so points to nobody."""
    words = re.findall(r"[^\W_]+", text.casefold())
    return bool(_CODE.fullmatch(text)) or (len(words) <= 3 and all(map(_COMMON_WORD.fullmatch, words)))


def rare_labels(labels: list[str], persons: Mapping[str, int], least: int, declared: Collection[str]) -> list[int]:
    """The places of those that are learned and not named."""
    is_rare = (persons.get(it, 0) < least and it not in declared and not is_generic(it) for it in labels)
    return [place for place, it in enumerate(is_rare) if it]


def rare_label_warnings(labels: list[str], rare: list[int], least: int, option: str) -> list[str]:
    named = ", ".join(labels[place][:40] for place in rare[:5])
    why = f"fewer than {least} persons have it ({named}); to have it named, list it in spec.task.config.{option}"
    return [f"the published model will not name {counted(len(rare), 'label')}, as {why}"] if rare else []


def without_rare(labels: list[str], agreed: Json) -> list[str]:
    """`agreed` has their places under `rare`."""
    numbers = {place: number for number, place in enumerate(agreed.get("rare", ()), start=1)}
    return [f"rare label {numbers[place]}" if place in numbers else it for place, it in enumerate(labels)]


def may_be_unnamed(agreed: Json, samples: int, all_samples: int) -> bool:
    """Whether a label that a model does not know may be one that it left unnamed. Its samples are then left out."""
    return "rare label 1" in agreed["labels"] and (samples < MANY_PERSONS or 10 * samples < all_samples)


def only(keys: Collection[str], found: Json) -> Json:
    return {key: it for key, it in found.items() if key in keys}
