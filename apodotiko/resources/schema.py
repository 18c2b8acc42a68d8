"""What every resource model shares: spelling, strictness, and rules stated once for Python and CEL."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator
from pydantic.alias_generators import to_camel
from pydantic_core import PydanticCustomError

GROUP = "apodotiko.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"


@dataclass(frozen=True)
class Rule:
    """A check across fields. `holds` and `cel` say the same; a cluster test holds them together."""

    field: str
    message: str
    cel: str
    holds: Callable[[Any], object]


class Schema(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        serialize_by_alias=True,
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )
    rules: ClassVar[tuple[Rule, ...]] = ()
    immutable: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, value: Any) -> Any:
        # The API server does the same, so `field:` with nothing after it means the default.
        return {k: v for k, v in value.items() if v is not None} if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        for rule in self.rules:
            if not rule.holds(self):
                raise PydanticCustomError("rule", "{message}", {"message": rule.message, "field": rule.field})
        return self

    def manifest(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


def text(pattern: str, max_length: int, expected: str) -> tuple[Any, ...]:
    """Annotations for a string with a pattern, whose error speaks of `expected` and not of the pattern."""

    def check(value: str) -> str:
        if len(value) > max_length:
            raise ValueError(f"is {len(value)} characters long; the most is {max_length}")
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(f"{value!r} is not {expected}")
        return value

    return AfterValidator(check), WithJsonSchema(
        {"type": "string", "pattern": f"^({pattern})$", "maxLength": max_length}
    )


_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_WORD = "[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?"
Name = Annotated[str, *text(rf"{_LABEL}(\.{_LABEL})*", 253, "a name of lower-case letters, digits, '-' and '.'")]
ShortName = Annotated[str, *text(_LABEL, 63, "a name of lower-case letters, digits and '-'")]
Word = Annotated[str, *text(_WORD, 63, "a word of letters, digits, '-', '_' and '.'")]
LabelValue = Annotated[str, *text(f"({_WORD})?", 63, "a label value of letters, digits, '-', '_' and '.'")]
HttpUrl = Annotated[
    str,
    *text(r"https?://[-A-Za-z0-9.:\[\]]+(/[-A-Za-z0-9._~/]*)?", 512, "an http(s) URL without a user or a query"),
]
Text = Annotated[str, Field(max_length=4096)]
FreeForm = dict[str, Any]

_UNITS = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_POSITIVE = r"([0-9]*[1-9][0-9]*(\.[0-9]+)?|[0-9]*\.[0-9]*[1-9][0-9]*)"


def _quantity(units: str, advice: str) -> tuple[Any, ...]:
    pattern = f"^{_POSITIVE}({units})?$"

    def check(value: Any) -> Any:
        if isinstance(value, float):
            raise ValueError(f'the API server takes a fraction only in quotes: write "{value:g}"')
        if len(str(value)) > 32 or not re.fullmatch(pattern, str(value)):
            raise ValueError(f"{str(value)[:40]!r} is not a positive Kubernetes quantity; {advice}")
        return str(value)

    schema = {"x-kubernetes-int-or-string": True, "pattern": pattern, "maxLength": 32, "minimum": 1}
    return BeforeValidator(check), WithJsonSchema(schema)


Cpu = Annotated[str, *_quantity("m", "write cores as 2, or thousandths as 500m")]
Memory = Annotated[str, *_quantity("[KMGT]i|[kMGT]", "write 2Gi or 2G, 512Mi or 512M, with no B")]


def quantity(value: str) -> float:
    number = value.rstrip("mkKMGTi")
    unit = value[len(number) :]
    return float(Decimal(number) / 1000 if unit == "m" else Decimal(number) * _UNITS[unit])


class Metadata(Schema):
    """The part of Kubernetes' object metadata that Apodotiko reads."""

    name: Name
    namespace: ShortName | None = None
    labels: dict[str, LabelValue] = {}
    annotations: dict[str, str] = {}
    uid: str | None = None
    generation: int | None = None

    @model_validator(mode="before")
    @classmethod
    def _drop_server_fields(cls, value: Any) -> Any:
        return {k: v for k, v in value.items() if k not in _SERVER_FIELDS} if isinstance(value, dict) else value


_SERVER_FIELDS = {
    *("resourceVersion", "creationTimestamp", "deletionTimestamp", "deletionGracePeriodSeconds"),
    *("managedFields", "ownerReferences", "finalizers", "generateName", "selfLink"),
}
