"""Text files as blocks of whole lines, whatever their compression, encoding and line ends."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from adsaga.io._errors import MAX_LINE_BYTES, DataError
from adsaga.io._sources import Part, Source
from adsaga.io._team import Team

BLOCK_BYTES = 2**18  # stays in the cache between the read and the parse

_EVIDENT_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",  # before UTF-16, whose mark it starts with
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8",
    rb"([\t-~]\0){4}": "utf-16-le",
    rb"(\0[\t-~]){4}": "utf-16-be",
}
_Cutter = Callable[[bytes], int]  # gives the length of the whole records at the start of a text
_LINE_END = re.compile(rb"\r\n|\n|\r(?=[^\n])")
# Western text has an accent here and there. Runs of high bytes, or symbols inside words, mean another
# code page; five bytes mean nothing in Windows-1252.
_NOT_WESTERN = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{3}|[A-Za-z][\xa1-\xa9\xb1-\xb3\xb6\xb9\xbc-\xbf][a-z]|[\x81\x8d\x8f\x90\x9d]"
)


class Block(NamedTuple):
    text: bytes
    offset: int  # of its first byte in the whole text, from which an error works out the line


class CutInsideRecord(Exception):
    """A part ended inside a quoted cell, so that the next part began at a line that starts no record."""


def end_of_lines(text: bytes) -> int:
    """The length of the whole lines. A final CR does not count, as its LF may be yet to come."""
    return (text.rfind(b"\n") + 1) or (text.rstrip(b"\r").rfind(b"\r") + 1)


def count_lines(text: bytes) -> int:
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


class TextFile:
    """A source as bytes in which ASCII stands for itself: other encodings are turned into UTF-8."""

    def __init__(self, source: Source, encoding: str | None = None, team: Team | None = None) -> None:
        self.source, self._team, self.whole = source, team or Team(), Part(source, 0, source.size)
        head, self.has_warned = source.head(256), False
        self._bom_size = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        encoding = next((name for mark, name in _EVIDENT_ENCODINGS.items() if re.match(mark, head)), encoding)
        self._encoding = encoding and codecs.lookup(encoding).name.removesuffix("-sig")
        self._is_wide = "\n".encode(self._encoding or "utf-8") != b"\n"

    def head(self, n_bytes: int) -> bytes:
        """The first bytes, which may end in the middle of a line."""
        return b"".join(self._chunks(self.whole, self._bom_size, n_bytes, n_bytes))

    def blocks(
        self, part: Part, begin: int = 0, ends: _Cutter = end_of_lines, size: int = 0, *, seek: bool = True
    ) -> Iterator[Block]:
        """The records of a part, from the offset `begin` on, in blocks that end with a line end.

        A rank seeks to its part where it can. Otherwise it goes through the file and keeps some blocks.
        """
        seek = seek and self.source.decompressor is None and not self._is_wide
        start, stop = max(begin, self._bom_size), None
        if seek:
            start = max(start, part.start and self._next_line_start(part.start))
            stop = self._next_line_start(part.stop) if part.stop < self.source.size else None
        chunks = self._chunks(part, start, stop, size or BLOCK_BYTES)
        for number, block in enumerate(self._cut(chunks, start, ends, is_last=stop is None)):
            if seek or part.is_dealt(number):
                yield block

    def to_utf8(self, block: Block) -> bytes:
        encoding = "utf-8" if self._is_wide else self._encoding
        if encoding is None and block.text.isascii():
            return block.text
        try:
            return block.text.decode(encoding or "utf-8").encode()
        except UnicodeDecodeError as error:
            has_utf8 = not block.text.decode("utf-8", "ignore").isascii()
            if encoding or has_utf8 or _NOT_WESTERN.search(block.text):
                cause = f"the text is not {encoding or 'UTF-8'}; name its encoding, as in --encoding cp1251"
                raise self.error(cause, block.offset + error.start) from None
        self._team.warn(f"{self.source.name} is not UTF-8: read as Windows-1252 (--encoding names another)")
        return block.text.decode("cp1252").encode()

    def error(self, cause: str, offset: int) -> DataError:
        """An error at the line that holds `offset`. Lines are counted only now, so reading need not."""
        line, previous = 1, b""
        for chunk in self._chunks(self.whole, 0, offset, BLOCK_BYTES):
            line += count_lines(chunk) - (previous.endswith(b"\r") and chunk.startswith(b"\n"))
            previous = chunk
        return self.source.error(cause, f"line {line}")

    def _chunks(self, part: Part, start: int, stop: int | None, n_bytes: int) -> Iterator[bytes]:
        with self.source.open() as (stream, file):
            position = stream.seek(start) if stream is file and not self._is_wide else 0
            for chunk in self._read(stream, n_bytes):
                yield chunk[max(start - position, 0) : None if stop is None else max(stop - position, 0)]
                position += len(chunk)
                if stop is not None and position >= stop:
                    return
                part.report(max(file.tell() - start, 0) / max((stop or self.source.size) - start, 1))

    def _read(self, stream: BinaryIO, n_bytes: int) -> Iterator[bytes]:
        chunks, wide = iter(lambda: stream.read(n_bytes), b""), self._is_wide and self._encoding
        try:
            yield from map(str.encode, codecs.iterdecode(chunks, wide)) if wide else chunks
        except UnicodeError:
            raise self.source.error(f"the text is not {self._encoding}, or is cut short") from None

    def _cut(self, chunks: Iterator[bytes], offset: int, ends: _Cutter, *, is_last: bool) -> Iterator[Block]:
        text, n_searched = b"", 0
        for chunk in chunks:
            text += chunk
            if len(text) < min(2 * n_searched, MAX_LINE_BYTES + 1):
                continue  # a long line is searched again only when it has doubled
            if end := ends(text):
                yield Block(text[:end], offset)
            text, offset = text[end:], offset + end
            if (n_searched := len(text)) > MAX_LINE_BYTES:
                cause = "a quoted cell" if end_of_lines(text) else "the line"
                raise self.error(f"{cause} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB", offset)
        if text:
            text = text.removesuffix(b"\n") + b"\n"
            if (end := ends(text)) < len(text):
                if not is_last:
                    raise CutInsideRecord
                raise self.error("a quotation mark is never closed", offset + end)
            yield Block(text, offset)

    def _next_line_start(self, position: int) -> int:
        """The first offset from `position` on, which is not 0, at which a line starts."""
        with open(self.source.path, "rb") as file:
            for start in range(position - 1, self.source.size, 2**12):
                file.seek(start)
                if found := _LINE_END.search(file.read(2**12 + 1)):  # one more, to see what follows a CR
                    return start + found.end()
        return self.source.size
