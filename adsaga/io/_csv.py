"""CSV and TSV files as batches of text columns."""

import codecs
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from adsaga._encoding.threads import in_order
from adsaga._messages import DataError, counted, quote
from adsaga.io._csv_layout import Layout, find_layout
from adsaga.io._dataset import Options
from adsaga.io._sources import Part
from adsaga.io._table import Table
from adsaga.io._team import Team
from adsaga.io._text import TextChunk, TextFile

BLOCK_BYTES = 2**22
#: A block has a cost for each column, so a table gets one more BLOCK_BYTES for each so many, up to a limit.
_COLUMNS_A_BLOCK = 1024
_MOST_BLOCKS_AT_ONCE = 8
#: A guess, by which a file's size tells whether threads would pay.
_BYTES_A_CELL = 4
#: A row is taken for a repeat of the header if its first cells are the names.
_NAMES_COMPARED = 3
#: The label of a row of totals stands in one of the first columns.
_LABEL_COLUMNS = 2
_TOTAL = r"(?i)^\s*(grand |sub-?)?(total[es]?|sum|summe|gesamt)\s*([:(].*)?$"


class _Rows(NamedTuple):
    cells: pa.Table
    offsets: np.ndarray  # in the text, at which each row starts
    is_blank: np.ndarray

    def __add__(self, other: Any) -> "_Rows":
        return _Rows(
            pa.concat_tables([self.cells, other.cells]),
            np.concatenate([self.offsets, other.offsets]),
            np.concatenate([self.is_blank, other.is_blank]),
        )


def read_csv_batches(part: Part, options: Options, team: Team, *, seek: bool) -> Iterator[Table]:
    """A batch for each block of the part's text, and an empty one if it has none."""
    file = TextFile(part.source, options.encoding)
    layout = find_layout(file, options, team)
    parser = _Parser(file, layout, team)
    selector = _Selector(file, layout, options, team)
    size = BLOCK_BYTES * min(1 + layout.width // _COLUMNS_A_BLOCK, _MOST_BLOCKS_AT_ONCE)
    # The file's last row of data has rules of its own, so rows are held until more data follows them.
    held = _Rows(parser.fields.empty_table(), np.empty(0, np.int64), np.empty(0, bool))
    end = None
    blocks = file.blocks(part, layout.begin, layout.syntax.end_of_records, size, seek=seek)
    n_rows = (part.stop - part.start) // (_BYTES_A_CELL * layout.width)
    for block, cells, misfits in in_order(parser.split, blocks, n_rows, layout.width):
        rows = parser.rows_of(block, cells, misfits)
        if len(held.offsets) and not rows.is_blank.all():
            yield selector.data_of(held, ends_file=False)
            held = rows
        else:
            held = held + rows if len(held.offsets) else rows
        end = block.offset + len(block.text)
    yield selector.data_of(held, ends_file=end is not None and end == file.length)


class _Parser:
    """Cuts blocks of text into cells, and finds where each row starts so that an error can name its line."""

    def __init__(self, file: TextFile, layout: Layout, team: Team) -> None:
        self._file = file
        self._syntax = layout.syntax
        self._width = layout.width
        self._n_labels = len(layout.heading.labels)
        self._team = team
        self._has_warned_of_quotes = False
        self.fields = pa.schema([(str(position), pa.large_string()) for position in range(layout.width)])

    def rows_of(self, block: TextChunk, cells: pa.Table, misfits: list[Any]) -> _Rows:
        """Of a block that is `split`. An empty line is none, except in a table of one column."""
        starts = self._record_starts(block, cells.num_rows + len(misfits))
        self._report_misfits(misfits, block.offset + starts)
        starts = np.delete(starts, [row.number - 1 for row in misfits])
        is_blank = _blank_rows(cells)
        if self._syntax.is_aligned:
            is_row = ~is_blank
        elif self._width == 1:
            is_row = np.ones(len(starts), bool)
        else:
            is_row = ~np.isin(np.frombuffer(block.text, np.uint8)[starts], list(b"\r\n"))
        rows = _Rows(_filtered(cells, is_row), block.offset + starts[is_row], is_blank[is_row])

        is_too_long = ~_blank_rows(rows.cells, first_column=self._n_labels)
        if is_too_long.any():
            cause = f"there is a cell beyond the table's {counted(self._n_labels, 'column')}"
            raise self._file.error(cause, rows.offsets[is_too_long.argmax()])
        return rows

    def split(self, block: TextChunk) -> tuple[TextChunk, pa.Table, list[Any]]:
        """The rows with the table's number of cells, and Arrow's `InvalidRow` for each of the others.

        Any thread may call it.
        """
        misfits: list[Any] = []

        def set_aside(row: Any) -> str:
            misfits.append(row)
            return "skip"

        text = self._syntax.unpad(self._file.checked(block))
        if text.startswith(
            codecs.BOM_UTF8
        ):  # Arrow drops one mark, but a cell's must not depend on the blocks
            text = codecs.BOM_UTF8 + text
        cells = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=self.fields.names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=self._syntax.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(column_types=self.fields, check_utf8=False),
        )
        return block, cells, misfits

    def _record_starts(self, block: TextChunk, n_records: int) -> np.ndarray:
        text = block.text
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
        has_lone_returns = b"\r" in text and text.count(b"\r") != text.count(b"\r\n")
        if len(ends) == n_records and not has_lone_returns:
            return np.append(0, ends[:-1])
        # Arrow saw a final CR end its record; the syntax needs to see what follows it.
        records = list(self._syntax.records(text + b" "))
        starts = np.cumsum([0, *map(len, records[:-1])])
        for record, start in zip(records, starts, strict=True):
            if self._has_warned_of_quotes:
                break
            if self._syntax.hides_rows(record, self._width):
                cause = "a quoted cell runs over lines that look like rows; is a quotation mark astray?"
                self._team.warn(str(self._file.error(cause, block.offset + start)))
                self._has_warned_of_quotes = True
        return starts

    def _report_misfits(self, misfits: list[Any], offsets: np.ndarray) -> None:
        """Count the rows with too few or too many cells among the team's troubles, unless they are blank."""
        delimiter = self._syntax.delimiter
        bad = [
            row for row in misfits if row.text.replace(delimiter, "").replace('""', "").strip().strip("\x1a")
        ]
        if not bad:
            return
        first, count, _, _ = self._team.troubles.get(self._file.source, ("", 0, "", []))
        if not first:
            cause = f"the row has {counted(bad[0].actual_columns, 'cell')}, but the table has {self._width:,}"
            if bad[0].actual_columns > self._width:
                cause += f"; a cell that holds {delimiter!r} needs quotation marks"
            first = str(self._file.error(cause, offsets[bad[0].number - 1]))
        self._team.troubles[self._file.source] = first, count + len(bad), "", []


class _Selector:
    """Leaves out the rows that are no data: blank ones, repeats of the header, and a last row of totals."""

    def __init__(self, file: TextFile, layout: Layout, options: Options, team: Team) -> None:
        self._file = file
        self._heading = layout.heading
        self._begin = layout.begin
        self._options = options
        self._team = team
        self._keeps_blank_rows = bool(options.schema) and not options.with_target  # a prediction for each row
        self._label_columns = list(range(len(self._heading.labels))[:_LABEL_COLUMNS])
        self._has_warned_of_headers = False

    def data_of(self, rows: _Rows, *, ends_file: bool) -> Table:
        keep = ~rows.is_blank
        last = int(np.flatnonzero(keep).max(initial=-1)) if ends_file else len(keep)
        if self._keeps_blank_rows:
            keep[: last + 1] = True
            n_trailing = len(keep) - 1 - last
            if n_trailing > 0 and self._heading.delimiter:
                name = self._file.source.name
                self._team.warn(f"Left out {counted(n_trailing, 'empty row')} at the end of {name}")
        keep &= ~self._repeats_of_header(rows)
        if self._ends_with_totals(rows, keep, last):
            keep[last] = False
        columns = _filtered(rows.cells, keep).columns[: len(self._heading.labels)]
        offsets = rows.offsets[keep]
        return Table(self._heading, columns, len(offsets), partial(self._error, offsets))

    def _error(self, offsets: np.ndarray, cause: str, row: int) -> DataError:
        return self._file.error(cause, offsets[row])

    def _repeats_of_header(self, rows: _Rows) -> np.ndarray:
        names = {at: name for at, name in enumerate(self._heading.labels[:_NAMES_COMPARED]) if name}
        if len(names) < 2:  # one name alone may well be a cell too
            return np.zeros(len(rows.offsets), bool)
        is_header = np.all(
            [np.asarray(pc.equal(rows.cells[at], name), bool) for at, name in names.items()], axis=0
        )
        if is_header.any() and not self._has_warned_of_headers:
            cause = "left out the rows that repeat the header"
            self._team.warn(str(self._error(rows.offsets, cause, is_header.argmax())))
            self._has_warned_of_headers = True
        return is_header

    def _ends_with_totals(self, rows: _Rows, keep: np.ndarray, last: int) -> bool:
        """Warn of a column's first label such as "Total". Only in the last row is it surely no data."""
        for at in list(self._label_columns):
            is_total = np.asarray(pc.match_substring_regex(rows.cells[at], _TOTAL), bool) & keep
            if not is_total.any():
                continue
            self._label_columns.remove(at)
            row = int(is_total.argmax())
            label = rows.cells[at][row].as_py().strip()
            if self._is_category(label):
                continue
            is_left_out = row == last and rows.offsets[row] > self._begin  # an only row sums nothing
            outcome = "left out" if is_left_out else "kept, as it is not the last"
            cause = f"{quote(label)} looks like a row of totals, and was {outcome}"
            self._team.warn(str(self._error(rows.offsets, cause, row)))
            if is_left_out:
                return True
        return False

    def _is_category(self, label: str) -> bool:
        columns = (self._options.schema or {}).get("columns", ())
        return any(label in column.get("categories", ()) for column in columns)


def _filtered(cells: pa.Table, keep: np.ndarray) -> pa.Table:
    return cells if keep.all() else cells.filter(keep)


def _blank_rows(cells: pa.Table, first_column: int = 0) -> np.ndarray:
    """Which rows have nothing but white space, from this column on."""
    is_blank = np.ones(cells.num_rows, bool)
    for at in range(first_column, cells.num_columns):
        if not is_blank.any():
            break
        is_blank &= pc.binary_length(pc.utf8_trim_whitespace(cells[at])).to_numpy() == 0
    return is_blank
