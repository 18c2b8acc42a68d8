"""Names and labels of the objects that are made from a resource."""

import hashlib
import re


def derived_name(*parts: str, distinct_by: str = "", limit: int = 63) -> str:
    """A DNS-1035 label that reads like `parts` and differs whenever the arguments do."""
    digest = hashlib.sha256("/".join((*parts, distinct_by)).encode()).hexdigest()[:10]
    *head, tail = (re.sub("[^a-z0-9]+", "-", part) for part in parts)
    stem = "-".join(filter(None, ("-".join(head)[: max(0, limit - len(tail) - 14)].strip("-"), tail)))
    stem = stem if stem[0].isalpha() else f"a-{stem}"
    return f"{stem[: limit - 11].rstrip('-')}-{digest}"


def pooled_client_name(training: str, pool: str, number: int) -> str:
    name = f"{training}-{pool}-{number}"
    return name if len(name) <= 253 else derived_name(training, pool, str(number))


def label_value(name: str) -> str:
    return name if len(name) <= 63 else derived_name(name)
