"""Long tables are read on threads and packed early, which must change nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import adsaga.io
from adsaga import Encoder
from adsaga._encoding import columns, frames, threads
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
