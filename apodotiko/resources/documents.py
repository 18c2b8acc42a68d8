"""Reads YAML or JSON as kubectl does, within limits, and remembers the line of every field."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from yaml.composer import Composer

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.text_files import NotTextError, decoded

Location = tuple[str | int, ...]
# YAML 1.1 wants a dot and a signed exponent; kubectl and people do not.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$", re.ASCII)
# Between braces, YAML takes maxRounds:20 for a key that has no value.
_WITHOUT_SPACE = re.compile(r"(\w{1,63}):(\S.{0,62})")
# In the indentation or after a key, YAML would take one for a letter, and read another structure.
_NO_BREAK_SPACE = re.compile(r"(?m)^[ -]*+([\w./-]+:)?\u00a0")
# By how a faulty line begins, the causes that are hard to see.
_CAUSES = {
    r"[ -]*\t": "this line is indented with a tab; YAML needs spaces",
    "```": "this line is Markdown; remove the lines with ```",
}
_LONGEST_NUMBER = 100
_TAG = "tag:yaml.org,2002:"


@dataclass
class Document:
    source: str
    value: Any = None
    lines: dict[Location, int] = field(default_factory=dict)

    def where(self, location: Location) -> str:
        """`file:line` of the field, or of the nearest thing around it."""
        if not self.lines:
            return self.source
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.source}:{self.lines.get(location, 1)}"


def read_documents(path: Path) -> list[Document]:
    try:
        with path.open("rb") as file:
            content = file.read(limits.YAML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return parse_documents(content, str(path))


def parse_documents(content: bytes, source: str) -> list[Document]:
    if len(content) > limits.YAML_BYTES:
        raise InputError(f"{source}: is larger than {limits.YAML_BYTES // 2**20} MiB; split it")
    try:
        # Files joined with `cat` have a byte order mark at the start of each part.
        text = re.sub(r"(?m)^\ufeff+", "", decoded(content)[0])
    except NotTextError as error:
        raise InputError(f"{source}:{error.line}: is not UTF-8; save the file as UTF-8") from None
    if found := _NO_BREAK_SPACE.search(text):
        number = text.count("\n", 0, found.start())
        raise InputError(f"{source}:{number + 1}: this line has a no-break space; YAML needs plain spaces")
    try:
        return [it for it in _Loader(text).documents(source) if it.value is not None]
    except yaml.MarkedYAMLError as error:
        lines = text.splitlines() or [""]
        number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
        stated = " ".join(filter(None, (error.problem, error.context)))
        cause = next((cause for start, cause in _CAUSES.items() if re.match(start, lines[number])), stated)
        raise InputError(f"{source}:{number + 1}: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: is not YAML: {str(error).splitlines()[0]}") from None


def _fault(place: Any, cause: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=place.start_mark)


def _check_limits(place: Any, values: int, depth: int) -> None:
    if depth > limits.YAML_DEPTH:
        raise _fault(place, f"is nested more than {limits.YAML_DEPTH} deep")
    if values > limits.YAML_NODES:
        raise _fault(place, f"holds more than {limits.YAML_NODES} values once aliases are expanded")


class _Loader(Composer, yaml.CSafeLoader):
    """libyaml's parser under PyYAML's composer. The composer in C cannot be stopped at a limit."""

    def __init__(self, text: str) -> None:
        yaml.CSafeLoader.__init__(self, text)
        Composer.__init__(self)
        self._depth = self._written_values = self._expanded_values = 0

    def documents(self, source: str) -> Iterator[Document]:
        while self.check_node():
            root: Any = self.get_node()
            lines: dict[Location, int] = {(): root.start_mark.line + 1}
            self._index(root, (), lines)
            yield Document(source, self.construct_document(root), lines)

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()
        self._written_values += index is not None  # A key has no index.
        _check_limits(event, self._written_values, self._depth)
        if not isinstance(event, yaml.AliasEvent):
            self.anchors.pop(event.anchor, None)  # YAML lets an anchor be set again.
        if len(getattr(event, "value", "")) > _LONGEST_NUMBER:  # Matching digits takes quadratic time.
            event.tag = _TAG + "str"
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _index(self, node: yaml.Node, location: Location, lines: dict[Location, int]) -> None:
        """Notes the line of all that is within `node`. It follows aliases, as whatever reads the value will."""
        # A long string counts as many values, so that aliases cannot multiply it either.
        self._expanded_values += 1 + len(node.value) // 64
        _check_limits(node, self._expanded_values, len(location))
        if isinstance(node, yaml.SequenceNode):
            for number, item in enumerate(node.value):
                lines[*location, number] = item.start_mark.line + 1
                self._index(item, (*location, number), lines)
        elif isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                _check_key(key, value)
                if (here := (*location, key.value)) in lines:
                    raise _fault(key, f"duplicate key {key.value!r}; it is also on line {lines[here]}")
                key.tag = _TAG + ("merge" if key.value == "<<" else "str")  # As in JSON, every key is text.
                self._expanded_values += len(key.value) // 64
                lines[here] = key.start_mark.line + 1
                self._index(value, here, lines)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        kind = node.tag.removeprefix(_TAG)
        # Dates and base-60 numbers such as 12:30 stay text, as they do for kubectl.
        if kind in ("timestamp", "value", "merge") or (kind in ("int", "float") and ":" in node.value):
            node.tag = _TAG + "str"
        elif kind not in ("str", "null", "bool", "int", "float", "seq", "map"):
            raise _fault(node, f"the tag {node.tag} is not supported")
        try:
            return super().construct_object(node, deep)
        except (ValueError, KeyError, IndexError):
            raise _fault(node, f"{node.value[:40]!r} is not a valid {kind}") from None


_Loader.add_implicit_resolver(_TAG + "float", _EXPONENT, list("-+.0123456789"))


def _check_key(key: yaml.Node, value: yaml.Node) -> None:
    if not isinstance(key, yaml.ScalarNode):
        raise _fault(key, "a key must be plain text")
    if value.tag == _TAG + "null" and not key.style and (joined := _WITHOUT_SPACE.fullmatch(key.value)):
        raise _fault(key, f"a colon needs a space after it; write {joined[1]}: {joined[2]}")
