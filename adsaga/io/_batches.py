"""A part of a table file of any format, as batches of Arrow columns."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

import pyarrow as pa

from adsaga._encoding.columns import packed
from adsaga._encoding.threads import for_each
from adsaga._messages import DataError
from adsaga.io._csv import read_csv_batches
from adsaga.io._csv_layout import find_layout
from adsaga.io._dataset import Options
from adsaga.io._sources import Part
from adsaga.io._table import Heading, Table, tidy_name
from adsaga.io._team import Team
from adsaga.io._text import TextFile
from adsaga.io._typed_tables import read_array_batches, read_parquet_batches

#: Smaller batches are joined up to this size, since each has its own dictionary of the same words.
_JOINED_CELLS = 6_000_000


def read_batches(part: Part, format: str, options: Options, team: Team, *, seek: bool) -> Iterator[Table]:
    """The part's rows in order, in one batch or more of bounded size. All have the same heading.

    With `seek`, a rank jumps to its share of a CSV file, and raises `CutInsideRecord` if that proves wrong.
    """
    if format == "csv":
        batches = read_csv_batches(part, options, team, seek=seek)
    elif format == "parquet":
        batches = read_parquet_batches(part, options, team)
    else:
        batches = read_array_batches(part, format, team)
    held: list[Table] = []
    for batch in batches:
        if held and (sum(each.n_rows for each in held) + batch.n_rows) * len(batch.columns) > _JOINED_CELLS:
            yield _with_folder_columns(_packed(_joined(held)), options, team)
            held = []
        held.append(batch)
    yield _with_folder_columns(_packed(_joined(held)), options, team)


def read_heading(part: Part, format: str, options: Options, team: Team) -> Heading:
    """That of its batches, without reading them."""
    if format == "csv":
        heading = find_layout(TextFile(part.source, options.encoding), options, team).heading
        empty = Table(heading, [], 0, lambda cause, row: part.source.error(cause))
        return _with_folder_columns(empty, options, team).heading
    no_rows = replace(part, stop=part.start, report=lambda fraction: None)
    return next(read_batches(no_rows, format, options, team, seek=True)).heading


def _packed(table: Table) -> Table:
    return table._replace(columns=for_each(packed, table.columns, table.n_rows))


def _joined(batches: list[Table]) -> Table:
    if len(batches) == 1:
        return batches[0]
    starts = list(accumulate((batch.n_rows for batch in batches), initial=0))
    errors = [batch.error for batch in batches]

    def error(cause: str, row: int) -> DataError:
        number = bisect_right(starts, row) - 1
        return errors[number](cause, row - starts[number])

    columns = [
        pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks], pieces[0].type)
        for pieces in zip(*(batch.columns for batch in batches), strict=True)
    ]
    return Table(batches[0].heading, columns, starts[-1], error)


def _with_folder_columns(table: Table, options: Options, team: Team) -> Table:
    """Append the columns that the file's folders name, unless it holds them itself."""
    heading = table.heading
    labels = []
    columns = []
    for name, text, is_integer, is_partition in heading.source.folder_columns:
        if (is_partition or options.mentions(name)) and heading.find(name) is None:
            value = pa.scalar(text, pa.large_string()).cast(pa.int64() if is_integer else pa.large_string())
            labels.append(tidy_name(name))
            columns.append(pa.chunked_array([pa.repeat(value, table.n_rows)]))
    if not labels:
        return table
    team.note("Read {} from the names of folders", *labels)
    heading = replace(heading, labels=(*heading.labels, *labels), n_from_folders=len(labels))
    return table._replace(heading=heading, columns=[*table.columns, *columns])
