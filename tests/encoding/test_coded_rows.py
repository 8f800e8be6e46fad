"""Rows whose levels have no stored value, against the CSR matrix of the same table."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import KFold

import adsaga.io
from adsaga import ADSAGARegressor, ADSAGARegressorCV, Encoder, _core
from adsaga._data.coded_rows import CodedRows
from adsaga._data.layout import stacked, view_rows
from adsaga._encoding import threads, writer

SETTINGS = [
    {},
    {"hash_bits": 3},
    {"reference": "most_common", "interactions": [("shop", "x0")], "min_count": 2},
]


def table(seed, n_rows=300):
    """Up to nine numbers, among them 0, 1 and gaps, before and after the levels."""
    rng = np.random.default_rng(seed)
    columns = {f"x{at}": rng.choice([0, 1, -2.5, 7, 0.1, np.nan], n_rows) for at in range(1 + seed % 9)}
    columns |= {f"t{at}": rng.choice(list("abc"), n_rows) for at in range(seed % 7)}
    columns["shop"] = np.char.add("s", rng.integers(60, size=n_rows).astype(str))
    return pd.DataFrame(columns)[rng.permutation(list(columns))], rng.normal(size=n_rows)


def both_forms(frame, y, settings):
    model = ADSAGARegressor(encoder=Encoder(missing="indicate", **settings))
    return model._dataset(frame, y, None).X, model.encoder_.transform(frame)


@pytest.mark.parametrize("seed", range(18))
def test_the_kernels_read_the_same_rows(seed, monkeypatch):
    monkeypatch.setattr(threads, "LEAST_SHARED_ROWS", 1)
    monkeypatch.setattr(writer, "_LEAST_ROWS_AT_ONCE", 1)
    monkeypatch.setattr(writer, "_ENTRIES_AT_ONCE", 200)
    monkeypatch.setattr(writer, "_LARGEST_ARRAY", 0)
    coded, X = both_forms(*table(seed), SETTINGS[seed % 3])
    assert len(coded.values.data) == np.count_nonzero(X.data != 1)
    matrix, width = view_rows(coded, 17, 250), X.shape[1]
    found = np.zeros((matrix.n_rows, width))
    _core.multiply(matrix, 0.0, np.arange(matrix.n_rows), np.eye(width + 1, width), found)
    np.testing.assert_array_equal(found, X[17:250].toarray())
    assert (coded[[5, 2, 299]] != X[[5, 2, 299]]).nnz == 0
    values, columns, starts = stacked([view_rows(coded, 0, 17), view_rows(coded, 17, 300)]).arrays
    assert (type(X)((values, columns, starts), X.shape) != X).nnz == 0


@pytest.mark.parametrize("seed", range(18))
def test_an_array_has_the_same_rows(seed, monkeypatch):
    monkeypatch.setattr(writer, "_LEAST_ROWS_AT_ONCE", 1)
    monkeypatch.setattr(writer, "_ENTRIES_AT_ONCE", 200)
    monkeypatch.setattr(writer, "_LARGEST_ARRAY", 100)
    array, X = both_forms(*table(seed), SETTINGS[seed % 3])
    np.testing.assert_array_equal(array, X.toarray(), strict=True)


@pytest.mark.parametrize(("n_levels", "form"), [(5, np.ndarray), (60, CodedRows)])
def test_only_a_table_that_is_mostly_numbers_is_fitted_as_an_array(n_levels, form, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 12))).add_prefix("x")
    frame["shop"], y = [f"s{at % n_levels}" for at in range(300)], rng.normal(size=300)
    fitted, transformed = both_forms(frame, y, {})
    assert isinstance(fitted, form)
    assert sparse.issparse(transformed)
    frame.assign(y=y).to_parquet(tmp_path / "rows.parquet")
    from_file = adsaga.io.fit(ADSAGARegressor(), tmp_path / "rows.parquet", target="y")
    np.testing.assert_array_equal(from_file.coef_, ADSAGARegressor().fit(frame, y).coef_)


@pytest.mark.parametrize("seed", range(6))
def test_a_category_is_found_though_its_entries_come_last(seed):
    nearest = []
    for X in both_forms(*table(seed), {}):
        nearest.append(np.full(X.shape[1], -1, np.int32))
        assert _core.note_neighbours(view_rows(X, 0, 300), 0, 300, nearest[-1])
    np.testing.assert_array_equal(*nearest)


@pytest.mark.filterwarnings("ignore:the best alpha")
@pytest.mark.parametrize("largest_array", [0, 100])
def test_a_scorer_and_a_splitter_get_the_rows_of_files(largest_array, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_LARGEST_ARRAY", largest_array)
    frame, y = table(3)
    frame.assign(y=y).to_parquet(tmp_path / "rows.parquet")
    search = ADSAGARegressorCV(
        alphas=[1, 0.01], cv=KFold(3), scoring=lambda model, X, y: -mean_absolute_error(y, model.predict(X))
    )
    found = adsaga.io.fit(clone(search), tmp_path / "rows.parquet", target="y", missing="fill")
    expected = search.fit(found.encoder_.transform(frame), y)
    scores = (each.cv_results_["mean_test_score"] for each in (found, expected))
    np.testing.assert_allclose(*scores, rtol=1e-4)
