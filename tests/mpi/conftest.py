"""A test marked ``ranks(n)`` runs on n real ranks, and passes if it passes on each of them.

Starting ranks takes seconds, so all the selected tests with equal marks share one launch of pytest under
mpiexec. A test with `victims`, the ranks that do not live to report, has a launch to itself.
"""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

_REPORTS = os.environ.get("ADSAGA_TEST_REPORTS")  # set on the ranks
_LAUNCH_SECONDS = 600
_launches = {}


def pytest_configure(config):
    config.addinivalue_line("markers", "ranks(n, ulfm=False, env=None, victims=()): run on n MPI ranks")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("ranks") and not _REPORTS:
            item.add_marker(pytest.mark.timeout(_LAUNCH_SECONDS + 30))


@pytest.fixture
def comm(mpiexec, tmp_path_factory):
    """Every marked test takes this, which also gets `_launch` the two fixtures that it needs."""
    if not _REPORTS:
        return None
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    return MPI.COMM_WORLD


@pytest.fixture
def folder(request):
    """An empty directory that all ranks share."""
    if not _REPORTS:
        return None
    path = Path(_REPORTS, re.sub(r"\W", "_", request.node.name))
    path.mkdir(exist_ok=True)
    return path


def pytest_runtest_logreport(report):
    if _REPORTS and (report.when == "call" or report.failed):
        from mpi4py import MPI

        with open(Path(_REPORTS, f"{MPI.COMM_WORLD.rank}.jsonl"), "a") as file:
            print(json.dumps([report.nodeid, report.passed, report.longreprtext]), file=file)


def _launch_key(item):
    mark = item.get_closest_marker("ranks")
    return mark and repr((mark.args, mark.kwargs, item.nodeid if "victims" in mark.kwargs else None))


def _has_ulfm():
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    major = re.search(r"Open MPI\) (\d+)", version)
    return major is not None and int(major[1]) >= 5


def _launch(item, n_ranks, ulfm=False, env=None, victims=()):
    """The finished job, and each test's faults on the ranks that reported it."""
    tests = [other.nodeid for other in item.session.items if _launch_key(other) == _launch_key(item)]
    reports = item.funcargs["tmp_path_factory"].mktemp("ranks")
    job = item.funcargs["mpiexec"](
        n_ranks,
        *("-m", "pytest", "--quiet", "-p", "no:cacheprovider", *tests),
        cwd=item.config.rootpath,
        timeout=_LAUNCH_SECONDS,
        flags=["--with-ft", "ulfm"] if ulfm else [],
        env={"ADSAGA_TEST_REPORTS": str(reports), "PYTEST_ADDOPTS": ""} | (env or {}),
    )
    faults = {test: {rank: "no report" for rank in range(n_ranks) if rank not in victims} for test in tests}
    for path in reports.glob("*.jsonl"):
        for test, passed, text in map(json.loads, path.read_text().splitlines()):
            faults[test][int(path.stem)] = None if passed else text
    return job, faults


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    mark, key = pyfuncitem.get_closest_marker("ranks"), _launch_key(pyfuncitem)
    if _REPORTS or mark is None:
        return None
    if mark.kwargs.get("ulfm") and not _has_ulfm():
        pytest.skip("needs an MPI with ULFM: Open MPI 5")
    if key not in _launches:
        _launches[key] = None  # if the launch runs out of time, the next test must not try again
        _launches[key] = _launch(pyfuncitem, *mark.args, **mark.kwargs)
    if _launches[key] is None:
        pytest.fail("its launch failed in an earlier test", pytrace=False)
    job, faults = _launches[key]
    for rank, text in sorted(faults[pyfuncitem.nodeid].items()):
        if text is not None:
            pytest.fail(f"on rank {rank}: {text}\n\nmpiexec said:\n{job.stderr[-3000:]}", pytrace=False)
    return True
