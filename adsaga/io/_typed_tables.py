"""Parquet files and dense NumPy arrays as columns."""

import numpy as np
import pyarrow as pa

from adsaga.io._errors import MAX_COLUMNS, first_line
from adsaga.io._numpy import load_arrays
from adsaga.io._sources import Part
from adsaga.io._table import Heading, Table, tidy_name
from adsaga.io._team import Team


def read_typed_part(part: Part, format: str, team: Team) -> Table:
    source, is_parquet = part.source, format == "parquet"
    labels, columns, first, has_y = _read_parquet(part) if is_parquet else _read_array(part, format, team)
    if not columns:
        raise source.error("there are no columns")
    part.report(1.0)
    heading = Heading(source, tuple(map(tidy_name, labels)), is_parquet or bool(labels[0]), "", has_y)
    return Table(heading, columns, len(columns[0]), lambda why, k: source.error(why, f"row {first + k + 1}"))


def _read_parquet(part: Part) -> tuple[list[str], list[pa.ChunkedArray], int, bool]:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(part.source.path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            rows, edges = part.rows(sum(sizes)), np.cumsum([0, *sizes])
            pieces = [file.schema_arrow.empty_table()]
            for group in np.flatnonzero((edges[1:] > rows.start) & (edges[:-1] < rows.stop)).tolist():
                start, stop = max(rows.start - edges[group], 0), rows.stop - edges[group]
                pieces.append(file.read_row_group(group)[start:stop])
                part.report(min(edges[group + 1] / rows.stop, 1))
        table = pa.concat_tables(pieces)
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise part.source.error(f"the Parquet file is damaged or cut short ({first_line(error)})") from None
    table = table.select([at for at, name in enumerate(table.column_names) if "__index_level_" not in name])
    return table.column_names, table.columns, rows.start, False


def _read_array(part: Part, format: str, team: Team) -> tuple[list[str], list[pa.ChunkedArray], int, bool]:
    X, y = load_arrays(part.source, format, team)
    if X.ndim == 2 and X.shape[1] > MAX_COLUMNS:
        raise part.source.error(f"the array is past the limit of {MAX_COLUMNS:,} columns")
    labels, rows = list(X.dtype.names or [""] * X.shape[1]), part.rows(len(X))
    arrays = [X[name][rows] for name in labels] if X.dtype.names else list(_transposed(X[rows]))
    if y is not None:
        labels, arrays = [*labels, "y"], [*arrays, y[rows]]
    try:
        columns = [pa.chunked_array([np.asarray(each, each.dtype.newbyteorder("="))]) for each in arrays]
    except (pa.ArrowException, UnicodeError):
        raise part.source.error(f"expected real numbers or text, but the array holds {X.dtype}") from None
    return labels, columns, rows.start, y is not None


def _transposed(X: np.ndarray) -> np.ndarray:
    """By bands of rows, which stay in the cache."""
    columns = np.empty(X.shape[::-1], np.float32 if X.dtype == np.float16 else X.dtype)
    for start in range(0, len(X), 256):
        columns[:, start : start + 256] = X[start : start + 256].T
    return columns
