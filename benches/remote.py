"""Starts the tests' servers."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

TESTS = Path(__file__).resolve().parent.parent / "tests"


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def serving(command: list[str], ready: str) -> Iterator[None]:
    """Runs the server `command`. The shell command `ready` succeeds once the server is up."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            time.sleep(0.5)
            while subprocess.run(ready, shell=True, capture_output=True).returncode:
                if server.poll() is not None:
                    raise SystemExit(f"{command[0]} does not start")
                time.sleep(0.2)
            yield
        finally:
            server.kill()


@contextmanager
def ssh_server() -> Iterator[None]:
    """Runs an SSH server on loopback, which `ssh far` logs in to."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, PATH=f"{folder}/bin:{os.environ['PATH']}"),
        serving([str(TESTS / "ssh-server"), folder, free_port()], f"{folder}/bin/ssh far true"),
    ):
        yield
