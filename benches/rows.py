"""The rows of the benchmark table: the work that playbook and its peers are timed on."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from measure import Peer, Row

IMAGE = "playbook-test/shell"
BUILT = "playbook-test/benchmark"
LARGE = "playbook-test/large"
GREET = Path(__file__).resolve().parent.parent / "plugins/dist/greet.wasm"
GIGABYTE = 10**9

# These flags of `docker run` match playbook's defaults for a step's container.
SETTINGS = (
    f"--init --network host --cap-drop ALL --security-opt no-new-privileges "
    f"--user {os.getuid()}:{os.getgid()} -v $PWD:/work:ro -w /work --log-driver none"
)

# Each child exits as a script does, since a step must.
FORK_LOOP = """
import os, sys, f
for _ in range(int(sys.argv[1])):
    if not os.fork():
        sys.exit(f.f({}))
    os.wait()
"""


def commands(count: int) -> str:
    return "steps:\n" + "- run: /bin/true\n" * count


def task_runner_files(count: int) -> dict[str, str]:
    return {
        "justfile": "default:\n" + "    /bin/true\n" * count,
        "Makefile": "all:\n" + "\t/bin/true\n" * count,
        "Taskfile.yml": f"version: '3'\ntasks:\n  default: {{cmds: {['/bin/true'] * count}}}\n",
    }


def source_files(folder: str) -> dict[str, str]:
    return {f"{folder}/{n // 50}/{n}.c": f"int a{n};\n" * 400 for n in range(1000)}


def python_steps(work: str, python: str, imports: str, count: int, rounds_divisor: int) -> Row:
    return Row(
        work,
        f"python: {python}\nwhitelist: [f.py]\nsteps:\n" + "- action: f\n" * count,
        [Peer("a bare fork loop", [[python, "loop.py", str(count)]], 1.5)],
        {"f.py": f"{imports}#[playbook(f)]\ndef f(ctx):\n    pass\n", "loop.py": FORK_LOOP},
        rounds_divisor,
    )


def on_the_host(python: str, sklearn_python: str) -> Iterator[Row]:
    """`python` is a bare interpreter, and `sklearn_python` has scikit-learn and pandas."""
    yield Row("1 command", commands(1), [Peer("just", [["just"]], 1.3)], task_runner_files(1))
    peers = [Peer("just", [["just"]], 0.55), Peer("Task", [["task"]], 0.55)]
    peers.append(Peer("make", [["make"]], 1.15))
    yield Row("200 commands", commands(200), peers, task_runner_files(200), rounds_divisor=2)
    if pups := os.environ.get("PUPS"):
        peer = Peer("pups", [["ruby", f"{pups}/bin/pups", "p.yml"]], 0.55)
        playbook = "run:\n" + "- exec: /bin/true\n" * 200
        yield Row("A pups file of 200 commands", playbook, [peer], rounds_divisor=2)
    yield python_steps("200 Python steps", python, "", 200, rounds_divisor=6)
    imports = "import pandas\nimport sklearn.ensemble\n"
    yield python_steps(
        "50 Python steps with scikit-learn and pandas", sklearn_python, imports, 50, 12
    )
    script, files = "cat src/*/* >out", "sources: ['src/**/*.c'], generates: [out]"
    yield Row(
        "Nothing to do, over 1,000 source files",
        f"steps: [{{run: {script}, {files}}}]",
        [Peer("Task", [["task"]], 0.25)],
        {"Taskfile.yml": f"version: '3'\ntasks:\n  default: {{cmd: {script}, {files}}}\n"}
        | source_files("src"),
        rounds_divisor=2,
    )


def in_containers(running: str) -> Iterator[Row]:
    """`running` is the id of a container for `docker exec` to use."""
    for work, steps, reuse, name, command, target in [
        ("fresh containers", 10, False, "`docker run --rm`", f"run --rm {SETTINGS} {IMAGE}", 0.7),
        ("a reused container", 100, True, "`docker exec`", f"exec {running}", 0.1),
    ]:
        peer = ["sh", "-ec", f"docker {command} /bin/true\n" * steps]
        playbook = f"docker: {{image: {IMAGE}, reuse: {reuse}}}\n{commands(steps)}"
        yield Row(
            f"{steps} steps in {work}",
            playbook,
            [Peer(f"{steps} {name}", [peer], target)],
            rounds_divisor=14,
        )


def output() -> Iterator[Row]:
    words = ["dd", "if=/dev/zero", "bs=125000", f"count={GIGABYTE // 125_000}"]
    in_docker = ["sh", "-c", f"exec docker run --rm {SETTINGS} {IMAGE} {' '.join(words)}"]
    for place, docker, peer in [
        ("on the host", "null", Peer("the bare command", [words], 1.3)),
        ("in a container", IMAGE, Peer("`docker run`", [in_docker], 1.2)),
    ]:
        playbook = f"steps: [{{run: {words}, docker: {docker}}}]"
        yield Row(
            f"1 GB of output, {place}",
            playbook,
            [peer],
            rounds_divisor=10,
            max_megabytes=60,
            output=GIGABYTE,
        )


def at_scale(binary: str) -> Iterator[Row]:
    def chain(length: int) -> str:
        """Returns a playbook in which each step uses the previous step's result."""
        step = "- {id: sTHIS, run: 'echo ${{ steps.sLAST + 1 }} >$PLAYBOOK_OUTPUT'}\n"
        rest = (step.replace("THIS", str(n + 1)).replace("LAST", str(n)) for n in range(length - 1))
        return "steps:\n- {id: s0, run: echo 0 >$PLAYBOOK_OUTPUT}\n" + "".join(rest)

    def reserving(count: int) -> str:
        """Returns a sweep whose tasks all wait in line for the whole pool."""
        matrix = f"matrix: {{n: {list(range(count))}}}"
        return f"steps: [{{run: /bin/true, resources: {{cpus: 1, memory: 8t}}, {matrix}}}]\n"

    for work, steps, rounds_divisor in [
        ("10,000 steps", commands, 20),
        ("10,000 steps that pass results", chain, 20),
        ("10,000 tasks that wait for resources", reserving, 20),
    ]:
        peer = Peer("our own 1,000", [[binary, "short.yml"]], 11)
        yield Row(
            work,
            steps(10_000),
            [peer],
            {"short.yml": steps(1000)},
            rounds_divisor,
            max_megabytes=150,
        )

    records = [{"id": n, "path": f"images/{n:08}.png", "label": n % 10} for n in range(82_000)]
    context = "rate: 1\ndata:\n" + "".join(f"- {json.dumps(record)}\n" for record in records)
    own = "".join(f"- {{run: /bin/true, name: s{n}, rate: {n}}}\n" for n in range(1000))
    parts = [[binary, "load.yml"], [binary, "steps.yml"]]
    yield Row(
        f"1,000 steps with a {len(context) / 1e6:.0f} MB context",
        f"{context}steps:\n{own}",
        [Peer("loading it, plus the steps without it", parts, 2)],
        {"load.yml": f"{context}steps: []", "steps.yml": f"rate: 1\nsteps:\n{own}"},
        rounds_divisor=10,
    )


def metrics(binary: str) -> Row:
    def sweep(tasks: int) -> str:
        log = """seq -f '{"step": %g, "loss": 0.5}' 1000 >>$PLAYBOOK_METRICS"""
        return json.dumps({"steps": [{"run": log, "matrix": {"n": list(range(tasks))}}]})

    return Row(
        "A million points of metrics from 1,000 tasks",
        sweep(1000),
        [Peer("our own 100,000", [[binary, "short.yml"]], 11)],
        {"short.yml": sweep(100)},
        rounds_divisor=20,
        max_megabytes=60,
    )


def build() -> Row:
    # Debian's own client has BuildKit built in. Newer ones need the buildx plugin for it.
    docker = os.environ.get("DOCKER", "/usr/bin/docker")
    return Row(
        "A cached build of 1,000 files",
        f"steps: [{{action: sys_build, image: {BUILT}, context: app}}]",
        [
            Peer(
                "`docker build`",
                [["env", "DOCKER_BUILDKIT=1", docker, "build", "-t", BUILT, "app"]],
                1.0,
            )
        ],
        {"app/Dockerfile": f"FROM {IMAGE}\nCOPY . /src\nRUN cat /src/*/* >/all\n"}
        | source_files("app"),
        rounds_divisor=4,
    )


def commit() -> Row:
    """Returns the row for `commit`, which needs the image `LARGE`."""
    change = "head -c 10000000 /dev/zero >/tmp/made"
    run = f"docker run --pull never --cidfile id {SETTINGS} {LARGE} sh -c '{change}'"
    peer = f"rm -f id; {run}; docker commit $(cat id) {BUILT}; docker rm $(cat id)"
    return Row(
        "A commit of 10 MB on an image of 1 GB",
        f"steps: [{{run: {change}, docker: {{image: {LARGE}, commit: {BUILT}}}}}]",
        [Peer("`docker run` and `docker commit`", [["sh", "-ec", peer]], 1.3)],
        rounds_divisor=6,
    )


def over_ssh() -> Row:
    peer = Peer("100 `ssh far true`", [["sh", "-ec", "ssh far true\n" * 100]], 0.2)
    return Row("100 steps over SSH", f"remote: far\n{commands(100)}", [peer], rounds_divisor=33)
