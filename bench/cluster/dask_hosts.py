"""Fits on a Dask cluster that requires TLS, with each worker in a network namespace of its own.

In the second fit the worker that serves is unplugged, so that it falls silent and closes no connection. It
needs root and iproute2.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from distributed import Client, Security

from bench.cluster import _hosts, dask_kills
from bench.harness import cli
from bench.harness.report import Verdict, machine, publish, table

N_WORKERS, PORT = 3, 8786
SECONDS_TO_START, SECONDS_TO_END = 300, 900


def tls_environment(folder: Path) -> dict[str, str]:
    """Dask's settings for one self-signed certificate, which every party shows and demands."""
    security, tls = Security.temporary(), "DASK_DISTRIBUTED__COMM__TLS"
    (certificate := folder / "certificate.pem").write_text(security.tls_worker_cert)
    (key := folder / "key.pem").write_text(security.tls_worker_key)
    settings = {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True", f"{tls}__CA_FILE": str(certificate)}
    for party in "SCHEDULER", "WORKER", "CLIENT":
        settings |= {f"{tls}__{party}__CERT": str(certificate), f"{tls}__{party}__KEY": str(key)}
    return os.environ | settings | {"DASK_LOGGING__DISTRIBUTED": "error"}


@contextmanager
def running(host: _hosts.Host, environment: dict[str, str], *arguments: str) -> Iterator[None]:
    own = "--host", f"tls://{host.address}", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = host.command(sys.executable, "-m", "dask", *arguments, *own)
    with subprocess.Popen(command, env=environment) as process:
        try:
            yield
        finally:
            process.kill()


def as_client(scheduler: str, namespaces: dict[str, str]) -> dict[str, dict[str, Any]]:
    """`namespaces` has that of each address."""
    case, unplugged = dask_kills.cases()["Sparse, stochastic"], []

    def unplug_the_server(record: dict[str, float]) -> None:
        if record["epoch"] >= 3 and not unplugged:
            unplugged.extend(it for it, keys in client.processing().items() if "adsaga-serve" in str(keys))
            namespace = namespaces[str(urlsplit(unplugged[0]).hostname)]
            subprocess.run(["ip", "-n", namespace, "link", "set", _hosts.INTERFACE, "down"], check=True)

    findings = {}
    with Client(scheduler, timeout=SECONDS_TO_START) as client:
        client.wait_for_workers(N_WORKERS, timeout=SECONDS_TO_START)
        for name, callback in ("Left alone", None), ("Server unplugged", unplug_the_server):
            began = time.perf_counter()
            model = case.fit(client=client, callback=callback)
            seconds, workers = time.perf_counter() - began, model.workers_["address"]
            findings[name] = {"seconds": seconds, "workers": workers, "faults": case.faults(model)}
            cli.progress(f"{name}: {seconds:.1f} s")
    return findings


def main() -> None:
    options = cli.parser(__doc__).parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no namespace is left behind
    with ExitStack() as stack:
        environment = tls_environment(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        head, *others = stack.enter_context(_hosts.hosts(N_WORKERS + 1))
        scheduler = f"tls://{head.address}:{PORT}"
        stack.enter_context(running(head, environment, "scheduler", "--port", str(PORT)))
        for host in others:
            stack.enter_context(running(host, environment, "worker", scheduler, "--no-nanny", "--nthreads=1"))
        arguments = scheduler, {host.address: host.namespace for host in others}
        program = f"import json, {__spec__.name} as this; print(json.dumps(this.as_client{arguments}))"
        command = head.command(sys.executable, "-c", program)
        findings = json.loads(subprocess.check_output(command, env=environment, timeout=SECONDS_TO_END))
    rows = [[name, f"{it['seconds']:.1f}", ", ".join(it["workers"])] for name, it in findings.items()]
    faults = [fault for it in findings.values() for fault in it["faults"]]
    sections = [
        table(["Fit", "Seconds", "Workers at the end"], rows),
        f"{machine()}.",
        Verdict("both fits certify the optimum of all rows", not faults, "; ".join(faults)),
    ]
    publish(options.output, "dask-hosts", sections, findings)


if __name__ == "__main__":
    main()
