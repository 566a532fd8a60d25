"""The rows for plugins, and for what a secret or a transformer adds to a large context."""

import json
import resource
import statistics
import tempfile
from collections.abc import Iterator

from history import verdict
from measure import Peer, Row, row_folder, seconds
from rows import GREET, task_runner_files

FIRST_USE_SECONDS = 0.3


def many_calls() -> Iterator[Row]:
    checksum = "{src: 'bundled:checksum', allow: {read: [data]}}"
    for what, top, action, target in [
        ("a small Rust plugin", f"plugins: {{p: '{GREET}'}}\nwho: you", "hello", 0.25),
        (
            "`checksum.sha256` on a tiny file",
            f"plugins: {{p: {checksum}}}\npath: data/a",
            "sha256",
            0.2,
        ),
    ]:
        yield Row(
            f"1,000 steps of {what}",
            f"{top}\nsteps:\n" + f"- action: p.{action}\n" * 1000,
            [Peer("make, 1,000 commands", [["make"]], target)],
            task_runner_files(1000) | {"data/a": "tiny\n"},
            rounds_divisor=5,
        )


def large_contexts(binary: str) -> Iterator[Row]:
    """The context is one long list or many keys, since the two stress different code."""
    records = [{"id": n, "path": f"images/{n:08}.png", "label": n % 10} for n in range(4000)]
    shapes = {
        "in one list": "data:\n" + "".join(f"- {json.dumps(record)}\n" for record in records),
        "in 5,000 keys": "".join(f"key{n:04}: images/{n:024}.png\n" for n in range(5000)),
    }
    plugin = "transform: t\nplugins: {{t: {{src: 'bundled:{}', {}}}}}\n".format
    # Each addition has keys for the top level, and keys for every step.
    additions = {
        "one secret": ("secrets: {token: {file: token}}\n", ", token: '${{ secrets.token }}'"),
        "the transformer `dotenv`": (plugin("dotenv", "allow: {read: [.env]}"), ""),
        "the transformer `require`": (plugin("require", "config: {keys: {rate: int}}"), ""),
    }

    def steps(keys: str) -> str:
        each = (f"- {{run: /bin/true, name: s{n}, rate: {n}{keys}}}\n" for n in range(200))
        return "steps:\n" + "".join(each)

    for shape, context in shapes.items():
        bare = context + steps("")
        for what, (top, keys) in additions.items():
            yield Row(
                f"200 steps with {what} and a context of 230 kB {shape}",
                top + context + steps(keys),
                [Peer("the same steps without", [[binary, "bare.yml"]], 2)],
                {"bare.yml": bare, "token": "a-long-password\n", ".env": "REGION=north\n"},
                rounds_divisor=5,
            )


def rows(binary: str) -> Iterator[Row]:
    yield from many_calls()
    yield from large_contexts(binary)


def first_uses(binary: str, rounds: int) -> Iterator[str]:
    """Yields a table of the CPU time that each bundled plugin takes to load into an empty cache."""

    def cpu_seconds() -> float:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime

    def first_use(name: str) -> float:
        with tempfile.TemporaryDirectory() as cache, row_folder(Row("", "", [])) as folder:
            inspect = [binary, "plugin", "inspect", f"bundled:{name}"]
            before = cpu_seconds()
            seconds(["env", f"XDG_CACHE_HOME={cache}", *inspect], folder)
            return cpu_seconds() - before

    sources = GREET.parents[1]
    manifests = [*sources.glob("importers/*/plugin.json"), *sources.glob("bundled/*/plugin.json")]
    yield f"| The first use of | CPU time | Target |\n{'|---' * 3}|"
    for name in sorted(manifest.parent.name for manifest in manifests):
        time = statistics.median(first_use(name) for _ in range(max(rounds // 12, 1)))
        target = f"{FIRST_USE_SECONDS} s{verdict(time <= FIRST_USE_SECONDS)}"
        yield f"| `{name}` | {time:.2f} s | {target} |"
