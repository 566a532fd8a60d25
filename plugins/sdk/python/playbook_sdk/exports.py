"""The entry point for componentize-py: implements the contract with the code of plugin.py."""

import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Optional, TypeVar

from componentize_py_types import Err
from wit_world.imports.playbook_plugin_types import Failure

from . import http  # noqa: F401 - A built plugin holds only the modules that are loaded by now.
from .errors import Error
from .kinds import Busy, Changes, JobState, Mount, Source, Verdict, marked
from .loading import Plugin, is_exported, record_types
from .values import convert, encode

T = TypeVar("T")

# playbook looks for this line, and then builds the plugin with its folder at hand.
NEEDS_FOLDER = "The plugin may need its folder to load."
# The frames of these modules say nothing to the plugin's author.
HIDDEN_MODULES = ("playbook_sdk", "importlib", "_frozen_importlib", "contextlib")

PLUGIN = Plugin()


def only(interface: str) -> Callable[..., Any]:
    """Returns the one function or class that is marked for `interface`."""
    return next(iter(marked[interface].values()))


def invoke(function: Callable[..., Any], /, **arguments: Any) -> Any:
    """Calls `function` with the arguments in their order, each as the type that it asks for."""
    kinds = iter(record_types(function))
    values = []
    for name, value in arguments.items():
        kind = next(kinds, None)
        values.append(convert(kind, value, name) if kind and isinstance(value, dict) else value)
    return function(*values)


def create(interface: str, **arguments: Any) -> Any:
    """Returns an instance of the marked class, which need not have an `__init__`."""
    kind: Any = only(interface)
    return kind() if kind.__init__ is object.__init__ else invoke(kind, **arguments)


def expect(value: object, kind: type[T], what: str) -> T:
    """Checks a result, since the bindings abort the whole plugin at a value of another type."""
    if not isinstance(value, kind):
        raise Error(f"it must return {what}, and has returned {type(value).__name__}")
    return value


def is_missing_module(error: Exception) -> bool:
    return isinstance(error, ImportError) or type(error) is LookupError


def places(error: Exception) -> list[str]:
    """Lists the frames of the plugin's own code that `error` has passed."""
    frames = traceback.walk_tb(error.__traceback__)
    return [
        f"at {Path(frame.f_code.co_filename).name}:{line}, in {frame.f_code.co_name}"
        for frame, line in frames
        if not str(frame.f_globals.get("__name__")).startswith(HIDDEN_MODULES)
    ]


@contextmanager
def call() -> Iterator[None]:
    """Wraps a call of the plugin: turns an exception into a failure, and flushes the output."""
    try:
        PLUGIN.start()
        yield
    except Error as error:
        raise Err(Failure(str(error), error.hint and str(error.hint))) from None
    except Exception as error:
        hints = places(error)
        if is_missing_module(error):
            hints.append("name it, or `encodings.NAME`, in an `import`: only that is built in")
        message = f"{type(error).__name__}: {error}"
        raise Err(Failure(message, "\n".join(hints) or None)) from None
    finally:
        flush()


def flush() -> None:
    """The host drops the instance without letting Python exit, so nothing else would flush."""
    sys.stdout.flush()
    sys.stderr.flush()


def with_floats(text: str) -> Any:
    """Reads a trial's progress or outcome, whose objective is text if it is not finite."""
    data = json.loads(text)
    if isinstance(data.get("value"), str):
        data["value"] = float(data["value"])
    if "curve" in data:
        data["curve"] = [float(value) for value in data["curve"]]
    return data


class Info:
    def describe(self) -> str:
        try:
            return encode(PLUGIN.describe())
        except Exception as error:
            # This function has no way to return a failure, but playbook shows what it prints.
            print(f"{type(error).__name__}: {error}", *places(error), sep="\n", file=sys.stderr)
            if is_missing_module(error) or isinstance(error, OSError):
                print(NEEDS_FOLDER, file=sys.stderr)
            flush()
            os._exit(1)


class Action:
    def run(self, name: str, context: str) -> str:
        with call():
            return encode(invoke(marked["action"][name], context=json.loads(context)))


class LanguageRunner:
    def run(self, source: Any, function: str, context: str) -> str:
        with call():
            own = Source(source.path, source.text)
            runner = only("language-runner")
            return encode(invoke(runner, own=own, function=function, context=json.loads(context)))


class Importer:
    def convert(self, path: str, text: str, options: str) -> str:
        with call():
            importer = only("importer")
            return encode(invoke(importer, path=path, text=text, options=json.loads(options)))


class SecretSource:
    def fetch(self, reference: str) -> str:
        with call():
            return expect(invoke(only("secret-source"), ref=json.loads(reference)), str, "text")


# The one instance of each class that keeps state. The bindings may create their classes anew.
instances: dict[str, Any] = {}


class Observer:
    def start(self, run: str) -> None:
        with call():
            instances["observer"] = create("observer", run=json.loads(run))

    def observe(self, events: list[str]) -> None:
        with call():
            instances["observer"].observe([json.loads(event) for event in events])

    def finish(self, lost: int) -> None:
        with call():
            if finish := getattr(instances["observer"], "finish", None):
                finish(lost)


class Sampler:
    def begin(self, search: str) -> None:
        with call():
            instances["sampler"] = create("sampler", search=json.loads(search))

    def propose(self, trial: int) -> Optional[str]:
        with call():
            values = instances["sampler"].propose(trial)
            return None if values is None else encode(values)

    def report(self, trial: int, progress: str) -> bool:
        with call():
            report = getattr(instances["sampler"], "report", None)
            return bool(report and report(trial, with_floats(progress)))

    def tell(self, trial: int, outcome: str) -> None:
        with call():
            if tell := getattr(instances["sampler"], "tell", None):
                tell(trial, with_floats(outcome))


# The bindings of an interface exist only if the world exports that interface.
if is_exported("context-transformer"):
    from wit_world.exports import context_transformer

    class ContextTransformer:
        def transform(self, context: str) -> context_transformer.Changes:
            with call():
                answer = invoke(only("context-transformer"), context=json.loads(context))
                changes = expect(answer, Changes, "`Changes`")
                remove = [str(key) for key in changes.remove]
                return context_transformer.Changes(encode(changes.set), remove)


if is_exported("volume-policy"):
    from wit_world.exports import volume_policy as policy

    class VolumePolicy:
        def review(self, step: str, mounts: list[policy.Mount]) -> list[policy.Verdict]:
            with call():
                return [self.judge(json.loads(step), mount) for mount in mounts]

        def judge(self, step: object, mount: policy.Mount) -> policy.Verdict:
            own = Mount(mount.kind.name.lower(), mount.source, mount.target, mount.writable)
            answer = invoke(only("volume-policy"), step=step, mount=own)
            kind, text = expect(answer, Verdict, "a `Verdict`")
            verdicts: dict[str, policy.Verdict] = {
                "allow": policy.Verdict_Allow(),
                "read-only": policy.Verdict_ReadOnly(),
                "redirect": policy.Verdict_Redirect(str(text)),
                "deny": policy.Verdict_Deny(str(text)),
            }
            return verdicts[kind]


if is_exported("admission"):
    from wit_world.exports import admission

    class Admission:
        def admit(self, task: str) -> admission.Decision:
            with call():
                answer = invoke(only("admission"), task=json.loads(task))
                kind, why = expect(answer, Verdict, "`ALLOW` or `deny(why)`")
                if kind == "allow":
                    return admission.Decision_Allow()
                if kind == "deny":
                    return admission.Decision_Deny(str(why))
                raise Error(f"`{kind}` is a verdict on a mount, and not on a task")


if is_exported("launcher"):
    from wit_world.exports import launcher

    class Launcher:
        def submit(self, job: str) -> launcher.Submission:
            with call():
                answer = invoke(only("launcher")().submit, job=json.loads(job))
                if isinstance(answer, Busy):
                    return launcher.Submission_Busy(str(answer.why))
                return launcher.Submission_Queued(expect(answer, str, "an id as text, or `Busy`"))

        def status(self, id: str) -> launcher.JobState:
            with call():
                kind, why = expect(only("launcher")().status(id), JobState, "a `JobState`")
                states: dict[str, launcher.JobState] = {
                    "waiting": launcher.JobState_Waiting(str(why)),
                    "running": launcher.JobState_Running(),
                    "ended": launcher.JobState_Ended(str(why)),
                }
                return states[kind]

        def cancel(self, id: str) -> None:
            with call():
                only("launcher")().cancel(id)
