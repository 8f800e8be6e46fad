"""`adsaga predict` and `adsaga score`."""

import sys
from contextlib import nullcontext
from typing import Any

import click

from adsaga._cli._console import Console, check_output
from adsaga._cli._options import PREDICTING_FLAGS, SCORING_FLAGS, quiet_option

PREDICT_EXAMPLES = """\b
Examples:
  adsaga predict model.adsaga test.svm
  adsaga predict model.adsaga new-customers.csv --proba -o chances.csv
"""
SCORE_EXAMPLES = """\b
Example:
  adsaga score model.adsaga test.svm
"""


@PREDICTING_FLAGS
@click.command(epilog=PREDICT_EXAMPLES, short_help="Print a model's prediction for each row.")
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--proba", is_flag=True, help="Print CSV: the classes, then their probabilities for each row.")
@click.option("-o", "--output", metavar="FILE", help="Write here, and not to standard output.")
@quiet_option
def predict(
    model: str, data: tuple[str, ...], proba: bool, output: str | None, quiet: bool, **flags: Any
) -> None:
    """Print one prediction a line for the rows of DATA.

    A table's columns are matched by name, and its target, if it has one, is ignored.
    """
    with Console(quiet=quiet).reporting() as console:
        from adsaga._atomic import atomic_write
        from adsaga._cli._saved_model import SavedModel, write_csv

        if output not in (None, "-"):
            check_output(output, [model, *data])
        saved = SavedModel(model)
        if proba and not hasattr(saved.estimator, "predict_proba"):
            raise ValueError(f"--proba needs a model with log_loss, but {model} has {saved.estimator.loss}")
        X = saved.read(data, console, with_target=False, **flags).X
        predictions = saved.estimator.predict_proba(X) if proba else saved.estimator.predict(X)
        with nullcontext(sys.stdout.buffer) if output in (None, "-") else atomic_write(output) as file:
            if proba:
                write_csv(file, saved.estimator.classes_[None])
            write_csv(file, predictions.reshape(len(predictions), -1))
            file.flush()


@SCORING_FLAGS
@click.command(epilog=SCORE_EXAMPLES, short_help="Measure a model on rows whose target is known.")
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@quiet_option
def score(model: str, data: tuple[str, ...], quiet: bool, **flags: Any) -> None:
    """Print how well MODEL predicts the target of DATA, one measure a line.

    A classifier gets accuracy, balanced_accuracy and, if it gives probabilities, log_loss. A regressor gets
    r2, rmse and mae.
    """
    with Console(quiet=quiet).reporting() as console:
        from adsaga._cli._saved_model import SavedModel

        saved = SavedModel(model)
        for name, value in saved.measure(saved.read(data, console, **flags)).items():
            click.echo(f"{name} {value:.6g}")
