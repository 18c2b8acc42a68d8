"""What the tasks that read each client's own folder share."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apodotiko import limits
from apodotiko.errors import InputError

if TYPE_CHECKING:
    from apodotiko.task import Client

CENTRAL_TEST_FOLDER = "test"
TABLES, WORKBOOKS, TEXTS = (".csv", ".tsv", ".parquet", ".pq"), (".xlsx", ".xlsm", ".xls"), (".txt", ".data", ".dat")
STATISTICAL = (".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt")
PHOTOS = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".pgm", ".ppm")
CATALOGUE = ".sas7bcat"
MOVE_IT = "move it elsewhere, or start its name with a dot"
MOST_LISTED = 10
_SET_ASIDE = re.compile(
    r"(old|backups?|bak|archived?|raw|originals?|new|predictions?|outputs?|results|readme|notes|code-?book|dictionary)"
    r"(-(data|files|patients|rows|photos|images|\d+))*|(.+-)?(code-?book|dictionary|readme)"
)
_LEFT_BEHIND = (".", "~$", "__MACOSX", "lost+found", "Thumbs.db", "desktop.ini")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))


def own_folder(client: "Client") -> Path:
    """On a laptop it may also be named after the site, or be one table, such as data/north.xlsx."""
    root = client.data_dir
    if client.has_own_data and root.is_dir():
        return root
    missing = f"{root if client.has_own_data else root / client.name} does not exist; it must hold this client's data"
    if not root.is_dir():
        raise InputError(missing)
    # The output of a run may lie beside the data, and must not count as a site.
    entries = [it for it in visible(root) if it.name != CENTRAL_TEST_FOLDER and not (it / "run.json").is_file()]
    folders = [it for it in entries if it.is_dir()]
    files = [it for it in entries if it.is_file() and it.suffix.lower() in TABLES + WORKBOOKS]
    exported = set(map(slug, files))
    files += [it for it in entries if it.is_file() and it.suffix.lower() in STATISTICAL and slug(it) not in exported]
    named = [it for it in folders + files if is_named_after(it, client.name)]
    if named and (client.name.endswith("-0") or not any(_count_from_one(it, client.count) for it in (folders, files))):
        return max(named, key=lambda it: len(slug(it)))
    for found in (folders, files):
        if len(found) == client.count:
            return only_mention(found, client.name) or sorted(found, key=lambda it: plain(it.name))[client.index]
    cure = f"give it one folder or table for each of the {client.count} clients"
    raise InputError(f"{missing}. {root} has {listed(entries) or 'nothing'}; {cure}")


def source_of(client: "Client") -> dict[str, Any]:
    """For a survey. "source" names the client's folder or table, where all clients' data lies side by side."""
    folder, is_beside_others = own_folder(client), not client.has_own_data or client.data_dir.name == client.name
    of_its_pool = re.compile(rf"{re.escape(client.name.rpartition('-')[0])}-\d+")
    if not is_beside_others and (others := [it for it in visible(folder) if of_its_pool.fullmatch(it.name)]):
        beside = f"though {listed(others)} does; it must hold this client's data"
        raise InputError(f"{folder / client.name} does not exist, {beside}")
    test = folder / CENTRAL_TEST_FOLDER
    has_test = test.is_dir() and bool(visible(test))
    return {"source": folder.name if is_beside_others else None, "has_test": has_test, "clients": client.count}


def is_set_aside(path: Path) -> bool:
    """Whether it is a run's output, or has a name such as backup or codebook, which says that it is not to be read."""
    return bool(_SET_ASIDE.fullmatch(slug(path))) or (path / "run.json").is_file()


def describes_tables(path: Path) -> bool:
    """A dictionary of columns, or SAS's value labels. They are read with the tables."""
    return path.suffix.lower() == CATALOGUE or bool(re.fullmatch(r"(.+\.)?dictionary\.(ya?ml|json)", path.name))


def files_in(path: Path) -> Iterator[Path]:
    """All that are below a folder, or the file itself."""
    if not path.is_dir():
        yield path
        return
    for entry in visible(path):
        yield from files_in(entry)


def with_summary(warnings: list[str]) -> list[str]:
    """The last warning that is shown tells of those that are not."""
    if len(warnings) <= limits.WARNINGS:
        return warnings
    shown, rest = warnings[: limits.WARNINGS - 1], warnings[limits.WARNINGS - 1 :]
    return [*shown, f"there are {len(rest)} more warnings: {'; '.join(rest)[:800]}", *rest]


def slug(path: Path) -> str:
    """As a client's name would spell it, which has no accents and no apostrophes."""
    letters = unicodedata.normalize("NFKD", plain(path.name if path.is_dir() else path.stem))
    return re.sub(r"[\W_]+", "-", re.sub("['\u2019\u0300-\u036f]", "", letters)).strip("-")


def _count_from_one(paths: list[Path], clients: int) -> bool:
    """Clients count from 0, so among Site 1 to Site 3 the first is not the client site-1's."""
    names = {slug(it).rpartition("-")[0] for it in paths}
    numbers = sorted(slug(it).rpartition("-")[2] for it in paths)
    return clients > 1 and len(names) == 1 and numbers == sorted(map(str, range(1, clients + 1)))


def only_mention(paths: list[Path], client: str) -> Path | None:
    """The client heart-north-0 finds North clinic 2024, if nothing else has the end of its pool's name."""
    words = client.split("-")
    for start in range(1, len(words) - 1) if words[-1] == "0" else ():
        if len(found := [it for it in paths if f"-{'-'.join(words[start:-1])}-" in f"-{slug(it)}-"]) == 1:
            return found[0]
    return None


def is_named_after(path: Path, client: str) -> bool:
    """The client heart-st-mary-0, the first of the pool st-mary, finds St Mary, st-mary-0 or its whole name."""
    return f"-{client}".endswith((f"-{slug(path)}", f"-{slug(path)}-0")) and not slug(path).isdecimal()


def listed(paths: list[Path]) -> str:
    more = f" and {len(paths) - MOST_LISTED} more" if len(paths) > MOST_LISTED else ""
    return ", ".join(path.name for path in paths[:MOST_LISTED]) + more


def visible(folder: Path) -> list[Path]:
    """Without what file managers, archivers and editors leave behind."""
    return sorted(it for it in folder.iterdir() if not it.name.startswith(_LEFT_BEHIND))


def plain(text: str) -> str:
    """The form in which names and values are compared: case, spacing and the make-up of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())
