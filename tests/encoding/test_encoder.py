"""The transformer, its parameters, and the estimators' use of it."""

import pickle
import subprocess
import sys
import warnings
from collections import Counter
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import adsaga
from adsaga import ADSAGAClassifierCV, ADSAGARegressor, Encoder
from adsaga._encoding.columns import TypedColumn
from adsaga._encoding.levels import Levels
from adsaga._encoding.settings import Settings
from adsaga._encoding.statistics import Counts, described
from adsaga._encoding.words import Words
from adsaga.io import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::adsaga.io.DataWarning")


@pytest.fixture
def flats():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"area": rng.normal(size=60), "city": rng.choice(["Oslo", "Rome"], 60), "floor": 1})
    y = frame.area + (frame.city == "Oslo")
    return frame.assign(area=frame.area.where(rng.random(60) < 0.8)), y


@parametrize_with_checks([Encoder(), Encoder(missing="indicate")])
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("missing", ["fill", "indicate"])
def test_gaps_are_filled_as_scikit_learn_fills_them(missing):
    rng = np.random.default_rng(0)
    X, new = np.where(rng.random((2, 40, 3)) < [0.2, 0, 0.3], np.nan, rng.normal(size=(2, 40, 3)))
    new[0, 1] = np.nan
    peer = SimpleImputer(add_indicator=missing == "indicate").fit(X)
    np.testing.assert_allclose(
        Encoder(missing=missing).fit(X).transform(new), peer.transform(new), rtol=1e-12
    )
    model = ADSAGARegressor(encoder=Encoder(missing=missing)).fit(X, np.arange(40))
    np.testing.assert_allclose(model.predict(new), peer.transform(new) @ model.coef_ + model.intercept_)


def test_an_estimator_with_an_encoder_is_the_pipeline_of_both(flats):
    frame, y = flats
    given = Encoder(missing="indicate")
    model = ADSAGARegressor(encoder=given).fit(frame, y)
    as_array = FunctionTransformer(lambda X: X.toarray())  # as a fit lays out so few levels
    pipeline = make_pipeline(clone(given), as_array, ADSAGARegressor()).fit(frame, y)
    np.testing.assert_array_equal(model.coef_, pipeline[-1].coef_)
    np.testing.assert_allclose(model.predict(frame), pipeline.predict(frame), rtol=0, atol=1e-14)
    names = ["area", "city=Oslo", "city=Rome", "floor", "area is missing"]
    assert model.coef_names_.tolist() == model.encoder_.get_feature_names_out().tolist() == names
    assert model.encoder_.get_params() == given.get_params()
    assert not hasattr(given, "schema_")
    assert not hasattr(model.set_params(encoder=None).fit(np.eye(60), y), "encoder_")


def test_its_parameters_can_be_searched_and_stored(flats, tmp_path):
    frame, y = flats
    grid = {"encoder__missing": ["fill", "indicate"]}
    GridSearchCV(ADSAGARegressor(encoder=Encoder()), grid, cv=2, error_score="raise").fit(frame, y)
    model = ADSAGAClassifierCV(alphas=3, cv=2, encoder=Encoder(["city", "floor"], missing="indicate"))
    adsaga.save(model.fit(frame, y > 0.5), tmp_path / "model")
    for copy in adsaga.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.encoder.get_params() == model.encoder.get_params()
        assert copy.encoder_.schema_ == model.schema_
        np.testing.assert_array_equal(copy.predict_proba(frame), model.predict_proba(frame))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"encoder": Encoder(), "categorical_features": ["city"]}, "both encoder and categorical_features"),
        ({"encoder": "auto"}, "encoder must be None or an adsaga.Encoder"),
        ({"encoder": Encoder(missing="drop")}, "missing must be one of"),
        ({"encoder": Encoder(unseen=None)}, "unseen must be one of"),
        ({"encoder": Encoder("city")}, "categorical_features must be"),
    ],
)
def test_a_bad_parameter_is_named(flats, parameters, message):
    with pytest.raises(ValueError, match=message):
        ADSAGARegressor(**parameters).fit(*flats)


def test_records_are_predicted_as_their_frame_is(flats):
    model = ADSAGARegressor(encoder=Encoder(missing="fill")).fit(*flats)
    records = [{"city": "Rome", "floor": 1, "area": None, "id": [7]}, {"floor": 1.0, "city": "Oslo"}]
    np.testing.assert_array_equal(model.predict(records), model.predict(pd.DataFrame(records)))
    with pytest.raises(DataError, match="no column 'area'"):
        model.predict(records[1:])


def levels(cells, **parameters):
    return Encoder(["x"], **parameters).fit(pa.table({"x": cells}))


def found(encoder, cells):
    """The level of each cell, or None."""
    X = sparse.csr_matrix(encoder.transform(pa.table({"x": cells}))).toarray()
    return [encoder.get_feature_names_out()[row.argmax()][2:] if row.any() else None for row in X]


def test_levels_are_matched_as_in_files():
    encoder = levels(["New York", "Zürich", "7", "true"] * 2)
    assert found(encoder, [" New York", "Zu\u0308rich", "07", "7.0", "TRUE"]) == [
        *["New York", "Zürich", "7", "7", "true"]
    ]
    with pytest.warns(DataWarning, match="Read 'NEW  YORK' as 'New York'"):
        assert found(encoder, ["NEW  YORK"]) == ["New York"]


def test_a_word_that_would_fit_two_levels_is_unseen():
    with pytest.warns(DataWarning, match="'Mm' and 'mm', which count as two"):
        encoder = levels(["mm", "Mm", "km"] * 2, unseen="ignore")
    assert found(encoder, ["MM", "Mm", "mm"]) == [None, "Mm", "mm"]


def test_levels_of_floats_do_not_depend_on_their_width():
    single, double = np.float32([0.1, 2.7, 1e10]), np.array([0.1, 2.7, 1e10])
    forms = single, double, single.astype(float)
    for fitted in forms:
        for given in forms:
            assert levels(fitted).transform(pa.table({"x": given})).toarray().tolist() == np.eye(3).tolist()


def test_integers_past_the_digits_of_a_float_stay_apart():
    assert found(levels([2**60, 2**60 + 1]), [2**60 + 1]) == [str(2**60 + 1)]


def test_unseen_levels_warn_only_if_they_outnumber_what_one_offs_predict():
    rng = np.random.default_rng(0)
    cells = np.char.add("user", rng.zipf(1.3, 8000).astype(str))
    encoder = levels(cells[:4000])
    assert encoder.transform(pa.table({"x": cells[4000:]})).nnz < 3700
    encoder.transform([{"x": "somebody new"}])
    with pytest.warns(DataWarning, match="has not seen in 50 rows of 50"):
        encoder.transform(pa.table({"x": np.char.add("new ", cells[:50])}))
    with pytest.warns(DataWarning, match="has not seen in 1 row of 1, where it counts for nothing: 'c'"):
        levels(["a", "b"] * 9).transform([{"x": "c"}])


def test_the_policy_for_unseen_levels_can_be_changed_after_the_fit(flats, tmp_path):
    frame, y = flats
    model = ADSAGARegressor(encoder=Encoder(missing="fill", unseen="error")).fit(frame, y)
    with pytest.raises(DataError, match=r"'city' has a category .*'Ur'"):
        model.predict(frame.assign(city="Ur"))
    model.encoder_.set_params(unseen="ignore")
    adsaga.save(model, tmp_path / "model")
    with warnings.catch_warnings(action="error"):
        adsaga.load(tmp_path / "model").predict(frame.assign(city="Ur"))


@pytest.mark.parametrize("seed", range(5))
def test_levels_find_what_a_dict_finds(seed):
    rng = np.random.default_rng(seed)
    words = ["".join(rng.choice(list("abé"), rng.integers(9))) for _ in range(400)]
    places = {word: at for at, word in enumerate(dict.fromkeys(words[: 10 ** (seed % 3) * 2]))}
    asked = pa.array(words, pa.large_string())[3:]
    assert Levels.of(places).find(asked).tolist() == [places.get(word, -1) for word in words[3:]]


def test_levels_with_offsets_past_their_text_are_refused():
    with pytest.raises(ValueError, match=r"(?i)offset"):
        Levels(np.array([0, 99]), np.zeros(3, np.uint8))


def test_nothing_beneath_the_transformer_imports_scikit_learn_or_pandas():
    code = (
        "import sys, adsaga._encoding.survey; sys.exit('sklearn' in sys.modules or 'pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=100)


@pytest.mark.parametrize("damage", ["index", "length"])
def test_a_corrupt_lil_matrix_is_refused(damage):
    X = sparse.random(40, 6, 0.5, "lil", random_state=0)
    X.data[0].append(1.0)
    if damage == "index":
        X.rows[0].append(10**9)
    with pytest.raises(ValueError, match="corrupt sparse matrix"):
        ADSAGARegressor().fit(X, np.arange(40.0))


@pytest.mark.parametrize("seed", range(6))
def test_many_levels_are_sorted_and_counted_over_parts(seed):
    rng = np.random.default_rng(seed)
    prefix = ["", "user-number-"][seed % 2]
    endings = ["".join(rng.choice(list("aé~"), rng.integers(1, 12))) for _ in range(3000)]
    words = [prefix + ending for ending in endings]
    parts = (Counts.of(Words.of(pa.chunked_array([words[at : at + 500]]))) for at in range(0, 3000, 500))
    feature = described({"name": "x"}, reduce(or_, parts), Settings(min_count=2))
    assert list(feature["categories"]) == sorted(word for word, count in Counter(words).items() if count > 1)


def test_the_gaps_of_a_long_slice_of_chunks_stay_in_their_rows():
    values = np.where(np.random.default_rng(0).random(20_000) < 0.3, np.nan, np.arange(20_000))
    cells = pa.array(values, from_pandas=True)
    for chunks in [cells[13:]], [cells[13:999], cells[999:]]:
        np.testing.assert_array_equal(
            TypedColumn(pa.chunked_array(chunks), "number").values("number", "", ""), values[13:]
        )
