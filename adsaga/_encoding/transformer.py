"""The public encoder."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from adsaga._encoding.frames import Frame
from adsaga._encoding.schema import Schema, names_of
from adsaga._encoding.settings import Settings
from adsaga._encoding.survey import Survey, encode_new, fit_frame
from adsaga._encoding.writer import Encoded
from adsaga._types import Data, Labels


class Encoder(TransformerMixin, BaseEstimator):
    """Turns a table of numbers, dates and text into a matrix, by the rules for frames and files alike.

    Give it to an estimator as ``encoder``, or use it in a pipeline. What a column means depends on that
    column alone. A categorical one gets a feature for each level, a gap among them. Dates are days since
    1970, and durations are days. After the fit, columns are matched by name, and others are ignored.

    Parameters
    ----------
    categorical_features : "auto", "from_dtype" or list of str, default="auto"
        Under "auto", the columns of a categorical type, and those of text that is not numbers or dates.
        Under "from_dtype", also all other text. A list names just those that are categorical.
    missing : "error", "fill" or "indicate", default="error"
        What a gap among numbers or dates does. "fill" gives it the column's mean. "indicate" also adds a
        feature of 0 and 1 for each column that had gaps in the fit.
    unseen : "warn", "ignore" or "error", default="warn"
        A level that the fit did not see counts for nothing. "warn" says so if more rows have one than the
        fit's own one-off levels predict.
    min_count : int, default=1
        The levels of a column that occur less often share one feature, which unseen levels get too.
    hash_bits : int, optional
        Hash all levels, and their pairs, into ``2**hash_bits`` features, and keep no dictionary.
    log : list of str, default=()
        Columns that become ``sign(x) * log(1 + abs(x))``, as suits counts with heavy tails.
    splines : dict, optional
        ``{"age": 5}`` replaces that column by five cubic B-splines, as R's ``bs(age, df=5)`` does. Their
        knots are at quantiles, and they are constant beyond the least and the greatest value of the fit.
    interactions : list of pairs of str, default=()
        Add the products of two columns' features. Of two categorical ones, those of the pairs that occur.
    reference : "most_common" or dict, optional
        Levels that get no feature, so that the other coefficients are differences from them: the most common
        one of every categorical column, or those named, as in ``{"city": "Oslo"}``.

    Attributes
    ----------
    schema_ : dict
        All that it has learned, which ``adsaga.io.read`` takes too.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If the columns had names.

    References
    ----------
    K. Weinberger, A. Dasgupta, J. Attenberg, J. Langford and A. Smola, "Feature hashing for large scale
    multitask learning", arXiv:0902.2206.

    Examples
    --------
    >>> rows = [{"city": "Oslo", "age": 30}, {"city": "Rome", "age": None}, {"city": "Oslo", "age": 50}]
    >>> encoder = Encoder(missing="indicate").fit(rows)
    >>> encoder.get_feature_names_out().tolist()
    ['city=Oslo', 'city=Rome', 'age', 'age is missing']
    >>> encoder.transform([{"age": None, "city": "Oslo"}]).toarray()
    array([[ 1.,  0., 40.,  1.]])
    """

    __module__ = "adsaga"  # pickles name the public home, and so outlive this layout
    schema_: Schema

    def __init__(
        self,
        categorical_features: str | Collection[str] = "auto",
        *,
        missing: str = "error",
        unseen: str = "warn",
        min_count: int = 1,
        hash_bits: int | None = None,
        log: Collection[str] = (),
        splines: Mapping[str, int] | None = None,
        interactions: Collection[tuple[str, str]] = (),
        reference: str | Mapping[str, Any] | None = None,
    ) -> None:
        self.categorical_features = categorical_features
        self.missing = missing
        self.unseen = unseen
        self.min_count = min_count
        self.hash_bits = hash_bits
        self.log = log
        self.splines = splines
        self.interactions = interactions
        self.reference = reference

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    @classmethod
    def _of(cls, schema: Schema) -> "Encoder":
        """The fitted encoder that has learned a schema."""
        return cls(**schema["settings"])._adopt(schema)

    def _adopt(self, schema: Schema) -> Self:
        self.schema_ = schema
        self.n_features_in_ = len(schema["columns"])
        self.__dict__.pop("feature_names_in_", None)
        if schema["header"]:
            self.feature_names_in_ = np.array([feature["name"] for feature in schema["columns"]], object)
        return self

    def _settings(self) -> Settings:
        return Settings(**self.get_params(deep=False))

    def _current_schema(self) -> Schema:
        """`unseen` is the one parameter that may be changed after the fit."""
        settings = self.schema_["settings"]
        if self.unseen == settings["unseen"]:
            return self.schema_
        return self.schema_ | {"settings": vars(replace(Settings(**settings), unseen=self.unseen))}

    def fit(self, X: Data, y: Any = None) -> Self:
        """Learn the kinds, the means, the knots and the levels of the columns.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, list of dicts, or array
        y : ignored
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Data, y: Any = None) -> Data:
        """`fit` and then `transform`, reading X once."""
        return _owned(self._fit(X))

    def _fit(self, X: Data) -> Data:
        schema, rows = fit_frame(table_of(X, self), Survey(self._settings()))
        self._adopt(schema)
        return rows

    def transform(self, X: Data) -> Data:
        """The matrix of some rows, in float64: CSR if the levels or the frame are sparse, else an array."""
        check_is_fitted(self)
        return _owned(encode_new(table_of(X, self), self._current_schema()))

    def get_feature_names_out(self, input_features: Any = None) -> Labels:
        """A name for each column of the matrix, such as ``"city=Oslo"``.

        Parameters
        ----------
        input_features : list of str, optional
            Names for the columns of the fit, if it had none. By default they are "x0", "x1" and so on.
        """
        check_is_fitted(self)
        schema = self.schema_
        own = [feature["name"] for feature in schema["columns"]]
        names = None if input_features is None else list(map(str, input_features))
        if names is not None and len(names) != len(own):
            raise ValueError(f"input_features should have length equal to number of features ({len(own)})")
        if schema["header"] and names not in (None, own):
            raise ValueError("input_features is not equal to feature_names_in_")
        if not schema["header"]:
            pairs = zip(schema["columns"], names or (f"x{at}" for at in range(len(own))), strict=True)
            schema = schema | {"columns": [feature | {"name": name} for feature, name in pairs]}
        return np.array(names_of(schema), object)


def table_of(X: Data, estimator: BaseEstimator) -> Frame:
    """An array is a table whose columns are named by their positions, from 0."""
    if (frame := Frame.of(X)) is not None:
        return frame
    if sparse.issparse(X):
        raise TypeError("an Encoder takes a table or a dense array, but X is a sparse matrix")
    dtype = object if isinstance(X, list | tuple) else None  # NumPy would make numbers beside text into text
    return Frame.of_array(check_array(X, dtype=dtype, ensure_all_finite=False, estimator=estimator))


def _owned(rows: Data) -> Data:
    """A matrix that shares no memory with the caller's table."""
    if isinstance(rows, Encoded):
        return rows.matrix()
    return rows if sparse.issparse(rows) else np.array(rows, np.float64, order="C")
