"""What only a user can settle, with the lines of a dictionary that settle it either way."""

import json
import re
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, Field

from apodotiko.errors import InputError, counted, presentable
from apodotiko.json_type import Json

_BARE_WORD = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)[A-Za-z][A-Za-z0-9_]*")
_SHARED = "spec.task.config"


class Question(BaseModel):
    column: str = ""
    text: str
    answers: dict[str, Json] = Field({}, max_length=20)
    """Under each condition, what the column's entry must say. The likeliest comes first."""
    place: str = ""
    """The own dictionary that takes the answer, if the training's cannot."""
    clients: list[str] = []
    is_fault: bool = False
    """A cell cannot be read as things stand."""

    @property
    def statement(self) -> str:
        who = ", ".join(self.clients[:3]) + f" and {len(self.clients) - 3} more" * (len(self.clients) > 3)
        about = f"column {self.column}{f', at {who}' * bool(who)}: " * bool(self.column and not self.is_fault)
        return about + self.text

    @property
    def entries(self) -> dict[str, str]:
        return {when: flow({"name": self.column} | entry) for when, entry in self.answers.items()}


def merged(questions: Iterable[Question]) -> list[Question]:
    """Clients that ask the same get one answer."""
    found: dict[str, Question] = {}
    for question in questions:
        key = json.dumps([question.column, question.place, sorted(question.entries.values()) or question.text])
        found[key] = (
            question.model_copy(update={"clients": found[key].clients + question.clients}) if key in found else question
        )
    return list(found.values())


def flow(value: Any) -> str:
    """YAML on one line, which kubectl reads as Apodotiko does."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(key)}: {flow(it)}" for key, it in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, str) and _BARE_WORD.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def in_one_line(questions: list[Question]) -> str:
    """For a status or a log, which cut it short."""
    parts = []
    for question in questions:
        where = f", in {question.place}" * bool(question.place)
        parts.append(
            ". ".join([question.statement, *(f"If {when}{where}: {it}" for when, it in question.entries.items())])
        )
    if len(parts) == 1 and not questions[0].answers:
        return parts[0]
    how = f"Answer in {_SHARED}, as dictionary: {{fields: [ENTRY, ENTRY]}}. " * any(
        it.answers and not it.place for it in questions
    )
    listed = " ".join(f"({number}) {part}." for number, part in enumerate(parts, 1))
    opening = f"the data leaves {counted(len(parts), 'question')} open"
    opening += ", which `apodotiko describe` prints in full" * (len(parts) > 1)
    return f"{opening}. {how}{listed}"


def as_lines(questions: list[Question], has_dictionary: bool = False) -> str:
    """YAML to paste: a part for each file, with every answer but the likeliest behind a #."""
    parts = ["\n".join(f"# {presentable(it.statement)}" for it in questions if not it.answers)]
    for place in sorted({it.place for it in questions if it.answers}):
        if place:
            lines, indent = [f"# Add to {presentable(place)}:", "fields:"], "  "
        elif has_dictionary:
            lines, indent = [f"# Add to {_SHARED}.dictionary.fields:"], ""
        else:
            lines, indent = [f"# Add to {_SHARED}:", "dictionary:", "  fields:"], "    "
        entries = (line for it in questions if it.answers and it.place == place for line in answer_lines(it))
        parts.append("\n".join([*lines, *(indent + line for line in entries)]))
    return "\n\n".join(filter(None, parts))


def answer_lines(question: Question, chooses: bool = True) -> list[str]:
    lines = [f"- {entry}  # if {presentable(when)}" for when, entry in question.entries.items()]
    return [f"# {presentable(question.statement)}", *lines[:chooses], *(f"# {line}" for line in lines[chooses:])]


def stop_for(questions: list[Question]) -> None:
    if questions:
        raise InputError(in_one_line(questions))
