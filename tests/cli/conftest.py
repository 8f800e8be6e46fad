import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from sklearn.datasets import dump_svmlight_file

from adsaga._cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A directory to work in, with a LIBSVM file and a table."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((200, 6)) * (rng.random((200, 6)) < 0.7)).round(3)
    labels = np.where(X @ [2, -2, 1, 0, 0, 1] + rng.logistic(size=200) / 2 > 0, 1, -1)
    dump_svmlight_file(X, labels, "train.svm", zero_based=False)
    lines = ["size,city,price,sold"]
    for size, city in zip(rng.integers(20, 120, 90), ["Oslo", "Rome", "Zürich"] * 30, strict=True):
        price = 3 * size + 50 * (city == "Zürich") + rng.normal()
        lines.append(f"{size},{city},{price:.2f},{'yes' if price < 230 else 'no'}")
    (tmp_path / "flats.csv").write_text("\n".join(lines), encoding="utf-8")
    return tmp_path


@pytest.fixture
def run():
    """Run a command line in this process, and check its exit status."""

    def run(line, status=0, stdin=None):
        result = CliRunner().invoke(main, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return run
