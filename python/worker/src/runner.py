"""Imports a whitelisted file and calls its function as `python file.py` would."""

# These modules are loaded by every interpreter at start-up, so importing them costs a step no time.
import _signal  # type: ignore[import-not-found]
import os
import sys
import time
from _frozen_importlib_external import PathFinder, SourceFileLoader, spec_from_file_location

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from types import CodeType, ModuleType, TracebackType

THREAD_GRACE_SECONDS = 5

# A .pyc stores its source's time in whole seconds, so it can miss an edit that follows this soon.
PYC_UNRELIABLE_SECONDS = 2

STANDARD_LIBRARY = os.path.join(os.path.dirname(getattr(os, "__file__", "/nowhere/os.py")), "")

NO_TERMINAL = "reached a breakpoint, and has no terminal: run playbook with --interactive"


class Terminated(SystemExit):
    """Unwinds a step that got TERM, so that its `with` and `finally` blocks run."""


class Runner:
    def __init__(self, roots: list[str]) -> None:
        sys.path[:0] = roots
        # This entry holds the module `playbook`, and comes last so that it hides no other module.
        sys.path.append(os.environ["PLAYBOOK_PYTHONPATH"])
        self.pid = os.getpid()
        self.main = sys.modules["__main__"]
        self.modules: dict[str, ModuleType] = {}
        self.seen = set(sys.modules)
        self.unreported: list[str] = []
        self.streams = sys.stdout, sys.stderr
        # The runner keeps the text of each of the user's own files, as it was when loaded.
        self.sources: list[tuple[str, bytes]] = []
        self.on_source: Callable[[bytes], None] = lambda _: None
        # The warm-up stores here the error of a leading import that it ran ahead of the file.
        self.failed_import: BaseException | None = None
        self.was_stopped = False
        self.waits_for_threads = False
        self.handles_signals = False
        self.watch_sources()

    @staticmethod
    def is_installed(path: str) -> bool:
        return path.startswith(STANDARD_LIBRARY) or any(
            f"/{folder}/" in path + "/" for folder in ("site-packages", "dist-packages")
        )

    def record_source(self, path: str, text: bytes) -> None:
        self.sources.append((path, text))
        self.on_source(text)

    def watch_sources(self) -> None:
        """Hooks the import system, to record the text of each user file that it loads."""
        get_code = SourceFileLoader.get_code

        def watched(loader: SourceFileLoader, name: str) -> "CodeType | None":
            path = loader.get_filename(name)
            if self.is_installed(path) or not os.path.isfile(path):
                return get_code(loader, name)
            text = loader.get_data(path)
            self.record_source(path, text)
            if time.time() - os.stat(path).st_ctime < PYC_UNRELIABLE_SECONDS:
                return loader.source_to_code(text, path)
            return get_code(loader, name)

        SourceFileLoader.get_code = watched  # type: ignore[method-assign, assignment]

    @staticmethod
    def enter(path: str, cwd: str) -> None:
        os.chdir(cwd)
        os.environ["PWD"] = cwd
        sys.argv = [path]

    def call(self, path: str, name: str, cwd: str, ctx: object) -> "tuple[str | None, object]":
        """Calls a function. Returns the failure's message, or None, and the function's result."""
        activity = f"importing {os.path.basename(path)}"
        problem = result = None
        self.pid = os.getpid()
        try:
            if not self.handles_signals:
                self.handles_signals = True
                unwind_on_signals()
            if self.failed_import:
                raise self.failed_import
            self.enter(path, cwd)
            invalidate_import_caches()
            module = self.load(path)
            # Streams that a file sets up as it is imported are meant for all of its steps.
            self.streams = sys.stdout, sys.stderr
            function = getattr(module, name)
            activity = f"`{name}`"
            result = function(ctx)
            if hasattr(type(result), "__await__"):
                result = run_async(result)
            elif type(result).__name__ in ("generator", "async_generator"):
                problem = f"{activity} is a generator, so its body never ran: remove its `yield`"
        except SystemExit as stop:
            if os.getpid() != self.pid:
                raise
            if isinstance(stop, Terminated):
                self.was_stopped = True
                problem = f"{activity} was stopped by SIGTERM"
            elif is_from_pdb(stop) and not os.isatty(0):
                problem = f"{activity} {NO_TERMINAL}"
            elif stop.code not in (None, 0):
                problem = f"{activity} {exit_message(stop.code)}"
            elif path not in self.modules:
                problem = f"{activity} called sys.exit, so `{name}` never ran"
        except BaseException as error:
            self.was_stopped = isinstance(error, KeyboardInterrupt)
            problem = f"{activity} raised {print_traceback(error)}"
            if type(error).__name__ == "BdbQuit" and not os.isatty(0):
                problem = f"{activity} {NO_TERMINAL}"
        if os.getpid() != self.pid:
            # A forked child that returns from the step must not answer for its parent.
            sys.exit(1 if problem else 0)
        return problem, result

    def load(self, path: str) -> "ModuleType":
        module = self.modules.get(path) or self.import_file(path)
        self.modules[path] = module
        self.set_main(module if module.__name__ == "__mp_main__" else self.main)
        return module

    def import_file(self, path: str) -> "ModuleType":
        folder, file = os.path.split(path)
        name = os.path.splitext(file)[0]
        if getattr(sys.modules.get(name), "__file__", None) == path:
            return sys.modules[name]
        found = PathFinder.find_spec(name, [folder])
        taken = name in sys.modules or name in sys.builtin_module_names
        if found and found.origin == path and not taken:
            module = sys.modules[name] = type(sys)(name)
            module.__spec__ = spec_from_file_location(name, path)
        else:
            # A spawned process could not import `os.py` or `a.b.py` by name. It does load the main
            # module by path, as `__mp_main__`.
            name = "__mp_main__"
            module = type(sys)(name)
            self.set_main(module)
        module.__file__ = path
        self.unreported.append(path)
        try:
            # The file is compiled from source, since a .pyc misses an edit within the same second.
            with open(path, "rb") as source:
                text = source.read()
            self.record_source(path, text)
            exec(compile(text, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException:
            sys.modules.pop(name, None)
            raise
        return module

    @staticmethod
    def set_main(module: "ModuleType") -> None:
        sys.modules["__main__"] = sys.modules["__mp_main__"] = module

    def end_step(self, is_last: bool) -> tuple[list[str], list[tuple[str, bytes]], bool]:
        """Returns the step's imports, its sources, and whether another step can run here."""
        self.waits_for_threads = is_last and not self.was_stopped
        reusable = True
        for stream in (sys.stdout, sys.stderr, *self.streams):
            try:
                stream.flush()
            except Exception:
                reusable = reusable and stream not in self.streams
        sys.stdout, sys.stderr = self.streams

        # The children of multiprocessing's fork server would get this step's variables in the next.
        server = getattr(sys.modules.get("multiprocessing.forkserver"), "_forkserver", None)
        reusable = reusable and getattr(server, "_forkserver_pid", None) is None

        sources = self.sources
        self.sources = []
        return self.new_imports(), sources, reusable

    def new_imports(self) -> list[str]:
        """Returns the files of the modules that were imported since the last call."""
        files = self.unreported
        self.unreported = []
        if len(sys.modules) != len(self.seen):
            modules = sys.modules.copy()
            files += filter(None, (file_of(modules[name]) for name in modules.keys() - self.seen))
            self.seen = set(modules)
        return files

    def finish(self) -> None:
        """Lets the interpreter exit as usual. Only a step's own threads may delay it for long."""
        if "threading" not in sys.modules:
            return
        import atexit
        import threading

        def blockers() -> list[str]:
            main = threading.main_thread()
            return [t.name for t in threading.enumerate() if not t.daemon and t is not main]

        def give_up() -> None:
            names = ", ".join(blockers())
            if names and self.waits_for_threads:
                print(f"playbook: the step waits for its threads: {names}", file=sys.stderr)
            elif names:
                print(f"playbook: stopping leftover threads: {names}", file=sys.stderr)
                atexit._run_exitfuncs()
                os._exit(0)

        if blockers():
            timer = threading.Timer(THREAD_GRACE_SECONDS, give_up)
            timer.daemon = True
            timer.start()


def unwind_on_signals() -> None:
    """Turns SIGINT and SIGTERM into exceptions. A forked child still dies of SIGTERM."""
    terminate = _signal.SIGTERM
    masks = []

    def unwind(*_: object) -> None:
        raise Terminated(128 + terminate)

    def block() -> None:
        # Python drops a signal that reaches a child before the child has run its first line.
        masks.append(_signal.pthread_sigmask(_signal.SIG_BLOCK, [terminate]))

    def unblock() -> None:
        if terminate not in masks.pop():
            _signal.pthread_sigmask(_signal.SIG_UNBLOCK, [terminate])

    def restore_default() -> None:
        if _signal.getsignal(terminate) is unwind:
            _signal.signal(terminate, _signal.SIG_DFL)
        unblock()

    if _signal.getsignal(_signal.SIGINT) == _signal.SIG_IGN:
        _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    if not callable(_signal.getsignal(terminate)):
        _signal.signal(terminate, unwind)
        os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=restore_default)


def invalidate_import_caches() -> None:
    """Makes a module that an earlier step wrote importable."""
    for folder, finder in list(sys.path_importer_cache.items()):
        if finder is None or not os.path.isabs(folder):
            del sys.path_importer_cache[folder]
        elif type(finder).__name__ == "FileFinder":
            finder.invalidate_caches()  # type: ignore[attr-defined]


def file_of(module: object) -> "str | None":
    try:
        # Plain attribute access would wake a lazily loaded module.
        file = object.__getattribute__(module, "__dict__").get("__file__")
    except AttributeError:
        return None
    return file if isinstance(file, str) else None


def run_async(awaitable: "Awaitable[object]") -> object:
    import asyncio

    async def wait() -> object:
        return await awaitable

    return asyncio.run(wait())


def is_from_pdb(stop: SystemExit) -> bool:
    """Whether the debugger raised `stop`, as it does from Python 3.14 on when its input ends."""
    last = stop.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    return last is not None and last.tb_frame.f_globals.get("__name__") == "pdb"


def exit_message(code: object) -> str:
    if isinstance(code, int):
        return f"ended with exit code {int(code)}"
    return f"ended with exit code 1: {code}"


def print_traceback(error: BaseException) -> str:
    """Prints the traceback without the worker's frames, and returns a one-line summary."""
    first = error.__traceback__
    while first and (is_worker_frame(first) or is_event_loop(first)):
        first = first.tb_next
    error.__traceback__ = first
    drop_worker_frames(error)
    try:
        sys.excepthook(type(error), error, first)
        detail = str(error).partition("\n")[0]
        detail = detail if len(detail) <= 300 else detail[:300] + "…"
    except Exception:
        detail = ""
    return f"{type(error).__name__}: {detail}" if detail else type(error).__name__


def drop_worker_frames(error: "BaseException | None") -> None:
    """Removes the worker's inner frames, such as `ctx`'s methods, from `error` and its causes."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        entry = error.__traceback__
        while entry:
            while entry.tb_next and is_worker_frame(entry.tb_next):
                entry.tb_next = entry.tb_next.tb_next
            entry = entry.tb_next
        error = error.__context__ if error.__cause__ is None else error.__cause__


def is_worker_frame(entry: "TracebackType") -> bool:
    return "__playbook__" in entry.tb_frame.f_globals


def is_event_loop(entry: "TracebackType") -> bool:
    return str(entry.tb_frame.f_globals.get("__name__")).startswith("asyncio.")
