"""What the tasks that read each client's own folder share."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apodotiko import limits
from apodotiko.errors import InputError

if TYPE_CHECKING:
    from apodotiko.task import Client

CENTRAL_TEST_FOLDER = "test"
TABLES, WORKBOOKS, TEXTS = (".csv", ".tsv", ".parquet", ".pq"), (".xlsx", ".xlsm", ".xls"), (".txt", ".data", ".dat")
STATISTICAL = (".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt")
CATALOGUE = ".sas7bcat"
MOVE_IT = "move it elsewhere, or start its name with a dot"
_MOST_LISTED = 10
_POOL_NAME = re.compile(r"[a-z0-9][-a-z0-9]{0,29}")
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
    exported = set(map(_stem, files))
    files += [it for it in entries if it.is_file() and it.suffix.lower() in STATISTICAL and _stem(it) not in exported]
    named = [it for it in folders + files if _is_named_after(it, client.name)]
    if named and (client.name.endswith("-0") or not any(_count_from_one(it, client.count) for it in (folders, files))):
        return max(named, key=lambda it: len(_stem(it)))
    for found in (folders, files):
        if len(found) == client.count:
            return _only_mention(found, client.name) or sorted(found, key=lambda it: plain(it.name))[client.index]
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


def source_warnings(
    root: Path, surveys: dict[str, dict[str, Any]], holds_data: Callable[[Path], bool] = lambda _: False
) -> list[str]:
    """Stops if it is a guess whose data is whose, or if data goes to nobody. Each survey holds its `source_of`."""
    sources = {client: root / it["source"] for client, it in surveys.items() if it.get("source")}
    if not sources or not root.is_dir():
        return []
    owners = dict[Path, str]()
    for client, path in sources.items():
        if owners.setdefault(path, client) != client:
            raise InputError(f"{path}: would go to both {owners[path]} and {client}; name each after its client")
    clients = max(it.get("clients", 0) for it in surveys.values())
    if clients > 1:
        _check_dealing(root, sources)
    strays = [it for it in visible(root) if it not in owners and it.name != CENTRAL_TEST_FOLDER]
    strays = [it for it in strays if not describes_tables(it)]
    if not strays or len(surveys) >= limits.SURVEYED_CLIENTS:
        return []
    # A client that is away, or is a site, has not said which data is its own.
    if len(sources) >= clients:
        read = {_stem(it) for it in owners if it.is_file()}
        others = (it for it in strays if it.is_dir() or _stem(it) not in read)  # Not the same table in another format.
        candidates = (it for it in others if not is_set_aside(it) and not _is_another_trainings(it, sources))
        if lost := list(filter(holds_data, candidates)):
            raise InputError(
                f"{root}: no client would read {listed(lost)}. To train on it, {_how_to_add(lost[0], sources)}. To "
                f"test on it, put it in {root / CENTRAL_TEST_FOLDER}. Otherwise {MOVE_IT}"
            )
    return [f"{root}: these belong to no surveyed client, and are not read: {listed(strays)}"]


def _check_dealing(root: Path, sources: dict[str, Path]) -> None:
    """Each client's figures, template and stored state go by its name, so the name must say whose data it has."""
    paths, is_one_pool = list(sources.values()), len({it.rpartition("-")[0] for it in sources}) == 1

    def is_meant(path: Path, client: str) -> bool:
        numbers = [str(int(it)) for it in re.findall(r"\d+", _stem(path))]
        has_its_number = is_one_pool and numbers == [client.rpartition("-")[2]]
        return has_its_number or _is_named_after(path, client) or path == _only_mention(paths, client)

    if not (dealt := {client: path for client, path in sources.items() if not is_meant(path, client)}):
        return
    renames = [f"{it.name} to {client}{it.suffix * it.is_file()}" for client, it in dealt.items()]
    cure = f"Name each after its client, as by renaming {', '.join(renames[:3])}"
    pools = [_pool_for(it) for it in paths]
    if len(pools) <= _MOST_LISTED and all(pools) and len(set(pools)) == len(pools):
        cure += ". Or give each a pool, in spec:\nclientPools:" + "".join(f"\n  - {it}" for it in pools)
    raise InputError(f"{root}: nothing says which client is to read {listed(list(dealt.values()))}. {cure}")


def _pool_for(path: Path) -> str | None:
    """The entry of spec.clientPools whose client finds this data."""
    name = f"site-{_stem(path)}" if _stem(path).isdecimal() else _stem(path)
    return f'{{name: "{name}", count: 1}}' if _POOL_NAME.fullmatch(name) else None


def _how_to_add(path: Path, sources: dict[str, Path]) -> str:
    pool, _, number = _stem(path).rpartition("-")
    if number.isdecimal() and any(f"-{it}".endswith(f"-{pool}-0") for it in sources):
        return f"set its pool's count in spec.clientPools to {int(number) + 1}"
    return f"add {_pool_for(path) or 'a pool of its name'} to spec.clientPools"


def _is_another_trainings(path: Path, sources: dict[str, Path]) -> bool:
    """Trainings can share a volume, on which each folder has its client's whole name."""
    is_a_clients = re.fullmatch(r".+-.+-\d+", path.name) and all(it.name == name for name, it in sources.items())
    return bool(is_a_clients) and path.name.partition("-")[0] not in {it.partition("-")[0] for it in sources}


def is_set_aside(path: Path) -> bool:
    """Whether it is a run's output, or has a name such as backup or codebook, which says that it is not to be read."""
    return bool(_SET_ASIDE.fullmatch(_stem(path))) or (path / "run.json").is_file()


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
    return [*shown, f"the model's agreement holds {len(rest)} more warnings: {'; '.join(rest)[:800]}", *rest]


def _stem(path: Path) -> str:
    """As a client's name would spell it, which has no accents and no apostrophes."""
    letters = unicodedata.normalize("NFKD", plain(path.name if path.is_dir() else path.stem))
    return re.sub(r"[\W_]+", "-", re.sub("['\u2019\u0300-\u036f]", "", letters)).strip("-")


def _count_from_one(paths: list[Path], clients: int) -> bool:
    """Clients count from 0, so among Site 1 to Site 3 the first is not the client site-1's."""
    names = {_stem(it).rpartition("-")[0] for it in paths}
    numbers = sorted(_stem(it).rpartition("-")[2] for it in paths)
    return clients > 1 and len(names) == 1 and numbers == sorted(map(str, range(1, clients + 1)))


def _only_mention(paths: list[Path], client: str) -> Path | None:
    """The client heart-north-0 finds North clinic 2024, if nothing else has the end of its pool's name."""
    words = client.split("-")
    for start in range(1, len(words) - 1) if words[-1] == "0" else ():
        if len(found := [it for it in paths if f"-{'-'.join(words[start:-1])}-" in f"-{_stem(it)}-"]) == 1:
            return found[0]
    return None


def _is_named_after(path: Path, client: str) -> bool:
    """The client heart-st-mary-0, the first of the pool st-mary, finds St Mary, st-mary-0 or its whole name."""
    return f"-{client}".endswith((f"-{_stem(path)}", f"-{_stem(path)}-0")) and not _stem(path).isdecimal()


def listed(paths: list[Path]) -> str:
    more = f" and {len(paths) - _MOST_LISTED} more" if len(paths) > _MOST_LISTED else ""
    return ", ".join(path.name for path in paths[:_MOST_LISTED]) + more


def visible(folder: Path) -> list[Path]:
    """Without what file managers, archivers and editors leave behind."""
    return sorted(it for it in folder.iterdir() if not it.name.startswith(_LEFT_BEHIND))


def plain(text: str) -> str:
    """The form in which names and values are compared: case, spacing and the make-up of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())
