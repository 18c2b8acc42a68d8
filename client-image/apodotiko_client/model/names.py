"""A tensor's name, whatever its model was wrapped in."""

import re
from collections.abc import Collection

_COMPILED = re.compile(r"(?<![^./])_orig_mod\.")
_PARALLEL = re.compile(r"(?<![^./])module\.")


def plain_name(name: str) -> str:
    """Without what `torch.compile` adds, to the model or to any of its layers."""
    return _COMPILED.sub("", name) if "_orig_mod." in name else name


def matched(stored: Collection[str], own: Collection[str]) -> dict[str, str]:
    """For each of a file's names, the model's; or its plain form, if the model has none.

    Either may be from DataParallel. But `module` is also an ordinary name for a layer, so an exact match comes first.
    """
    plain = {plain_name(name): name for name in own}
    names = {name: plain.get(plain_name(name), plain_name(name)) for name in stored}
    free = {_PARALLEL.sub("", plain_name(name)): name for name in set(own) - set(names.values())}
    return {name: it if it in own else free.pop(_PARALLEL.sub("", it), it) for name, it in names.items()}
