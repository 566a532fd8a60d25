"""Measures what an observer adds to a run of many quick steps."""

from collections.abc import Iterator

from history import verdict
from measure import Row, medians, row_folder
from rows import commands

# `audit` writes a line for each task. `webhook` takes all output, and posts nothing on success.
OBSERVERS = {
    "audit": "{src: 'bundled:audit', config: {file: log/a, tasks: true}, allow: {write: [log]}}",
    "webhook": "{src: 'bundled:webhook', config: {url: 'http://127.0.0.1:1/'}}",
}


def overhead(binary: str, rounds: int) -> Iterator[str]:
    steps = commands(1000)
    files = {f"{name}.yml": f"plugins: {{it: {it}}}\n{steps}" for name, it in OBSERVERS.items()}
    with row_folder(Row("", steps, [], files)) as folder:
        sides = [[binary, file] for file in ["p.yml", *files]]
        bare, *observed = medians(sides, folder, rounds, rounds_divisor=3)
    for name, time in zip(OBSERVERS, observed, strict=True):
        added = time / bare - 1
        yield (
            f"The observer `{name}` adds {added:.1%} to 1,000 commands, which take {bare:,.0f} ms "
            f"(target 10%{verdict(added <= 0.1)})."
        )
