"""Time adsaga on two Dask workers against Spark MLlib and dask-glm on the same two cores.

The measure is that of bench.speed, and start-up and loading are left out for all. The peers are in
bench/requirements-distributed.txt; Spark also needs Java. They are slow, so a run may be split up by
--workload and --solver: the report has the latest timing of each, and marks those of earlier runs.
"""

from collections.abc import Collection
from contextlib import ExitStack

import adsaga.dask
from bench.cluster._dask import in_place, local_client
from bench.cluster._frameworks import FRAMEWORKS
from bench.harness import cache, cli, workloads
from bench.harness.datasets import DataUnavailable
from bench.harness.measure import Status, Timing, fastest, measure, measure_default, rung_of
from bench.harness.memory import Memory
from bench.harness.objective import Optimum
from bench.harness.process import SolverProcess
from bench.harness.report import judge_mean, machine, publish, table, times
from bench.harness.solver import OURS, Fitter, Solver, our_estimator, our_model

NAMES = ("a9a", "adult", "imdb")
LARGE = tuple(workloads.LARGE_WORKLOADS)  # only on request
RIVALS = {"pyspark": "Spark MLlib", "dask-glm": "dask-glm"}  # by package
CORES = 2
GOAL = 30
REPEATED_BELOW = 2.0  # seconds; a peer that takes longer is timed once

Timings = dict[str, Timing]  # by solver

_until_exit = ExitStack()


def _on_dask(problem: workloads.Problem, n_workers: int) -> Fitter:
    client = _until_exit.enter_context(local_client(n_workers))
    X, y = in_place(client, problem.X, problem.y)
    return lambda tol: our_model(
        adsaga.dask.fit(our_estimator(problem, tol, fit_intercept=False), X, y, client=client)
    )


ON_DASK = Solver(OURS, "adsaga", _on_dask)
SOLVERS = [ON_DASK, *FRAMEWORKS]


def time_one(solver: Solver, workload: str, limit: float, fresh: bool) -> Timing:
    if solver.version is None:
        return Timing(solver.name, 1, Status.NOT_INSTALLED)
    problem = workloads.load(workload)
    excess, memory = Optimum(workload, problem).excess, Memory(solver, workload, problem, CORES, fresh)
    with SolverProcess(solver, workload, CORES, limit, wall_clock=True) as run:
        if solver is ON_DASK:
            return measure_default(solver.name, 1, run, excess, limit)
        search = {"start": rung_of(solver.usual_tol), "known": memory.rung}
        timing = measure(solver.name, 1, run, excess, limit, **search, outclassed_after=REPEATED_BELOW)
    memory.keep(timing)
    return timing


def latest(workload: str, timed_now: Timings) -> Timings:
    """Note these timings, and add the noted ones of the other solvers."""
    notes = cache.Notes("distributed_peers")
    noted = (notes.get(workload) or {}) | {
        name: {"status": timing.status, "seconds": timing.seconds, "note": timing.note}
        for name, timing in timed_now.items()
    }
    notes.set(workload, noted)
    earlier = {name: Timing(name, 1, **it | {"status": Status(it["status"])}) for name, it in noted.items()}
    return earlier | timed_now


def lead_over(timings: Timings, package: str) -> float | None:
    """Only a run that finished counts."""
    ours = timings.get(OURS)
    rival = fastest(timings[it.name] for it in FRAMEWORKS if it.package == package and it.name in timings)
    return rival.seconds / ours.seconds if rival and ours and ours.finished else None


def report(results: dict[str, Timings], timed_now: Collection[tuple[str, str]]) -> list[object]:
    def cell(workload: str, solver: str) -> str | None:
        timing = results[workload].get(solver)
        return timing and f"{timing}{' †' * ((workload, solver) not in timed_now)}"

    leads = {
        title: {workload: lead_over(timings, package) for workload, timings in results.items()}
        for package, title in RIVALS.items()
    }
    rows = [[solver.name, *(cell(workload, solver.name) for workload in results)] for solver in SOLVERS]
    rows += [[f"Lead over {title}", *map(times, each.values())] for title, each in leads.items()]
    versions = {solver.package: solver.version or "not installed" for solver in FRAMEWORKS}
    return [
        table(["Solver", *results], rows),
        "Seconds to an excess of 1e-6, start-up left out. † From an earlier run.",
        "; ".join([machine(), *(f"{package} {version}" for package, version in versions.items())]) + ".",
        *(
            judge_mean(
                f"{GOAL} times as fast as {title} where it finishes",
                each,
                sum(lead is not None for lead in each.values()),
                GOAL,
            )
            for title, each in leads.items()
        ),
    ]


def main() -> None:
    options = cli.parser(__doc__, NAMES + LARGE)
    explanation = "the time that a fit is given (default: %(default)s)"
    options.add_argument("--limit", type=float, default=300, metavar="SECONDS", help=explanation)
    arguments = options.parse_args()
    chosen = cli.select(options, arguments.solver, [solver.name for solver in SOLVERS])

    results, timed_now = {}, []
    for workload in NAMES + LARGE:
        results[workload] = latest(workload, {})
        for solver in SOLVERS:
            if solver.name in chosen and workload in (arguments.workload or NAMES):
                cli.progress(workload)
                try:
                    timing = time_one(solver, workload, arguments.limit, arguments.fresh)
                except DataUnavailable as error:
                    raise SystemExit(f"{workload}: {error}") from None
                cli.announce(timing)
                results[workload] = latest(workload, {solver.name: timing})
                timed_now.append((workload, solver.name))
    results = {workload: timings for workload, timings in results.items() if timings}
    record = {
        workload: {name: {"status": it.status, "seconds": it.seconds} for name, it in timings.items()}
        for workload, timings in results.items()
    }
    publish(arguments.output, "distributed_peers", report(results, timed_now), record)


if __name__ == "__main__":
    main()
