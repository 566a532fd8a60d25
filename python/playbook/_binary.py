"""Finds and starts the playbook binary."""

from __future__ import annotations

import errno
import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Union

StrPath = Union[str, "os.PathLike[str]"]


class Error(Exception):
    """playbook could not do what was asked. `exit_code` is None if the binary never started."""

    def __init__(self, message: str, exit_code: int | None = None) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def find() -> str:
    """Returns the binary. The wheel's own comes before PATH, which in a Jupyter kernel often
    belongs to another environment."""
    if chosen := os.environ.get("PLAYBOOK_BINARY"):
        return os.path.abspath(shutil.which(chosen) or chosen)
    packages = Path(__file__).absolute().parent.parent
    # `pip install --target` puts `bin` beside the package. Others use PREFIX/lib/PYTHON/PACKAGES.
    prefixes = [packages]
    if packages.name in ("site-packages", "dist-packages"):
        prefixes.append(packages.parent.parent.parent)
    folders = [str(prefix / "bin") for prefix in prefixes] + os.get_exec_path()
    found = shutil.which("playbook", path=os.pathsep.join(folders))
    if found is None:
        raise Error("the playbook binary is not on PATH: install it, or set PLAYBOOK_BINARY")
    return os.path.abspath(found)


def start(
    arguments: Iterable[str], cwd: StrPath | None, env: Mapping[str, str] | None = None
) -> subprocess.Popen[bytes]:
    """Starts the binary, with pipes for its stdout and stderr."""
    try:
        return subprocess.Popen(
            [find(), *arguments],
            cwd=cwd,
            env={**os.environ, **(env or {}), "PLAYBOOK_CLIENT_PID": str(os.getpid())},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # A terminal and Jupyter interrupt a whole process group. The binary would get that
            # signal and then ours, and a second signal makes it kill its steps at once.
            start_new_session=True,
        )
    except OSError as error:
        if error.errno == errno.E2BIG:
            raise Error("a value is too large for a command line: pass it in `vars`") from error
        raise Error(f"cannot start playbook: {error}") from error


def flags(**values: object) -> list[str]:
    """Turns keyword arguments into flags. A value is joined to its flag, so it may start with -."""
    words = []
    for name, value in values.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words += [flag] * value
        elif isinstance(value, Iterable) and not isinstance(value, str):
            words += [f"{flag}={_word(item)}" for item in value]
        elif value is not None:
            words.append(f"{flag}={_word(value)}")
    return words


def _word(value: object) -> str:
    return os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)
