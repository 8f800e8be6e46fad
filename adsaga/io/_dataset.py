"""What goes into a reader, and what comes out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

# Plain dicts, lists, strings and numbers, so that a model file or a pickle can hold it: see docs/formats.md.
Schema = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows that are ready for an estimator.

    Attributes
    ----------
    X : ndarray or CSR matrix of float64, of shape (n_rows, n_features)
    y : ndarray of float64 or of str, of shape (n_rows,); None if the target was not asked for
    schema : dict
        How the file's columns became features. Pass it to `read` to encode other files in the same way.
    notes : tuple of str
        What the reader decided or left out, in sentences for a person.
    """

    __module__ = "adsaga.io"

    X: np.ndarray | sparse.csr_matrix = field(repr=False)
    y: np.ndarray | None = field(repr=False)
    schema: Schema = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of `X`: ``"city=Paris"`` for a category, the index for a LIBSVM column."""
        if "columns" not in self.schema:
            first = self.schema.get("index_base", 1)
            return [str(first + offset) for offset in range(self.schema["n_features"])]
        names = []
        for column in self.schema["columns"]:
            if column["kind"] == "text":
                names += [f"{column['name']}={category}" for category in column["categories"]]
            else:
                names.append(column["name"])
        return names


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that say how to read a file."""

    schema: Schema | None = None
    with_target: bool = True
    target: str | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: str | None = None
    index_base: int | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool | None = None
    skip_lines: int | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
        if self.schema is not None and not is_schema(self.schema):
            raise ValueError("schema must be the schema of a Dataset, or the schema_ of a model")
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            raise ValueError(f"delimiter must be one ASCII character, as ';' is, not {self.delimiter!r}")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise ValueError(f"skip_lines must be 0 or more, not {self.skip_lines}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{self.encoding!r} is not a text encoding, as 'cp1250' is") from None


_CHOICES = {
    "missing": ("error", "drop", "fill"),
    "index_base": (0, 1),
    "format": ("libsvm", "csv"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}


def _can_delimit(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def is_schema(schema: Any) -> bool:
    """Whether a value has the form of a schema. One from a model file may be anything."""
    match schema:
        case {"n_features": int(width), "columns": list(columns), "layout": list(layout), "header": bool()}:
            widths = [_width(column) for column in columns]
            is_sound = (
                all(widths)
                and sum(widths) == width
                and all(isinstance(name, str) for name in layout)
                and {column["name"] for column in columns} <= set(layout)
            )
        case {"n_features": int()}:
            is_sound = "columns" not in schema and schema.get("index_base") in (None, 0, 1)
        case _:
            return False
    match schema.get("target", {"name": None, "kind": "number"}):
        case {"name": str() | None, "kind": "number" | "date" | "text"}:
            return is_sound
    return False


def _width(column: Any) -> int:
    """The number of features that a column of a schema gives, or 0 if it is malformed."""
    match column:
        case {"name": str(), "kind": "text", "categories": list(words)}:
            return len(words) if all(isinstance(word, str) for word in words) else 0
        case {"name": str(), "kind": "number" | "date"}:
            return int(isinstance(column.get("mean", 0.0), float))
    return 0
