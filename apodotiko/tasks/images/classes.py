"""The classes that the clients agree on, from the names of their folders."""

import json
from collections import Counter
from itertools import combinations

import numpy as np

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import rounded_counts, sketches_of
from apodotiko.tasks.folders import plain
from apodotiko.tasks.images.layout import Layout
from apodotiko.tasks.splitting import keys_of
from apodotiko.tasks.table.spelling import are_alike, are_the_same

_MOST_COMPARED, _MOST_PRINTED = 200, 20


def rounded_classes(layout: Layout, least: int) -> Json:
    """What a site may tell of them. Copies of one photo are one person's."""
    labels, places = np.unique([label for _, label in layout.photos], return_inverse=True)
    _, persons = np.unique(keys_of(layout.digests), return_inverse=True)
    unnamed, *counts = rounded_counts(places + 1, persons, np.zeros(len(labels) + 1, int), least)
    named = {label: count for label, count in zip(labels.tolist(), counts, strict=True) if count}
    sketches = sketches_of(keys_of(labels.tolist())[places], persons, least)
    figures = {"kind": "text", "values": named, "unnamed": unnamed}
    return {"form": ["text", least], "figures": figures, "sketches": sketches}


def agreed_classes(surveys: dict[str, Json], declared: list[str]) -> list[str]:
    """Stops where two names may be one class, unless the classes are declared."""
    by_client = {name: set(survey["labels"]) for name, survey in surveys.items()}
    labels = sorted(set(map(plain, declared)) or set().union(*by_client.values()))
    for client, own in by_client.items():
        if unknown := sorted(own - set(labels)):
            hint = suggestion(unknown[0], labels)
            raise InputError(f"spec.task.config.classes: does not list {unknown[0]}, which {client} has; {hint}")
    if len(labels) < 2:
        named = f"have only the class {labels[0]}" if labels else "name no class"
        raise InputError(f"the clients {named}; a classifier needs two")
    counts = sum((Counter(it.get("counts", {})) for it in surveys.values()), Counter[str]())
    if not declared and (doubt := _twins(labels, by_client, counts) or _client_apart(by_client)):
        listing = json.dumps(labels, ensure_ascii=False) if len(labels) <= _MOST_PRINTED else "[every class]"
        cure = f"Give the folders of one class one name. If all are classes, write spec.task.config.classes: {listing}"
        raise InputError(f"{doubt}. {cure}")
    return labels


def _twins(labels: list[str], by_client: dict[str, set[str]], counts: Counter[str]) -> str | None:
    """Names that are only alike, as horse and house are, are two classes if some client has many of both."""
    holders = {label: {client for client, own in by_client.items() if label in own} for label in labels}
    for one, other in combinations(sorted(labels, key=lambda it: len(holders[it]))[:_MOST_COMPARED], 2):
        fewer, more = sorted((counts[one], counts[other]))
        is_suspect = holders[one].isdisjoint(holders[other]) or 0 < 10 * fewer <= more
        if are_the_same(one, other) or (is_suspect and are_alike(one, other)):
            return f"{one} at {min(holders[one])} and {other} at {min(holders[other])} may be one class"
    return None


def _client_apart(by_client: dict[str, set[str]]) -> str | None:
    """It may name them in another language, or by number. A client with one class has simply specialised."""
    spread = Counter(label for own in by_client.values() for label in own)
    for client, own in by_client.items():
        if 1 < len(own) < len(spread) and all(spread[it] == 1 for it in own):
            return f"{client} shares no class with the others, having {', '.join(sorted(own)[:5])}"
    return None
