"""Long tables are read on threads and packed early, which must change nothing."""

import gc
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import adsaga.io
from adsaga import Encoder
from adsaga._encoding import columns, frames, threads
from adsaga._encoding.kinds import Habits, choose_feature, with_notations
from adsaga._encoding.notes import Notes
from adsaga._encoding.reading import read
from adsaga._encoding.words import TEXT
from adsaga.io import _csv


def read_as_if_long(monkeypatch):
    for module in threads, frames:
        monkeypatch.setattr(module, "LEAST_SHARED_ROWS", 1)
    monkeypatch.setattr(threads, "_LEAST_COLUMNS", 1)
    monkeypatch.setattr(pa, "cpu_count", lambda: 3)
    monkeypatch.setattr(columns, "_SHORT", 20)
    monkeypatch.setattr(_csv, "BLOCK_BYTES", 300)


@pytest.fixture
def table():
    random, n = np.random.default_rng(0), 400
    return pd.DataFrame({
        "plain": random.normal(size=n),
        "gaps": np.where(random.random(n) < 0.2, np.nan, random.normal(size=n)),
        "single": random.normal(size=n).astype(np.float32),
        "count": pd.array(np.where(random.random(n) < 0.2, None, random.integers(9, size=n)), "Int64"),
        "amount": [f"{each:.2f}" for each in random.normal(size=n)],
        "town": random.choice(["Oslo", "two\nlines", "Rome, Italy", None], n),
        "floor": random.choice([1.0, 2.5, np.nan], n),
        "y": random.normal(size=n),
    })  # fmt: skip


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("categorical", ["auto", ["town", "floor"]])
def test_a_long_frame_has_the_features_of_a_short_one(table, library, categorical, monkeypatch):
    def encoded():
        encoder = Encoder(categorical_features=categorical, missing="indicate")
        return encoder.fit_transform(library(table)).toarray(), encoder.get_feature_names_out()

    expected = encoded()
    np.testing.assert_array_equal(expected[0][:, 0], table["plain"])
    read_as_if_long(monkeypatch)
    np.testing.assert_equal(encoded(), expected)


def test_a_long_frame_names_its_first_bad_cell(table, monkeypatch):
    read_as_if_long(monkeypatch)
    table.loc[[77, 300], "plain"] = np.inf
    with pytest.raises(ValueError, match="infinity in column 'plain', first at position 77"):
        Encoder(missing="fill").fit(table)


def test_the_blocks_of_a_file_keep_their_order_and_their_lines(table, tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    table.to_csv(path, index=False)
    expected = adsaga.io.read(path, missing="fill")
    read_as_if_long(monkeypatch)
    found = adsaga.io.read(path, missing="fill")
    np.testing.assert_array_equal(found.y, table["y"])
    assert (found.X != expected.X).nnz == 0
    lines = table.drop(columns="town").to_csv(index=False).encode().splitlines()
    for bad, cause in (b"1,2", "the row has 2 cells"), (b"\xff,1,1,1,1,1,1", "the text is not UTF-8"):
        path.write_bytes(b"\n".join([*lines[:250], bad, *lines[250:]]))
        with pytest.raises(adsaga.io.DataError, match=f"line 251: {cause}"):
            adsaga.io.read(path, missing="fill")


KINDS_OF_TEXT = [
    ["1", "2", "30", None],
    ["1.5", "-2.25", "NA"],
    ["1,5", "2,25"],
    ["1.500", "2.250", "7"],
    ["007", "012"],
    ["5%", "7.5%", None],
    ["3 kg", "4.5 kg"],
    ["2024-01-02", "1999-12-31"],
    ["13/01/2024", "02/03/2024"],
    ["true", "FALSE"],
    ["Oslo", "Rome ", None, "12"],
    ["00a1b2c3d4", "ffee001122"],
    [None],
]


@pytest.mark.parametrize("seed", range(8))
def test_dictionaries_that_are_examined_together_read_as_their_cells_do_alone(seed):
    random = np.random.default_rng(seed)
    kinds = [KINDS_OF_TEXT[at] for at in random.integers(len(KINDS_OF_TEXT), size=2 + 3 * seed)]
    arrays = [pa.array(random.choice(np.array(kind, object), 50).tolist(), TEXT) for kind in kinds]
    alone, together = (
        [columns.TextColumn(pa.chunked_array([each]), is_quoted=True) for each in some]
        for some in (arrays, [each.dictionary_encode() for each in arrays])
    )
    columns.batch_text(together)
    assert len({id(each._cells()[0]) for each in together}) <= 2
    for one, other in zip(alone, together, strict=True):
        feature = choose_feature("x", one.tally(), Notes())
        assert choose_feature("x", other.tally(), Notes()) == feature
        assert other.tally()["filled"] == one.tally()["filled"]
        first, second = with_notations([feature] * 2, [one.tally(), other.tally()], Habits(), Notes())
        assert first == second
        if feature["kind"] != "text":
            np.testing.assert_array_equal(read(other, first, Notes()), read(one, first, Notes()))


def test_a_batch_that_is_never_examined_goes_with_its_columns():
    """Without waiting for the collector of cycles, as a file's batches would add up meanwhile."""
    batch = [columns.TextColumn(pa.chunked_array([["a", "b"]], TEXT), is_quoted=True) for _ in range(2)]
    columns.batch_text(batch)
    reference = weakref.ref(batch[0])
    gc.disable()
    try:
        del batch
        assert reference() is None
    finally:
        gc.enable()


def test_twins_are_found_in_their_own_column_alone():
    frame = pd.DataFrame({"a": ["Yes", "no"] * 3, "b": ["yes", "No"] * 3, "c": ["x", "1.0", "01"] * 2})
    with pytest.warns(adsaga.io.DataWarning) as caught:
        Encoder(categorical_features=["a", "b", "c"]).fit(frame)
    assert [str(each.message)[:10] for each in caught] == ["Column 'c'"]


@pytest.mark.parametrize("flag", [bool, "boolean"])
def test_booleans_beside_numbers_are_zeros_and_ones(table, flag):
    frame = table[["plain"]].assign(flag=(table["y"] > 0).astype(flag))
    model = adsaga.ADSAGARegressor().fit(frame, table["y"])
    X = frame.astype(float).to_numpy()
    np.testing.assert_array_equal(model.coef_, adsaga.ADSAGARegressor().fit(X, table["y"]).coef_)
    as_text = frame.assign(flag=frame["flag"].map({True: "TRUE", False: "false"}))
    np.testing.assert_allclose(model.predict(as_text), X @ model.coef_ + model.intercept_, atol=1e-14)
