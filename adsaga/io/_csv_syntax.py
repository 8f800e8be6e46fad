"""Where records and cells end in delimited text. Arrow parses the bulk, but says nothing of positions."""

import re
from collections.abc import Iterator

from adsaga.io._text import end_of_lines


class Syntax:
    """RFC 4180, and spaces before a quoted cell. A quotation mark inside a cell is text, as in 5" disk."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter.encode()
        separator = re.escape(self._delimiter)
        spaces = b"" if delimiter == " " else b" *+"
        quoted = rb'"[^"]*+(?:""[^"]*+)*+"'
        rest = rb"[^%b\r\n]*+" % separator
        cell = rb'%b(?:%b|(?!"))%b' % (spaces, quoted, rest)
        record = rb"%b(?:%b%b)*+(?:\r\n|\n|\r(?!\Z))" % (cell, separator, cell)
        self._record = re.compile(record)
        self._records = re.compile(rb"(?:%b)*+" % record)
        self._cell = re.compile(rb"%b(%b)?(%b)(?:%b|\r\n|\n|\r)" % (spaces, quoted, rest, separator))
        self._padded = re.compile(rb"(?<![^%b\r\n])%b(%b)" % (separator, spaces, quoted))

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
        cells = self._cell.findall(record)
        return [(quoted[1:-1].replace(b'""', b'"') + rest).decode().strip() for quoted, rest in cells]

    def unpad(self, text: bytes) -> bytes:
        """Remove the spaces before quoted cells, after which Arrow would take the quotes for text."""
        return self._padded.sub(rb"\1", text) if b' "' in text else text
