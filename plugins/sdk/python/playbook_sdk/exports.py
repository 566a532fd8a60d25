"""The entry point for componentize-py: implements the contract with the functions of plugin.py."""

import importlib
import json
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable

from componentize_py_types import Err
from wit_world import exports
from wit_world.imports import types

from . import Error, Mount, Source, marked

INTERFACES = {
    "action": "Action",
    "context-transformer": "ContextTransformer",
    "volume-policy": "VolumePolicy",
    "language-runner": "LanguageRunner",
    "importer": "Importer",
}

# This module's top level runs while the plugin is built, when its folder can still be read.
importlib.import_module("plugin")
# The standard library imports these modules on first use, but a built plugin has no files.
for codec in ["ascii", "cp1252", "idna", "latin_1", "unicode_escape", "utf_8_sig", "utf_16"]:
    importlib.import_module(f"encodings.{codec}")
importlib.import_module("_strptime")
DESCRIPTION = json.loads(Path(__file__).parents[1].joinpath("plugin.json").read_text("utf-8-sig"))
for interface, name in INTERFACES.items():
    line = f"`export playbook:plugin/{interface}@1.1.0;`"
    if interface in marked and not hasattr(exports, name):
        raise TypeError(f"plugin.py has a function for {interface}: add {line} to wit/world.wit")
    if interface not in marked and hasattr(exports, name):
        raise TypeError(f"plugin.py has no function for {interface}: mark one, or remove {line}")


def only(interface: str) -> Callable[..., Any]:
    """Returns the one function that is marked for `interface`."""
    return next(iter(marked[interface].values()))


@contextmanager
def call() -> Iterator[None]:
    """Wraps a call of the plugin: turns an exception into a failure, and flushes the output."""
    try:
        yield
    except Error as error:
        raise Err(types.Failure(str(error), error.hint)) from None
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
        places = [f"at {Path(f.filename).name}:{f.lineno}, in {f.name}" for f in frames]
        if isinstance(error, ImportError) or type(error) is LookupError:
            places.append("import it, or `encodings.NAME`, at the top: only that is built in")
        message = f"{type(error).__name__}: {error}"
        raise Err(types.Failure(message, "\n".join(places) or None)) from None
    finally:
        # The host drops the instance without letting Python exit, so nothing else would flush.
        sys.stdout.flush()
        sys.stderr.flush()


def encode(value: object) -> str:
    return json.dumps(value, allow_nan=False)


class Info:
    def describe(self) -> str:
        actions = {"actions": list(marked["action"])} if "action" in marked else {}
        return encode({**DESCRIPTION, **actions})


class Action:
    def run(self, name: str, context: str) -> str:
        with call():
            return encode(marked["action"][name](json.loads(context)))


class LanguageRunner:
    def run(self, source: Any, function: str, context: str) -> str:
        with call():
            own = Source(source.path, source.text)
            return encode(only("language-runner")(own, function, json.loads(context)))


class Importer:
    def convert(self, path: str, text: str, options: str) -> str:
        with call():
            return encode(only("importer")(path, text, json.loads(options)))


# The bindings of an interface exist only if the world exports that interface.
if "context-transformer" in marked:
    from wit_world.exports import context_transformer

    class ContextTransformer:
        def transform(self, context: str) -> context_transformer.Changes:
            with call():
                changes = only("context-transformer")(json.loads(context))
                return context_transformer.Changes(encode(changes.set), changes.remove)


if "volume-policy" in marked:
    from wit_world.exports import volume_policy as policy

    class VolumePolicy:
        def review(self, step: str, mounts: list[policy.Mount]) -> list[policy.Verdict]:
            with call():
                return [self.judge(json.loads(step), mount) for mount in mounts]

        def judge(self, step: object, mount: policy.Mount) -> policy.Verdict:
            own = Mount(mount.kind.name.lower(), mount.source, mount.target, mount.writable)
            kind, text = only("volume-policy")(step, own)
            verdicts: dict[str, policy.Verdict] = {
                "allow": policy.Verdict_Allow(),
                "read-only": policy.Verdict_ReadOnly(),
                "redirect": policy.Verdict_Redirect(text),
                "deny": policy.Verdict_Deny(text),
            }
            return verdicts[kind]
