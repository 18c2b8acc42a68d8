"""What a resource costs the operator's memory."""

from typing import Any

_CLIENT_BYTES = 7 * 1024
"""What one client of a running training takes. A namespace's limit is counted in these."""
USUAL_BULK = 8
"""Of an ordinary training. So much is covered by the limit on trainings."""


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
