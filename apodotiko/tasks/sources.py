"""Checks, from the surveys, that data which lies side by side has gone to the clients that it is meant for."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apodotiko import limits
from apodotiko.counts import Counts
from apodotiko.errors import InputError
from apodotiko.tasks.folders import (
    CENTRAL_TEST_FOLDER,
    MOST_LISTED,
    MOVE_IT,
    describes_tables,
    is_named_after,
    is_set_aside,
    listed,
    only_mention,
    own_folder,
    slug,
    source_of,
    visible,
)

if TYPE_CHECKING:
    from apodotiko.task import Client

_POOL_NAME = re.compile(r"[a-z0-9][-a-z0-9]{0,29}")


def check_sources(root: Path, surveys: dict[str, dict[str, Any]], holds_data: Callable[[Path], bool]) -> list[str]:
    """Stops if it is a guess whose data is whose, or if data goes to nobody. Each survey holds its `source_of`.

    Returns a warning of the clutter.
    """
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
        read = {slug(it) for it in owners if it.is_file()}
        others = (it for it in strays if it.is_dir() or slug(it) not in read)  # Not the same table in another format.
        candidates = (it for it in others if not is_set_aside(it) and not _is_another_trainings(it, sources))
        if lost := list(filter(holds_data, candidates)):
            raise InputError(
                f"{root}: no client would read {listed(lost)}. To train on it, {_how_to_add(lost[0], sources)}. To "
                f"test on it, put it in {root / CENTRAL_TEST_FOLDER}. Otherwise {MOVE_IT}"
            )
    return [f"{root}: these belong to no surveyed client, and are not read: {listed(strays)}"]


def with_origin(counts: Counts, client: "Client") -> Counts:
    """A noisy survey's `source_of`, with a mark of the files themselves, which links and mounts do not change."""
    if client.least_count is not None or client.columns is not None:  # A site tells nothing of its files.
        return counts
    own = own_folder(client)
    stats = [it.stat() for it in (visible(own) if own.is_dir() else [own]) if it.exists()]
    mark = hashlib.sha256(ascii(sorted((it.st_ino, it.st_mtime_ns) for it in stats)).encode()).hexdigest()[:16]
    return counts.model_copy(update={"origin": source_of(client) | {"files": mark if stats else None}})


def origins_of(answers: dict[str, Counts]) -> dict[str, dict[str, Any]]:
    """For `check_sources`. Stops if two clients read the same files."""
    readers = dict[str, str]()
    for client, mark in ((name, it.origin.get("files")) for name, it in answers.items()):
        if mark and readers.setdefault(mark, client) != client:
            why = "so each person would spend spec.privacy.epsilon twice; give each client a folder of its name"
            raise InputError(f"{readers[mark]} and {client} read the same files, {why}")
    return {client: it.origin for client, it in answers.items() if it.origin}


def _check_dealing(root: Path, sources: dict[str, Path]) -> None:
    """Each client's figures, template and stored state go by its name, so the name must say whose data it has."""
    paths, is_one_pool = list(sources.values()), len({it.rpartition("-")[0] for it in sources}) == 1

    def is_meant(path: Path, client: str) -> bool:
        numbers = [str(int(it)) for it in re.findall(r"\d+", slug(path))]
        has_its_number = is_one_pool and numbers == [client.rpartition("-")[2]]
        return has_its_number or is_named_after(path, client) or path == only_mention(paths, client)

    if not (dealt := {client: path for client, path in sources.items() if not is_meant(path, client)}):
        return
    renames = [f"{it.name} to {client}{it.suffix * it.is_file()}" for client, it in dealt.items()]
    cure = f"Name each after its client, as by renaming {', '.join(renames[:3])}"
    pools = [_pool_for(it) for it in paths]
    if len(pools) <= MOST_LISTED and all(pools) and len(set(pools)) == len(pools):
        cure += ". Or give each a pool, in spec:\nclientPools:" + "".join(f"\n  - {it}" for it in pools)
    raise InputError(f"{root}: nothing says which client is to read {listed(list(dealt.values()))}. {cure}")


def _pool_for(path: Path) -> str | None:
    """The entry of spec.clientPools whose client finds this data."""
    name = f"site-{slug(path)}" if slug(path).isdecimal() else slug(path)
    return f'{{name: "{name}", count: 1}}' if _POOL_NAME.fullmatch(name) else None


def _how_to_add(path: Path, sources: dict[str, Path]) -> str:
    pool, _, number = slug(path).rpartition("-")
    if number.isdecimal() and any(f"-{it}".endswith(f"-{pool}-0") for it in sources):
        return f"set its pool's count in spec.clientPools to {int(number) + 1}"
    return f"add {_pool_for(path) or 'a pool of its name'} to spec.clientPools"


def _is_another_trainings(path: Path, sources: dict[str, Path]) -> bool:
    """Trainings can share a volume, on which each folder has its client's whole name."""
    is_a_clients = re.fullmatch(r".+-.+-\d+", path.name) and all(it.name == name for name, it in sources.items())
    return bool(is_a_clients) and path.name.partition("-")[0] not in {it.partition("-")[0] for it in sources}
