"""Contributions that arrive as files, as an evaluator's do."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

from apodotiko.reductions.interface import Contributions, Part, Stream
from apodotiko.transport.transfer import Transfer


def fetched(
    names: list[str], prefix: str, fetch: Callable[[str, int], AbstractContextManager[Path]], most_bytes: int
) -> Contributions:
    """Each name is `prefix` and then a client's. A file is fetched only while it is read."""

    @contextmanager
    def opened(name: str) -> Iterator[Stream]:
        with fetch(name, most_bytes) as path, closing(Transfer(files=True).open(path.absolute().as_uri())) as stream:
            yield stream

    return Contributions([Part(id, name, client=name.removeprefix(prefix)) for id, name in enumerate(names)], opened)
