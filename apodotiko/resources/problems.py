"""Turns pydantic's errors into messages that name the field, the cause and the cure."""

import typing
from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from apodotiko.errors import InputError, presentable, suggestion
from apodotiko.resources.documents import Document, Location

Model = TypeVar("Model", bound=BaseModel)
_MOST_PROBLEMS = 20
_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text; put it in quotes",
    "list_type": "a list",
    "dict_type": "a mapping",
    "model_type": "a mapping",
}


def validated(model: type[Model], value: Any, at: Location = (), document: Document | None = None) -> Model:
    """`value` as a `model`. `at` prefixes the field's name, or with a document, only finds its line."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        lines = [
            f"{document.where(at + location)}: {dotted(location)}: {cause}"
            if document
            else f"{dotted(at + location)}: {cause}"
            for location, cause in _problems(model, error)
        ]
        raise InputError("\n".join(presentable(line) for line in lines)) from None


def dotted(location: Location) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".") or "document"


def _problems(model: type[BaseModel], error: ValidationError) -> Iterator[tuple[Location, str]]:
    details = error.errors(include_url=False)[:_MOST_PROBLEMS]
    hints = {
        detail["loc"]: suggestion(str(detail["loc"][-1]), _fields_at(model, detail["loc"][:-1]))
        for detail in details
        if detail["type"] == "extra_forbidden"
    }
    for detail in details:
        location, kind, context = detail["loc"], detail["type"], detail.get("ctx", {})
        if kind == "extra_forbidden":
            yield location, f"unknown field; {hints[location]}"
        elif kind == "rule":
            yield (*location, context["field"]), context["message"]
        elif kind != "missing":
            yield location, _cause(kind, detail["input"], context) or detail["msg"].removeprefix("Value error, ")
        elif f"did you mean {location[-1]}?" not in hints.values():
            yield location, "is required"


def _cause(kind: str, value: Any, context: dict[str, Any]) -> str | None:
    shown = "a mapping" if isinstance(value, dict) else "a list" if isinstance(value, list) else repr(value)[:60]
    if kind in _EXPECTED:
        return f"{shown} is not {_EXPECTED[kind]}"
    if kind == "less_than_equal":
        percent = f"; for {value:g}%, write {value / 100:g}" if context["le"] == 1 and value <= 100 else ""
        return f"{shown} is above {context['le']:.12g}{percent}"
    if kind == "greater_than_equal":
        return f"{shown} is below {context['ge']:.12g}"
    if kind == "greater_than":
        return f"{shown} must be above {context['gt']:.12g}"
    if kind == "less_than":
        return f"{shown} must be below {context['lt']:.12g}"
    if kind == "literal_error":
        return f"{shown} is not known; {suggestion(str(value), context['expected'].split(chr(39))[1::2])}"
    return None


def _fields_at(model: type[BaseModel], location: Location) -> list[str]:
    for part in location:
        for name, field in model.model_fields.items():
            if part == (field.alias or name):
                model = next(_models_in(field.annotation), model)
                break
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
