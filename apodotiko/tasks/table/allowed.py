"""The columns that a site's policy lets a training read. Nothing that a coordinator sends adds to them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.outlines import LackingColumnError
from apodotiko.tasks.table.dictionary import Column, Dictionary
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet

if TYPE_CHECKING:
    from apodotiko.task import Client


@dataclass(frozen=True)
class Allowed:
    """All names are plain, and are the training's where the site's own dictionary renames a column."""

    listed: tuple[str, ...]
    person: str | None
    is_private: bool = False

    @classmethod
    def of(cls, client: "Client", options: TableOptions, is_private: bool = False) -> Self | None:
        """None where there is no site."""
        if client.columns is None:
            return None
        allowed = cls(tuple(map(plain, client.columns)), plain(client.person) if client.person else None, is_private)
        allowed.check(plain(options.target), "spec.task.config.target")
        # In a file without a header, other names or another order would give an unlisted column a listed name.
        if options.columns and tuple(map(plain, options.columns)) != allowed.listed:
            raise InputError("spec.task.config.columns: at a site, these must be its policy's columns, in their order")
        return allowed

    @property
    def usable(self) -> list[str]:
        return [name for name in dict.fromkeys(self.listed) if name != self.person]

    @property
    def needed(self) -> list[str]:
        return [*self.usable, *filter(None, [self.person])]

    def check(self, name: str, where: str) -> None:
        if name not in self.usable:
            raise InputError(f"{where}: {name[:63]} is not among the columns that this site's policy lets be used")

    def titles(self, own: Dictionary) -> frozenset[str]:
        """What a file may call the needed columns. Not a title that the dictionary gives to an unlisted one."""
        renamed = {name: plain(it.column) for name, it in own.by_name.items() if it.column}
        taken = {title for name, title in renamed.items() if name not in self.needed}
        return frozenset({*self.needed, *(renamed.get(name, name) for name in self.needed)} - taken)

    def narrowed(self, own: Dictionary, path: Path) -> Dictionary:
        """The site's own dictionary for the needed columns, with the policy's person."""
        for name in (name for name, it in own.by_name.items() if it.role == "person" and not self.person):
            raise InputError(f"{path}: its dictionary calls {name} the person; name it so in the site's policy too")
        entries = [
            it.model_copy(update={"role": "identifier"}) if it.role == "person" else it
            for it in own.fields
            if plain(it.name) in self.needed
        ]
        person = [Column(name=self.person, role="person")] if self.person else []
        parts: Json = dict(own) | {"fields": entries + person}
        return Dictionary.model_construct(**parts)

    def checked(self, sheet: Sheet) -> Sheet:
        for name in (it for it in self.needed if it not in sheet.columns):
            cure = "if it was renamed, change the policy, or map it in the dictionary beside the data"
            raise LackingColumnError(f"{sheet.path}: has no column {name}, which the site's policy lists; {cure}")
        return replace(sheet, header_may_be_data=False)
