"""Parquet files, through Arrow."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from apodotiko.errors import InputError
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.layout import TableFile, check_bytes, check_size, named
from apodotiko.tasks.table.sheet import Cells, Sheet, distinct


def read_parquet(source: TableFile) -> Sheet:
    import pyarrow.parquet

    path = source.path
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            about = file.metadata
            check_size(path, about.num_rows, about.num_columns)
            check_bytes(path, sum(about.row_group(it).total_byte_size for it in range(about.num_row_groups)))
            texts = [it.name for it in file.schema_arrow if it.type in (pa.string(), pa.large_string())]
        # Each text is stored once, and may stand in every row.
        with pyarrow.parquet.ParquetFile(path, read_dictionary=texts) as file:
            names = file.schema_arrow.names
            table = file.read([it for it in names if plain(it) in source.kept] if source.kept else None)
        check_bytes(path, sum(_text_bytes(chunk) for column in table.columns for chunk in column.chunks))
        columns = list(map(_parquet_cells, table.columns))
    except pa.ArrowException as error:
        raise InputError(f"{path}: is not a Parquet file: {error}") from None
    return named(source, f"{path}: line 1", table.column_names, columns, np.arange(1, table.num_rows + 1))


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
    converted = pa.array(map(_value_of, different), pa.float64() if pa.types.is_decimal(kind) else pa.string())
    return converted.take(pa.array(codes, mask=codes < 0))


def _value_of(cell: pa.Scalar) -> float | str | None:
    try:
        value = cell.as_py()
    except (OverflowError, ValueError):
        return "out of range"
    return value if value is None else float(value) if isinstance(value, Decimal) else str(value)
