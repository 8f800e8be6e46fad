"""The peak memory that a path adds beside its result, against that of one fit at its last alpha."""

from bench.harness import cli, workloads
from bench.harness.report import judge_each, publish, table, times
from bench.harness.solver import ours
from bench.speed.scaling import in_new_process, with_added_bytes

RESOLUTION = 10**6  # bytes: the allocator's own slack hides less than this


def _measure(name: str, is_path: bool) -> tuple[int, int]:
    """The bytes added beside the result, and those of the result."""
    problem = workloads.load(name)
    fit = ours(fit_intercept=True).prepare(problem if is_path else problem._replace(alphas=None), 1)
    model, added = with_added_bytes(lambda: fit(None))
    return max(added - model.coef.nbytes, RESOLUTION), model.coef.nbytes


def main() -> None:
    options = cli.parser(__doc__)
    cli.add_libsvm_folder(options)
    arguments = options.parse_args()
    rows, ratios = [], {}
    for name in workloads.PATHS:
        cli.progress(name)
        (fit, _), (path, result) = (in_new_process(_measure, name, is_path) for is_path in (False, True))
        ratios[name] = path / fit
        rows.append([name, *(f"{size / 1e6:.1f} MB" for size in (fit, path, result)), times(path / fit)])
    sections = [
        table(["Workload", "One fit", "The path", "Its result", "Path over fit"], rows),
        f"Less than {RESOLUTION / 1e6:g} MB counts as that much.",
        judge_each("a path needs at most twice the memory of one fit", ratios, len(ratios), most=2),
    ]
    publish(arguments.output, "path_memory", sections, ratios)


if __name__ == "__main__":
    main()
