"""Times playbook beside a peer that does the same work. `benches/run` sets it up and calls it."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import far

WARM_UP_ROUNDS = 3
IMAGE = "playbook-test/shell"
BUILT = "playbook-test/benchmark"
GREET = Path(__file__).resolve().parent.parent / "plugins/dist/greet.wasm"


@dataclass
class Row:
    work: str
    playbook: str
    peer_name: str
    peer: list[str]
    target: float
    files: dict[str, str]
    # A slow row runs only this fraction of the rounds.
    share: int = 1


def rows(python: str) -> Iterator[Row]:
    yield Row(
        work="1 `run` step",
        playbook="steps: [{run: /bin/true}]",
        peer_name="`just`",
        peer=["just"],
        target=1.0,
        files={"justfile": "default:\n    /bin/true\n"},
    )
    yield Row(
        work="20 steps that are up to date",
        playbook="steps:\n"
        + "".join(
            f"- {{run: cat {n}/* >{n}.out, sources: {n}/*, generates: {n}.out}}\n"
            for n in range(20)
        ),
        peer_name="Task",
        peer=["task"],
        target=0.25,
        files={
            "Taskfile.yml": "version: '3'\ntasks:\n"
            + f"  default: {{cmds: {[{'task': f't{n}'} for n in range(20)]}}}\n"
            + "".join(
                f"  t{n}: {{cmd: cat {n}/* >{n}.out, sources: [{n}/*], generates: [{n}.out]}}\n"
                for n in range(20)
            ),
            **{f"{n // 10}/{n}.c": f"int a{n};\n" * 400 for n in range(200)},
        },
    )
    yield Row(
        work="200 Python steps",
        playbook=f"python: {python}\nwhitelist: [f.py]\nsteps:\n" + "- action: f\n" * 200,
        peer_name="`python3 -c pass`",
        peer=[python, "-c", "pass"],
        target=4.0,
        files={"f.py": "#[playbook(f)]\ndef f(ctx):\n    pass\n"},
    )
    yield Row(
        work="1,000 plugin steps",
        playbook=f"plugins: {{g: '{GREET}'}}\nwho: you\nsteps:\n" + "- action: g.hello\n" * 1000,
        peer_name="`make`, 1,000 commands",
        peer=["make"],
        target=0.25,
        files={"Makefile": "all:\n" + "\t/bin/true\n" * 1000},
        share=5,
    )


def container_rows(running: str) -> Iterator[Row]:
    """`running` is a container for the peer to execute in."""
    settings = (
        f"--init --network host --cap-drop ALL --security-opt no-new-privileges "
        f"--user {os.getuid()}:{os.getgid()} -v $PWD:/work:ro -w /work --log-driver none"
    )
    for work, steps, reuse, name, command, target in [
        ("fresh containers", 10, False, "`docker run --rm`", f"run --rm {settings} {IMAGE}", 0.8),
        ("a reused container", 100, True, "`docker exec`", f"exec {running}", 0.1),
    ]:
        yield Row(
            work=f"{steps} steps in {work}",
            playbook=f"docker: {{image: {IMAGE}, reuse: {reuse}}}\nsteps:\n"
            + "- run: /bin/true\n" * steps,
            peer_name=f"{steps} {name}",
            peer=["sh", "-ec", f"docker {command} /bin/true\n" * steps],
            target=target,
            files={},
            share=20,
        )


def remote_row() -> Row:
    return Row(
        work="100 steps over SSH",
        playbook="remote: far\nsteps:\n" + "- run: /bin/true\n" * 100,
        peer_name="100 `ssh far true`",
        peer=["sh", "-ec", "ssh far true\n" * 100],
        target=0.2,
        files={},
        share=33,
    )


def build_row() -> Row:
    # Debian's own client has BuildKit built in. Newer ones need the buildx plugin for it.
    docker = os.environ.get("DOCKER", "/usr/bin/docker")
    return Row(
        work="A cached build of 1,000 files",
        playbook=f"steps: [{{action: sys_build, image: {BUILT}, context: app}}]",
        peer_name="`docker build`",
        peer=["env", "DOCKER_BUILDKIT=1", docker, "build", "-t", BUILT, "app"],
        target=1.0,
        files={
            "app/Dockerfile": f"FROM {IMAGE}\nCOPY . /src\nRUN cat /src/*/* >/all\n",
            **{f"app/{n // 50}/{n}.c": f"int a{n};\n" * 400 for n in range(1000)},
        },
        share=2,
    )


def megabytes(binary: Path, playbook: str, folder: str = ".") -> str:
    """The peak memory of a run. That of its children is the largest one's, which is playbook."""
    peak = "import resource as r, subprocess as s, sys; "
    peak += "s.run(sys.argv[1:], stderr=s.DEVNULL, check=True); "
    peak += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    command = [sys.executable, "-c", peak, str(binary), "-"]
    kilobytes = int(subprocess.check_output(command, input=playbook, text=True, cwd=folder))
    return f"{kilobytes * 1.024 / 1000:.0f} MB"


def large_files(binary: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder, "large"), "wb") as file:
            file.truncate(10**9)
        inline = f"FROM {IMAGE}\\nRUN --mount=target=/c cat /c/large >/dev/null"
        context = megabytes(binary, f'steps: [{{action: sys_build, inline: "{inline}"}}]', folder)
        step = f"{{run: 'true', docker: {IMAGE}, artifacts: large}}"
        artifact = megabytes(binary, f"steps: [{step}]", folder)
    return f"A context of 1 GB takes {context}, and an artifact of 1 GB {artifact}."


@contextmanager
def idle_container() -> Iterator[str]:
    start = ["docker", "run", "--detach", "--network", "host", IMAGE, "sleep", "3600"]
    container = subprocess.check_output(start, text=True).strip()
    try:
        yield container
    finally:
        subprocess.run(["docker", "rm", "--force", container], capture_output=True)


def seconds(command: list[str], folder: str) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True)
    took = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr.decode()}")
    return took


def medians(row: Row, binary: Path, rounds: int) -> list[float]:
    """Playbook's and the peer's, in milliseconds. The two take turns to go first."""
    warm_up = max(WARM_UP_ROUNDS // row.share, 1)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"p.yml": row.playbook, **row.files}.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text)
        commands = [[str(binary), "p.yml"], row.peer]
        times: list[list[float]] = [[], []]
        for number in range(warm_up + max(rounds // row.share, 1)):
            for side in (number % 2, 1 - number % 2):
                times[side].append(seconds(commands[side], folder))
    return [1000 * statistics.median(side[warm_up:]) for side in times]


def plugin_load(binary: Path, rounds: int) -> float:
    """What declaring one more small plugin adds to a run, in milliseconds."""
    one = f"steps: []\nplugins:\n  a: '{GREET.with_name('runbook.wasm')}'\n"
    row = Row("", f"{one}  b: '{GREET}'", "", [str(binary), "one.yml"], 0, {"one.yml": one})
    with_two, with_one = medians(row, binary, rounds)
    return with_two - with_one


def scale(binary: Path, rounds: int) -> str:
    """How a chain of steps, each of which uses the result of the last, grows with its length."""

    def chain(length: int) -> str:
        step = "- {id: sTHIS, run: 'echo ${{ steps.sLAST + 1 }} >$PLAYBOOK_OUTPUT'}\n"
        rest = (step.replace("THIS", str(n + 1)).replace("LAST", str(n)) for n in range(length - 1))
        return "steps:\n- {id: s0, run: echo 0 >$PLAYBOOK_OUTPUT}\n" + "".join(rest)

    row = Row("", chain(10_000), "", [str(binary), "s.yml"], 0, {"s.yml": chain(1000)}, share=30)
    long, short = medians(row, binary, rounds)
    return (
        f"10,000 steps take {long / 1000:.1f} s, which is {long / short:.1f} times as long as "
        f"1,000, in {megabytes(binary, chain(10_000))}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=100)
    args = parser.parse_args()
    print("| Work | Beside | playbook | Peer | Ratio | Target |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as environment, idle_container() as running, far.machine():
        # A bare interpreter: a shim or installed packages would slow the peer, and flatter us.
        venv.create(environment, symlinks=True)
        local = [*rows(f"{environment}/bin/python"), *container_rows(running), build_row()]
        for row in [*local, remote_row()]:
            ours, theirs = medians(row, args.binary.resolve(), args.rounds)
            figures = f"{ours:.1f} ms | {theirs:.1f} ms | {ours / theirs:.2f}x | {row.target}x"
            print(f"| {row.work} | {row.peer_name} | {figures} |", flush=True)
    load = plugin_load(args.binary.resolve(), args.rounds)
    print(f"\nA small plugin loads from the cache in {load:.1f} ms.")
    print(scale(args.binary.resolve(), args.rounds))
    print(large_files(args.binary.resolve()))
    print(far.sweep(args.binary.resolve()))
    subprocess.run(["docker", "rmi", BUILT], capture_output=True)


if __name__ == "__main__":
    main()
