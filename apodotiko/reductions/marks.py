"""What an update's header says of its tensors, beyond their values."""

from functools import lru_cache

import msgspec

from apodotiko.transport.tensors import MARKS_KEY, BadTensorsError, Header


class Marks(msgspec.Struct, frozen=True):
    new: frozenset[str] = frozenset()
    """Frozen tensors that the fit changed, and that its model therefore lacked. They travel whole."""
    untrained: frozenset[str] = frozenset()
    """Parameters that got no gradient, such as those of a moving average. No server step moves them."""
    unchanged: frozenset[str] = frozenset()
    """Buffers that the fit left as it found them."""

    def metadata(self) -> dict[str, str]:
        return {} if self == Marks() else {MARKS_KEY: msgspec.json.encode(self, order="sorted").decode()}


def marks_of(update: Header) -> Marks:
    return _decoded(update.metadata.get(MARKS_KEY, "{}"))


@lru_cache(maxsize=8)  # A fold's updates mostly say the same, and so share one object.
def _decoded(text: str) -> Marks:
    try:
        return msgspec.json.decode(text, type=Marks)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise BadTensorsError("the marks in its header are not valid") from None
