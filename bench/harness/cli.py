"""The command line and the progress lines that the benchmarks share."""

import argparse
import os
import sys
import time
from collections.abc import Collection, Sequence
from pathlib import Path

from bench.harness.measure import Status, Timing
from bench.harness.report import RESULTS

_STARTED = time.monotonic()


def parser(description: str | None, workloads: Collection[str] = ()) -> argparse.ArgumentParser:
    """With ``workloads``, it has the options of a contest between solvers."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    add = options.add_argument
    add("--output", type=Path, default=RESULTS, metavar="DIR", help="where to write (default: bench/results)")
    if workloads:
        several = {"nargs": "+", "action": "extend", "metavar": "NAME"}
        add("--workload", choices=workloads, help="only these, of %(choices)s", **several)
        add("--solver", help="only solvers with one of these in their names, such as adsaga", **several)
        add_libsvm_folder(options)
        add("--fresh", action="store_true", help="ignore the tolerances that earlier runs found")
    return options


def add_libsvm_folder(options: argparse.ArgumentParser) -> None:
    hint = "a folder with a9a, a9a.t, w8a and cpusmall"
    options.add_argument("--libsvm", type=_use_libsvm_folder, metavar="DIR", help=hint)


def select(options: argparse.ArgumentParser, wanted: list[str] | None, names: Sequence[str]) -> list[str]:
    """The names that hold a wanted word, or are a wanted name. ``saga`` does not select ``adsaga``."""
    chosen: set[str] = set()
    for word in wanted or names:
        matches = [word] if word in names else [name for name in names if word in name.split()]
        if not matches:
            options.error(f"no solver is called {word!r}: choose from {', '.join(names)}")
        chosen.update(matches)
    return [name for name in names if name in chosen]


def progress(message: str) -> None:
    minutes, seconds = divmod(round(time.monotonic() - _STARTED), 60)
    print(f"[{minutes:2}:{seconds:02}] {message}", file=sys.stderr, flush=True)


def announce(timing: Timing) -> None:
    if timing.status is not Status.NOT_APPLICABLE:
        progress(f"    {timing.solver:32}{timing}")


def _use_libsvm_folder(folder: str) -> str:
    os.environ["ADSAGA_BENCH_LIBSVM"] = folder  # so that the solvers' processes see it too
    return folder
