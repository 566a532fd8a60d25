"""Times a restore from a shared cache beside `dvc pull`, both from one MinIO on loopback."""

import argparse
import os
import random
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measure import Command, megabytes, seconds

KEY, SECRET = "tester", "testsecret"
TARGET = 0.5
PLAYBOOK = "steps: [{run: cp -r ../data out, sources: p.yml, generates: out}]\n"


def call(command: Command, folder: Path) -> None:
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@contextmanager
def minio(program: str, folder: Path) -> Iterator[None]:
    """Starts a server with the bucket `bench`, and points this process's AWS variables at it."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for name in [name for name in os.environ if name.startswith(("AWS_", "PLAYBOOK_CACHE"))]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=SECRET,
        AWS_ENDPOINT_URL=f"http://{address}",
        AWS_EC2_METADATA_DISABLED="true",
        NO_PROXY="127.0.0.1",
        no_proxy="127.0.0.1",
    )
    settings = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}
    settings |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    serve = [program, "server", "--quiet", "--address", address, str(folder / "storage")]
    create = ["curl", "-sf", "-X", "PUT", "--aws-sigv4", "aws:amz:us-east-1:s3"]
    create += ["-u", f"{KEY}:{SECRET}", f"http://{address}/bench"]
    with subprocess.Popen(serve, env=os.environ | settings, stdout=subprocess.DEVNULL) as server:
        try:
            while subprocess.run(create, check=False).returncode:
                if server.poll() is not None:
                    raise SystemExit("MinIO has ended")
                time.sleep(0.2)
            yield
        finally:
            server.terminate()


def compare(work: str, sizes: list[int], binary: str, dvc: str, rounds: int, folder: Path) -> str:
    """Returns a row of the table. Each round starts with no outputs, and with no local cache."""
    ours, theirs, data = folder / "playbook", folder / "dvc", folder / "data"
    for path in [ours, theirs, data]:
        path.mkdir(parents=True)
    generator = random.Random(len(sizes))
    for number, size in enumerate(sizes):
        (data / str(number // 100)).mkdir(exist_ok=True)
        with (data / str(number // 100) / str(number)).open("wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(generator.randbytes(min(size - start, 1 << 24)))
    os.environ.update(
        XDG_STATE_HOME=str(folder / "state"),
        DVC_SITE_CACHE_DIR=str(folder / "state"),
        DVC_NO_ANALYTICS="1",
    )
    restore = [binary, "p.yml", "--cache", f"s3://bench/{folder.name}/playbook"]
    (ours / "p.yml").write_text(PLAYBOOK)
    call(restore, ours)
    shutil.copytree(data, theirs / "out")
    for words in [
        "init --no-scm",
        "config core.check_update false",
        f"remote add --default bench s3://bench/{folder.name}/dvc",
        f"remote modify bench endpointurl {os.environ['AWS_ENDPOINT_URL']}",
        "add out",
        "push",
    ]:
        call([dvc, *words.split()], theirs)
    # Without its input, the step would fail if a miss made it run.
    original = data.rename(folder / "original")

    def reset() -> None:
        for path in [ours / "out", theirs / "out", theirs / ".dvc/cache", folder / "state"]:
            shutil.rmtree(path, ignore_errors=True)
        os.sync()

    sides = [(restore, ours), ([dvc, "pull"], theirs)]
    times: list[list[float]] = [[], []]
    for number in range(rounds):
        for side in [number % 2, 1 - number % 2]:
            reset()
            times[side].append(seconds(*sides[side]))
            call(["diff", "-r", str(original), "out"], sides[side][1])
    reset()
    peak = megabytes(restore, ours)
    own, peer = map(statistics.median, times)
    verdict = "" if own <= TARGET * peer else ", missed"
    return (
        f"| {work} ({own:.2f} s, {peak:.0f} MB) | `dvc pull` ({peer:.2f} s) "
        f"| {own / peer:.2f}x | {TARGET}x{verdict} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ["playbook", "dvc", "minio"]:
        parser.add_argument(name, type=os.path.abspath, help=f"the program {name}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--megabytes", type=int, default=1000, help="the large file's size")
    parser.add_argument("--files", type=int, default=10_000, help="how many files of 4 kB")
    args = parser.parse_args()
    rows = {
        f"Restoring a file of {args.megabytes:,} MB": [args.megabytes * 10**6],
        f"Restoring {args.files:,} files of 4 kB": [4000] * args.files,
    }
    print("| Work | Compared with | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name, minio(args.minio, Path(name)):
        for number, (work, sizes) in enumerate(rows.items()):
            folder = Path(name) / f"row{number}"
            print(compare(work, sizes, args.playbook, args.dvc, args.rounds, folder), flush=True)
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
