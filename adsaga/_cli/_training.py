"""What `fit` and `simulate` share: reading the rows, and making the estimator that suits their target."""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

import adsaga
from adsaga._cli._console import Console, without_collecting_garbage
from adsaga._cli._options import CLASSIFIER_LOSSES, MODEL_FLAGS, TRAINING_FLAGS
from adsaga._data.encoder import OneHot, Schema
from adsaga.io._dataset import Options
from adsaga.io._errors import counted, listing, quote
from adsaga.io._read import read_files
from adsaga.io._team import Team

MAX_CLASSES = 10_000
_MOST_NUMBERED_CLASSES = 30  # more whole numbers than this are taken for counts or amounts


def prepare(
    paths: Sequence[str], flags: dict[str, Any], console: Console, comm: Any = None
) -> tuple[Any, Any, np.ndarray, Schema]:
    """An unfitted estimator, this rank's X, its y in the type that the estimator takes, and the schema."""
    team = Team(comm)
    options = Options(**TRAINING_FLAGS.pick(flags), local_files=flags.get("local_files", False))
    with _importing_estimators(), console.progress("Reading") as progress:
        data = read_files(paths, options, team, progress)
    if isinstance(data.X, OneHot):
        data = data._replace(X=team.run(data.X.tocsr))
    y = np.asarray(data.y)
    found = team.gather(lambda: (len(y), np.unique(y)[: MAX_CLASSES + 1]))
    n_rows = sum(count for count, _ in found)
    labels = np.unique(np.concatenate([some for _, some in found]))
    console.say(f"Read {counted(n_rows, 'row')} with {counted(data.X.shape[1], 'feature')}")
    console.tell(team.notes())

    parameters = MODEL_FLAGS.pick(flags)
    if parameters["loss"] is None:
        parameters["loss"], reason = _choose_loss(labels, n_rows)
        console.say(f"Chose --loss {parameters['loss']}, as the target has {reason}")
    loss, class_weight, epsilon = (
        parameters["loss"],
        parameters.pop("class_weight"),
        parameters.pop("epsilon"),
    )
    if loss not in CLASSIFIER_LOSSES:
        if labels.dtype.kind == "U":
            raise ValueError(f"--loss {loss} needs numbers, but the target has {listing(labels.tolist(), 3)}")
        if class_weight is not None:
            raise ValueError(f"--class-weight is for classes, but --loss is {loss}")
        return adsaga.ADSAGARegressor(**parameters, epsilon=epsilon), data.X, y, data.schema

    if len(labels) > MAX_CLASSES:
        raise ValueError(f"the target is past the limit of {MAX_CLASSES:,} classes; is it the right column?")
    if labels.dtype.kind != "U":
        if not _are_whole(labels):
            raise ValueError(f"--loss {loss} needs classes, but the target has fractions or huge numbers")
        labels, y = labels.astype(np.int64), y.astype(np.int64)
    weights = _parse_weights(class_weight, labels)
    return adsaga.ADSAGAClassifier(**parameters, class_weight=weights), data.X, y, data.schema


@contextmanager
def _importing_estimators() -> Iterator[None]:
    """Import scikit-learn during the block. That takes as long as parsing 500 MB, which needs no GIL."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)  # or the parser would wait 5 ms for each block that it is handed
    try:
        with without_collecting_garbage(), ThreadPoolExecutor(1) as pool:
            imported = pool.submit(getattr, adsaga, "ADSAGAClassifier")
            yield
            imported.result()
    finally:
        sys.setswitchinterval(interval)


def _are_whole(labels: np.ndarray) -> bool:
    return bool(np.all((labels == np.floor(labels)) & (np.abs(labels) < 2**53)))


def _choose_loss(labels: np.ndarray, n_rows: int) -> tuple[str, str]:
    if labels.dtype.kind == "U":
        return "log_loss", f"{counted(len(labels), 'class')}: {listing(labels.tolist(), 5)}"
    if not _are_whole(labels):
        return "squared_error", "fractions"
    if len(labels) <= 2 or len(labels) <= min(_MOST_NUMBERED_CLASSES, n_rows / 3):
        return "log_loss", f"only {counted(len(labels), 'whole number')} (--loss squared_error regresses)"
    return "squared_error", "many different numbers (--loss log_loss classifies)"


def _parse_weights(text: str | None, labels: np.ndarray) -> dict[Any, float] | str | None:
    if text is None or text == "balanced":
        return text
    known = {str(label): label for label in labels.tolist()}
    weights = {}
    for item in text.split(","):
        name, _, weight = (part.strip() for part in item.rpartition("="))
        try:
            weights[known[name if name in known else name.removeprefix("+")]] = float(weight)
        except (KeyError, ValueError):
            cause = f"--class-weight takes 'balanced' or CLASS=WEIGHT, not {quote(item)}"
            raise ValueError(f"{cause}; the classes are {listing(list(known))}") from None
    return weights
