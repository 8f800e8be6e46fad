"""Data frames, against scikit-learn's one-hot encoder."""

import pickle
import tracemalloc
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import OneHotEncoder

import adsaga
from adsaga import ADSAGAClassifier, ADSAGARegressor
from adsaga._encoding.frames import Frame
from adsaga._estimators.inputs import Columns, new_survey


def dictionaries(frame):
    """Each chunk has a dictionary of its own."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    chunks = [part["city"].combine_chunks().dictionary_encode() for part in (table[:3], table[3:])]
    return table.set_column(table.column_names.index("city"), "city", pa.chunked_array(chunks))


def from_polars(frame):
    return pl.from_arrow(pa.Table.from_pandas(frame, preserve_index=False))


KINDS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "categories": lambda frame: frame.assign(city=pd.Categorical(frame.city, ["Rome", "Ur", "Oslo", "Bern"])),
    "polars": from_polars,
    "polars categories": lambda frame: from_polars(frame).cast({"city": pl.Categorical}),
    "polars enum": lambda frame: from_polars(frame).cast({"city": pl.Enum(["Rome", "Ur", "Oslo", "Bern"])}),
    "polars lazy": lambda frame: from_polars(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow dictionaries": dictionaries,
}


@pytest.fixture
def flats():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "area": rng.normal(size=90).round(1),
            "city": rng.choice(np.array(["Rome", "Oslo", "Bern", None]), 90),
            "floor": rng.choice([2, 10, -1], 90),
            "lift": rng.random(90) < 0.5,
        }
    )
    return frame, (frame.area + (frame.city == "Oslo") + rng.normal(size=90)).to_numpy()


def one_hot(frame):
    cities = OneHotEncoder(sparse_output=False).fit_transform(frame[["city"]].fillna(""))
    return np.column_stack([frame.area, cities, frame.floor, frame.lift])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_model_of_its_one_hot_matrix(flats, kind):
    frame, y = flats
    X = KINDS[kind](frame)
    model = ADSAGARegressor(alpha=0.1, tol=0).fit(X, y)
    peer = Ridge(alpha=9).fit(one_hot(frame), y)
    names = ["area", "city=", "city=Bern", "city=Oslo", "city=Rome", "floor", "lift"]
    assert model.coef_names_.tolist() == names
    assert (model.n_features_in_, model.feature_names_in_.tolist()) == (4, list(frame))
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-9)
    for rows in X, frame, one_hot(frame):
        np.testing.assert_allclose(model.predict(rows), peer.predict(one_hot(frame)), atol=1e-9)


def test_an_unseen_level_adds_nothing(flats):
    frame, y = flats
    model = ADSAGARegressor().fit(frame.dropna(), y[frame.city.notna()])
    rows = pd.DataFrame({"area": 0.0, "city": ["Ur", None, "Oslo"], "floor": 0, "lift": False})
    with pytest.warns(UserWarning, match="has not seen in 2 rows of 3"):
        found = model.predict(rows)
    np.testing.assert_allclose(found - model.intercept_, [0, 0, model.coef_[2]], atol=1e-15)


def test_a_column_of_gaps_may_have_any_type(flats):
    frame, y = flats
    model = ADSAGARegressor().fit(frame, y)
    expected = model.predict(frame.assign(city=""))
    np.testing.assert_array_equal(model.predict(frame.assign(city=np.nan)), expected)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
def test_dates_are_days_however_they_are_stored(flats, kind):
    frame, y = flats
    days = np.arange(19_000, 19_090)
    dated = frame.assign(sold=pd.to_datetime(days, unit="D").date)
    model = ADSAGARegressor().fit(KINDS[kind](dated), y)
    np.testing.assert_array_equal(model.coef_, ADSAGARegressor().fit(frame.assign(sold=days), y).coef_)


@pytest.mark.parametrize("kind", ["pandas", "categories", "polars", "arrow"])
def test_a_missing_label_is_named(flats, kind):
    frame, _ = flats
    with pytest.raises(ValueError, match=f"y contains NaN.* position {frame.city.isna().argmax()}"):
        ADSAGAClassifier().fit(frame[["area"]], KINDS[kind](frame)["city"])


def test_which_columns_are_categorical(flats):
    frame, y = flats
    frame = frame[["city", "floor"]].dropna().astype({"floor": "category"})
    y, cities, floors = (
        y[frame.index],
        ["city=Bern", "city=Oslo", "city=Rome"],
        ["floor=-1", "floor=2", "floor=10"],
    )
    for choice, names in (
        ("auto", floors),
        ("from_dtype", floors),
        (["city"], ["floor"]),
        (["floor", "city"], floors),
    ):
        model = ADSAGARegressor(categorical_features=choice).fit(frame, y)
        assert model.coef_names_.tolist() == cities + names
    # A gap makes pandas turn whole numbers into floats, which are still the same levels.
    np.testing.assert_array_equal(model.predict(frame.astype({"floor": float})), model.predict(frame))
    bands = pd.DataFrame({"band": pd.cut(np.arange(1, 5), [0, 2, 4]), "mixed": ["a", 1, "a", 2.5]})
    names = ["band=(0, 2]", "band=(2, 4]", "mixed=1", "mixed=2.5", "mixed=a"]
    assert ADSAGARegressor(categorical_features="from_dtype").fit(bands, y[:4]).coef_names_.tolist() == names


@pytest.mark.parametrize("dtype", [str, object, np.float32])
def test_a_frame_of_numbers_is_read_as_its_array_however_they_are_stored(flats, dtype):
    frame, y = flats
    frame = frame[["area", "floor"]].astype(dtype)
    model = ADSAGARegressor().fit(frame, y)
    array = frame.to_numpy(np.float32 if dtype is np.float32 else float)
    np.testing.assert_array_equal(model.coef_, ADSAGARegressor().fit(array, y).coef_)
    assert model.coef_names_.tolist() == ["area", "floor"]
    assert not hasattr(model.fit(array, y), "coef_names_")


def test_many_levels_are_never_dense():
    frame = pd.DataFrame({"id": [f"u{at}" for at in range(20_000)], "kind": ["a", "b"] * 10_000})
    tracemalloc.start()
    with pytest.warns(UserWarning, match="No two rows are alike"):
        X = ADSAGARegressor()._dataset(frame, np.zeros(20_000), None).X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (X.shape, X.size, len(X.values.data)) == ((20_000, 20_002), 40_000, 0)
    assert peak < 30e6


def test_a_frame_and_its_file_give_one_model(flats, tmp_path):
    frame, y = flats
    frame["built"] = pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(90), "D")
    frame.assign(y=y).to_csv(tmp_path / "flats.csv", index=False)
    data = adsaga.io.read(tmp_path / "flats.csv", missing="fill")
    model = ADSAGARegressor().fit(frame, y)
    assert model.coef_names_.tolist() == data.feature_names
    np.testing.assert_array_equal(model.coef_, ADSAGARegressor().fit(data.X.toarray(), data.y).coef_)
    again = adsaga.io.read(tmp_path / "flats.csv", schema=model.schema_, with_target=False)
    np.testing.assert_array_equal(model.predict(again.X), model.predict(frame))


def test_files_and_pickles_keep_the_encoder(flats, tmp_path):
    frame, y = flats
    model = ADSAGAClassifier(categorical_features=frame.columns[1:3]).fit(frame, y > 0)
    adsaga.save(model, tmp_path / "model")
    for copy in adsaga.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.predict_proba(frame), model.predict_proba(frame))
        np.testing.assert_array_equal(copy.coef_names_, model.coef_names_)
        np.testing.assert_array_equal(clone(copy).fit(frame, y > 0).coef_, model.coef_)


@pytest.mark.filterwarnings("ignore::adsaga.io.DataWarning")
def test_folds_may_lack_levels(flats):
    frame, y = flats
    assert cross_val_score(ADSAGARegressor(alpha=0.1), frame.sort_values("city"), y, cv=3).shape == (3,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.drop(columns="city"), "X has no column 'city'"),
        (lambda X: pd.concat([X, X.city], axis=1), "2 columns that are named 'city'"),
        (lambda X: X.assign(area="big"), "column 'area' holds 'big', which is no number"),
        (lambda X: X.assign(city=1), "column 'city' holds numbers, but the model was fitted to text"),
        (lambda X: X.assign(area=pd.Timestamp("2020")), "column 'area' holds dates"),
        (lambda X: X.assign(floor=X.floor.shift()), "NaN.* in column 'floor', first at position 0"),
        (lambda X: X.to_numpy(), "must be such a frame"),
    ],
)
def test_columns_that_changed_are_named(flats, change, message):
    frame, y = flats
    with pytest.raises(ValueError, match=message):
        ADSAGARegressor().fit(frame, y).predict(change(frame))


@pytest.mark.parametrize(
    ("choice", "change", "message"),
    [
        (["town"], lambda X: X, "categorical_features names 'town'"),
        (["floor"], lambda X: X, "column 'city' holds '.*categorical_features"),
        (["floor"], one_hot, "X is a ndarray"),
        ("city", lambda X: X, "categorical_features must be"),
        ("auto", lambda X: X.assign(area=np.inf), "infinity in column 'area'"),
        ("auto", lambda X: X[["area"]].assign(floor=np.nan), "NaN.* in column 'floor'"),
        ("auto", lambda X: X.assign(rooms=[[1]] * 90), "column 'rooms' holds neither"),
        ("auto", lambda X: from_polars(X.assign(rooms=[[1]] * 90)), "column 'rooms' holds neither"),
        ("auto", lambda X: X[:0], "0 sample"),
        ("auto", lambda X: X[[]], "without columns"),
        ("auto", lambda X: one_hot(X) * [1, 1, np.nan, 1, 1, 1, 1], "NaN.* in column 2"),
        ("auto", lambda X: X[:9], "inconsistent numbers of samples"),
    ],
)
def test_a_bad_frame_is_refused_and_leaves_the_model(flats, choice, change, message):
    frame, y = flats
    model = ADSAGARegressor().fit(frame, y)
    before = model.predict(frame)
    with pytest.raises(ValueError, match=message):
        model.set_params(categorical_features=choice).fit(change(frame), y)
    np.testing.assert_array_equal(model.predict(frame), before)


@pytest.mark.parametrize("columns", [["area", "floor"], ["area", "city", "lift"]])
@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
def test_columns_are_matched_by_name_and_others_are_ignored(flats, kind, columns):
    frame, y = flats
    model = ADSAGARegressor().fit(frame[columns], y)
    others = KINDS[kind](frame[frame.columns[::-1]].assign(rooms=[[1]] * 90))
    np.testing.assert_allclose(model.predict(others), model.predict(frame[columns]), rtol=1e-14)


def test_parts_that_merge_their_levels_are_encoded_as_the_whole(flats):
    frame, y = flats
    frame = frame.sort_values("city")
    whole = ADSAGARegressor()
    X = whole._dataset(frame, y, None).X
    parts = [frame[:20], frame[20:20], frame[20:-5], frame[-5:].assign(city=np.nan)]
    survey = new_survey(whole)
    while survey.schema is None:
        findings = (pickle.loads(pickle.dumps(survey.of(Frame.of(part)))) for part in parts)
        survey = reduce(or_, findings).settled()
    matrices = []
    for part in parts:
        model = ADSAGARegressor()
        matrices.append(model._dataset(part, y[: len(part)], None, min_rows=0, schema=survey.schema).X)
        assert Columns.of(model) == Columns.of(whole)
    np.testing.assert_array_equal(np.vstack(matrices), X)


@pytest.mark.parametrize(("loss", "bad"), [("poisson", -1.0), ("gamma", 0.0)])
def test_an_impossible_amount_is_found_by_name(loss, bad):
    X, amounts = np.arange(4.0)[:, None], {"fees": [1.0, 2, 3, 4], "claims": [1.0, 2, bad, 4]}
    tables = pd.DataFrame(amounts), pl.DataFrame(amounts)
    for y in (*tables, *(table["claims"] for table in tables)):
        with pytest.raises(ValueError, match=f"least is {bad:g} in column 'claims', at position 2"):
            ADSAGARegressor(loss).fit(X, y)


def sparse_frame(n_rows, n_columns):
    X = sparse.random(n_rows, n_columns, 0.01, "csr", random_state=0)
    columns = [pd.arrays.SparseArray(each.toarray().ravel(), fill_value=0.0) for each in X.T]
    return X, pd.DataFrame({f"w{at}": each for at, each in enumerate(columns)})


def test_a_sparse_frame_is_never_made_dense():
    X, frame = sparse_frame(20_000, 400)
    y = np.random.default_rng(0).normal(size=len(frame))
    expected = ADSAGARegressor().fit(X, y)
    tracemalloc.start()
    try:
        predictions = (model := ADSAGARegressor().fit(frame, y)).predict(frame)
        survey, parts = new_survey(model), [Frame.of(frame[:15_000]), Frame.of(frame[15_000:])]
        while survey.schema is None:  # as on a cluster
            survey = reduce(or_, map(survey.of, parts)).settled()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * frame.size / 4
    assert survey.schema == model.schema_
    np.testing.assert_array_equal(predictions, expected.predict(X))
    assert model.coef_names_.tolist() == list(frame)


def test_sparse_columns_of_any_type_mix_with_dense_ones():
    _, frame = sparse_frame(300, 6)
    rng = np.random.default_rng(0)
    frame["flag"] = pd.arrays.SparseArray(rng.random(300) < 0.1, kind="block")
    frame["ones"] = pd.arrays.SparseArray(rng.integers(3, size=300), fill_value=1)
    frame["count"] = pd.array(rng.integers(3, size=300), "Int64")
    expected = np.column_stack([np.asarray(frame[name], float) for name in frame])
    np.testing.assert_array_equal(adsaga.Encoder().fit_transform(frame).toarray(), expected)
    frame["gaps"] = pd.arrays.SparseArray(np.where(np.arange(300) == 7, np.nan, 0.0))
    with pytest.raises(ValueError, match="in column 'gaps', first at position 7"):
        ADSAGARegressor().fit(frame, expected[:, 0])
