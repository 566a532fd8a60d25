"""The decorator of each kind of plugin, and the types that its functions take and return.

The contract, `plugin.wit`, lists the keys of each mapping that playbook passes in.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Callable, Literal, NamedTuple, TypeVar

Mapping = dict[str, Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# The marked functions and classes, by their interface and then by name.
marked: dict[str, dict[str, Callable[..., Any]]] = {}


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


class Busy(NamedTuple):
    """A launcher's answer if the scheduler takes no more jobs for now. playbook tries again."""

    why: str


class JobState(NamedTuple):
    kind: Literal["waiting", "running", "ended"]
    why: str = ""


ALLOW = Verdict("allow")
READ_ONLY = Verdict("read-only")
RUNNING = JobState("running")


def deny(why: str) -> Verdict:
    return Verdict("deny", why)


def redirect(source: str) -> Verdict:
    """Mounts the folder `source` instead, which must lie inside the plugin's own grant."""
    return Verdict("redirect", source)


def waiting(why: str) -> JobState:
    """The state of a job that is queued."""
    return JobState("waiting", why)


def ended(why: str) -> JobState:
    """The state of a job that has ended, or that cannot start."""
    return JobState("ended", why)


def value_at(axis: Mapping, position: float) -> Any:
    """Returns the value of a search's axis at `position`, from 0 to 1.

    Evenly spread positions give evenly spread values, on the axis's own scale.
    """
    if axis["type"] == "choice":
        values = axis["values"]
        return values[min(int(position * len(values)), len(values) - 1)]
    # A whole number stands for all that round to it.
    margin = 0.5 if axis["type"] == "int" else 0
    low, high = axis["from"] - margin, axis["to"] + margin
    value = low * (high / low) ** position if axis["log"] else low + position * (high - low)
    value = min(max(value, axis["from"]), axis["to"])
    return math.floor(value + 0.5) if margin else float(value)


def _mark(interface: str, function: Function, *methods: str) -> Function:
    others = marked.setdefault(interface, {})
    if interface != "action" and others.keys() - {function.__name__}:
        raise TypeError(f"a plugin has only one {interface}")
    for method in methods:
        if not hasattr(function, method):
            raise TypeError(f"the {interface} `{function.__name__}` needs a method `{method}`")
    others[function.__name__] = function
    return function


def config_type(kind: Class) -> Class:
    """Marks the dataclass or TypedDict that declares the keys of the plugin's `config`."""
    return _mark("config", kind)


def action(function: Function) -> Function:
    """Marks an action, `(context) -> result`, that steps call as `PLUGIN.NAME`.

    A plugin may have several actions. If `context` is annotated with a dataclass or a TypedDict,
    the action gets only the keys of that type.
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
    """Marks the plugin's importer, `(path, text, options) -> result`."""
    return _mark("importer", function)


def observer(kind: Class) -> Class:
    """Marks the plugin's observer, a class of which one instance lasts for the run.

    - `__init__(self, run)`, if the class has one, is called before any event.
    - `observe(self, events)` gets a list of the next events, each as `--json` writes it.
    - `finish(self, lost)`, if the class has one, gets the number of events that were dropped.
    """
    return _mark("observer", kind, "observe")


def secret_source(function: Function) -> Function:
    """Marks the plugin's secret source, `(ref) -> str`. An error must not quote any secret."""
    return _mark("secret-source", function)


def admission(function: Function) -> Function:
    """Marks the plugin's admission, `(task) -> Verdict`, which is `ALLOW` or `deny(why)`."""
    return _mark("admission", function)


def sampler(kind: Class) -> Class:
    """Marks the plugin's sampler, a class of which one instance lasts for a search.

    - `__init__(self, search)` gets the `space`, `trials`, `objective`, `direction` and `seed`.
    - `propose(self, trial)` returns a value for each axis, as `value_at` gives, or None to end.
    - `report(self, trial, progress)`, if the class has one, returns whether to prune the trial.
    - `tell(self, trial, outcome)`, if the class has one, gets each trial that has ended.

    The objective in `value` and `curve` is a float, which may be NaN or infinite.
    """
    return _mark("sampler", kind, "propose")


def launcher(kind: Class) -> Class:
    """Marks the plugin's launcher, a class of which each call gets a new instance.

    - `submit(self, job)` queues `job["script"]`, and returns the job's id or `Busy(why)`.
    - `status(self, id)` returns `waiting(why)`, `RUNNING` or `ended(why)`.
    - `cancel(self, id)` removes the job. A job that has ended already is no failure.
    """
    return _mark("launcher", kind, "submit", "status", "cancel")
