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
    name: str
    # Their times are added.
    commands: list[Command]
    target: float


@dataclass
class Row:
    work: str
    playbook: str
    peers: list[Peer]
    files: dict[str, str] = field(default_factory=dict)
    # A slow row runs only this fraction of the rounds.
    share: int = 1
    most_megabytes: int | None = None
    # How many bytes each side must write to stdout.
    output: int | None = None


@contextmanager
def laid_out(row: Row) -> Iterator[Path]:
    """A folder with the row's files, and its playbook as `p.yml`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path, text in {"p.yml": row.playbook, **row.files}.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text)
        yield folder


def seconds(command: Command, folder: Path, output: int | None = None) -> float:
    """Its stdout and stderr each go into a pipe, which is read as fast as it fills."""
    written, said, start = 0, b"", time.perf_counter()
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
                    said = bytes(BUFFER[:length])
    took = time.perf_counter() - start
    if process.returncode or output not in (None, written):
        sys.exit(f"{command} failed, or wrote {written} bytes:\n{said.decode(errors='replace')}")
    return took


def medians(
    commands: Sequence[Command],
    folder: Path,
    rounds: int,
    share: int = 1,
    output: int | None = None,
) -> list[float]:
    """In milliseconds. The commands take turns to go first."""
    warm_up = max(WARM_UP_ROUNDS // share, 1)
    times: list[list[float]] = [[] for _ in commands]
    for number in range(warm_up + max(rounds // share, 1)):
        for turn in range(len(commands)):
            side = (number + turn) % len(commands)
            times[side].append(seconds(commands[side], folder, output))
    return [1000 * statistics.median(side[warm_up:]) for side in times]


def megabytes(command: Command, folder: Path) -> float:
    """The peak of its largest process. For a direct child, Python's own size would count."""
    with tempfile.NamedTemporaryFile("r") as report:
        seconds(["time", "--format=%M", f"--output={report.name}", *command], folder)
        return int(report.read()) * 1024 / 1e6
