"""A client's photos under a budget. Each one's class, person and side follow from its own path and contents.

A folder within a class's folder is a person, as in melanoma/patient-17/1.jpg. Any other photo is a person by itself.
"""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from apodotiko.tasks.folders import files_in, is_set_aside, plain, visible
from apodotiko.tasks.images.layout import PARTS, digest_of, is_image
from apodotiko.tasks.images.pixels import examine
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, keys_of, sides

logger = logging.getLogger(__name__)

Fault = Literal["unreadable", "deep"]


@dataclass(frozen=True)
class Photo:
    path: Path
    label: str
    person: bytes
    key: int
    """For the split."""
    side: int
    """As the user's folders say."""
    fault: Fault | None


def photos_in(folder: Path, has_pixel_range: bool) -> list[Photo]:
    has_train_folder, photos = TRAIN in _given_sides(folder), []
    for top in (it for it in visible(folder) if it.is_dir() and not (has_train_folder and is_set_aside(it))):
        for path in filter(is_image, files_in(top)):
            names, side = [plain(it) for it in path.relative_to(folder).parts[:-1]], PARTS.get(plain(top.name))
            if side is not None and len(names) > 1:
                photos.append(_photo(path, names[1:], side, has_pixel_range))
            elif side in (None, TRAIN):
                photos.append(_photo(path, names, TRAIN, has_pixel_range))
    for fault, count in Counter(it.fault for it in photos if it.fault).items():
        why = "cannot be read" if fault == "unreadable" else "have more than 8 bits, and no pixelRange is declared"
        logger.warning("%s: %d photos are left out, as they %s", folder, count, why)
    return photos


def on_side(folder: Path, photos: list[Photo], side: int, seed: int, test_fraction: float) -> list[Photo]:
    """Nothing chooses a model, so a folder val is the test set unless there is a folder test."""
    held_out = max(_given_sides(folder) & {VALIDATION, TEST}, default=None)
    if held_out is not None:
        return [it for it in photos if it.side == (held_out if side == TEST else TRAIN)]
    drawn = sides(np.array([it.key for it in photos], np.uint64), seed, test_fraction, 0)
    return [it for it, its_side in zip(photos, drawn, strict=True) if its_side == side]


def _given_sides(folder: Path) -> set[int]:
    named = (it for it in visible(folder) if it.is_dir() and plain(it.name) in PARTS)
    return {PARTS[plain(it.name)] for it in named if any(inner.is_dir() for inner in visible(it))}


def _photo(path: Path, folders: list[str], side: int, has_pixel_range: bool) -> Photo:
    label, digest = folders[0].encode(errors="replace").decode(), b""
    fault: Fault | None = "unreadable"
    with suppress(Exception):  # Pillow's decoders raise all kinds, and no photo may stop the others.
        digest = digest_of(path)
        fault = "deep" if examine([path]) and not has_pixel_range else None
    own = folders[1].encode(errors="replace") if folders[1:] else None
    # The copies of a photo in one class are one person.
    person = b"folder " + own if own else b"photo " + digest + label.encode()
    return Photo(path, label, person, int(keys_of([own or digest])[0]), side, fault)
