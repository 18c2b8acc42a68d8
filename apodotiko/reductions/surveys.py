"""Surveys are not added up: the task agrees on its inputs from all of them."""

import json
from typing import Any

from apodotiko.errors import InputError
from apodotiko.reductions.interface import Contributions, Reduction
from apodotiko.transport.tensors import fill
from apodotiko.transport.versions import check_version


class SideBySide(Reduction[dict[str, dict[str, Any]]]):
    """Each client's JSON document, by the client's name. A bad one fails all of it."""

    def reduce(self, contributions: Contributions) -> dict[str, dict[str, Any]]:
        surveys = {}
        for part in contributions.parts:
            with contributions.open(part.url) as stream:
                fill(stream, content := bytearray(stream.size))
            try:
                surveys[part.client] = survey = json.loads(content)
                check_version(survey.pop("format_version", None), f"the survey of {part.client}")
            except (ValueError, AttributeError, TypeError, RecursionError):
                raise InputError(f"the survey of {part.client} is not a JSON object") from None
        return surveys
