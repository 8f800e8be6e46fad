"""Start MPI ranks on this machine, with their traffic kept in shared memory or on loopback."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[2]
#: Under `-m mpi4py` an exception on one rank ends the job instead of leaving the others waiting.
PYTHON = sys.executable, "-m", "mpi4py", "-m"

# Given through the environment, which MPIs other than Open MPI ignore.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",  # shared memory: version 5 takes this old name, and version 4 no other
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
_ONE_THREAD_A_RANK = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def is_available() -> bool:
    return shutil.which("mpiexec") is not None and find_spec("mpi4py") is not None


@cache
def _is_open_mpi() -> bool:
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    return "Open MPI" in version or "OpenRTE" in version


def launcher(ranks: int, flags: Sequence[str] = ()) -> list[str]:
    """The start of a command that runs a program on each rank, however few the cores."""
    placement = ["--map-by", ":oversubscribe", "--bind-to", "none"] if _is_open_mpi() else []
    return ["mpiexec", "-n", str(ranks), *placement, *flags]


def environment() -> dict[str, str]:
    return os.environ | _OPEN_MPI | _ONE_THREAD_A_RANK


def start(
    ranks: int,
    module: str,
    *arguments: object,
    flags: Sequence[str] = (),
    prefix: Sequence[str] = (),
    python: Sequence[str] = PYTHON,
) -> subprocess.Popen[str]:
    """Begin ``python -m module arguments`` on each rank, with its output piped.

    ``flags`` go to mpiexec, and ``prefix`` is a command that is to run mpiexec.
    """
    return subprocess.Popen(
        [*prefix, *launcher(ranks, flags), *python, module, *map(str, arguments)],
        cwd=ROOT,
        env=environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    )


def run(ranks: int, module: str, *arguments: object, timeout: float, **options: Sequence[str]) -> str:
    """What the ranks print. Raises a ``subprocess.SubprocessError`` if they fail or run out of time."""
    with start(ranks, module, *arguments, **options) as job:
        try:
            output, _ = job.communicate(timeout=timeout)
        finally:
            job.terminate()  # unlike a kill, this lets mpiexec take its ranks with it
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, job.args, output)
    return output


if __name__ == "__main__":  # fails unless two ranks start and find each other
    _PROBE = "from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == 2"
    subprocess.run([*launcher(2), sys.executable, "-c", _PROBE], env=environment(), check=True, timeout=60)
