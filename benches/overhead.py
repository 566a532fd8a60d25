"""Prints the figures of docs/reference/speed.md. `benches/run` prepares and calls this script."""

import argparse
import os
import subprocess
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import apptainer
import environments
import growth
import history
import observers
import pipelines
import remote
import rows
import slurm
from measure import Row, medians, megabytes, row_folder, seconds
from rows import BUILT, GIGABYTE, GREET, IMAGE, LARGE

import plugins

SKLEARN_PYTHON = Path(__file__).resolve().parent.parent / "target/test-tools/learning/bin/python"


def compare(row: Row, binary: str, rounds: int) -> Iterator[str]:
    """Measures a row, and yields a line of the table for each peer."""
    ours = [binary, "p.yml", *row.arguments]
    commands = [ours, *(command for peer in row.peers for command in peer.commands)]
    with row_folder(row) as folder:
        own, *others = medians(commands, folder, rounds, row.rounds_divisor, row.output)
        memory = megabytes(ours, folder)
    for peer in row.peers:
        theirs = sum(others.pop(0) for _ in peer.commands)
        holds = own / theirs <= peer.target and memory <= (row.max_megabytes or memory)
        target = f"{peer.target:g}x" + (f", {row.max_megabytes} MB" if row.max_megabytes else "")
        times = f"{milliseconds(own)} | {milliseconds(theirs)} | {own / theirs:.2f}x"
        target += "" if holds else " (missed)"
        yield f"| {row.work} | {peer.name} | {times} | {memory:.0f} MB | {target} |"


def milliseconds(value: float) -> str:
    return f"{value:,.{1 if value < 100 else 0}f} ms"


def plugin_load(binary: str, rounds: int) -> str:
    """Measures the time that declaring one more small plugin adds to a run."""
    one = f"steps: []\nplugins:\n  a: '{GREET.with_name('runbook.wasm')}'\n"
    with row_folder(Row("", f"{one}  b: '{GREET}'", [], {"one.yml": one})) as folder:
        with_two, with_one = medians([[binary, "p.yml"], [binary, "one.yml"]], folder, rounds)
    return f"A small plugin loads from the cache in {with_two - with_one:.1f} ms."


def python_edit_loop(binary: str) -> str:
    """Compares `plugin test` after an edit of a Python plugin with its first, full build."""
    tools = SKLEARN_PYTHON.parents[2] / "venv/bin"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        variables = [f"XDG_CACHE_HOME={folder}/cache", f"PATH={tools}:{os.environ['PATH']}"]
        test = ["env", *variables, binary, "plugin", "test", "a"]
        seconds([binary, "plugin", "new", "a", "--lang", "python"], folder)
        first = seconds(test, folder)
        edit = ["sh", "-c", 'echo "# $$" >>a/plugin.py && exec "$@"', "sh", *test]
        [later] = medians([edit], folder, 5)
    ratio = later / 1000 / first
    return (
        f"Testing a Python plugin after an edit takes {later / 1000:.1f} s, which is {ratio:.2f}x "
        f"its first build (target 0.1x{', missed' if ratio > 0.1 else ''})."
    )


def large_files(binary: str) -> str:
    inline = f"FROM {IMAGE}\\nRUN --mount=target=/c cat /c/large >/dev/null"
    playbook = f'steps: [{{action: sys_build, image: {BUILT}, inline: "{inline}"}}]'
    files = {"a.yml": f"steps: [{{run: 'true', docker: {IMAGE}, artifacts: large}}]"}
    with row_folder(Row("", playbook, [], files)) as folder:
        with (folder / "large").open("wb") as file:
            file.truncate(GIGABYTE)
        context, artifact = (megabytes([binary, name], folder) for name in ["p.yml", "a.yml"])
    return f"A build context of 1 GB takes {context:.0f} MB, and an artifact {artifact:.0f} MB."


@contextmanager
def idle_container() -> Iterator[str]:
    start = ["docker", "run", "--detach", "--network", "host", IMAGE, "sleep", "3600"]
    container = subprocess.check_output(start, text=True).strip()
    try:
        yield container
    finally:
        subprocess.run(["docker", "rm", "--force", container], capture_output=True)


@contextmanager
def large_image() -> Iterator[None]:
    """Builds `LARGE`, with 1 GB in 10,000 files. Removes it and all its commits afterwards."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "Dockerfile").write_text(f"FROM {IMAGE}\nCOPY . /data")
        for number in range(10_000):
            path = Path(name, str(number // 20), str(number))
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(os.urandom(GIGABYTE // 10_000))
        Path(name).chmod(0o755)
        subprocess.run(["docker", "build", "-qt", LARGE, name], check=True, capture_output=True)
    try:
        yield
    finally:
        listing = ["docker", "images", "--quiet", "--filter", f"since={LARGE}"]
        ids = subprocess.check_output(listing, text=True).split()
        ours = [image for image in ids if layers(image)[: len(layers(LARGE))] == layers(LARGE)]
        subprocess.run(["docker", "rmi", "--force", *ours, LARGE], capture_output=True)


def layers(image: str) -> list[str]:
    inspect = ["docker", "inspect", "--format", '{{join .RootFS.Layers " "}}', image]
    return subprocess.check_output(inspect, text=True).split()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--only", action="append", help="just the rows that have this text")
    parser.add_argument("--runs", type=int, default=10_000, help="the length of the history")
    args = parser.parse_args()
    binary = str(args.binary.resolve())
    print("| Work | Beside | playbook | Peer | Ratio | Peak memory | Target |\n" + "|---" * 7 + "|")
    with (
        tempfile.TemporaryDirectory() as environment,
        idle_container() as running,
        remote.ssh_server(),
    ):
        # The interpreter is bare, since a shim or installed packages would slow the peer down.
        venv.create(environment, symlinks=True)
        on_the_host = rows.on_the_host(f"{environment}/bin/python", str(SKLEARN_PYTHON))
        local = [*on_the_host, *pipelines.rows(binary), *rows.in_containers(running)]
        local.append(rows.metrics(binary))
        local.extend(plugins.rows(binary))
        for row in [*local, *rows.output(), *rows.at_scale(binary), rows.build(), rows.over_ssh()]:
            if any(text in row.work for text in args.only or [""]):
                print(*compare(row, binary, args.rounds), sep="\n", flush=True)
    if any(text in rows.commit().work for text in args.only or [""]):
        with large_image():
            print(*compare(rows.commit(), binary, args.rounds), flush=True)
    if any(text in "10 steps under Apptainer" for text in args.only or [""]):
        with apptainer.installed() as images:
            for row in apptainer.rows(images):
                print(*compare(row, binary, args.rounds), flush=True)
    if any(text in "history" for text in args.only or [""]):
        print("", *history.recording(binary, args.rounds), sep="\n", flush=True)
        print(*history.queries(binary, str(SKLEARN_PYTHON), args.rounds, args.runs), sep="\n")
    if any(text in "Python plugin" for text in args.only or [""]):
        print("", python_edit_loop(binary), sep="\n", flush=True)
    if any(text in "first use" for text in args.only or [""]):
        print("", *plugins.first_uses(binary, args.rounds), sep="\n", flush=True)
    if any(text in "observers" for text in args.only or [""]):
        print("", *observers.overhead(binary, args.rounds), sep="\n", flush=True)
    if any(text in "environments" for text in args.only or [""]):
        print("", *environments.overhead(binary, args.rounds), sep="\n", flush=True)
    if not args.only:
        print(
            "",
            plugin_load(binary, args.rounds),
            large_files(binary),
            growth.report(binary),
            growth.sweep_report(binary),
            sep="\n",
        )
    if any(text in "Slurm" for text in args.only or [""]):
        print("", slurm.report(Path(binary)), sep="\n", flush=True)
    subprocess.run(["docker", "rmi", BUILT], capture_output=True)


if __name__ == "__main__":
    main()
