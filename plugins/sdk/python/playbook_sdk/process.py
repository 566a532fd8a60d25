"""Starts the programs that `exec` grants."""

import sys
from collections.abc import Sequence
from typing import NamedTuple, Optional

from .errors import outside_playbook

if sys.platform == "wasi":
    from wit_world.imports import capture as capturing
    from wit_world.imports import process

    from .errors import call_host


class Captured(NamedTuple):
    exit_code: int
    stdout: bytes
    stderr: bytes

    @property
    def stdout_text(self) -> str:
        return self.stdout.decode(errors="replace")

    @property
    def stderr_text(self) -> str:
        return self.stderr.decode(errors="replace")


def run(
    program: str,
    args: Sequence[str] = (),
    stdin: Optional[bytes] = None,
    env: Optional[dict[str, str]] = None,
) -> tuple[int, bytes]:
    """Starts a program, whose output becomes the step's output. `env` adds variables.

    Returns the exit code, and the bytes that the program wrote to $PLAYBOOK_OUTPUT.
    """
    if sys.platform != "wasi":
        raise outside_playbook("start a program")
    else:
        sys.stdout.flush()
        outcome = call_host(process.run, _command(program, args, stdin, env))
        return outcome.exit_code, outcome.reply


def capture(
    program: str,
    args: Sequence[str] = (),
    stdin: Optional[bytes] = None,
    env: Optional[dict[str, str]] = None,
) -> Captured:
    """Starts a program, and returns its output instead of showing it, up to 16 MiB a stream."""
    if sys.platform != "wasi":
        raise outside_playbook("start a program")
    else:
        done = call_host(capturing.run, _command(program, args, stdin, env))
        return Captured(done.exit_code, done.stdout, done.stderr)


if sys.platform == "wasi":

    def _command(
        program: str, args: Sequence[str], stdin: Optional[bytes], env: Optional[dict[str, str]]
    ) -> process.Command:
        # The bindings abort the whole plugin at a value of another type.
        variables = list((env or {}).items())
        words = [program, *args, *(word for pair in variables for word in pair)]
        if isinstance(args, str) or not all(isinstance(word, str) for word in words):
            raise TypeError("a program takes a list of str as `args`, and only str in `env`")
        if not isinstance(stdin, (bytes, type(None))):
            raise TypeError("a program takes bytes as `stdin`")
        return process.Command(program, list(args), variables, stdin, b"")
