"""Where records and cells end in delimited text. Arrow parses the bulk, but says nothing of positions."""

import re
from collections.abc import Iterator

from adsaga.io._text import end_of_lines

ALIGNED = " \t"  # as a delimiter, any run of these


class Syntax:
    """RFC 4180, and spaces before a quoted cell. A quotation mark inside a cell is text, as in 5" disk."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter, self.is_aligned = delimiter[0], delimiter == ALIGNED
        marks = re.escape(delimiter.encode())
        spaces = b"" if " " in delimiter else b" *+"
        # Repeated groups are atomic, or before Python 3.11.5 a failed repeat would keep what it had read.
        quoted, rest = rb'"[^"]*+(?>""[^"]*+)*+"', rb"[^%b\r\n]*+" % marks
        cell = rb'%b(?:%b|(?!"))%b' % (spaces, quoted, rest)
        record = rb"%b(?>[%b]%b)*+(?:\r{0,2}\n|\r(?!\r?\Z))" % (cell, marks, cell)
        self._record, self._records = re.compile(record), re.compile(rb"(?>%b)*+" % record)
        self._cell = re.compile(rb"%b(%b)?(%b)(?:\r\n|[%b\r\n])" % (spaces, quoted, rest, marks))
        self._padded = re.compile(rb"(?<![^%b\r\n])%b(%b)" % (marks, spaces, quoted))
        self._words = re.compile(rb'(?:%b|[^"%b\r\n])%b' % (quoted, marks, rest))

    def end_of_records(self, text: bytes) -> int:
        match = self._records.match(text) if b'"' in text else None
        return match.end() if match else end_of_lines(text)

    def records(self, text: bytes) -> Iterator[bytes]:
        """The whole records at the start of the text, each with its line end."""
        position = 0
        while match := self._record.match(text, position):
            yield match[0]
            position = match.end()

    def split(self, record: bytes) -> list[str]:
        if b'"' not in record:
            return [cell.strip() for cell in self.unpad(record).decode().split(self.delimiter)]
        cells = self._cell.findall(self.unpad(record))
        return [(quoted[1:-1].replace(b'""', b'"') + rest).decode().strip() for quoted, rest in cells]

    def hides_rows(self, record: bytes, width: int) -> bool:
        """Whether several of a record's lines would each make a row, but for its quotation marks."""
        mark = self.delimiter.encode()
        return sum(line.count(mark) >= width - 1 for line in record.strip().splitlines()) > 1

    def unpad(self, text: bytes) -> bytes:
        """Remove the spaces that align cells, and those before quoted cells, where Arrow would see text."""
        text = text.replace(b"\r\r\n", b"\r\n")  # as a file opened in text mode on Windows gets
        if self.is_aligned:
            words = self._words.findall if b'"' in text else bytes.split
            lines = self.records(text + b" ") if b'"' in text else text.splitlines()
            return b"".join(b" ".join(words(line)) + b"\n" for line in lines)
        return self._padded.sub(rb"\1", text) if b' "' in text else text
