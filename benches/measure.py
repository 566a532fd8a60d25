"""Times commands side by side, and finds their peak memory."""

import os
import selectors
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

WARM_UP_ROUNDS = 3
BUFFER = bytearray(1 << 20)

Command = list[str]


@dataclass
class Peer:
    """Another way to do a row's work, which playbook is compared with."""

    name: str
    # The peer's time is the sum of the times of these commands.
    commands: list[Command]
    # The highest acceptable ratio of playbook's time to the peer's.
    target: float


@dataclass
class Row:
    """One benchmark. `work` is its name in the table."""

    work: str
    playbook: str
    peers: list[Peer]
    files: dict[str, str] = field(default_factory=dict)
    # The number of rounds is divided by this, to shorten a slow row.
    rounds_divisor: int = 1
    max_megabytes: int | None = None
    # How many bytes each command must write to stdout.
    output: int | None = None
    # What follows `p.yml` on playbook's command line.
    arguments: list[str] = field(default_factory=list)


@contextmanager
def row_folder(row: Row) -> Iterator[Path]:
    """Creates a temporary folder with the row's files, and its playbook as `p.yml`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path, text in {"p.yml": row.playbook, **row.files}.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text)
        yield folder


def seconds(command: Command, folder: Path, output: int | None = None) -> float:
    """Times one call of `command`, whose stdout and stderr are read from pipes as they fill."""
    written, stderr, start = 0, b"", time.perf_counter()
    pipe = subprocess.PIPE
    with (
        subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=pipe) as process,
        selectors.DefaultSelector() as selector,
    ):
        for stream in filter(None, [process.stdout, process.stderr]):
            selector.register(stream, selectors.EVENT_READ)
        while selector.get_map():
            for key, _ in selector.select():
                length = os.readv(key.fd, [BUFFER])
                if not length:
                    selector.unregister(key.fileobj)
                elif key.fileobj is process.stdout:
                    written += length
                else:
                    stderr = bytes(BUFFER[:length])
    took = time.perf_counter() - start
    if process.returncode or output not in (None, written):
        sys.exit(f"{command} failed, or wrote {written} bytes:\n{stderr.decode(errors='replace')}")
    return took


def medians(
    commands: Sequence[Command],
    folder: Path,
    rounds: int,
    rounds_divisor: int = 1,
    output: int | None = None,
) -> list[float]:
    """Returns each command's median time in milliseconds. The order rotates between rounds."""
    warm_up = max(WARM_UP_ROUNDS // rounds_divisor, 1)
    times: list[list[float]] = [[] for _ in commands]
    for number in range(warm_up + max(rounds // rounds_divisor, 1)):
        for position in range(len(commands)):
            side = (number + position) % len(commands)
            times[side].append(seconds(commands[side], folder, output))
    return [1000 * statistics.median(side[warm_up:]) for side in times]


def megabytes(command: Command, folder: Path) -> float:
    """Returns the peak memory of the command's largest process.

    `time` measures it, since the peak of a direct child would include Python's own memory.
    """
    with tempfile.NamedTemporaryFile("r") as report:
        seconds(["time", "--format=%M", f"--output={report.name}", *command], folder)
        return int(report.read()) * 1024 / 1e6
