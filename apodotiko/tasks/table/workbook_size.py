"""Measures a workbook before it is read, since a small file can describe a vast table.

It can do so in three ways: by compression, by two cells far apart, which calamine holds as a full rectangle, and by
many cells that refer to one long text, of which each gets a copy.
"""

import re
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import IO
from xml.parsers import expat

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.tasks.table.layout import check_size

_PLACE = re.compile(r"([A-Za-z]{1,9})(\d{1,12})")


def check_workbook(path: Path) -> None:
    """A damaged file raises an error of zipfile or expat, or a ValueError."""
    _check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return
    with zipfile.ZipFile(path) as archive:
        _check_bytes(path, sum(it.file_size for it in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: is no Excel workbook; save it as .xlsx or .csv")
        lengths, uses = list[int](), Counter[int]()
        for entry in archive.infolist():
            with archive.open(entry) as opened:
                _EntryMeter(path, lengths, uses).read(opened)
    _check_bytes(path, sum(lengths[text] * count for text, count in uses.items() if 0 <= text < len(lengths)))


def _check_bytes(path: Path, size: int) -> None:
    if size > limits.WORKBOOK_BYTES:
        most = limits.WORKBOOK_BYTES // 2**20
        raise InputError(f"{path}: unpacks to {size // 2**20:,} MiB; the most is {most}. Save the sheet as CSV")


@cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * int(26**place) for place, letter in enumerate(reversed(letters.upper())))


class _EntryMeter:
    """Measures one file of the archive. It adds to the `lengths` of the shared texts, and to the `uses` of each."""

    def __init__(self, path: Path, lengths: list[int], uses: Counter[int]) -> None:
        self._path, self._lengths, self._uses = path, lengths, uses
        self._row = self._column = self._rows = self._columns = 0
        self._is_shared, self._reference, self._root = False, "", ""
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._begin

    def read(self, opened: IO[bytes]) -> None:
        """To its end, which also finds an entry that is larger than it claims."""
        while block := opened.read(2**16):
            try:
                if self._root in ("", "worksheet", "sst"):
                    self._parser.Parse(block)
            except expat.ExpatError:
                if self._root in ("worksheet", "sst"):
                    raise
                self._root = "not XML"
            check_size(self._path, self._rows, self._columns, limits.WORKBOOK_CELLS)
        self._count_reference()

    def _begin(self, tag: str, _: dict[str, str]) -> None:
        parser, self._root = self._parser, tag.rpartition(":")[2]
        parser.StartElementHandler = {"worksheet": self._in_sheet, "sst": self._in_texts}.get(self._root)
        parser.CharacterDataHandler = {"worksheet": self._add_digits, "sst": self._add_length}.get(self._root)

    def _in_sheet(self, tag: str, attributes: dict[str, str]) -> None:
        """A row or a cell that does not state its place follows the one before."""
        match tag.rpartition(":")[2]:
            case "c":
                self._count_reference()
                self._is_shared, self._column = attributes.get("t") == "s", self._column + 1
                if place := _PLACE.fullmatch(attributes.get("r", "")):
                    self._column, self._row = _column_number(place[1]), int(place[2])
            case "v" | "is":
                self._reference = ""
                self._rows, self._columns = max(self._rows, self._row), max(self._columns, self._column)
            case "row":
                self._row, self._column = int(attributes.get("r", self._row + 1)), 0
            case other if other != "f":
                self._count_reference()

    def _add_digits(self, text: str) -> None:
        if self._is_shared and len(self._reference) < 100:
            self._reference += text.strip()

    def _count_reference(self) -> None:
        if self._is_shared:
            self._uses[int(self._reference) if self._reference.isdecimal() else 0] += 1
        self._is_shared, self._reference = False, ""

    def _in_texts(self, tag: str, _: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "si":
            self._lengths.append(0)

    def _add_length(self, text: str) -> None:
        if self._lengths:
            self._lengths[-1] += len(text)
