"""Imports a plugin's own code from a slot in the component's memory.

Building and compiling a component takes half a minute. So playbook does that once, for a blank
that holds Python, this SDK and the modules that the plugin imports. Each later build only writes
the plugin's own files into the blank's slot.
"""

import importlib
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Optional

# playbook finds the slot by these two values.
MARK = b"playbook-slot\x01"
FILLER = b"\xa5"


class Slot:
    def __init__(self, capacity: int, modules: list[str]) -> None:
        """Reserves the slot and imports `modules`. This runs while the blank is built."""
        before = set(sys.modules)
        for name in modules:
            # A name may be optional, or no module at all. The plugin's own import reports it.
            with suppress(Exception):
                importlib.import_module(name)
        added = {name.partition(".")[0] for name in sys.modules.keys() - before}
        # The installed packages that the blank holds, and that would make it stale by changing.
        self.packages = sorted(
            name
            for name in added - before - sys.stdlib_module_names
            if not name.startswith("_sysconfigdata")
        )
        self.memory = bytearray(FILLER) * (len(MARK) + capacity)
        self.memory[: len(MARK)] = MARK

    def is_empty(self) -> bool:
        return self.memory.startswith(FILLER, len(MARK))

    def mount(self) -> str:
        """Makes the slot's files importable, and returns the text of plugin.json.

        The slot holds a JSON object that maps paths to texts, and ends with a zero byte.
        """
        files: dict[str, str] = json.loads(self.memory[len(MARK) : self.memory.index(0)])
        description = files.pop("plugin.json")
        own = {path.partition("/")[0].removesuffix(".py") for path in files}
        # As for any script, the plugin's own modules hide others of the same name.
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]
        sys.meta_path.insert(0, _Importer(files))
        return description


class _Importer:
    def __init__(self, files: dict[str, str]) -> None:
        self.files = files

    def find_spec(
        self, name: str, path: Optional[Sequence[str]], target: Optional[ModuleType] = None
    ) -> Optional[ModuleSpec]:
        stem = name.replace(".", "/")
        loader: Any = self
        for origin, is_package in (f"{stem}/__init__.py", True), (f"{stem}.py", False):
            if origin in self.files:
                spec = ModuleSpec(name, loader, origin=origin, is_package=is_package)
                spec.has_location = True
                return spec
        if any(file.startswith(f"{stem}/") for file in self.files):
            return ModuleSpec(name, None, is_package=True)
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = str(module.__file__)
        exec(compile(self.files[path].encode(), path, "exec", dont_inherit=True), vars(module))
