"""Which class a photo has, and on which side of the split it is, by the folders that it lies in."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, MOVE_IT, PHOTOS, files_in, is_set_aside, listed, plain, visible
from apodotiko.tasks.splitting import TEST, TRAIN, VALIDATION, keys_of, sides

Photos = list[tuple[Path, str]]
"""Each with its class."""
_OTHER_FORMAT = re.compile(
    r"(?i)\.(hei[cf]|hif|jpe|jp2|j2k|jxl|p[bn]m|tga|psd|exr|dng|cr[23]|nef|arw|orf|raf|rw2"
    r"|dcm|dicom|nii(\.gz)?|mha|nrrd|svs|ndpi|czi|nd2|fits?|npy)$"
)
PARTS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VALIDATION),
    **dict.fromkeys(("test", "testing"), TEST),
}


@dataclass(frozen=True)
class Layout:
    folder: Path
    parts: dict[int, Photos]
    """By the side that the user has put them on. Classes that lie in the folder itself are to be trained on."""
    has_train_folder: bool

    @property
    def photos(self) -> Photos:
        return [photo for part in self.parts.values() for photo in part]

    @property
    def scored(self) -> Photos:
        """Those that a finished model is to be measured on."""
        return self.parts[max(self.parts) if self.has_train_folder or TRAIN not in self.parts else TRAIN]

    @property
    def digests(self) -> list[bytes]:
        """Of each photo's contents."""
        return [digest_of(path) for path, _ in self.photos]

    def split(self, seed: int, test_fraction: float, validation_fraction: float, is_central: bool) -> dict[int, Photos]:
        """The user's own split, with the sides that it lacks drawn from the photos that are to be trained on."""
        given = dict(self.parts)
        if VALIDATION in given and TEST not in given and not is_central:
            given[TEST] = given.pop(VALIDATION)  # The only photos that the user holds out must choose nothing.
        free, found = given.pop(TRAIN, []), {TRAIN: Photos(), VALIDATION: Photos(), TEST: Photos()}
        drawn = sides(
            keys_of(digest_of(path) for path, _ in free),
            seed,
            0 if TEST in given else test_fraction,
            0 if VALIDATION in given else validation_fraction,
        )
        placed = [*zip(free, drawn.tolist(), strict=True), *((it, side) for side in given for it in given[side])]
        held_out = {digest_of(path): side for side in sorted(given) for path, _ in given[side]}
        for photo, side in placed:
            if held_out.get(digest_of(photo[0]), side) == side:  # A copy of a held-out photo is on no other side.
                found[side].append(photo)
        return found

    def passed_over(self) -> list[str]:
        """A warning of the files that are not read. A photo of some class that is among them is an error."""
        read = {path for path, _ in self.photos}
        others = [it for it in files_in(self.folder) if it not in read]
        converted = {path.with_suffix("") for path in read}
        if lost := [it for it in others if it.parent != self.folder and _is_unreadable_photo(it, converted)]:
            raise InputError(
                f"{lost[0]}: is a photo in a format that cannot be read, as are {len(lost) - 1} more; save them as "
                "JPEG, PNG or TIFF, or move them elsewhere"
            )
        if not others:
            return []
        why = "being no photos, or in no class's folder"
        return [
            f"{self.folder}: {len(others)} files are not read, {why}; the first is {others[0].relative_to(self.folder)}"
        ]


def is_image(path: Path) -> bool:
    return path.suffix.lower() in PHOTOS


def has_photos(path: Path) -> bool:
    return path.is_dir() and any(is_image(it) or _OTHER_FORMAT.search(it.name) for it in files_in(path))


def layout_of(folder: Path) -> Layout:
    """A folder such as train or val is a side if it holds classes, and a class if it holds photos."""
    folders = list(filter(has_photos, visible(folder)))
    named = {it: PARTS[plain(it.name)] for it in folders if plain(it.name) in PARTS}
    given = {path: side for path, side in named.items() if any(map(has_photos, visible(path)))}
    others = [it for it in folders if it not in given]
    if trained := [path for path, side in given.items() if side == TRAIN]:
        # What lies beside it under a side's name has no classes, as a competition's test photos have none.
        others = [it for it in others if it not in named and not is_set_aside(it)]
        if others and (len(given) > 1 or {plain(it.name) for it in others} & {it for _, it in _classes_in(trained[0])}):
            cure = f"if it is a class, move it into {trained[0].name}; otherwise {MOVE_IT}"
            raise InputError(f"{folder}: has {listed(others)} beside {listed(list(given))}; {cure}")
        if others:  # Among other vehicles, with a subfolder for each kind of train.
            given, others = {}, folders
    elif flat := [it for it in others if named.get(it, TRAIN) != TRAIN]:
        cure = f"put its photos in a folder for each class, such as {flat[0].name}/cat; if it is a class, rename it"
        raise InputError(f"{flat[0]}: has the name of a held-out set, but no classes; {cure}")
    parts = {TRAIN: _labelled(others)}
    for path, side in given.items():
        parts.setdefault(side, []).extend(_classes_in(path))
    layout = Layout(folder, {side: it for side, it in parts.items() if it}, TRAIN in given.values())
    if not layout.parts:
        layout.passed_over()
        raise InputError(f"{folder}: has no images in a folder for each class, such as cat/1.jpg")
    return layout


def photos_by_place(folder: Path) -> Photos:
    """For a stored model whose agreement names no split: the very list that it was split by."""
    return _labelled(it for it in visible(folder) if it.is_dir() and it.name != CENTRAL_TEST_FOLDER)


def _classes_in(folder: Path) -> Photos:
    return _labelled(it for it in visible(folder) if it.is_dir())


def _labelled(classes: Iterable[Path]) -> Photos:
    return [(path, plain(parent.name)) for parent in classes for path in files_in(parent) if is_image(path)]


def _is_unreadable_photo(path: Path, converted: set[Path]) -> bool:
    return bool(_OTHER_FORMAT.search(path.name)) and path.with_suffix("") not in converted


def digest_of(path: Path) -> bytes:
    about = path.stat()
    return _digest_of_version(path, about.st_size, about.st_mtime_ns)


@cache
def _digest_of_version(path: Path, size: int, changed_ns: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
