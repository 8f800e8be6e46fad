"""`adsaga.io.fit`: batches, rows in a mapped file, and the cache that is kept."""

import errno
import mmap
import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import adsaga.io
from adsaga import ADSAGAClassifier, ADSAGARegressor, ADSAGARegressorCV, Encoder
from adsaga._encoding import cells, writer
from adsaga.io import DataError, DataWarning, _batches, _csv, _files, _passes, _typed_tables, read

pytestmark = pytest.mark.filterwarnings("error::adsaga.io.DataWarning")
FEATURES = ["ad", "visits", "price"]


def day(seed, n_rows=400):
    rng = np.random.default_rng(seed)
    ads = rng.zipf(1.5, n_rows)
    visits = np.where(rng.random(n_rows) < 0.2, np.nan, rng.poisson(3, n_rows))
    frame = pd.DataFrame(
        {"ad": np.char.add("ad", ads.astype(str)), "visits": visits, "price": rng.random(n_rows)}
    )
    return frame.assign(clicked=(rng.logistic(size=n_rows) < (ads == 1) - frame.price).astype(int))


@pytest.fixture
def log(tmp_path):
    """A folder of two days in Parquet and one in CSV, and all of them as a frame."""
    (folder := tmp_path / "log").mkdir()
    days = [day(seed) for seed in range(3)]
    days[0].to_parquet(folder / "0.parquet", row_group_size=150)
    days[1].to_csv(folder / "1.csv", index=False)
    days[2].to_parquet(folder / "2.parquet")
    return folder, pd.concat(days, ignore_index=True)


@pytest.fixture
def little_memory(monkeypatch):
    """Every file is read again for each pass, in small batches, and the rows go to a file."""
    monkeypatch.setattr(_files, "usable_bytes", lambda n_sharing: 1000)
    monkeypatch.setattr(_csv, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(_batches, "_JOINED_CELLS", 600)
    monkeypatch.setattr("adsaga._encoding.columns._SHORT", 20)
    monkeypatch.setattr(_typed_tables, "BATCH_CELLS", 1)
    monkeypatch.setattr(writer, "_ENTRIES_AT_ONCE", 100)
    monkeypatch.setattr(cells, "_MANY_WORDS", 3)


@pytest.fixture
def matrices(monkeypatch):
    """What each fit was given."""
    seen, fit = [], ADSAGAClassifier.fit
    monkeypatch.setattr(
        ADSAGAClassifier, "fit", lambda self, X, *more: seen.append(X.X) or fit(self, X, *more)
    )
    return seen


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


def classifier(**settings):
    return ADSAGAClassifier(alpha=0.01, tol=1e-12, encoder=Encoder(missing="indicate", **settings))


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("settings", [{"log": ["visits"], "min_count": 2}, {"hash_bits": 5}])
def test_files_give_the_model_of_their_frame(log, request, settings, is_large):
    folder, frame = log
    expected = classifier(**settings).fit(frame[FEATURES], frame.clicked)
    if is_large:
        request.getfixturevalue("little_memory")
    matrices = request.getfixturevalue("matrices")
    model = adsaga.io.fit(classifier(**settings), folder, target="clicked")
    assert is_mapped(matrices[0].values.data) == is_mapped(matrices[0].indices) == is_large
    assert model.coef_names_.tolist() == expected.coef_names_.tolist()
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.predict(frame).tolist() == expected.predict(frame).tolist()


def test_a_matrix_of_over_two_billion_entries_keeps_its_narrow_indices(
    log, little_memory, matrices, monkeypatch
):
    expected = adsaga.io.fit(classifier(), log[0]).coef_
    monkeypatch.setattr(writer, "_MAX_INT32", 10)
    np.testing.assert_array_equal(adsaga.io.fit(classifier(), log[0]).coef_, expected)
    assert (matrices[1].indptr.dtype, matrices[1].indices.dtype) == (np.int64, np.int32)


def test_the_estimator_s_columns_are_read_from_the_files(tmp_path):
    frame = day(0).dropna().assign(years=lambda rows: rows.price + 1, fold=lambda rows: rows.index % 3 - 1)
    frame.assign(copies=frame.index % 4).to_parquet(tmp_path / "rows", index=False)
    search = ADSAGARegressorCV(
        "poisson", cv="fold", exposure_column="years", categorical_features=["ad", "clicked"], tol=1e-10
    )
    expected = clone(search).fit(frame.drop(columns="visits"), frame.visits, frame.index % 4)
    model = adsaga.io.fit(search, tmp_path / "rows", target="visits", sample_weight="copies")
    assert model.alpha_ == pytest.approx(expected.alpha_)
    np.testing.assert_allclose(model.predict(frame.drop(columns="fold")), expected.predict(frame), rtol=1e-6)


def test_a_list_of_categorical_features_names_them_all(log):
    with pytest.raises(DataError, match="in column 'ad' is not a number"):
        adsaga.io.fit(ADSAGAClassifier(categorical_features=["visits"]), log[0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"missing": "fill"}, ValueError, "missing is given both"),
        ({"with_target": False}, TypeError, "unexpected keyword argument 'with_target'"),
        ({"sample_weight": [1, 2]}, TypeError, "the name of a column"),
    ],
)
def test_a_bad_argument_is_named(log, options, error, message):
    with pytest.raises(error, match=message):
        adsaga.io.fit(classifier(), log[0], **options)


def test_what_is_said_of_a_file_does_not_depend_on_the_passes(tmp_path, request):
    rows = "1,a,0\n" * 400
    (tmp_path / "bad.csv").write_text(f"x,c,y\n{rows}2,b\n{rows}few,b,1\n3,b\n")
    messages = []
    for _ in range(2):
        with pytest.raises(DataError, match=r"line 402: .*\(2 rows in all\)\n.*line 803: 'few'") as caught:
            read(tmp_path / "bad.csv")
        messages.append(str(caught.value))
        request.getfixturevalue("little_memory")
    assert messages[0] == messages[1]


def test_a_file_that_changes_between_two_passes_is_refused(log, little_memory, monkeypatch):
    each = _passes.Batches.each

    def changing(self, *, is_last=False):
        if is_last:
            day(0, 500).to_parquet(log[0] / "0.parquet")
        return each(self, is_last=is_last)

    monkeypatch.setattr(_passes.Batches, "each", changing)
    with pytest.raises(DataError, match=r"0\.parquet: the file has changed"):
        adsaga.io.fit(classifier(), log[0])


@pytest.fixture
def n_readings(monkeypatch):
    count, run = [], _files._Reading.run
    monkeypatch.setattr(_files._Reading, "run", lambda *given: count.append(1) or run(*given))
    return lambda: len(count)


@pytest.mark.parametrize("kind", ["sparse", "dense", "classes of text", "libsvm"])
def test_a_cache_is_used_again(log, tmp_path, n_readings, kind):
    path, options = log[0], {"missing": "fill"}
    if kind == "dense":
        options["ignore"] = "ad"
    elif kind == "classes of text":
        options["categorical"] = "clicked"
    elif kind == "libsvm":
        path, options = tmp_path / "rows.svm", {}
        path.write_text("1 1:2 3:1\n0 2:1\n1 1:1\n")
    models = [
        adsaga.io.fit(ADSAGAClassifier(alpha=0.01), path, cache=cache, **options)
        for cache in (None, tmp_path / "cache", tmp_path / "cache")
    ]
    assert n_readings() == 2
    for model in models[1:]:
        np.testing.assert_array_equal(model.coef_, models[0].coef_)
        assert (model.schema_, model.classes_.tolist()) == (models[0].schema_, models[0].classes_.tolist())
    assert len(os.listdir(tmp_path / "cache")) == 1


def test_a_cache_repeats_the_reader_s_warnings(log, tmp_path):
    for _ in range(2):
        with pytest.warns(DataWarning, match=r"Left out \d+ rows"):
            adsaga.io.fit(ADSAGAClassifier(), log[0], cache=tmp_path / "cache", missing="drop")


@pytest.mark.parametrize("change", ["a cell", "a new file", "an option"])
def test_a_stale_cache_is_made_again(log, tmp_path, change):
    folder, estimator = log[0], classifier()
    before = adsaga.io.fit(estimator, folder, cache=tmp_path / "cache").objective_
    if change == "a cell":  # in a file that keeps its size and its date
        status, text = (folder / "1.csv").stat(), (folder / "1.csv").read_text()
        (folder / "1.csv").write_text(text[:5000] + text[5000:].replace(",0\n", ",1\n", 1))
        os.utime(folder / "1.csv", ns=(status.st_atime_ns, status.st_mtime_ns))
    elif change == "a new file":
        day(3).to_parquet(folder / "3.parquet")
    else:
        estimator = classifier(log=["price"])
    found = adsaga.io.fit(estimator, folder, cache=tmp_path / "cache").objective_
    assert before != found == adsaga.io.fit(estimator, folder).objective_


@pytest.mark.parametrize("where", [0.0, 0.01, 0.999, "cut short"])
def test_a_damaged_cache_is_made_again(log, tmp_path, where):
    expected = adsaga.io.fit(classifier(), log[0], cache=tmp_path / "cache").coef_
    (path,) = (tmp_path / "cache").iterdir()
    content = bytearray(path.read_bytes())
    if where == "cut short":
        del content[len(content) // 2 :]
    else:
        at = int(where * len(content))
        content[at : at + 64] = bytes(range(64))
    path.write_bytes(content)
    with pytest.warns(DataWarning, match="The cache is damaged"):
        found = adsaga.io.fit(classifier(), log[0], cache=tmp_path / "cache").coef_
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_full_disk_is_an_error_that_leaves_nothing(log, tmp_path, little_memory, monkeypatch, is_kept):
    def write_to_full_disk(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (folder := tmp_path / "cache").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(os, "pwrite", write_to_full_disk)
    with pytest.raises(OSError, match=r"no room here for the encoded rows.*cache'"):
        adsaga.io.fit(ADSAGARegressor(), log[0], missing="fill", cache=folder if is_kept else None)
    assert not list(folder.iterdir())


def test_a_limit_on_the_process_s_data_counts_as_its_memory():
    code = """
import resource
from adsaga.io._memory import usable_bytes
resource.setrlimit(resource.RLIMIT_DATA, (2**30, resource.RLIM_INFINITY))
assert usable_bytes(1) == 2**30 > usable_bytes(2**20)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=100)


RANKS = """
import adsaga.io
from mpi4py import MPI

for _ in range(2):
    model = adsaga.ADSAGAClassifier(alpha=0.01, tol=1e-12, encoder=adsaga.Encoder(missing="indicate"))
    adsaga.io.fit(model, "log", cache="cache", comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    adsaga.save(model, "model")
"""


def test_ranks_keep_a_cache_each(log, tmp_path, mpiexec):
    done = mpiexec(2, "-c", RANKS, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert len(os.listdir(tmp_path / "cache")) == 2
    expected = adsaga.io.fit(classifier(), log[0])
    np.testing.assert_allclose(adsaga.load(tmp_path / "model").coef_, expected.coef_, atol=1e-5)
