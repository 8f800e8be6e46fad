import gzip

import pytest

import adsaga

FIT = ("-m", "adsaga", "fit", "--alpha", "0.01", "-o", "model")


def test_ranks_share_files_and_reach_the_optimum_of_one_process(run, mpiexec, files):
    lines = (files / "train.svm").read_bytes().splitlines(keepends=True)
    (files / "large.svm").write_bytes(b"".join(lines[:140]))
    (files / "small.gz").write_bytes(gzip.compress(b"".join(lines[140:])))
    result = mpiexec(3, *FIT, "--mpi", "large.svm", "small.gz", "--checkpoint", "saved", cwd=files)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("Read 200 rows with 6 features") == 1
    run("fit train.svm --alpha 0.01 -o alone")
    model = adsaga.load("model")
    assert model.objective_ == pytest.approx(adsaga.load("alone").objective_, rel=2e-6)
    assert sum(model.workers_["rows"]) == 200
    assert max(model.workers_["rows"]) < 140


def test_ranks_agree_on_the_categories_of_one_table(run, mpiexec, files):
    with open("flats.csv", "a") as file:
        file.write("\n70,Quito,215.0,maybe\n")
    result = mpiexec(2, *FIT, "--mpi", "flats.csv", cwd=files)
    assert result.returncode == 0, result.stderr
    run("fit flats.csv --alpha 0.01 -o alone")
    model, alone = adsaga.load("model"), adsaga.load("alone")
    assert model.schema_ == alone.schema_
    assert model.objective_ == pytest.approx(alone.objective_, rel=2e-6)


def test_one_ranks_bad_line_is_reported_once(mpiexec, files):
    with open("train.svm", "a") as file:
        file.write("1 oops\n")
    result = mpiexec(2, *FIT, "--mpi", "train.svm", cwd=files)
    assert result.returncode != 0
    assert result.stderr.count("Error: train.svm, line 201: expected index:value") == 1
    assert "Traceback" not in result.stderr
    assert not (files / "model").exists()


def test_several_ranks_without_the_flag_are_refused(mpiexec, files):
    result = mpiexec(2, *FIT, "train.svm", cwd=files)
    assert result.returncode != 0
    assert "give --mpi" in result.stderr
    assert not (files / "model").exists()
