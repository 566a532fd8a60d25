"""Runs a sweep on the tests' Kubernetes, beside the same Jobs made with `kubectl`."""

import argparse
import json
import os
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from measure import megabytes, seconds
from remote import TESTS, free_port, serving

TARGET = 1.2
IMAGE = "playbook-test/shell"
TOOLS = TESTS.parent / "target/test-tools/kubernetes/bin"


class CountingLink:
    """Passes connections on to the API server, and counts their bytes in each direction."""

    def __init__(self, server_port: str) -> None:
        self.bytes: Counter[str] = Counter()
        self.server = ("127.0.0.1", int(server_port))
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = str(self.listener.getsockname()[1])
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            client, _ = self.listener.accept()
            server = socket.create_connection(self.server)
            for ends in ((client, server, "up"), (server, client, "down")):
                threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source: socket.socket, target: socket.socket, direction: str) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.bytes[direction] += len(data)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)


def admin(cluster: Path, *words: str, stdin: str = "") -> str:
    command = [str(TOOLS / "kubectl"), f"--kubeconfig={cluster}/admin.yml", *words]
    return subprocess.run(
        command, input=stdin, text=True, check=True, stdout=subprocess.PIPE
    ).stdout


@contextmanager
def cluster_with_claim(port: str) -> Iterator[Path]:
    """Starts a cluster in which `tester` may do anything, with a claim called `work`."""
    with tempfile.TemporaryDirectory(dir="/var/tmp", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with serving([str(TESTS / "kubernetes-cluster"), name, port], f"test -e {name}/ready"):
            (folder / "claim").mkdir()
            (folder / "claim").chmod(0o777)
            access: dict[str, object] = {"accessModes": ["ReadWriteMany"]}
            size = {"storage": "1Gi"}
            specs: dict[str, dict[str, object]] = {
                "PersistentVolume": {"capacity": size, "hostPath": {"path": f"{name}/claim"}},
                "PersistentVolumeClaim": {"volumeName": "work", "resources": {"requests": size}},
            }
            for kind, spec in specs.items():
                head = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "work"}}
                admin(folder, "create", "-f-", stdin=json.dumps({**head, "spec": access | spec}))
            role = ["--clusterrole=cluster-admin", "--user=tester"]
            admin(folder, "create", "clusterrolebinding", "tester", *role)
            yield folder


def plain_jobs(count: int) -> str:
    """Jobs that run what the sweep's tasks run, with the same claim."""
    container = {
        "name": "step",
        "image": IMAGE,
        "imagePullPolicy": "IfNotPresent",
        "command": ["sh", "-c", "echo done"],
        "volumeMounts": [{"name": "work", "mountPath": "/work"}],
    }
    pod = {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "containers": [container],
        "volumes": [{"name": "work", "persistentVolumeClaim": {"claimName": "work"}}],
    }
    job = {"apiVersion": "batch/v1", "kind": "Job", "spec": {"template": {"spec": pod}}}
    items = [{**job, "metadata": {"name": f"job-{number}"}} for number in range(count)]
    return json.dumps({"apiVersion": "v1", "kind": "List", "items": items})


def sweep(count: int, volumes: str) -> str:
    step = f"{{run: echo done, matrix: {{n: {list(range(count))}}}}}"
    return f"docker: {IMAGE}\nremote: {{kubernetes: {{volumes: [{volumes}]}}}}\nsteps: [{step}]"


def await_no_pods(cluster: Path) -> None:
    while admin(cluster, "get", "pods", "-oname"):
        time.sleep(1)


def requests(cluster: Path) -> Counter[str]:
    """Counts the requests of `tester` so far, by kind."""
    counts: Counter[str] = Counter()
    for line in (cluster / "audit.log").read_text().splitlines():
        event = json.loads(line)
        target = event.get("objectRef", {})
        counts[f"{event['verb']} {target.get('subresource', target.get('resource'))}"] += 1
    return counts


def costs(binary: str, folder: Path, cluster: Path, port: str, count: int) -> str:
    """Describes what each task asks of the API server and of the driver."""
    link = CountingLink(port)
    config = (cluster / "tester.yml").read_text().replace(f":{port}", f":{link.port}")
    (cluster / "counted.yml").write_text(config)
    os.environ["KUBECONFIG"] = str(cluster / "counted.yml")
    alone = megabytes([binary, "one.yml"], folder)
    await_no_pods(cluster)
    link.bytes.clear()
    before = requests(cluster)
    peak = megabytes([binary, "claim.yml", f"-j{count}"], folder)
    made = requests(cluster) - before
    kinds = ", ".join(f"{number} {kind}" for kind, number in made.most_common())
    sent, received = (link.bytes[direction] / count / 1e3 for direction in ("up", "down"))
    return (
        f"Each task takes {made.total() / count:.1f} requests ({kinds} in all), "
        f"sends {sent:.0f} kB and receives {received:.0f} kB. "
        f"The driver has {alone:.0f} MB with one task, and {peak:.0f} MB with {count} at once."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: str(Path(path).resolve()))
    parser.add_argument("--tasks", type=int, default=50)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    port = free_port()
    with cluster_with_claim(port) as cluster, tempfile.TemporaryDirectory() as name:
        os.environ.update(
            KUBECONFIG=f"{cluster}/tester.yml", NO_PROXY="127.0.0.1", HOME=f"{cluster}"
        )
        folder = Path(name)
        (cluster / "jobs.json").write_text(plain_jobs(args.tasks))
        (folder / "one.yml").write_text(sweep(1, "'work:/work:rw'"))
        (folder / "claim.yml").write_text(sweep(args.tasks, "'work:/work:rw'"))
        (folder / "bare.yml").write_text(sweep(args.tasks, ""))
        by_hand = (
            f"PATH={TOOLS}:$PATH; kubectl create -f {cluster}/jobs.json; "
            "kubectl wait jobs --all --for=condition=complete --timeout=20m; "
            "kubectl delete jobs --all"
        )
        sides = {
            "kubectl": ["sh", "-ec", by_hand],
            "with a claim": [args.binary, "claim.yml", f"-j{args.tasks}"],
            "with no claim or cache": [args.binary, "bare.yml", f"-j{args.tasks}"],
        }
        times: dict[str, list[float]] = {side: [] for side in sides}
        for _ in range(args.rounds):
            for side, command in sides.items():
                # Each round of playbook fills the claim anew.
                subprocess.run(["find", cluster / "claim", "-mindepth", "1", "-delete"], check=True)
                times[side].append(seconds(command, folder))
                await_no_pods(cluster)
        peer = statistics.median(times.pop("kubectl"))
        print("| Work | playbook | `kubectl` | Ratio | Target |\n|---|---|---|---|---|")
        for side, took in times.items():
            own = statistics.median(took)
            target = TARGET if side == "with a claim" else ""
            figures = f"{own:.1f} s | {peer:.1f} s | {own / peer:.2f} | {target}"
            print(f"| {args.tasks} Jobs, {side} | {figures} |")
        print("\n" + costs(args.binary, folder, cluster, port, args.tasks))


if __name__ == "__main__":
    main()
