"""Reads a client's tables, or one file. What it passes over is clutter, which it names: other data stops it."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import (
    CENTRAL_TEST_FOLDER,
    MOVE_IT,
    STATISTICAL,
    TABLES,
    TEXTS,
    WORKBOOKS,
    describes_tables,
    files_in,
    is_set_aside,
    listed,
    plain,
    visible,
)
from apodotiko.tasks.sources import check_sources
from apodotiko.tasks.table.allowed import Allowed
from apodotiko.tasks.table.delimited import read_delimited
from apodotiko.tasks.table.layout import NoTableError, TableFile, check_bytes, lacks_only_the_target
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.own_dictionary import own_dictionary, with_own_dictionary
from apodotiko.tasks.table.parquet import read_parquet
from apodotiko.tasks.table.row_local import read_delimited_rows
from apodotiko.tasks.table.sheet import Sheet
from apodotiko.tasks.table.statistical import read_statistical
from apodotiko.tasks.table.workbooks import SIGNATURES, read_workbook

logger = logging.getLogger(__name__)

_READABLE = TABLES + WORKBOOKS + STATISTICAL
_OTHER_FORMAT = re.compile(
    r"(?i)\.(ods|xlsb|numbers|feather|arrow|rds|rda|rdata|jsonl|ndjson|dbf|(csv|tsv)\.(gz|bz2|xz|zst|zip))$"
)
_MARKUP = re.compile(
    rb"(?i)[\s\xef\xbb\xbf\xfe\xff]*(<(!doctype|html|head|meta|style|table|div|\?xml)\b|mime-version:)"
)
_FORMATS = "CSV, Excel, Parquet, SPSS, Stata or SAS file"


def read_folder(
    folder: Path, options: TableOptions, is_split_by_place: bool = False, allowed: Allowed | None = None
) -> list[Sheet]:
    """Every table in the folder. `folder` may also be a single file.

    A stored run that `is_split_by_place` must get exactly the rows that it began with, so its guesses stand.
    """
    if not folder.exists():
        raise InputError(f"{folder} does not exist")
    sheets = (
        [read_sheet(folder, options, allowed=allowed)]
        if folder.is_file()
        else _tables_in(folder, options, is_split_by_place, allowed)
    )
    may_guess = is_split_by_place or (allowed and allowed.is_private)
    if not may_guess and (guesses := [it for sheet in sheets for it in sheet.guesses]):
        raise InputError("\n".join(guesses))
    return sheets


def read_sheet(
    path: Path,
    options: TableOptions,
    anchor: str | None = None,
    keep_empty_rows: bool = False,
    allowed: Allowed | None = None,
) -> Sheet:
    """`anchor` is a column that the header is known to hold, by default the target."""
    own, anchor = own_dictionary(path), anchor or plain(options.target)
    kept = allowed.titles(own) if allowed else None

    def read(own_options: TableOptions, own_anchor: str) -> Sheet:
        return _read(
            TableFile(path, own_options, own_anchor, keep_empty_rows, kept, bool(allowed and allowed.is_private))
        )

    if not allowed:
        return with_own_dictionary(path, own, options, anchor, read)
    try:
        return allowed.checked(with_own_dictionary(path, allowed.narrowed(own, path), options, anchor, read))
    except NoTableError as error:  # Its hint would name unlisted columns.
        cure = "if it was renamed, change the policy; for a file without a header, fix the option columns there"
        lacks = f"{path}: has no column {anchor}, which the site's policy lists; {cure}"
        raise NoTableError(lacks, error.head) from None


def _read(source: TableFile) -> Sheet:
    path, suffix = source.path, source.path.suffix.lower()
    try:
        check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(1024)
        # Exports are often named .xls whatever they hold, so the content decides.
        if start.startswith(SIGNATURES):
            return read_workbook(source)
        if _MARKUP.match(start.replace(b"\0", b"")):
            cure = "open it in Excel, and save it as .xlsx or .csv"
            raise InputError(f"{path}: holds HTML or XML, whatever its name says; {cure}")
        if suffix in STATISTICAL:
            return read_statistical(source)
        if suffix in (".parquet", ".pq"):
            return read_parquet(source)
        return read_delimited_rows(source) if source.is_row_local else read_delimited(source)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def check_table_sources(root: Path, surveys: dict[str, Json], options: TableOptions) -> list[str]:
    """Stops unless each table under `root` is read by the one client that it is meant for. Returns warnings."""
    is_central = (root / CENTRAL_TEST_FOLDER).is_dir()
    # A client that has the whole of the evaluator's volume sees the central folder as its own.
    if having := [name for name, it in surveys.items() if it.get("has_test") and (it["source"] or not is_central)]:
        raise InputError(
            f"the folder {CENTRAL_TEST_FOLDER} of {having[0]} would not be read, as only the evaluator's is a test "
            f"set. To test on its tables, move them to {root / CENTRAL_TEST_FOLDER}. To have the client train on them "
            f"and hold some rows out, move them up beside its others. Otherwise {MOVE_IT}"
        )
    unplaced = [(name, it["columns"]) for name, it in surveys.items() if "columns" in it and not it.get("source", True)]
    for (one, columns), (other, same) in pairwise(unplaced):
        if columns == same and any("mean" in it for it in columns.values()):
            cure = "put each client's tables in a subfolder that has its name"
            raise InputError(f"{one} and {other} have the same rows, which would count twice; {cure}")
    return check_sources(root, surveys, lambda path: any(_is_data(it, options) for it in files_in(path)))


def _tables_in(folder: Path, options: TableOptions, is_split_by_place: bool, allowed: Allowed | None) -> list[Sheet]:
    entries = [it for it in visible(folder) if it.name != CENTRAL_TEST_FOLDER and not describes_tables(it)]
    tables, workbooks, statistical, texts = (
        [it for it in entries if it.suffix.lower() in suffixes and it.is_file()]
        for suffixes in (TABLES, WORKBOOKS, () if is_split_by_place else STATISTICAL, TEXTS)
    )
    tried, is_private = tables + workbooks + statistical or texts, allowed and allowed.is_private
    sheets, warnings, guesses, misses = list[Sheet](), [], [], dict[Path, NoTableError]()
    for path in tried:
        twin = next((it for it in sheets if plain(it.path.stem) == plain(path.stem)), None)
        if twin and (not is_split_by_place or (twin.path in tables and path in workbooks)):
            warnings.append(f"{path} is not read, since {twin.path.name} seems to be its export")
            guesses += [] if is_private else _differences(path, twin, options)
            continue
        try:
            sheets.append(read_sheet(path, options, allowed=allowed))
        except NoTableError as error:
            # Other files also hold code books and notes, so one without the target is no fault.
            if path in tables and not is_set_aside(path):
                raise
            misses[path] = error
            warnings.append(f"{path} is not read, since it has no column {plain(options.target)}")
    others = [it for it in entries if it not in tried]
    if not sheets:
        found = f", only {listed(others)}; put the table here, in one of these forms" if others else ""
        raise next(iter(misses.values()), InputError(f"{folder}: has no {_FORMATS}{found}"))
    if others:
        warnings.append(f"{folder}: these are not read, being folders or no {_FORMATS}: {listed(others)}")
    if is_private:  # The guesses rest on rows, so one person could stop the site.
        for warning in warnings:
            logger.warning("%s", warning)
        return sheets
    guesses += [
        f"{error}. Its other columns are those of {sheets[0].path.name}; to leave it out, {MOVE_IT}"
        for path, error in misses.items()
        if lacks_only_the_target(error.head, sheets[0].columns) and not is_set_aside(path)
    ]
    sheets[0].warnings.extend(warnings)
    sheets[0].guesses.extend([*guesses, *_unread_data(others, sheets, options), *_own_test_set(sheets)])
    return sheets


def _differences(path: Path, twin: Sheet, options: TableOptions) -> list[str]:
    """An export may be older than its source. A source that cannot be read is a good reason to have exported it."""
    with suppress(InputError):
        if (rows := read_sheet(path, options).rows) != twin.rows:
            cure = f"to read both, rename one; to read one, take the other and {MOVE_IT}"
            return [f"{path}: has {rows:,} rows, but {twin.path.name} has {twin.rows:,}; {cure}"]
    return []


def _unread_data(others: list[Path], sheets: list[Sheet], options: TableOptions) -> Iterator[str]:
    read = {plain(it.path.stem) for it in sheets}
    for entry in (it for it in others if not is_set_aside(it)):
        if entry.is_dir():
            if any(_is_data(it, options) for it in files_in(entry)):
                cure = f"to read them, move them up into {entry.parent}; otherwise {MOVE_IT}"
                yield f"{entry}: the tables in this subfolder would not be read; {cure}"
        elif read.isdisjoint(map(plain, (entry.stem, Path(entry.stem).stem))) and _is_data(entry, options):
            yield f"{entry}: would not be read; to read it, save it as .csv or .xlsx; otherwise {MOVE_IT}"


def _own_test_set(sheets: list[Sheet]) -> Iterator[str]:
    def having(word: str) -> list[Path]:
        return [
            it.path for it in sheets if re.search(rf"(^|[\W_]){word}(ing)?([\W_]?(set|data))?$", plain(it.path.stem))
        ]

    for test in having("test") if having("train") else ():
        cure = f"to test on it, move it to the evaluator's folder {CENTRAL_TEST_FOLDER}; to train on it, rename it"
        yield f"{test}: would be trained on, like every table in its folder; {cure}"


def _is_data(path: Path, options: TableOptions) -> bool:
    """Whether a file that nobody reads has rows with the target, or is a table that cannot be looked into."""
    suffix = path.suffix.lower()
    if is_set_aside(path) or suffix not in _READABLE + TEXTS:
        return not is_set_aside(path) and bool(_OTHER_FORMAT.search(path.name))
    try:
        sheet = read_sheet(path, options)
    except InputError as error:
        return suffix in _READABLE and not isinstance(error, NoTableError)
    return sheet.rows > 0 and len(sheet.columns) > 1
