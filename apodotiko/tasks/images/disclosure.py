"""What a site lets leave of its photos. A site's agent runs this, so it needs no torch."""

from collections.abc import Collection, Iterator
from typing import Any

from apodotiko.actions.site_rules import ReleasePolicy

OPTIONS_HINT = ""


def loopholes(required: Collection[str], free: Collection[str]) -> Iterator[tuple[str, str]]:
    return iter(())


def disclosed(survey: dict[str, Any], rules: ReleasePolicy, fixed: Collection[str]) -> dict[str, Any]:
    return {"labels": [label for label in survey["labels"] if survey["counts"][label] >= rules.least_count]}
