"""A site's own dictionary, which lies beside its tables and never leaves it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.resources.documents import read_documents
from apodotiko.resources.problems import validated
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.dictionary import Dictionary
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet

_SUFFIXES = (".yaml", ".yml", ".json")


def own_dictionary_path(table: Path) -> Path:
    """Where the lines for this table alone go."""
    names = [table.with_name(f"{table.stem}.dictionary{suffix}") for suffix in _SUFFIXES]
    return next(filter(Path.is_file, names), names[0])


def dictionary_for_all(sheets: list[Sheet]) -> str:
    """Where the lines for all tables of a client go."""
    return str(own_dictionary_path(sheets[0].path) if len(sheets) == 1 else sheets[0].path.with_name("dictionary.yaml"))


def own_dictionary(table: Path) -> Dictionary:
    """That of the table's folder, and then that of the table."""
    found = Dictionary()
    stems = ("dictionary", f"{table.stem}.dictionary", f"{table.name}.dictionary")
    for path in filter(Path.is_file, (table.with_name(stem + suffix) for stem in stems for suffix in _SUFFIXES)):
        for document in read_documents(path):
            found = found.with_changes(validated(Dictionary, document.value, (), document))
    return found


def with_own_dictionary(
    path: Path, own: Dictionary, options: TableOptions, anchor: str, read: Callable[[TableOptions, str], Sheet]
) -> Sheet:
    """The sheet under the training's names. `read` gets the options and the anchor under the file's."""
    ignored = options.named_columns["ignore"]
    # A column that is ignored under the site's name keeps that name, and so stays ignored.
    titles = {name: plain(it.column) for name, it in own.by_name.items() if it.column}
    titles = {name: title for name, title in titles.items() if title not in ignored}
    if not titles:
        return replace(read(options, anchor), dictionary=own)
    target, also_ignored = plain(options.target), [titles[name] for name in ignored if name in titles]
    changes: Json = {"target": titles.get(target, target), "ignore": [*options.ignore, *also_ignored]}
    sheet = read(TableOptions.model_construct(**(dict(options) | changes)), titles.get(anchor, anchor))
    renamed = {title: name for name, title in titles.items()}
    for name, title in titles.items():
        if title in sheet.columns and renamed[title] != name:
            raise InputError(f"{path}: its dictionary gives the column {title} to both {name} and {renamed[title]}")
        if title in sheet.columns and name in sheet.columns and name not in renamed:
            raise InputError(f"{path}: its dictionary calls the column {title} {name}, and another has that name")
        if title not in sheet.columns and name not in sheet.columns and name != target:
            hint = suggestion(title, sheet.columns)
            if hint.startswith("did"):
                raise InputError(f"{path}: has no column {title}, which its dictionary names; {hint}")
    keyed = ("columns", "titles", "repeated", "codes", "labels")
    parts: Json = {it: {renamed.get(name, name): each for name, each in getattr(sheet, it).items()} for it in keyed}
    return replace(sheet, **parts, dictionary=own)
