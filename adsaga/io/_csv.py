"""CSV and TSV files as columns of text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from adsaga.io._csv_layout import Layout, find_layout
from adsaga.io._csv_syntax import Syntax
from adsaga.io._dataset import Options
from adsaga.io._errors import counted
from adsaga.io._sources import Part
from adsaga.io._table import Heading, Table
from adsaga.io._text import Block, TextFile

BLOCK_BYTES = 2**20


def read_csv_part(part: Part, options: Options, *, seek: bool) -> Table:
    file = TextFile(part.source, options.encoding)
    layout = find_layout(file, options)
    syntax = Syntax(layout.delimiter)
    fields = pa.schema([(str(position), pa.large_string()) for position in range(layout.width)])
    pieces, offsets = [fields.empty_table()], [np.empty(0, np.int64)]
    for block in file.blocks(
        part,
        begin=layout.begin,
        end_of_records=syntax.end_of_records,
        block_bytes=BLOCK_BYTES * min(1 + len(fields) // 256, 32),  # a block has a cost for each column
        seek=seek,
    ):
        piece, starts = _parse_block(file, block, layout, syntax, fields)
        pieces.append(piece)
        offsets.append(starts)

    starts = np.concatenate(offsets)
    notes = (*layout.notes, *sorted(file.notes))
    heading = Heading(part.source, layout.labels, layout.has_header, layout.delimiter == ";", notes)
    columns = pa.concat_tables(pieces).columns[: len(layout.labels)]
    return Table(heading, columns, len(starts), lambda cause, row: file.error(cause, int(starts[row])))


def _parse_block(
    file: TextFile, block: Block, layout: Layout, syntax: Syntax, fields: pa.Schema
) -> tuple[pa.Table, np.ndarray]:
    """The rows that are not blank, and the offset at which each starts."""
    # Arrow drops a byte-order mark at the start, so give it one: the same must hold wherever a block starts.
    text = b"\xef\xbb\xbf" + syntax.unpad(file.to_utf8(block))
    misfits: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        misfits.append(row)
        return "skip"

    table = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(column_names=fields.names, use_threads=False, block_size=len(text) + 1),
        csv.ParseOptions(
            delimiter=layout.delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=fields, check_utf8=False),
    )
    starts = block.offset + _record_starts(block.text, syntax, table.num_rows + len(misfits))
    for row in misfits:
        if row.text.replace(layout.delimiter, "").replace('""', "").strip().strip("\x1a"):
            cause = f"the row has {counted(row.actual_columns, 'cell')}, but the table has {len(fields):,}"
            if row.actual_columns > len(fields):
                cause += f"; a cell that holds {layout.delimiter!r} needs quotation marks"
            raise file.error(cause, starts[row.number - 1])
    starts = np.delete(starts, [row.number - 1 for row in misfits])
    for row in np.flatnonzero(
        ~_blank_rows(table.select(range(len(layout.labels), layout.width)), len(starts))
    )[:1]:
        raise file.error(
            f"there is a cell beyond the table's {counted(len(layout.labels), 'column')}", starts[row]
        )
    is_blank = _blank_rows(table, len(starts))
    return (pc.filter(table, ~is_blank), starts[~is_blank]) if is_blank.any() else (table, starts)


def _record_starts(text: bytes, syntax: Syntax, n_records: int) -> np.ndarray:
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
    if len(ends) != n_records or text.count(b"\r") != text.count(b"\r\n"):
        # Arrow saw a final CR end its record; the syntax needs to see what follows it.
        ends = np.cumsum([len(record) for record in syntax.records(text + b" ")])
    return np.concatenate([[0], ends[:-1]]).astype(np.int64)


def _blank_rows(table: pa.Table, n_rows: int) -> np.ndarray:
    is_blank = np.ones(n_rows, bool)
    for column in table.itercolumns():
        is_blank &= pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() == 0
        if not is_blank.any():
            break
    return is_blank
