"""Write plugins for playbook in Python: mark plain functions of plugin.py with these decorators.

Outside playbook, as in a unit test, `config()` returns `test_config` and `log` prints.
"""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Callable, Literal, NamedTuple, Optional, TypeVar

if sys.platform == "wasi":
    from componentize_py_types import Err
    from wit_world.imports import host, process

Mapping = dict[str, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

test_config: Mapping = {}

# The marked functions, by their interface and then by name.
marked: dict[str, dict[str, Callable[..., Any]]] = {}


class Error(Exception):
    """Fails the call with a message, and no traceback. `hint` says what the user can do."""

    def __init__(self, message: str, hint: Optional[str] = None) -> None:
        super().__init__(message)
        self.hint = hint


@dataclass
class Changes:
    """What a transformer does to the top-level keys of a context."""

    set: Mapping = field(default_factory=dict)
    remove: list[str] = field(default_factory=list)


class Mount(NamedTuple):
    kind: str  # "bind", "volume" or "device"
    source: str
    target: str
    writable: bool


class Verdict(NamedTuple):
    kind: Literal["allow", "read-only", "redirect", "deny"]
    text: str = ""


class Source(NamedTuple):
    path: str
    text: str


ALLOW = Verdict("allow")
READ_ONLY = Verdict("read-only")


def deny(why: str) -> Verdict:
    return Verdict("deny", why)


def redirect(source: str) -> Verdict:
    """Mounts the folder `source` instead, which must lie inside the plugin's own grant."""
    return Verdict("redirect", source)


def _mark(interface: str, function: Function) -> Function:
    others = marked.setdefault(interface, {})
    if interface != "action" and others.keys() - {function.__name__}:
        raise TypeError(f"a plugin has only one {interface}")
    others[function.__name__] = function
    return function


def action(function: Function) -> Function:
    """Marks an action, `(context) -> result`, that steps call as `PLUGIN.NAME`.

    A plugin may have several actions.
    """
    return _mark("action", function)


def transformer(function: Function) -> Function:
    """Marks the plugin's context transformer, `(context) -> Changes`."""
    return _mark("context-transformer", function)


def volume_policy(function: Function) -> Function:
    """Marks the plugin's volume policy, `(step, Mount) -> Verdict`.

    The policy is called once for each mount. `step` has `name`, `image` and `user`.
    """
    return _mark("volume-policy", function)


def runner(function: Function) -> Function:
    """Marks the plugin's language runner, `(Source, function, context) -> result`.

    The runner is called for files with one of the `extensions` in plugin.json.
    """
    return _mark("language-runner", function)


def importer(function: Function) -> Function:
    """Marks the plugin's importer, `(path, text, options) -> result`.

    The contract's `importer` interface lists the keys of `options` and of the result.
    """
    return _mark("importer", function)


def config() -> Mapping:
    """Returns the plugin's `config` mapping."""
    if sys.platform == "wasi":
        given: Mapping = json.loads(host.config())
        return given
    else:
        return test_config


def log(message: str, level: Literal["debug", "info", "warn", "error"] = "info") -> None:
    if sys.platform == "wasi":
        host.log(host.Level[level.upper()], str(message))
    else:
        print(f"{level}: {message}", file=sys.stderr)


def parse_yaml(text: str, as_text: bool = False) -> Any:
    """Reads YAML as playbook does. With `as_text`, each scalar but null stays as it is spelled."""
    if sys.platform == "wasi":
        return json.loads(_call_host(host.parse_yaml, text, as_text))
    else:
        raise Error("only playbook can read YAML", "test this with `playbook plugin test`")


def run(program: str, args: Sequence[str] = (), stdin: Optional[bytes] = None) -> tuple[int, bytes]:
    """Starts a program that `exec` grants.

    Returns the exit code, and the bytes that the program wrote to $PLAYBOOK_OUTPUT. The program's
    output becomes the step's output.
    """
    if sys.platform == "wasi":
        sys.stdout.flush()
        outcome = _call_host(process.run, process.Command(program, list(args), [], stdin, b""))
        return outcome.exit_code, outcome.reply
    else:
        raise Error("only playbook can start a program", "test this with `playbook plugin test`")


if sys.platform == "wasi":

    def _call_host(function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except Err as error:
            raise Error(error.value.message, error.value.hint) from None
