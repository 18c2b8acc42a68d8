"""Contributions as an evaluator gets them."""

from contextlib import nullcontext
from dataclasses import replace

from apodotiko.reductions.files import fetched
from tests.support.masks import arrays


def contributions(folder, **contents):
    """By client: tensors, or a file's bytes. The first client's tensors are the expected ones."""
    for client, content in contents.items():
        with (folder / client).open("wb") as file:
            file.write(content) if isinstance(content, bytes) else arrays(content).write(file)
    files = fetched(list(contents), "", lambda name, _: nullcontext(folder / name), 0)
    first = next(iter(contents.values()))
    return files if isinstance(first, bytes) else replace(files, header=arrays(first).header)
