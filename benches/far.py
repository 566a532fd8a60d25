"""The tests' SSH server and Slurm cluster, and what a sweep costs on the latter."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

TESTS = Path(__file__).resolve().parent.parent / "tests"
RUNS = 200
QUEUED = 64
# What `squeue` asks for root, and for others.
LISTINGS = ("REQUEST_JOB_INFO", "REQUEST_JOB_USER_INFO")


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def serving(command: list[str], ready: str) -> Iterator[None]:
    """`ready` is a shell command that succeeds once it is up."""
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
def machine() -> Iterator[None]:
    """Meanwhile `ssh far` logs in to a server on loopback."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, PATH=f"{folder}/bin:{os.environ['PATH']}"),
        serving([str(TESTS / "ssh-server"), folder, free_port()], f"{folder}/bin/ssh far true"),
    ):
        yield


def usage(pid: int | str) -> tuple[int, int]:
    """How many processes it and its descendants are, and their proportional memory in bytes."""
    with suppress(OSError, IndexError):
        own = Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        below = [usage(child) for children in lists for child in children.read_text().split()]
        return 1 + sum(count for count, _ in below), int(own) * 1024 + sum(s for _, s in below)
    return 0, 0


def requests() -> dict[str, int]:
    """Those that the controller has had so far, by their kind."""
    report = subprocess.check_output(["sdiag"], text=True)
    counts = re.findall(r"^\s+([A-Z_]+)\s+\(\s*\d+\) count:(\d+)", report, re.MULTILINE)
    return {kind: int(count) for kind, count in counts}


def sweep(binary: Path) -> str:
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, SLURM_CONF=f"{folder}/slurm.conf"),
        serving([str(TESTS / "cluster"), folder, free_port(), free_port()], "sinfo | grep idle"),
    ):
        step = f"{{run: sleep 1, slurm: true, matrix: {{n: {list(range(RUNS))}}}}}"
        Path(folder, "p.yml").write_text(f"steps: [{step}]")
        before, start, peak = requests(), time.perf_counter(), (0, 0)
        command = [str(binary), "p.yml", f"-j{QUEUED}"]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                processes, memory = usage(run.pid)
                peak = max(peak[0], processes), max(peak[1], memory)
                time.sleep(1)
        if run.returncode:
            raise SystemExit("the sweep on Slurm failed")
        took, after = time.perf_counter() - start, requests()
    listings = sum(n - before.get(kind, 0) for kind, n in after.items() if kind in LISTINGS)
    each = (sum(after.values()) - sum(before.values())) / RUNS
    return (
        f"{RUNS} jobs of one second, {QUEUED} queued at a time, take {took:.0f} s, {peak[0]} "
        f"processes and {peak[1] / 1e6:.0f} MB, {each:.1f} requests each, and {listings} listings."
    )
