"""Imports plugin.py, and describes what it has marked."""

import importlib
import inspect
import json
import random
import sys
from pathlib import Path
from typing import Any, Callable, Optional

from wit_world import exports

from .annotations import is_record
from .kinds import Mapping, marked
from .schema import schema_of
from .slot import Slot

INTERFACES = [
    "action",
    "context-transformer",
    "volume-policy",
    "language-runner",
    "importer",
    "observer",
    "secret-source",
    "admission",
    "sampler",
    "launcher",
]
# The standard library imports these modules on first use, but a built plugin has no files.
CODECS = ["ascii", "cp1252", "idna", "latin_1", "unicode_escape", "utf_8_sig", "utf_16"]
LATE_MODULES = ["_strptime", "ast", "linecache", "tokenize", "unicodedata"]


def is_exported(interface: str) -> bool:
    return hasattr(exports, interface.title().replace("-", ""))


class Plugin:
    def __init__(self) -> None:
        """This runs while the component is built, when files can still be read."""
        for name in LATE_MODULES + [f"encodings.{codec}" for codec in CODECS]:
            importlib.import_module(name)
        self.slot: Optional[Slot] = None
        self.is_started = False
        try:
            # playbook writes this module if it wants a blank.
            recipe = importlib.import_module("playbook_recipe")
        except ModuleNotFoundError:
            path = Path(str(_import_plugin().__file__)).with_name("plugin.json")
            self.manifest = path.read_text("utf-8")
        else:
            self.slot = Slot(recipe.CAPACITY, recipe.MODULES)

    def start(self) -> None:
        """Prepares this instance for its first call."""
        if self.is_started:
            return
        self.is_started = True
        # Every instance starts from the same memory, and so would draw the same numbers.
        random.seed()
        if self.slot:
            self.manifest = self.slot.mount()
            _import_plugin()

    def describe(self) -> Mapping:
        if self.slot and self.slot.is_empty():
            return {"name": "blank", "version": sys.version, "actions": self.slot.packages}
        self.start()
        description: Mapping = json.loads(self.manifest.removeprefix("\ufeff"))
        if "action" in marked:
            description["actions"] = list(marked["action"])
        for kind in marked.get("config", {}).values():
            if not (isinstance(kind, type) and is_record(kind)):
                raise TypeError("`config_type` marks a dataclass or a TypedDict")
            description.setdefault("schemas", {})["config"] = schema_of(kind)
        for name, function in marked.get("action", {}).items():
            if context := next(iter(record_types(function)), None):
                schemas = description.setdefault("schemas", {}).setdefault("actions", {})
                schemas[name] = _documented(schema_of(context), function)
        return description


def _import_plugin() -> Any:
    module = importlib.import_module("plugin")
    for interface in INTERFACES:
        line = f"`export playbook:plugin/{interface}@1.1.0;`"
        if interface in marked and not is_exported(interface):
            raise TypeError(f"plugin.py has code for {interface}: add {line} to wit/world.wit")
        if interface not in marked and is_exported(interface):
            raise TypeError(f"plugin.py has no code for {interface}: mark some, or remove {line}")
    return module


def _documented(schema: Mapping, function: Callable[..., Any]) -> Mapping:
    text = inspect.getdoc(function)
    return {**schema, "description": text} if text else schema


def record_types(function: Callable[..., Any]) -> list[Any]:
    """For each parameter of `function`, the dataclass or TypedDict that it takes, or else None."""
    names = vars(sys.modules[function.__module__])
    try:
        annotations = [item.annotation for item in inspect.signature(function).parameters.values()]
    except NameError:
        # A name that is imported for the type checker alone cannot be a record.
        return []

    def resolve(annotation: Any) -> Any:
        try:
            kind = eval(annotation, names) if isinstance(annotation, str) else annotation
        except NameError:
            return None
        return kind if is_record(kind) else None

    return [resolve(annotation) for annotation in annotations]
