"""Two Dask workers against two ranks, on the click log and the tall table, with the rows in place."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import adsaga.dask
import adsaga.mpi
from bench.cluster import _ranks
from bench.harness import cli, workloads
from bench.harness.report import judge_each, machine, publish, table
from bench.harness.solver import our_estimator

GOAL = 1.3

Runs = list[tuple[float, int]]  # the seconds and the epochs of each


def timed(
    problem: workloads.Problem,
    fit: Callable[[Any], Any],
    n_runs: int,
    meet: Callable[[], None] = lambda: None,
) -> Runs:
    fit(our_estimator(problem, tol=1.0))  # pays for the imports
    runs = []
    for _ in range(n_runs):
        meet()
        began = time.perf_counter()
        model = fit(our_estimator(problem))
        runs.append((time.perf_counter() - began, model.n_iter_))
        if model.dual_gap_ > model.tol * model.objective_:
            raise RuntimeError("a timed fit is not certified")
    return runs


def on_ranks(comm: Any, names: list[str], n_runs: int) -> dict[str, Runs]:
    def runs_of(problem: workloads.Problem) -> Runs:
        X, y = _ranks.share_of_rows(problem, comm.rank, comm.size)
        return timed(problem, partial(adsaga.mpi.fit, X=X, y=y), n_runs, partial(_ranks.meet, comm))

    return {name: runs_of(workloads.load(name)) for name in names}


def on_dask(names: list[str], n_runs: int, blocks_per_worker: int) -> dict[str, Runs]:
    from bench.cluster._dask import in_place, local_client  # the ranks, too, load this module

    def runs_of(problem: workloads.Problem) -> Runs:
        X, y = in_place(client, problem.X, problem.y, blocks_per_worker)
        return timed(problem, partial(adsaga.dask.fit, X=X, y=y, client=client), n_runs)

    with local_client(2) as client:
        return {name: runs_of(workloads.load(name)) for name in names}


def main() -> None:
    parser = cli.parser(__doc__)
    choices = workloads.WORKLOADS | workloads.LARGE_WORKLOADS
    parser.add_argument("--workload", nargs="+", choices=choices, default=["clicks", "tall"])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--partitions", type=int, default=1, help="on each Dask worker (default: 1)")
    options = parser.parse_args()
    for name in options.workload:
        workloads.load(name)  # prepared once, and not by both ranks together
    results = {
        "Two ranks": _ranks.launch(2, on_ranks, options.workload, options.runs),
        "Two Dask workers": on_dask(options.workload, options.runs, options.partitions),
    }
    rows, ratios = [], {}
    for name in options.workload:
        medians = [statistics.median_low(runs[name]) for runs in results.values()]
        ratios[name] = medians[1][0] / medians[0][0]
        cells = [f"{seconds:.2f} s, {n_epochs} epochs" for seconds, n_epochs in medians]
        rows.append([name, *cells, f"{ratios[name]:.2f}"])
    sections = [
        table(["Workload", *results, "Ratio"], rows),
        f"Median of {options.runs} fits. Partitions on each Dask worker: {options.partitions}. {machine()}.",
        judge_each(f"Dask takes at most {GOAL} times as long", ratios, len(rows), most=GOAL),
    ]
    publish(options.output, "dask-against-ranks", sections, results)


if __name__ == "__main__":
    main()
