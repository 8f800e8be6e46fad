"""The error that every reader raises, the limits past which it does, and pieces of its messages."""

from collections.abc import Sequence

# Each is far above real use, and low enough that a damaged file is refused before it fills the memory.
MAX_INDEX = 2**28
MAX_LINE_BYTES = 64 * 2**20
MAX_COLUMNS = 1_000_000  # of a table
MAX_CATEGORIES = 1_000_000


class DataError(ValueError):
    """A data file cannot be read, or could be read in two ways.

    The message is one line: the file, the line or row where there is one, and the cause.
    """

    __module__ = "adsaga.io"


def quote(text: str) -> str:
    """Some text of a file, made short and printable."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
