"""Reads a client's tables, or one file, and says what it passes over."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from apodotiko import limits
from apodotiko.errors import InputError, suggestion
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, TABLES, TEXTS, WORKBOOKS, listed, plain, visible
from apodotiko.tasks.table.delimited import read_delimited
from apodotiko.tasks.table.layout import NoTableError, TableFile, check_size, named
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Cells, Sheet, distinct
from apodotiko.tasks.table.workbooks import SIGNATURES, read_workbook


def read_folder(folder: Path, options: TableOptions) -> list[Sheet]:
    """Every table in the folder. `folder` may also be a single file."""
    if folder.is_file():
        return [read_sheet(folder, options)]
    if not folder.is_dir():
        raise InputError(f"{folder} does not exist")
    entries = [it for it in visible(folder) if it.name != CENTRAL_TEST_FOLDER]
    tables, workbooks, texts = (
        [it for it in entries if it.suffix.lower() in suffixes and it.is_file()]
        for suffixes in (TABLES, WORKBOOKS, TEXTS)
    )
    sheets, warnings = [read_sheet(path, options) for path in tables], []
    # Workbooks and text files also hold code books and notes, so one without the target is no fault.
    doubtful, misses = workbooks if tables or workbooks else texts, []
    for path in doubtful:
        if twins := [it.name for it in tables if plain(it.stem) == plain(path.stem)]:
            warnings.append(f"{path} is not read, since {twins[0]} seems to be its export")
            continue
        try:
            sheets.append(read_sheet(path, options))
        except NoTableError as error:
            misses.append(error)
            warnings.append(f"{path} is not read, since it has no column {plain(options.target)}")
    others = [it for it in entries if it not in tables and it not in doubtful]
    if not sheets:
        found = f", only {listed(others)}; save the table in one of these forms" if others else ""
        raise misses[0] if misses else InputError(f"{folder}: has no .csv, .tsv, .xlsx or .parquet file{found}")
    if others:
        warnings.append(f"{folder}: these are not read, being folders or no .csv, .xlsx or .parquet: {listed(others)}")
    sheets[0].warnings.extend(warnings)
    return sheets


def read_sheet(path: Path, options: TableOptions, anchor: str | None = None, keep_empty_rows: bool = False) -> Sheet:
    """`anchor` is a column that the header is known to hold, by default the target."""
    source = TableFile(path, options, anchor or plain(options.target), keep_empty_rows)
    try:
        _check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
        # Exports are often named .xls whatever they hold, so the content decides.
        if start in SIGNATURES:
            return read_workbook(source)
        return _parquet(source) if path.suffix.lower() in (".parquet", ".pq") else read_delimited(source)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _check_bytes(path: Path, size: int) -> None:
    if size > limits.TABLE_BYTES:
        raise InputError(f"{path}: holds {size // 2**20:,} MiB; the most is {limits.TABLE_BYTES // 2**20:,}. Split it")


def _parquet(source: TableFile) -> Sheet:
    import pyarrow.parquet

    path = source.path
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            about = file.metadata
            check_size(path, about.num_rows, about.num_columns)
            _check_bytes(path, sum(about.row_group(it).total_byte_size for it in range(about.num_row_groups)))
            texts = [it.name for it in file.schema_arrow if it.type in (pa.string(), pa.large_string())]
        # Each text is stored once, and may stand in every row.
        with pyarrow.parquet.ParquetFile(path, read_dictionary=texts) as file:
            table = file.read()
        _check_bytes(path, sum(_text_bytes(chunk) for column in table.columns for chunk in column.chunks))
        columns, titles = named(f"{path}: line 1", table.column_names, list(map(_parquet_cells, table.columns)))
    except pa.ArrowException as error:
        raise InputError(f"{path}: is not a Parquet file: {error}") from None
    if source.anchor not in columns:
        raise NoTableError(f"{path}: has no column {source.anchor}; {suggestion(source.anchor, columns)}")
    return Sheet(path, columns, titles, np.arange(1, table.num_rows + 1))


def _text_bytes(cells: Cells) -> int:
    if not pa.types.is_dictionary(cells.type) or cells.type.value_type not in (pa.string(), pa.large_string()):
        return 0
    return int(pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0)


def _parquet_cells(column: Cells) -> Cells:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    cells = column.cast(kind).combine_chunks()
    if pa.types.is_integer(kind) and (np.abs(cells.fill_null(0).to_numpy().astype(float)) >= 1e15).any():
        return cells.cast(pa.string())  # As a float, a long identifier would lose its last digits.
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind):
        return cells.cast(pa.string())
    different, codes = (cells, np.arange(len(cells))) if pa.types.is_nested(kind) else distinct(cells)
    values = [it if it is None else float(it) if isinstance(it, Decimal) else str(it) for it in different.to_pylist()]
    converted = pa.array(values, pa.float64() if pa.types.is_decimal(kind) else pa.string())
    return converted.take(pa.array(codes, mask=codes < 0))
