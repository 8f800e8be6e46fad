"""Relative excess against time, one panel a workload."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.harness.measure import TARGET, Timing
from bench.harness.peers import SAGA
from bench.harness.result import Result

FLOOR = 1e-9  # a fit that sets f* has no excess to put on a log scale
COLUMNS = 5


def draw(results: list[Result], path: Path) -> None:
    columns = min(len(results), COLUMNS)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(max(3 * columns, 6), 3.2 * rows + 0.4), layout="constrained")
    for index, result in enumerate(results):
        axes = figure.add_subplot(rows, columns, index + 1)
        _panel(axes, result)
        if index % columns == 0:
            axes.set_ylabel("(f − f*) / f*")
    figure.supxlabel("Seconds. Ours: the checks within one fit. Peers: one fit a point.", fontsize=10)
    figure.savefig(path, dpi=100)


def _panel(axes: Axes, result: Result) -> None:
    def plot(timing: Timing, points: list[tuple[float, float]], style: str, **look: object) -> None:
        if points:
            seconds, values = zip(*points, strict=True)
            axes.plot(seconds, [max(result.excess(timing, v), FLOOR) for v in values], style, **look)

    for timing, colour in zip(result.our_entries, ("#56B4E9", "#0060A8"), strict=False):
        if timing.finished:
            fit = sorted(timing.fits, key=lambda fit: fit.seconds)[len(timing.fits) // 2]
            # The history's clock misses the work around the solver, so end it where the fit ended.
            around = fit.seconds - fit.history["seconds"][-1]
            checks = zip(fit.history["seconds"], fit.history["objective"], strict=True)
            points = [(around + seconds, value) for seconds, value in checks]
            label = f"adsaga, n_jobs={timing.threads}"
            plot(timing, points, "o-", color=colour, markersize=3, label=label, zorder=3)

    leader, saga = result.fastest_peer, result.peer(SAGA)
    for timing, colour in ((leader, "#D55E00"), (None if saga is leader else saga, "#009E73")):
        if timing:
            label = timing.solver if timing.finished else f"{timing.solver}: {timing}"
            plot(timing, _curve(timing), "s-", color=colour, markersize=3, label=label)
    peers = map(result.peer, dict.fromkeys(timing.solver for timing in result.peers))
    for index, peer in enumerate(peer for peer in peers if peer.finished and peer not in (leader, saga)):
        plot(peer, _curve(peer)[-1:], "x", color="0.55", markersize=4, label=None if index else "other peers")

    axes.axhline(TARGET, color="0.3", linestyle=":", linewidth=1)
    axes.set(yscale="log", ylim=(FLOOR / 2, 1e3), yticks=[1e-9, 1e-6, 1e-3, 1])
    axes.set(xlim=(0, 1.05 * axes.dataLim.x1), title=result.workload)
    axes.locator_params("x", nbins=4)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7.5, loc="upper right", framealpha=0.7)


def _curve(timing: Timing) -> list[tuple[float, float]]:
    """Seconds and objective: each looser fit that nothing quicker bettered, then the timed result."""
    end = [(timing.seconds, timing.fits[0].objective)] if timing.finished else []
    points: list[tuple[float, float]] = []
    for seconds, value in sorted((fit.seconds, fit.objective) for fit in timing.trials):
        is_on_the_way = not end or (seconds < end[0][0] and value > end[0][1])
        if is_on_the_way and (not points or value < points[-1][1]):
            points.append((seconds, value))
    return points + end
