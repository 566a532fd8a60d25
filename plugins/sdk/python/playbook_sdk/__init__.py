"""Write plugins for playbook in Python: mark functions and classes of plugin.py with decorators.

A value from playbook arrives as plain JSON data. If its parameter is annotated with a dataclass, it
arrives as an instance instead. For an action and for `config`, that type also becomes a schema,
which `playbook check` enforces. The module `schema` lists the types that a field may have.

Outside playbook, as in a unit test, `config()` returns `test_config` and `log` prints.
"""

import json
import sys
from typing import Any, Literal, Optional, TypeVar, overload

from .errors import Error, outside_playbook
from .kinds import (
    ALLOW,
    READ_ONLY,
    RUNNING,
    Busy,
    Changes,
    JobState,
    Mapping,
    Mount,
    Source,
    Verdict,
    action,
    admission,
    config_type,
    deny,
    ended,
    importer,
    launcher,
    observer,
    redirect,
    runner,
    sampler,
    secret_source,
    transformer,
    value_at,
    volume_policy,
    waiting,
)
from .process import Captured, capture, run
from .values import convert

if sys.platform == "wasi":
    from wit_world.imports import host

    from .errors import call_host

__all__ = [
    "ALLOW",
    "READ_ONLY",
    "RUNNING",
    "Busy",
    "Captured",
    "Changes",
    "Error",
    "JobState",
    "Mapping",
    "Mount",
    "Source",
    "Verdict",
    "action",
    "admission",
    "capture",
    "config",
    "config_type",
    "deny",
    "ended",
    "importer",
    "launcher",
    "log",
    "observer",
    "parse_yaml",
    "redirect",
    "run",
    "runner",
    "sampler",
    "secret_source",
    "transformer",
    "value_at",
    "volume_policy",
    "waiting",
]

T = TypeVar("T")

test_config: Mapping = {}


@overload
def config() -> Mapping: ...
@overload
def config(kind: type[T]) -> T: ...
def config(kind: Optional[type] = None) -> Any:
    """Returns the plugin's `config` mapping, or an instance of the dataclass `kind`."""
    if sys.platform == "wasi":
        given = json.loads(host.config())
    else:
        given = test_config
    return convert(kind, given, "config") if kind else given


def log(message: str, level: Literal["debug", "info", "warn", "error"] = "info") -> None:
    if sys.platform == "wasi":
        host.log(host.Level[level.upper()], str(message))
    else:
        print(f"{level}: {message}", file=sys.stderr)


def parse_yaml(text: str, as_text: bool = False) -> Any:
    """Reads YAML as playbook does. With `as_text`, each scalar but null stays as it is spelled."""
    if sys.platform == "wasi":
        return json.loads(call_host(host.parse_yaml, text, as_text))
    else:
        raise outside_playbook("read YAML")
