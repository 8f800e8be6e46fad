"""Finding the table in a CSV file, from its first lines: the delimiter, the title above, the header."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from adsaga.io._csv_syntax import Syntax
from adsaga.io._dataset import Options
from adsaga.io._dates import resemble_dates
from adsaga.io._errors import MAX_COLUMNS, MAX_LINE_BYTES, counted
from adsaga.io._numbers import NOT_AVAILABLE, parse_numbers
from adsaga.io._table import tidy_name
from adsaga.io._text import Block, TextFile, count_lines, end_of_lines

_DELIMITERS = "\t;|,"  # in a tie the first wins: commas also occur inside numbers
_YEAR = re.compile(r"(19|20)\d\d$")
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 100_000


@dataclass(frozen=True)
class Layout:
    delimiter: str
    labels: tuple[str, ...]
    width: int  # the cells of a row: more than the labels if rows end with a delimiter
    has_header: bool
    begin: int  # the offset of the first row of data
    notes: tuple[str, ...]


class _Row(NamedTuple):
    cells: list[str]
    start: int
    end: int

    @property
    def n_filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        """Not every "#" starts one: #ff0000 and #DIV/0! are cells."""
        return self.cells[0].startswith(("# ", "##") if self.n_filled > 1 else "#")


def find_layout(file: TextFile, options: Options) -> Layout:
    head = _head(file, options.skip_lines or 0)
    delimiter = options.delimiter
    if hint := re.match(rb'(?i)"?sep=([\t -~])"?[,;\t]*(\r\n|\n|\r)', head.text):  # a line for Excel
        delimiter = delimiter or hint[1].decode()
        head = Block(head.text[hint.end() :], head.offset + hint.end())
    samples = {each: list(_sample(file, head, each)) for each in delimiter or _DELIMITERS}
    delimiter = delimiter or _best_delimiter(samples)
    rows = samples[delimiter]
    if not rows:
        return Layout(delimiter, ("",), 1, False, head.offset, ())

    first = 0 if options.skip_lines is not None else _first_row(rows, options)
    title, rows = rows[:first], rows[first:]
    has_header = _is_header(rows, options) if options.header is None else options.header
    if has_header is None:
        cause = "this row could be names or data; say which with --header or --no-header"
        raise file.error(cause, rows[0].start)
    notes = []
    if not all(row.is_comment for row in title):
        n_lines = count_lines(head.text[: rows[0].start - head.offset]) + bool(hint)
        if not has_header and options.header is None:
            cause = f"this is no header for the {counted(len(rows[0].cells), 'column')} below"
            raise file.error(f"{cause}; give --skip-lines {n_lines}, or the --delimiter", title[-1].start)
        if _could_be_header(title[-1], rows):
            cause = f"this row or the next could be the header; give --skip-lines {n_lines - 1} or {n_lines}"
            raise file.error(cause, title[-1].start)
        notes.append(f"Skipped {counted(n_lines, 'line')} above the table in {file.source.name}")
    if not has_header and options.header is None:
        notes.append(
            f"Found no header in {file.source.name}, so its first row is data (--header says otherwise)"
        )
    labels, width = _labels(rows, has_header)
    begin = rows[0].end if has_header else rows[0].start
    return Layout(delimiter, labels, width, has_header, begin, tuple(notes))


def _head(file: TextFile, n_skipped: int) -> Block:
    """Enough whole lines to judge by, after those to skip."""
    n_bytes = 2**16
    while True:
        text, offset = file.head(n_bytes)
        is_all = offset + len(text) < n_bytes
        lines = (text + b"\n" if is_all else text[: end_of_lines(text)]).splitlines(keepends=True)
        if is_all or len(lines) > n_skipped + 20 or n_bytes >= MAX_LINE_BYTES:
            break
        n_bytes *= 4
    if len(lines) <= n_skipped and not is_all:
        raise file.error(
            f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB", offset + sum(map(len, lines))
        )
    return Block(b"".join(lines[n_skipped:]), offset + sum(map(len, lines[:n_skipped])))


def _sample(file: TextFile, head: Block, delimiter: str) -> Iterator[_Row]:
    syntax = Syntax(delimiter)
    start, n_rows, n_cells = head.offset, 0, 0
    for record in syntax.records(head.text):
        if record.count(delimiter.encode()) >= MAX_COLUMNS:
            raise file.error(f"the row is past the limit of {MAX_COLUMNS:,} columns", start)
        cells = syntax.split(file.to_utf8(Block(record, start)))
        if any(cells):
            yield _Row(cells, start, start + len(record))
            n_rows, n_cells = n_rows + 1, n_cells + len(cells)
        if n_rows >= _SAMPLE_ROWS or (n_rows >= 5 and n_cells >= _SAMPLE_CELLS):
            return
        start += len(record)


def _usual_width(rows: list[_Row]) -> int:
    """The most common number of cells. Of equally common ones, that which comes last: titles come first."""
    rows = [row for row in rows if not row.is_comment] or rows
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _best_delimiter(samples: dict[str, list[_Row]]) -> str:
    """The one that cuts the most rows into the same number of cells; a comma if there is one column."""
    scores = {}
    for delimiter, rows in samples.items():
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        scores[delimiter] = max(widths.values(), default=0)
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _first_row(rows: list[_Row], options: Options) -> int:
    """Where the table starts, below titles, details of the export and names for groups of columns."""
    width = _usual_width(rows)
    body = [row for row in rows if len(row.cells) == width]
    in_use = {position for row in body for position, cell in enumerate(row.cells) if cell}

    def is_complete(row: _Row) -> bool:
        filled = {position for position, cell in enumerate(row.cells) if cell}
        return in_use <= filled | {0} and not (row.is_comment and len(row.cells) == 1)  # 0 may be an index

    number = next((number for number, row in enumerate(rows) if is_complete(row)), 0)
    if (
        options.header is not False
        and _is_header(rows[number:], options)
        and not _any_data(rows[:number], width)
    ):
        return number
    wide_enough = (row.n_filled >= min(2, len(in_use)) and not row.is_comment for row in rows)
    return next((number for number, found in enumerate(wide_enough) if found), 0)


def _any_data(rows: list[_Row], width: int) -> bool:
    """Whether some of the rows are too full of numbers to be a title."""
    return any(len(row.cells) == width and 2 * _are_values(row.cells).sum() > width for row in rows)


def _could_be_header(above: _Row, rows: list[_Row]) -> bool:
    """Whether a row may be names with gaps. Only numbers can prove that the row after it is no data."""
    width = len(rows[0].cells)
    is_alike = above.end == rows[0].start and 2 * above.n_filled > width
    return is_alike and not _are_values([cell for row in rows[:5] for cell in row.cells]).any()


def _is_header(rows: list[_Row], options: Options) -> bool | None:
    """Whether the first row holds names. None if there is no telling."""
    first = rows[0].cells
    is_value = _are_values(first)
    is_word = ~is_value & np.array([cell.lower() not in NOT_AVAILABLE for cell in first])
    words = [cell for cell, word in zip(first, is_word, strict=True) if word]
    schema = options.schema or {}
    if schema.get("header") and _repeats_names(first, words, schema["layout"]):
        return True
    numbers = [cell for cell, found in zip(first, is_value, strict=True) if found]
    if len(numbers) >= 3 and numbers == [str(number) for number in range(len(numbers))]:
        return True if len(numbers) >= 5 else None  # pandas names columns 0, 1, 2, ...
    if not words:
        return False

    below = [(row.cells + [""] * len(first))[: len(first)] for row in rows[1:] if row.cells != first]
    columns = [[row[position] for row in below] for position in np.flatnonzero(is_word)]
    n_values = _are_values([cell for column in columns for cell in column]).reshape(len(columns), -1).sum(1)
    n_above_values = np.count_nonzero(2 * n_values > [sum(map(bool, column)) for column in columns])
    if n_above_values:  # names, unless the row is mostly numbers: then it may be data with a bad cell
        return True if n_above_values > sum(not _YEAR.match(number) for number in numbers) else None
    n_recurring = sum(word in column for word, column in zip(words, columns, strict=True))
    if 2 * n_recurring > len(words) or schema.get("header") is False or _are_measurements(numbers):
        return False
    return None if numbers else True


def _are_measurements(numbers: list[str]) -> bool:
    """Numbers that name columns are whole, as years and ids are, or in order, as wavelengths are."""
    values = np.fmin(*parse_numbers(pa.array(numbers, pa.large_string())).values())
    steps = np.diff(values)
    return bool((values % 1 > 0).any() and (steps > 0).any() and (steps < 0).any())


def _repeats_names(cells: list[str], words: list[str], names: list[str]) -> bool:
    """Names that are numbers could be data by chance, so it takes most of them; of words, one will do."""
    known, among_cells, among_words = map(_folded, (names, cells, words))
    return bool(known & among_words) or len(known & among_cells) >= max(len(known) - 1, 2)


def _folded(names: list[str]) -> set[str]:
    return {tidy_name(name).casefold() for name in names}


def _are_values(cells: list[str]) -> np.ndarray:
    words = pa.array(cells, pa.large_string())
    return ~np.isnan(list(parse_numbers(words).values())).all(axis=0) | resemble_dates(words)


def _labels(rows: list[_Row], has_header: bool) -> tuple[tuple[str, ...], int]:
    """The columns' names and the width of a row, allowing for delimiters at the end of some lines."""
    labels = [tidy_name(cell) if has_header else "" for cell in rows[0].cells]
    labels[0] = labels[0].removeprefix("# ")  # as numpy.savetxt writes
    width = _usual_width(rows)
    n_used = 1 + max(position for row in rows for position, cell in enumerate(row.cells) if cell)
    if n_used > min(width, len(labels)):
        return tuple(labels), len(labels)  # some row does not fit, and will be named
    return tuple(labels[:n_used]), width
