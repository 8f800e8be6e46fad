"""Parquet files and dense NumPy arrays as columns."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from adsaga.io._errors import first_line
from adsaga.io._numpy import read_dense_part
from adsaga.io._sources import Part, Source
from adsaga.io._table import Heading, Table, tidy_name


def read_parquet_part(part: Part) -> Table:
    try:
        with parquet.ParquetFile(part.source.path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            edges = np.cumsum([0, *sizes])
            rows = part.rows(int(edges[-1]))
            pieces = [file.schema_arrow.empty_table()]
            for group, (start, stop) in enumerate(pairwise(edges)):
                first, last = max(rows.start, start), min(rows.stop, stop)
                if first < last:
                    pieces.append(file.read_row_group(group).slice(first - start, last - first))
                    part.report((last - rows.start) / (rows.stop - rows.start))
        table = pa.concat_tables(pieces)
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise part.source.error(f"the Parquet file is damaged or cut short ({first_line(error)})") from None
    kept = [
        k for k, name in enumerate(table.column_names) if not name.startswith("__index_level_")
    ]  # pandas'
    table = table.select(kept)
    return _table(part.source, table.column_names, table.columns, rows.start, has_header=True)


def read_array_part(part: Part, format: str) -> Table:
    X, y, n_before = read_dense_part(part, format)
    if X.dtype.names:
        labels, arrays = list(X.dtype.names), [X[name] for name in X.dtype.names]
    else:
        labels, arrays = [""] * X.shape[1], list(_transposed(X))
    if y is not None:
        labels, arrays = [*labels, "y"], [*arrays, y]
    try:
        columns = [
            pa.chunked_array([array.astype(array.dtype.newbyteorder("="), copy=False)]) for array in arrays
        ]
    except (pa.ArrowException, UnicodeError):
        raise part.source.error(f"expected real numbers or text, but the array holds {X.dtype}") from None
    part.report(1.0)
    return _table(part.source, labels, columns, n_before, has_header=bool(X.dtype.names), has_y=y is not None)


def _transposed(X: np.ndarray) -> np.ndarray:
    """By bands of rows, which stay in the cache."""
    columns = np.empty(X.shape[::-1], np.float32 if X.dtype == np.float16 else X.dtype)
    for start in range(0, len(X), 256):
        columns[:, start : start + 256] = X[start : start + 256].T
    return columns


def _table(
    source: Source,
    labels: Sequence[str],
    columns: Sequence[pa.ChunkedArray],
    n_before: int,
    *,
    has_header: bool,
    has_y: bool = False,
) -> Table:
    if not columns:
        raise source.error("there are no columns")
    heading = Heading(source, tuple(map(tidy_name, labels)), has_header, ends_with_target=has_y)
    return Table(
        heading, columns, len(columns[0]), lambda cause, row: source.error(cause, f"row {n_before + row + 1}")
    )
