"""Measures what recording adds to a run, and how fast a long history answers."""

import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from measure import Row, medians, row_folder, seconds
from rows import commands

SWEEP = """rate: 1
steps:
- id: fit
  matrix: {seed: [1, 2, 3]}
  run: echo '{"loss":0.5,"epochs":3}' >$PLAYBOOK_OUTPUT
"""

COMMIT_ALL = "git init -q; git add .; git -c user.name=a -c user.email=a@example.com commit -qm a"


def verdict(holds: bool) -> str:
    return "" if holds else ", missed"


def recording(binary: str, rounds: int) -> Iterator[str]:
    sides = [["env", f"PLAYBOOK_HISTORY={setting}", binary, "p.yml"] for setting in ["on", "off"]]
    with row_folder(Row("", commands(1), [])) as folder:
        on, off = medians(sides, folder, 5 * rounds)
        subprocess.run(["sh", "-ec", COMMIT_ALL], cwd=folder, check=True)
        in_git, off_in_git = medians(sides, folder, 5 * rounds)
    yield f"Recording adds {on - off:.2f} ms to 1 command (target 1 ms{verdict(on - off <= 1)})."
    yield f"In a git repository, with its diff, it adds {in_git - off_in_git:.1f} ms."
    with row_folder(Row("", commands(200), [])) as folder:
        on, off = medians(sides, folder, rounds)
    added = on / off - 1
    yield f"Recording adds {added:.1%} to 200 commands (target 10%{verdict(added <= 0.1)})."


def queries(binary: str, pandas_python: str, rounds: int, runs: int) -> Iterator[str]:
    """Each run of the history has a sweep of three tasks."""
    asked = ["runs", "runs --format json", "results fit", "results fit --all --format csv"]
    sides = [[binary, *words.split()] for words in asked]
    with row_folder(Row("", SWEEP, [])) as folder:

        def record(number: int) -> None:
            command = [binary, "-q", "p.yml", "--set", f"+rate={number}"]
            subprocess.run(command, cwd=folder, check=True)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(record, range(runs)))
        first = [1000 * seconds(side, folder) for side in sides]
        peer = [pandas_python, "-c", "import pandas"]
        *times, pandas = medians([*sides, peer], folder, rounds, rounds_divisor=4)
        seconds([binary, "clean", "--runs", "0s"], folder)
    for words, time, cold in zip(asked, times, first, strict=True):
        yield (
            f"Over {runs:,} runs, `playbook {words}` takes {time:.0f} ms, which is "
            f"{time / pandas:.2f}x `import pandas` (target 0.2x{verdict(time <= 0.2 * pandas)}). "
            f"Its first call took {cold:.0f} ms."
        )
