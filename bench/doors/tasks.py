"""Which features are timed, on what, through which doors, and beside which peers."""

from collections.abc import Iterator
from typing import Any

from bench.doors import peers
from bench.doors.peers import celer, glum, lbfgsb, sklearn
from bench.doors.task import Task

DOORS = {
    "table": ("array", "sparse", "frame", "file", "Dask", "MPI"),
    "numbers": ("array", "frame", "file", "Dask", "MPI"),
    "text": ("sparse", "Dask", "MPI"),
    "levels": ("sparse", "frame", "file", "Dask", "MPI"),
}
_LACKING = {"path": ("file", "Dask", "MPI"), "predict": ("file", "MPI"), "save": ("file", "Dask", "MPI")}

NEWTON, CG, DESCENT = sklearn("newton-cholesky"), sklearn("newton-cg"), sklearn("descent")
PRIMAL, DUAL = sklearn("liblinear"), sklearn("liblinear", dual=True)
_NO_INTERCEPT = {"fit_intercept": False}


def _feature(name: str, target: str, loss: str, settings: Any = None, **options: Any) -> Iterator[Task]:
    """An option that names a kind of input lists the peers on it. Each kind comes small and large."""
    rivals = {kind: options.pop(kind) for kind in DOORS if kind in options}
    for kind, its_peers in rivals.items():
        doors = tuple(door for door in DOORS[kind] if door not in _LACKING.get(options.get("action"), ()))
        for size in "small", "large":
            yield Task(name, f"{size} {kind}", target, loss, its_peers, doors, settings or {}, **options)


_L1, _BOX = {"l1_ratio": 1.0}, {"bounds": (-0.2, 0.1)}
_SQUARES, _LOGISTIC = ("numbers", "squared_error"), ("labels", "log_loss")
_COUNTS, _WEAK_L1 = "IMDB's word counts", _L1 | {"alpha": 4e-4}
_WITHOUT_FILES = "array", "frame", "Dask", "MPI"
_SPARSE = [sklearn("sparse_cg"), lbfgsb]

TASKS = [
    *_feature("ridge", *_SQUARES, table=[sklearn("cholesky")], text=_SPARSE, levels=_SPARSE),
    *_feature("lasso", *_SQUARES, _L1, table=[DESCENT], text=[DESCENT, celer], levels=[DESCENT, celer]),
    *_feature("elastic net", *_SQUARES, {"l1_ratio": 0.5}, table=[DESCENT], text=[DESCENT, celer]),
    *_feature("group lasso", *_SQUARES, _L1 | {"penalty_groups": True}, text=[celer]),
    *_feature("logistic group lasso", *_LOGISTIC, _L1 | {"penalty_groups": True}, table=[]),
    *_feature("logistic", *_LOGISTIC, table=[NEWTON, lbfgsb], text=[CG, lbfgsb], levels=[CG, lbfgsb]),
    *_feature("L1 logistic", *_LOGISTIC, _L1 | _NO_INTERCEPT, table=[PRIMAL, glum], text=[PRIMAL]),
    *_feature("squared hinge", "labels", "squared_hinge", _NO_INTERCEPT, table=[PRIMAL], text=[PRIMAL, DUAL]),
    *_feature("six classes", "classes", "log_loss", table=[NEWTON, lbfgsb], text=[CG, lbfgsb]),
    *_feature("Huber", "numbers", "huber", table=[lbfgsb], text=[lbfgsb]),
    *_feature("Poisson", "counts", "poisson", table=[NEWTON, glum], text=[lbfgsb], levels=[lbfgsb]),
    *_feature("gamma", "amounts", "gamma", table=[NEWTON, lbfgsb], text=[lbfgsb]),
    *_feature("Tweedie", "counts", "tweedie", table=[NEWTON, lbfgsb]),
    *_feature("negative binomial", "counts", "negative_binomial", table=[glum, lbfgsb]),
    *_feature("binomial", "shares", "binomial", table=[glum, lbfgsb]),
    *_feature("weights", *_LOGISTIC, table=[NEWTON, lbfgsb], text=[CG, lbfgsb], is_weighted=True),
    *_feature("bounds", *_LOGISTIC, _BOX, table=[glum, lbfgsb], text=[lbfgsb], levels=[lbfgsb]),
    *_feature("standardize", *_LOGISTIC, {"standardize": True, "alpha": 0.1}, text=[lbfgsb]),
    *_feature("no penalty", *_SQUARES, {"alpha": 0}, levels=[peers.pyfixest]),
    *_feature(
        "standard errors", *_SQUARES, {"alpha": 0, "standard_errors": "robust"}, numbers=[peers.statsmodels]
    ),
    *_feature(
        "lasso path",
        *_SQUARES,
        _L1 | _NO_INTERCEPT,
        action="path",
        table=[peers.lasso_path],
        text=[peers.lasso_path],
    ),
    *_feature("logistic search", *_LOGISTIC, action="search", table=[peers.search], text=[peers.search]),
    *_feature("lasso search", *_SQUARES, _L1, action="search", table=[peers.search]),
    *_feature(
        "predict",
        *_LOGISTIC,
        action="predict",
        table=[peers.fitted_model],
        text=[peers.fitted_model],
        levels=[peers.fitted_model],
    ),
    *_feature(
        "save and load", *_LOGISTIC, action="save", text=[peers.fitted_model], levels=[peers.fitted_model]
    ),
    Task(
        "ridge at 1e-8", "two categories", *_SQUARES, [peers.pyfixest], ("frame", "sparse"), {"alpha": 1e-8}
    ),
    Task("no penalty", "two categories", *_SQUARES, [peers.pyfixest], ("frame", "sparse"), {"alpha": 0}),
    Task(
        "bounded gamma",
        "wide levels",
        "amounts",
        "gamma",
        [lbfgsb],
        ("sparse",),
        _BOX | {"alpha": 1e-3, "standardize": True},
    ),
    Task("ridge", "50,000 x 784", *_SQUARES, [peers.intelex], ("array",)),
    Task("3,000 classes", "3,000 x 5", "given", "log_loss", [CG, lbfgsb], ("array",), {"alpha": 1e-4}),
    Task("52 classes", "R52's components", "given", "log_loss", [CG], ("array",), {"alpha": 1e-5}),
    Task("logistic", _COUNTS, "given", "log_loss", [PRIMAL, DUAL], DOORS["text"], _NO_INTERCEPT),
    Task("L1 logistic", _COUNTS, "given", "log_loss", [PRIMAL], ("sparse",), _WEAK_L1 | _NO_INTERCEPT),
    Task("logistic", "hashed text", *_LOGISTIC, [CG], ("sparse",)),
    Task("six classes", "hashed text", "classes", "log_loss", [CG], ("sparse",)),
    Task("40 ridges", "large numbers", "targets", "squared_error", [sklearn("cholesky")], _WITHOUT_FILES),
    Task("40 lassos", "large numbers", "targets", "squared_error", [DESCENT], _WITHOUT_FILES, _L1),
    Task("40 ridges", "genes", "targets", "squared_error", [sklearn("cholesky")], ("array",)),
    # Frames of many columns, where the work for each column shows.
    Task("ridge", "genes", *_SQUARES, [sklearn("cholesky")], ("array", "frame")),
    Task("ridge", "genes and a category", *_SQUARES, [], ("array", "frame")),
    Task("logistic", "300 numbers and a category", *_LOGISTIC, [], ("array", "frame")),
    Task("logistic", "answers", *_LOGISTIC, [], ("sparse", "frame")),
    Task("logistic", "dummies", *_LOGISTIC, [], ("array", "frame")),
    # Jobs that are long enough to hide a cluster's fixed cost.
    Task("logistic", "long table", *_LOGISTIC, [], DOORS["table"]),
    Task("logistic", "long text", *_LOGISTIC, [], DOORS["text"]),
    Task("L1 logistic", "long text", *_LOGISTIC, [], DOORS["text"], _L1),
    Task("Poisson", "two categories", "counts", "poisson", [], DOORS["levels"]),
    Task("logistic", "a file of text", *_LOGISTIC, peers.liblinear_train, ("command",), _NO_INTERCEPT),
]
