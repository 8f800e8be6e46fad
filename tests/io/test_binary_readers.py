import datetime
import decimal
import gzip
import random
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from adsaga.io import DataError, DataWarning, read

X = np.array([[1.0, 0, 2], [0, 3, 0], [4, 0, 0], [0, 5, 6]])
y = np.array([0.0, 1, 0, 1])


def save_sparse(path, **changes):
    matrix = sparse.csr_matrix(X)
    arrays = {"format": "csr", "shape": X.shape, "data": matrix.data, "indices": matrix.indices, "y": y}
    np.savez(path, **{**arrays, "indptr": matrix.indptr, **changes})


WRITERS = {
    "c.npy": lambda path: np.save(path, np.c_[X, y]),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(np.c_[X, y], "float16")),
    "big-endian.npy": lambda path: np.save(path, np.c_[X, y].astype(">i4")),
    "records.npy": lambda path: np.save(path, np.rec.fromarrays([*X.T, y], names="a,b,c,y")),
    "named.npz": lambda path: np.savez_compressed(path, X=X, y=y[:, None]),
    "single.npz": lambda path: np.savez(path, np.c_[X, y]),
    "sparse.npz": save_sparse,
    "table.parquet": lambda path: parquet.write_table(
        pa.table([*X.T, y], list("abcy")), path, row_group_size=3
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(tmp_path, name):
    WRITERS[name](tmp_path / name)
    data = read(tmp_path / name)
    np.testing.assert_array_equal(sparse.csr_matrix(data.X).toarray(), X)
    np.testing.assert_array_equal(data.y, y)
    assert data.X.dtype == np.float64
    assert (read(tmp_path / name, schema=data.schema, with_target=False).X != data.X).sum() == 0


@pytest.mark.parametrize("name", ["c.npy", "named.npz", "sparse.npz", "table.parquet"])
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole, rng = path.read_bytes(), random.Random(0)
    path.write_bytes(whole[:-9])
    with pytest.raises(DataError, match="damaged or cut short"):
        read(path)
    for position in rng.sample(range(len(whole)), 60):
        path.write_bytes(whole[:position] + bytes([rng.randrange(256)]) + whole[position + 1 :])
        try:
            assert np.isfinite(sparse.csr_matrix(read(path).X).data).all()
        except DataError:
            continue


def test_parquet_types_are_read_as_their_text_would_be(tmp_path):
    columns = {
        "city": pa.array(["b", "a"]).dictionary_encode(),
        "member": [True, False],
        "day": [datetime.date(1970, 1, 3), datetime.date(1969, 12, 31)],
        "moment": pa.array([43_200 * 10**9, 0], pa.timestamp("ns", "UTC")),
        "price": [decimal.Decimal("1.250"), decimal.Decimal("-3.000")],
        "label": [True, False],
        "__index_level_0__": [7, 9],
    }
    parquet.write_table(pa.table(columns), tmp_path / "table")
    data = read(tmp_path / "table")
    assert data.X.toarray().tolist() == [[0, 1, 1, 2, 0.5, 1.25], [1, 0, 0, -1, 0, -3]]
    assert data.y.tolist() == ["true", "false"]


def test_a_column_of_lists_must_be_ignored(tmp_path):
    parquet.write_table(pa.table({"x": [1, None], "tags": [[1], [2]], "y": [0, 1]}), tmp_path / "table")
    with pytest.raises(DataError, match=r"column 'tags' holds list.*--ignore"):
        read(tmp_path / "table")
    with pytest.raises(DataError, match="row 2: column 'x' is empty"):
        read(tmp_path / "table", ignore="tags")


def test_arrays_that_are_passed_over_are_a_warning(tmp_path):
    np.savez(tmp_path / "data.npz", X=X, labels=y, weights=y)
    with pytest.warns(DataWarning, match="Passed over 'labels', 'weights' in"):
        read(tmp_path / "data.npz")


def test_a_sparse_matrix_that_is_too_narrow_is_a_warning(tmp_path):
    sparse.save_npz(tmp_path / "new.npz", sparse.csr_matrix(X))
    with pytest.warns(DataWarning, match="Padded .* with zeros to 5 columns"):
        assert read(tmp_path / "new.npz", schema={"n_features": 5}, with_target=False).X.shape == (4, 5)


def test_bytes_are_read_as_text(tmp_path):
    labels = ["no", "sí", "no", "sí"]
    save_sparse(tmp_path / "sparse.npz", y=np.char.encode(labels, "utf-8"))
    assert read(tmp_path / "sparse.npz").y.tolist() == labels
    np.save(tmp_path / "data.npy", np.char.encode(np.c_[X.astype(str), labels], "utf-8"))
    schema = read(tmp_path / "data.npy").schema
    np.testing.assert_array_equal(read(tmp_path / "data.npy", schema=schema, with_target=False).X, X)


def append_arrays(path):
    with path.open("wb") as file:
        np.save(file, X[:2])
        np.save(file, X[2:])


def write_spreadsheet(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: np.savez(path, X=np.array([[{}]]), y=[1]), "Python objects"),
        (lambda path: np.savez(path, a=X, b=y), "expected arrays named X and y, but found 'a', 'b'"),
        (lambda path: np.savez(path, X=X, y=y[:3]), "X has 4 rows, but y has the shape"),
        (lambda path: np.savez(path, y), "expected rows and columns"),
        (lambda path: np.savez(path, X * 1j), "holds complex128"),
        (lambda path: np.savez(path, np.where(X == 4, np.nan, X)), "row 3: column '1'"),
        (lambda path: save_sparse(path, indices=[0, 2, 1, 0, 1, 99]), "damaged"),
        (lambda path: save_sparse(path, data=[1, 2, np.inf, 4, 5, 6]), "row 2: a value is NaN or infinite"),
        (lambda path: sparse.save_npz(path, sparse.csc_matrix(X)), "needs an array named y"),
        (lambda path: path.write_bytes(gzip.compress(b"\x93NUMPY")), "only text may be compressed"),
        (append_arrays, "more follows the first array"),
        (write_spreadsheet, "spreadsheet; save it as CSV"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(tmp_path, write, cause):
    write(tmp_path / "data.npz")
    with pytest.raises(DataError, match=cause):
        read(tmp_path / "data.npz")
