"""Two Dask workers against two ranks, on the click log and the tall table, with the rows in place."""

import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import product
from typing import Any

import adsaga.dask
import adsaga.mpi
from bench.cluster import _ranks
from bench.cluster._dask import in_place, local_client
from bench.harness import cli, workloads
from bench.harness.report import judge_each, machine, publish, table
from bench.harness.solver import our_estimator

GOAL = 1.3
WAYS = "Two ranks", "Two Dask workers"

Runs = list[tuple[float, int]]  # the seconds and the epochs of each


def timed(fit: Callable[[Any], Any], estimator: Any) -> tuple[float, int]:
    began = time.perf_counter()
    model = fit(estimator)
    if model.dual_gap_ > model.tol * model.objective_:
        raise RuntimeError("a timed fit is not certified")
    return time.perf_counter() - began, model.n_iter_


def on_ranks(comm: Any, name: str, n_runs: int, blocks_per_worker: int) -> dict[str, Runs]:
    """Rank 0 is also Dask's client, so that the two can take turns as the machine's speed drifts."""
    problem, runs = workloads.load(name), {way: [] for way in WAYS}
    X, y = _ranks.share_of_rows(problem, comm.rank, comm.size)
    fits = {WAYS[0]: partial(adsaga.mpi.fit, X=X, y=y)}
    with ExitStack() as stack:
        if comm.rank == 0:
            client = stack.enter_context(local_client(comm.size))
            X, y = in_place(client, problem.X, problem.y, blocks_per_worker)
            fits[WAYS[1]] = partial(adsaga.dask.fit, X=X, y=y, client=client)
        for seed, way in product(range(1 + n_runs), WAYS):
            _ranks.meet(comm)
            if way in fits:
                runs[way].append(timed(fits[way], our_estimator(problem, random_state=seed)))
    return {way: each[1:] for way, each in runs.items()}  # the first pays for the imports


def main() -> None:
    parser = cli.parser(__doc__)
    choices = workloads.WORKLOADS | workloads.LARGE_WORKLOADS
    parser.add_argument("--workload", nargs="+", choices=choices, default=["clicks", "tall"])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--partitions", type=int, default=1, help="on each Dask worker (default: 1)")
    options = parser.parse_args()
    results, rows, ratios = {}, [], {}
    for name in options.workload:
        workloads.load(name)  # prepared once, and not by both ranks together
        results[name] = _ranks.launch(2, on_ranks, name, options.runs, options.partitions)
        medians = [statistics.median_low(runs) for runs in results[name].values()]
        ratios[name] = medians[1][0] / medians[0][0]
        cells = [f"{seconds:.2f} s, {n_epochs} epochs" for seconds, n_epochs in medians]
        rows.append([name, *cells, f"{ratios[name]:.2f}"])
    sections = [
        table(["Workload", *WAYS, "Ratio"], rows),
        f"Median of {options.runs} fits. Partitions on each Dask worker: {options.partitions}. {machine()}.",
        judge_each(f"Dask takes at most {GOAL} times as long", ratios, len(rows), most=GOAL),
    ]
    publish(options.output, "dask-against-ranks", sections, results)


if __name__ == "__main__":
    main()
