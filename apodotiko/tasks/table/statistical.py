"""The files of SPSS, Stata and SAS, through pyreadstat. It makes their declared missing codes null."""

import codecs
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from apodotiko.errors import InputError
from apodotiko.tasks.folders import CATALOGUE, plain, visible
from apodotiko.tasks.table.code_pages import NAME_THE_CODE_PAGE, note_guess
from apodotiko.tasks.table.layout import TableFile, check_bytes, check_size, named
from apodotiko.tasks.table.row_local import code_page_of, unicode_of
from apodotiko.tasks.table.sheet import Cells, Sheet, is_text, text_of
from apodotiko.tasks.table.stored_dates import as_dates, format_name
from apodotiko.tasks.table.value_labels import Labels, are_categories, as_labels, without_missing_codes

_FORMATS = {
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".dta": ("Stata", "read_dta"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}
# The library makes a Python object of each cell, so a large file is read in pieces of this many stored bytes.
_PIECE_BYTES = 2**26
_TRANSPORT_RECORD_BYTES = 80
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")


def read_statistical(source: TableFile) -> Sheet:
    import pyreadstat

    path, options, suffix = source.path, source.options, source.path.suffix.lower()
    program, reader = _FORMATS[suffix]
    damaged = f"{path}: is damaged, has a password, or is no {program} file"
    if suffix == ".xpt" and path.stat().st_size % _TRANSPORT_RECORD_BYTES:  # It has no count of its rows.
        raise InputError(f"{damaged} (it ends in the middle of a record); save it again")
    is_unstated = _lacks_code_page(path)
    try:
        given = {"encoding": _code_page(options.encoding)} if is_unstated and options.encoding else {}
        given = {"encoding": "iso8859-1"} if is_unstated and source.is_row_local else given  # It has every byte.
        read = partial(
            getattr(pyreadstat, reader), path, output_format="dict", disable_datetime_conversion=True, **given
        )
        _, about = read(metadataonly=True)
        stored = _columns(path, read, about)
        labels = _catalogued(path, about) if program == "SAS" else about.variable_value_labels
    except UnicodeError:
        raise InputError(f"{path}: has text that is not UTF-8; {NAME_THE_CODE_PAGE}, or save it as Unicode") from None
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError, IndexError) as error:
        raise InputError(f"{damaged} ({error}); save it again") from None
    if is_unstated and source.is_row_local:
        stored, labels = _decoded_one_by_one(stored, labels, code_page_of(source))
    numeric = {*options.named_columns["numeric"], *[plain(options.target)] * (options.kind == "regression")}
    columns, codes, texts = [], {}, {}
    for title, cells in stored.items():
        own, name = labels.get(title, {}), plain(title)
        if is_text(cells):
            columns.append(as_labels(cells, own))
            continue
        numbers = without_missing_codes(cells, own)
        if name not in numeric and are_categories(cells[:0] if source.is_row_local else cells, own):
            columns.append(as_labels(cells, own))
            codes[name], texts[name] = numbers, {text_of(code): label for code, label in own.items()}
        else:
            columns.append(as_dates(numbers, program, about.original_variable_types[title] or ""))
    titles = [_redecoded(it, code_page_of(source)) if is_unstated and source.is_row_local else it for it in stored]
    sheet = named(source, str(path), titles, columns, np.arange(1, max(map(len, columns), default=0) + 1))
    sheet.codes.update(codes)
    sheet.labels.update(texts)
    if is_unstated and not options.encoding and program == "Stata" and not source.is_row_local:
        note_guess(source, sheet)
    return sheet


def _decoded_one_by_one(
    stored: dict[str, Cells], labels: dict[str, Labels], code_page: str
) -> tuple[dict[str, Cells], dict[str, Labels]]:
    def decoded(cells: Cells) -> Cells:
        return pa.array([it and _redecoded(it, code_page) for it in cells.to_pylist()], pa.string())

    return (
        {title: decoded(cells) if is_text(cells) else cells for title, cells in stored.items()},
        {title: {code: _redecoded(it, code_page) for code, it in own.items()} for title, own in labels.items()},
    )


def _redecoded(latin: str, code_page: str) -> str:
    return unicode_of(latin.encode("iso8859-1", "replace").decode(errors="surrogateescape"), code_page)


def _lacks_code_page(path: Path) -> bool:
    """The library takes a transport file for UTF-8, and one from before Stata 14 for Windows-1252."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".xpt", ".dta") and not _UNICODE_STATA.match(file.read(40))


def _code_page(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise InputError(f"spec.task.config.encoding: {name} is no code page; write one such as cp1251") from None


def _columns(path: Path, read: Any, about: Any) -> dict[str, Cells]:
    titles, kinds = about.column_names, about.readstat_variable_types
    if not titles or None in titles:
        raise ValueError("its columns have no names")
    check_size(path, about.number_rows or 0, len(titles))
    step = max(1, _PIECE_BYTES // sum(max(8, it) for it in about.variable_storage_width.values()))
    pieces, rows, size = {title: list[Cells]() for title in titles}, 0, 0
    while True:
        piece, _ = read(row_offset=rows, row_limit=step)
        for title in titles:
            pieces[title].append(_cells(piece[title], kinds[title]))
            size += pieces[title][-1].nbytes
        rows += (count := len(piece[titles[0]]))
        check_size(path, rows, len(titles))
        check_bytes(path, size)
        if count < step or rows == about.number_rows:
            break
    if rows < (about.number_rows or 0):
        raise ValueError(f"it ends after {rows:,} of {about.number_rows:,} rows")
    return {title: pa.concat_arrays(pieces.pop(title)) for title in titles}


def _cells(values: list[Any], kind: str) -> Cells:
    if kind == "string":
        return pa.array(values, pa.string())
    if kind == "float":  # Stata's default. Widened as it is, 25.4 would be 25.399999618.
        return pc.cast(pa.array(values, pa.float32()), pa.string()).cast(pa.float64())
    return pa.array(values, pa.float64(), from_pandas=True)


def _catalogued(path: Path, about: Any) -> dict[str, Labels]:
    """SAS keeps value labels in catalogues beside the data. One with the file's own name has the last word."""
    import pyreadstat

    catalogues, formats = [it for it in visible(path.parent) if it.suffix.lower() == CATALOGUE], dict[str, Labels]()
    for catalogue in sorted(catalogues, key=lambda it: (it.stem == path.stem, it.stem.lower() == "formats")):
        try:
            _, found = pyreadstat.read_sas7bcat(catalogue, output_format="dict")
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            raise InputError(
                f"{catalogue}: is damaged, or is no catalogue of formats ({error}); save it again"
            ) from None
        formats |= {format_name(name): labels for name, labels in found.value_labels.items()}
    each = about.original_variable_types.items()
    return {title: formats.get(format_name(shown_as or ""), {}) for title, shown_as in each}
