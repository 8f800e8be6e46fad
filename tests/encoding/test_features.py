"""Logarithms, interactions, rare levels and hashing, against pandas and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import murmurhash3_32

import adsaga
from adsaga import ADSAGARegressor, Encoder
from adsaga._encoding import threads
from adsaga._encoding.schema import names_of
from adsaga.io import read

pytestmark = pytest.mark.filterwarnings("error::adsaga.io.DataWarning")
PAIRS = [("site", "ad"), ("site", "visits"), ("age", "ad"), ("age", "visits")]


def clicks(seed, n_rows=300):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "site": rng.choice(np.array(["news", "café", "shop", None]), n_rows),
            "visits": rng.integers(-5, 1000, n_rows),
            "ad": np.char.add("ad", rng.zipf(1.5, n_rows).astype(str)),
            "age": rng.normal(size=n_rows),
        }
    )


def features(encoder, frame):
    X = sparse.csr_matrix(encoder.transform(frame)).toarray()
    return pd.DataFrame(X, columns=encoder.get_feature_names_out())


def test_logarithms_keep_the_sign_and_gaps_get_their_mean():
    encoder = Encoder(log=["x"], missing="fill")
    found = encoder.fit_transform(pd.DataFrame({"x": [-3, 0, 99, None], "z": 5}))
    np.testing.assert_allclose(found, np.c_[[-np.log(4), 0, np.log(100), np.log(25) / 3], [5] * 4])


def test_a_matrix_is_refused_where_it_might_lack_the_logarithms():
    frame = clicks(0)[["visits", "age"]]
    model = ADSAGARegressor(encoder=Encoder(log=["visits"])).fit(frame, frame.age)
    with pytest.raises(ValueError, match="give a data frame"):
        model.predict(frame.to_numpy())


@pytest.mark.parametrize("seed", range(3))
def test_an_interaction_is_the_product_of_the_features_that_its_name_has(seed):
    frame = clicks(seed)
    encoder = Encoder(interactions=PAIRS, log=["visits"]).fit(frame)
    n_pairs = len(frame[["site", "ad"]].drop_duplicates())
    for rows in frame, clicks(seed + 10).assign(site=lambda rows: rows.site + " "):
        found = features(encoder, rows)
        products = [name for name in found if ":" in name]
        assert len(products) == n_pairs + 4 + frame.ad.nunique() + 1
        for name in products:
            np.testing.assert_array_equal(found[name], found[name.split(":")].prod(axis=1))


@pytest.mark.parametrize("min_count", [2, 5, 1000])
def test_rare_and_unseen_levels_share_a_feature_as_in_scikit_learn(min_count):
    frame, new = clicks(0)[["ad"]], clicks(1)[["ad"]]
    peer = OneHotEncoder(min_frequency=min_count, handle_unknown="infrequent_if_exist").fit(frame)
    encoder = Encoder(min_count=min_count).fit(frame)
    np.testing.assert_array_equal(features(encoder, new), peer.transform(new).toarray())
    assert encoder.get_feature_names_out()[-1] == "ad=(rare)"


@pytest.mark.parametrize("bits", [2, 12])
def test_the_hash_is_murmur3_seeded_by_the_column(bits):
    frame = clicks(0, 60).assign(ad=lambda rows: ["x" * (at % 11) for at in range(60)])
    encoder = Encoder(hash_bits=bits, interactions=PAIRS[:2]).fit(frame[:5])
    expected = np.zeros((60, 2 + 2**bits))
    expected[:, :2] = frame[["visits", "age"]]
    for at, row in enumerate(frame.fillna("").itertuples()):
        pair = f"{row.site}\x7f{row.ad}"
        terms = (
            ("site", row.site, 1),
            ("ad", row.ad, 1),
            ("site:ad", pair, 1),
            ("site:visits", row.site, row.visits),
        )
        for name, level, value in terms:
            seed = murmurhash3_32(name, positive=True)
            expected[at, 2 + murmurhash3_32(level, seed, positive=True) % 2**bits] += value
    X = encoder.transform(frame)
    np.testing.assert_array_equal(X.toarray(), expected)
    assert X.nnz == X.tocoo().tocsr().nnz  # no cell is stored twice
    assert "categories" not in repr(encoder.schema_["columns"])


SETTINGS = [{"min_count": 3}, {"hash_bits": 6}, {}]


@pytest.mark.parametrize("settings", SETTINGS)
def test_files_threads_and_saved_models_agree_with_the_frame(settings, tmp_path, monkeypatch):
    frame = clicks(0)
    settings = settings | {"log": ["visits"], "interactions": PAIRS}
    model = ADSAGARegressor(alpha=0.1, encoder=Encoder(**settings)).fit(frame, frame.age**2)
    frame[:100].to_csv(tmp_path / "a.csv", index=False)
    frame[100:].to_parquet(tmp_path / "b.parquet", index=False)
    monkeypatch.setattr(threads, "LEAST_SHARED_ROWS", 1)
    data = read([tmp_path / "a.csv", tmp_path / "b.parquet"], with_target=False, **settings)
    assert data.feature_names == model.coef_names_.tolist()
    assert (model.encoder_.transform(frame) != data.X).nnz == 0
    np.testing.assert_allclose(model.predict(frame), data.X @ model.coef_ + model.intercept_)
    adsaga.save(model, tmp_path / "model")
    np.testing.assert_array_equal(
        adsaga.load(tmp_path / "model").predict(clicks(1)), model.predict(clicks(1))
    )
    some = np.random.default_rng(0).permutation(len(model.coef_))[:40]
    assert names_of(model.schema_, some) == model.coef_names_[some].tolist()


def test_a_penalty_can_name_an_interaction():
    frame = clicks(0)
    encoder = Encoder(interactions=PAIRS[:2])
    model = ADSAGARegressor(encoder=encoder, bounds=({"site:ad": 0}, {"site:ad": 0, "site=news:visits": -1}))
    coefficients = pd.Series(model.fit(frame, frame.age**2).coef_, model.coef_names_)
    assert not coefficients.filter(like=":ad=").any()
    assert coefficients["site=news:visits"] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"log": "visits"}, "log must be a list"),
        ({"log": ["site"]}, "'site' holds levels"),
        ({"log": ["height"]}, "log names 'height'"),
        ({"interactions": ("site", "ad")}, "a list of pairs"),
        ({"interactions": [("site", "ad", "age")]}, "a list of pairs"),
        ({"interactions": [("site", "ad"), ("ad", "site")]}, "twice"),
        ({"interactions": [("site", "hour")]}, "interactions names 'hour'"),
        ({"min_count": 0}, "min_count must be"),
        ({"hash_bits": 31}, "hash_bits must be"),
        ({"hash_bits": 8, "min_count": 2}, "min_count needs a dictionary"),
        ({"hash_bits": 8, "unseen": "error"}, "needs a dictionary"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Encoder(**settings).fit(clicks(0))
