"""Records the keys and variables that a step reads, and the commands that it starts, for reuse."""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

# A step that reads more names than this limit counts as having read every name.
MAX_NAMES = 1000

SINGLE_KEY_METHODS = ("__getitem__", "__contains__", "__delitem__", "get", "pop", "setdefault")

# Overriding `__iter__` also sends `**ctx` and `dict(ctx)` through `keys`, and not past it.
ALL_KEYS_METHODS = (
    "__iter__ __reversed__ __len__ __eq__ __ne__ __or__ __ror__ __repr__ __copy__ "
    "copy items keys popitem values"
)

# The modules through which code reaches `os.environ`.
ENVIRON_WRAPPERS = (
    "os",
    "posixpath",
    "string",
    "collections",
    "collections.abc",
    "_collections_abc",
)

# One of these modules is loaded once another interpreter has been started for the step's code.
SPAWN_MODULES = (
    "multiprocessing.popen_spawn_posix",
    "multiprocessing.popen_forkserver",
    "joblib.externals.loky.backend.popen_loky_posix",
    "loky.backend.popen_loky_posix",
)


# Code that has none of these words starts no program, and is spared the cost of an audit hook.
SUBPROCESS_WORDS = (b"subprocess", b"system", b"popen")


class Names:
    """The keys or variables that were read. `is_all` means that any name may have been read."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.is_all = False

    def add(self, name: object) -> None:
        if isinstance(name, str) and name.isprintable() and len(self.names) < MAX_NAMES:
            self.names.add(name)
        else:
            self.is_all = True

    def report(self) -> "list[str] | None":
        return None if self.is_all else sorted(self.names)


class Watcher:
    def __init__(self, context_type: "Any", is_installed: "Callable[[str], bool]") -> None:
        self.keys = Names()
        # A shared interpreter imports a module once, so variables stay recorded for later steps.
        self.variables = Names()
        self.has_forked = False
        # The commands that steps have started, as lines for a shell. `None` until they are watched.
        self.commands: set[str] | None = None
        self.is_installed = is_installed
        self.context_type = self.watched(context_type)
        self.watch_variables()
        os.register_at_fork(before=self.record_fork)

    def watched(self, base: "Any") -> type:
        """Returns a subclass of `base` that records reads. A key counts with its whole value."""

        def by_key(method: "Any") -> "Any":
            def noted(ctx: object, key: object, /, *more: object) -> object:
                self.keys.add(key)
                return method(ctx, key, *more)

            return noted

        def whole(method: "Any") -> "Any":
            def noted(ctx: object, /, *more: object) -> object:
                self.keys.is_all = True
                return method(ctx, *more)

            return noted

        members = {name: by_key(getattr(base, name)) for name in SINGLE_KEY_METHODS}
        members.update({name: whole(getattr(base, name)) for name in ALL_KEYS_METHODS.split()})
        members.update(__slots__=(), __hash__=None, __bool__=lambda ctx: dict.__len__(ctx) > 0)
        return type(base.__name__, (base,), members)

    def watch_variables(self) -> None:
        kind: Any = type(os.environ)
        get = kind.__getitem__
        iterate = kind.__iter__

        def noted_get(environ: object, name: object) -> object:
            if isinstance(name, (str, bytes)) and self.is_read_by_user_code():
                self.variables.add(os.fsdecode(name))
            return get(environ, name)

        def noted_iterate(environ: object) -> "Iterator[object]":
            self.variables.is_all |= self.is_read_by_user_code()
            return iterate(environ)  # type: ignore[no-any-return]

        kind.__getitem__ = noted_get
        kind.__iter__ = noted_iterate

    def is_read_by_user_code(self) -> bool:
        frame: Any = sys._getframe(1).f_back
        while frame and frame.f_globals.get("__name__") in ENVIRON_WRAPPERS:
            frame = frame.f_back
        path = frame.f_code.co_filename if frame else "<none>"
        return not path.startswith("<") and not self.is_installed(path)

    def inspect_source(self, text: bytes) -> None:
        """Starts to record commands, once the text of a loaded file suggests that it runs any."""
        if self.commands is None and any(word in text for word in SUBPROCESS_WORDS):
            commands = self.commands = set()

            def record_command(event: str, details: "tuple[Any, ...]") -> None:
                if event == "os.system" and len(commands) < MAX_NAMES:
                    commands.add(as_text(details[0]))
                elif event == "subprocess.Popen" and len(commands) < MAX_NAMES:
                    _, words, cwd, _ = details
                    commands.add(f"cd {quoted(cwd or '.')}; " + " ".join(map(quoted, words)))

            sys.addaudithook(record_command)

    def record_fork(self) -> None:
        self.has_forked = True

    def report(self, is_kept: bool) -> "tuple[list[str] | None, list[str] | None, list[str], bool]":
        """Returns the step's keys, variables and commands, and whether it has child interpreters.

        `is_kept` means that something still holds the context, and may read any key later.
        """
        keys = self.keys
        self.keys = Names()
        keys.is_all |= is_kept or self.has_forked
        has_children = self.has_forked or any(name in sys.modules for name in SPAWN_MODULES)
        return keys.report(), self.variables.report(), sorted(self.commands or ()), has_children


def as_text(word: "Any") -> str:
    is_path = isinstance(word, (str, bytes, os.PathLike))
    return os.fsencode(word).decode(errors="replace") if is_path else ""


def quoted(word: "Any") -> str:
    return "'" + as_text(word).replace("'", "'\\''") + "'"
