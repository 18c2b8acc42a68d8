"""What a resource costs the operator's memory, and the outline that it keeps of a training that rests."""

from typing import Any

from apodotiko.json_type import Json

_CLIENT_BYTES = 7 * 1024
"""What one client of a running training takes. A namespace's limit is counted in these."""
USUAL_BULK = 8
"""Of an ordinary training. So much is covered by the limit on trainings."""
_OUTLINE_METADATA = ("name", "namespace", "uid", "generation", "resourceVersion", "creationTimestamp")
_OUTLINE_SPEC = (
    "suspend",
    "deletionPolicy",
    "ttlSecondsAfterFinished",
    "continueFrom",
    "initialModel",
    "store",
    "mlflow",
)


def bulk(value: Any) -> int:
    """How many clients' worth of memory this JSON takes once it is parsed, rounded down."""
    size, parts = 0, [value]
    while parts:
        part = parts.pop()
        if isinstance(part, dict):
            size += 400
            parts += [*part, *part.values()]
        elif isinstance(part, list):
            size += 64
            parts += part
        else:
            size += 56 + (len(part) * (1 if part.isascii() else 4) if isinstance(part, str) else 0)
    return size // _CLIENT_BYTES


def outline(body: Json) -> Json:
    """A valid training with only the fields that say where its run is and what becomes of it. All are short."""
    metadata = {name: it for name, it in body["metadata"].items() if name in (*_OUTLINE_METADATA, "annotations")}
    spec = {name: it for name, it in body.get("spec", {}).items() if name in _OUTLINE_SPEC}
    return body | {"metadata": metadata, "spec": spec | {"task": {"name": "unread"}, "clientSelector": {}}}
