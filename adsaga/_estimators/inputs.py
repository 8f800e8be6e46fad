"""Checks of X, y, weights and offsets, and what an estimator notes of their columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array, check_X_y
from sklearn.utils.validation import validate_data

from adsaga._data.coded_rows import CodedRows
from adsaga._data.layout import check_sparse_structure
from adsaga._encoding.frames import Frame
from adsaga._encoding.schema import (
    Feature,
    Schema,
    is_from_frame,
    is_plain,
    level_mask,
    names_of,
    schema_of_numbers,
)
from adsaga._encoding.survey import Survey, encode_new, encode_part, fit_frame, numbers_of
from adsaga._encoding.transformer import Encoder, table_of
from adsaga._encoding.writer import Encoded
from adsaga._messages import listing
from adsaga._types import Data, Floats, Labels

_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_MATRIX: dict[str, Any] = {"accept_sparse": "csr", "dtype": list(_FLOATS)}


@dataclass(frozen=True)
class Columns:
    """What a fit notes of its input. Where the rows are on other machines, it is carried to the server."""

    count: int
    names: tuple[str, ...] | None = None
    schema: Schema | None = None  # of a table, or of the files that were read
    n_targets: int = 1

    @classmethod
    def of(cls, estimator: Any) -> "Columns":
        noted = vars(estimator)
        names = tuple(noted["feature_names_in_"]) if "feature_names_in_" in noted else None
        return cls(noted["n_features_in_"], names, noted.get("schema_"), noted.get("n_targets_", 1))

    @classmethod
    def of_table(cls, schema: Schema, n_targets: int) -> "Columns":
        if not is_from_frame(schema):
            return cls(schema["n_features"], None, schema, n_targets)
        names = tuple(feature["name"] for feature in schema["columns"])
        return cls(len(names), names if schema["header"] else None, schema, n_targets)

    @property
    def width(self) -> int:
        """The number of coefficients for each output."""
        return self.schema["n_features"] if self.schema else self.count

    @property
    def coefficient_names(self) -> list[str] | None:
        if self.schema is not None:
            return names_of(self.schema)
        return None if self.names is None else list(self.names)

    @property
    def is_level(self) -> np.ndarray | None:
        """For each coefficient, whether it is a level's. None if there are no levels."""
        if self.schema is None or "columns" not in self.schema:
            return None
        mask = level_mask(self.schema)
        return mask if mask.any() else None

    def bestow(self, estimator: Any) -> None:
        noted = vars(estimator)
        if noted.get("warm_start") and noted.get("schema_") is not self.schema:
            noted.setdefault("_previous_schema", noted.get("schema_"))  # that of `coef_`, until a fit ends
        for attribute, value in (
            ("n_features_in_", self.count),
            ("feature_names_in_", None if self.names is None else np.array(self.names, object)),
            ("coef_names_", None),
            ("encoder_", Encoder._of(self.schema) if self.schema and "columns" in self.schema else None),
            ("schema_", self.schema),
            ("n_targets_", None if self.n_targets == 1 else self.n_targets),
        ):
            if value is None:
                vars(estimator).pop(attribute, None)
            else:
                setattr(estimator, attribute, value)


def collected(X: Data) -> Data:
    """A lazy frame is computed, so that all who read its columns see the same rows."""
    frame = X if type(X) is np.ndarray or sparse.issparse(X) else nw.from_native(X, pass_through=True)
    return frame.collect().to_native() if isinstance(frame, nw.LazyFrame) else X


def column_of(X: Data, name: str) -> Floats:
    """One column of a frame, as numbers. A gap is NaN."""
    if isinstance(X, EncodedTable):
        return X.others[name]
    if (frame := Frame.of(X)) is None:
        raise ValueError(f"X must be a data frame with that column, but it is a {type(X).__name__}")
    if name not in frame.names:
        raise ValueError(f"X has no such column; its columns are {listing(frame.names)}")
    return numbers_of(frame, name)


@dataclass(frozen=True)
class EncodedTable:
    """Rows that were read from files, with their schema. An estimator takes it for X."""

    X: Data
    schema: Schema
    others: Mapping[str, Floats]  # the columns that are no features, such as an exposure

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape


def table_to_fit(estimator: Any, X: Data) -> Frame | None:
    """X as a table, unless it is a matrix that is to be fitted as it is."""
    if X is None or isinstance(X, EncodedTable):
        return None
    if estimator.encoder is not None:
        return table_of(X, estimator)
    return Frame.of(X)


def new_survey(estimator: Any) -> Survey:
    """For rows that come in parts. Once it has the schema of all, give that to `training_rows`."""
    encoder = estimator.encoder or Encoder(estimator.categorical_features)
    return Survey(encoder._settings(), estimator._reserved_columns())


def training_rows(
    estimator: Any, X: Data, y: Any, min_rows: int, schema: Schema | None
) -> tuple[Data, Labels]:
    """Check the rows, and note their columns on the estimator. Set-up finds a NaN in an array by itself."""
    if isinstance(X, EncodedTable):
        X, schema = X.X, X.schema
    elif (frame := table_to_fit(estimator, X)) is not None:
        if schema is None:
            schema, X = fit_frame(frame, new_survey(estimator))
        else:
            X = encode_part(frame, schema)
        X = X.matrix(is_coded=True) if isinstance(X, Encoded) else X
    elif not isinstance(estimator.categorical_features, str) and len(estimator.categorical_features):
        raise ValueError(f"categorical_features names columns of a data frame, but X is a {type(X).__name__}")
    else:
        schema = None
        check_sparse_structure(X)
    if type(X) is np.ndarray and X.dtype.kind in "biuf":
        X = np.asarray(X, X.dtype if X.dtype in _FLOATS else np.float64, order="C")
    if not _need_no_conversion(X, y := _unwrapped(y)):
        if y is None:
            validate_data(estimator, X, y)  # for its error
        _refuse_missing_labels(y)
        rules = {"ensure_min_samples": min_rows, "multi_output": _has_several_columns(y)}
        is_coded = isinstance(X, CodedRows)  # which scikit-learn does not know, so it gets as many rows of 0
        given = sparse.csr_matrix(X.shape) if is_coded else X
        checked, y = check_X_y(
            given, y, **_MATRIX, order="C", ensure_all_finite=False, estimator=estimator, **rules
        )
        X = X if is_coded else checked
    n_targets = y.shape[1] if y.ndim == 2 else 1
    columns = (
        Columns(X.shape[1], n_targets=n_targets) if schema is None else Columns.of_table(schema, n_targets)
    )
    columns.bestow(estimator)
    return X, y


def _need_no_conversion(X: Data, y: Any) -> bool:
    """Whether scikit-learn's checks would pass both on as they are. They take as long as a small fit."""
    is_known = type(X) in (np.ndarray, sparse.csr_matrix, sparse.csr_array)
    return (
        (isinstance(X, CodedRows) or (is_known and X.ndim == 2 and X.dtype in _FLOATS))
        and 0 not in X.shape
        and _is_finite_vector(y, X.shape[0])
    )


def _unwrapped(values: Any) -> Any:
    """The array inside a pandas Series of plain numbers, or a contiguous copy of a column of a matrix."""
    is_plain = isinstance(dtype := getattr(values, "dtype", None), np.dtype) and dtype.kind in "biuf"
    return np.asarray(values, order="C") if is_plain and np.ndim(values) == 1 else values


def _is_finite_vector(values: Any, length: int) -> bool:
    return (
        type(values) is np.ndarray
        and values.shape == (length,)
        and values.flags.c_contiguous
        and (values.dtype.kind in "biuU" or (values.dtype.kind == "f" and bool(np.isfinite(values).all())))
    )


def _refuse_missing_labels(y: Any) -> None:
    """Among text, for which scikit-learn's error names neither y nor the row."""
    column = nw.from_native(y, series_only=True, pass_through=True)
    if isinstance(column, nw.Series) and not column.dtype.is_numeric() and column.null_count():
        row = column.is_null().to_numpy().argmax()
        raise ValueError(f"Input y contains NaN, a missing value, first at position {row:,}")


def _has_several_columns(y: Any) -> bool:
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return len(shape) == 2 and shape[1] > 1 and not sparse.issparse(y)


def rows_to_predict(estimator: Any, X: Data) -> Data:
    """Something to multiply the coefficients by: a table is encoded, and a matrix is checked."""
    frame = Frame.of(X)
    if "encoder_" not in vars(estimator):
        if frame is None:
            check_sparse_structure(X)
            return validate_data(estimator, X, **_MATRIX, reset=False)
        if not isinstance(frame.native, list | tuple):
            validate_data(estimator, frame.native, reset=False, skip_check_array=True)
        elif frame.has_header:
            raise ValueError("X is a list of dicts, but the model was fitted to columns without names")
        return encode_new(frame, schema_of_numbers(frame.names, has_header=frame.has_header))
    schema = estimator.encoder_._current_schema()
    if frame is not None and _is_matrix_of(frame, schema):
        return encode_new(frame, schema_of_numbers(frame.names, has_header=frame.has_header))
    if frame is not None or schema.get("source") == "array":
        return encode_new(frame or table_of(X, estimator), schema)
    check_sparse_structure(X)
    if schema["n_features"] == len(schema["columns"]) and any(map(_changes_numbers, schema["columns"])):
        raise ValueError(
            "the model takes logarithms of some columns, or numbers as levels, and a matrix does not say "
            "whether it is encoded already; give a data frame"
        )
    if is_plain(schema) or not is_from_frame(schema):
        return validate_data(estimator, X, **_MATRIX, reset=False)
    if np.shape(X)[1:] != (schema["n_features"],):
        raise ValueError(
            f"{type(estimator).__name__} was fitted to a data frame whose columns are encoded, so X "
            f"must be such a frame, or a matrix with a column for each of the {schema['n_features']:,} "
            f"coef_names_; it has the shape {np.shape(X)}"
        )
    return check_array(X, **_MATRIX, input_name="X", estimator=estimator)


def _is_matrix_of(frame: Frame, schema: Schema) -> bool:
    """Whether a frame holds the features themselves, and not the columns that they are made of."""
    if len(frame.names) != schema["n_features"]:
        return False
    if not frame.has_header:
        return len(frame.names) != len(schema["columns"])
    return frame.names != [each["name"] for each in schema["columns"]] and frame.names == names_of(schema)


def _changes_numbers(feature: Feature) -> bool:
    return "log" in feature or ("reference" in feature and feature["categories"].has_numerals)


def checked_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    weights = _one_for_each_row(sample_weight, "sample_weight", n_rows)
    if not weights.min(initial=0) >= 0:
        raise ValueError("sample_weight must not be negative or NaN")
    return weights


def checked_offset(offset: ArrayLike | None, n_rows: int) -> Floats | None:
    if offset is None:
        return None
    values = _one_for_each_row(offset, "offset", n_rows, ensure_all_finite=False)
    if not (is_finite := np.isfinite(values)).all():
        row = int(is_finite.argmin())
        advice = "; leave out the rows whose exposure is 0" if values[row] == -np.inf else ""
        raise ValueError(f"offset must be finite, but it is {values[row]} at position {row:,}{advice}")
    return np.ascontiguousarray(values)


def _one_for_each_row(given: Any, name: str, n_rows: int, **rules: bool) -> Floats:
    if isinstance(given, str):
        raise ValueError(f"{name} takes a number for each row, such as X[{given!r}], and not a column's name")
    if np.isscalar(given):
        return np.full(n_rows, given, float)
    if _is_finite_vector(given := _unwrapped(given), n_rows):
        return np.asarray(given, np.float64)
    values = check_array(
        given, ensure_2d=False, dtype=np.float64, ensure_min_samples=0, input_name=name, **rules
    )
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}, but there are {n_rows} rows")
    return values
