"""`adsaga plot`, and the picture files of other commands."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from adsaga._atomic import atomic_write
from adsaga._cli._console import Console, check_output

EXAMPLES = """\b
Example:
  adsaga plot model.adsaga -o fit.png
"""
_FORMATS = ("png", "svg", "pdf")


@click.command(epilog=EXAMPLES, short_help="Draw how a model converged, and each worker's activity.")
@click.argument("model")
@click.option(
    "-o", "--output", metavar="FILE", required=True, help="The picture to write: .png, .svg or .pdf."
)
def plot(model: str, output: str) -> None:
    """Draw how far MODEL was from the optimum at each epoch, and the updates and staleness of each worker."""
    with Console().reporting():
        check_picture(output, [model])
        import adsaga

        estimator = adsaga.load(model)
        try:
            _draw(estimator, output)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{model}: the model holds no sound record of its fit ({error})") from error


def _draw(estimator: Any, path: str) -> None:
    from adsaga import plots

    has_delays = len(estimator.workers_["worker"]) > 1
    with picture(path, ["Convergence", "Work done", *["Delay"] * has_delays]) as panels:
        plots.convergence({"duality gap": estimator}, ax=panels[0])
        plots.convergence({"in hindsight": estimator}, y="excess", ax=panels[0])
        plots.workers(estimator, ax=panels[1])
        if has_delays:
            plots.workers(estimator, y="staleness", ax=panels[2])


def check_picture(path: str, inputs: Sequence[str]) -> None:
    """Fail before the work if the picture could not be made after it."""
    if _format(path) not in _FORMATS:
        raise ValueError(f"{path}: the name of a picture must end in .png, .svg or .pdf")
    check_output(path, inputs)
    import adsaga.plots  # noqa: F401  (it says how to install matplotlib)


@contextmanager
def picture(path: str, titles: Sequence[str]) -> Iterator[Any]:
    """Axes side by side, which are saved when the block ends. No window system is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(titles), 3.8), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)
    yield panels
    with atomic_write(path) as file:
        figure.savefig(file, format=_format(path), dpi=130)


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()
