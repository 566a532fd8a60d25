"""Starts the tests' SSH server and Slurm cluster, and measures a sweep on the cluster."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

TESTS = Path(__file__).resolve().parent.parent / "tests"
TASKS = 200
QUEUED = 64
# The requests that `squeue` sends for root, and for other users.
LISTINGS = ("REQUEST_JOB_INFO", "REQUEST_JOB_USER_INFO")


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def serving(command: list[str], ready: str) -> Iterator[None]:
    """Runs the server `command`. The shell command `ready` succeeds once the server is up."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            time.sleep(0.5)
            while subprocess.run(ready, shell=True, capture_output=True).returncode:
                if server.poll() is not None:
                    raise SystemExit(f"{command[0]} does not start")
                time.sleep(0.2)
            yield
        finally:
            server.kill()


@contextmanager
def ssh_server() -> Iterator[None]:
    """Runs an SSH server on loopback, which `ssh far` logs in to."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, PATH=f"{folder}/bin:{os.environ['PATH']}"),
        serving([str(TESTS / "ssh-server"), folder, free_port()], f"{folder}/bin/ssh far true"),
    ):
        yield


class Usage(NamedTuple):
    processes: int
    # The proportional set size, in bytes.
    memory: int


def usage(pid: int | str) -> Usage:
    """Returns the total usage of the process `pid` and its descendants."""
    with suppress(OSError, IndexError):
        own = Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        below = [usage(child) for children in lists for child in children.read_text().split()]
        return Usage(
            processes=1 + sum(child.processes for child in below),
            memory=int(own) * 1024 + sum(child.memory for child in below),
        )
    return Usage(0, 0)


def requests() -> dict[str, int]:
    """Counts the requests that the Slurm controller has received so far, by kind."""
    report = subprocess.check_output(["sdiag"], text=True)
    counts = re.findall(r"^\s+([A-Z_]+)\s+\(\s*\d+\) count:(\d+)", report, re.MULTILINE)
    return {kind: int(count) for kind, count in counts}


def slurm_sweep(binary: Path) -> str:
    """Runs a sweep on Slurm, and describes its time, its peak usage and its requests."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, SLURM_CONF=f"{folder}/slurm.conf"),
        serving([str(TESTS / "cluster"), folder, free_port(), free_port()], "sinfo | grep idle"),
    ):
        step = f"{{run: sleep 1, slurm: true, matrix: {{n: {list(range(TASKS))}}}}}"
        Path(folder, "p.yml").write_text(f"steps: [{step}]")
        before = requests()
        start = time.perf_counter()
        peak = Usage(0, 0)
        command = [str(binary), "p.yml", f"-j{QUEUED}"]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                processes, memory = usage(run.pid)
                peak = Usage(max(peak.processes, processes), max(peak.memory, memory))
                time.sleep(1)
        if run.returncode:
            raise SystemExit("the sweep on Slurm failed")
        took, after = time.perf_counter() - start, requests()
    listings = sum(n - before.get(kind, 0) for kind, n in after.items() if kind in LISTINGS)
    each = (sum(after.values()) - sum(before.values())) / TASKS
    return (
        f"{TASKS} jobs of one second, {QUEUED} queued at a time, take {took:.0f} s, "
        f"{peak.processes} processes and {peak.memory / 1e6:.0f} MB, {each:.1f} requests each, "
        f"and {listings} listings."
    )
