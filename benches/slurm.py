"""Measures sweeps of one-second tasks on the tests' Slurm cluster of three nodes. It needs root."""

import argparse
import math
import os
import re
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from remote import TESTS, free_port, serving

# The cluster's CPUs, each of which runs one task at a time.
CPUS = 24
PACKED_TASKS = 1000
# A job for each task takes much longer, so those sweeps are a fifth as large.
SMALLER = 5
TARGET = 1.2


class Usage(NamedTuple):
    """What playbook and its descendants hold at one moment."""

    processes: int = 0
    # The proportional set size, in bytes.
    memory: int = 0
    # playbook's own open descriptors.
    descriptors: int = 0
    # The files for jobs in playbook's cache.
    files: int = 0


class Sweep(NamedTuple):
    seconds: float
    # The CPU time of playbook and its descendants.
    cpu_seconds: float
    peak: Usage
    requests: Counter[str]


def descendants(pid: str) -> list[str]:
    """Returns `pid` and the processes below it."""
    with suppress(OSError):
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = [child for listed in lists for child in listed.read_text().split()]
        return [pid, *(below for child in children for below in descendants(child))]
    return []


def memory_of(pid: str) -> int:
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) * 1024
    return 0


def usage(pid: int, cache: Path) -> Usage:
    with suppress(OSError):
        processes = descendants(str(pid))
        return Usage(
            processes=len(processes),
            memory=sum(map(memory_of, processes)),
            descriptors=len(os.listdir(f"/proc/{pid}/fd")),
            files=sum(len(names) for _, _, names in os.walk(cache / "playbook/jobs")),
        )
    return Usage()


def requests() -> Counter[str]:
    """Counts the requests that the controller has received so far, by kind."""
    report = subprocess.check_output(["sdiag"], text=True)
    counts = re.findall(r"^\s+([A-Z_]+)\s+\(\s*\d+\) count:(\d+)", report, re.MULTILINE)
    return Counter({kind: int(count) for kind, count in counts if kind != "REQUEST_STATS_INFO"})


def sweep(binary: Path, folder: Path, slurm: str, tasks: int) -> Sweep:
    matrix = f"{{n: '${{{{ range({tasks}) | list }}}}'}}"
    (folder / "p.yml").write_text(f"steps: [{{run: sleep 1, slurm: {slurm}, matrix: {matrix}}}]")
    before = requests()
    times = os.times()
    start = time.perf_counter()
    peak = Usage()
    with subprocess.Popen([binary, "-q", "p.yml"], cwd=folder) as run:
        while run.returncode is None:
            peak = Usage(*map(max, peak, usage(run.pid, folder / "cache")))
            with suppress(subprocess.TimeoutExpired):
                run.wait(0.5)
    seconds = time.perf_counter() - start
    if run.returncode:
        raise SystemExit(f"the sweep with `slurm: {slurm}` failed")
    now = os.times()
    cpu = now.children_user + now.children_system - times.children_user - times.children_system
    return Sweep(seconds, cpu, peak, requests() - before)


def report(binary: Path, tasks: int = PACKED_TASKS) -> str:
    """Runs a sweep in each of the three ways, and describes its time and its costs."""
    ways = [
        (f"{{pack: {CPUS}}}", tasks),
        ("{array: true}", max(tasks // SMALLER, 1)),
        ("{array: false}", max(tasks // SMALLER, 1)),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nodes = ",".join(free_port() for _ in range(3))
        cluster = [str(TESTS / "cluster"), name, free_port(), nodes]
        variables = {"SLURM_CONF": f"{name}/slurm.conf", "XDG_CACHE_HOME": f"{name}/cache"}
        with (
            patch.dict(os.environ, variables),
            serving(cluster, "sinfo -hp main -t idle -o %D | grep -x 3"),
        ):
            # The first run copies the binary to the cache.
            sweep(binary, folder, "true", 1)
            sweeps = [sweep(binary, folder, slurm, count) for slurm, count in ways]
    lines = [
        "| `slurm` | Tasks | Time | Ratio to the ideal | Requests | CPU for each task "
        "| Processes | Memory | Descriptors | Files |",
        "|---" * 10 + "|",
    ]
    for (slurm, count), (seconds, cpu, peak, asked) in zip(ways, sweeps, strict=True):
        lines.append(
            f"| `{slurm}` | {count} | {seconds:.1f} s | {seconds / math.ceil(count / CPUS):.2f} "
            f"| {asked.total()} | {cpu / count * 1000:.1f} ms | {peak.processes} "
            f"| {peak.memory / 1e6:.0f} MB | {peak.descriptors} | {peak.files} |"
        )
    lines += ["", f"The ideal keeps all {CPUS} CPUs busy. The target for `pack` is {TARGET}."]
    for (slurm, _), measured in zip(ways, sweeps, strict=True):
        kinds = ", ".join(f"{count} {kind}" for kind, count in measured.requests.most_common())
        lines.append(f"The requests of `{slurm}`: {kinds}.")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument(
        "--tasks", type=int, default=PACKED_TASKS, help="the size of the pack's sweep"
    )
    args = parser.parse_args()
    print(report(args.binary.resolve(), args.tasks))
