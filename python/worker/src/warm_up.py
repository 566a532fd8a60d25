"""Runs a file's leading imports of installed packages, and decides whether forking is then safe.

A fork is safe if each child is in the state of a new interpreter after those imports. In case of
doubt, the worker does not fork: that costs time, but never gives a wrong result.
"""

import _ast
import os
import sys
from _frozen_importlib import _find_spec  # type: ignore[attr-defined]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# These modules may draw random bytes as they are imported. multiprocessing makes a key that
# children share anyway, `reseed` renews numpy's seed, and scipy draws examples for its docstrings.
HARMLESS_ENTROPY = ("multiprocessing.", "numpy.random", "scipy.stats.")

# jemalloc's thread only returns memory to the system, and jemalloc prepares for a fork.
HARMLESS_THREADS = ("jemalloc_bg_thd",)

HARMLESS_FILES = ("/dev/null", "/dev/urandom")


class WarmUp:
    def __init__(self, runner: "Any", source: str, cwd: str) -> None:
        self.runner = runner
        self.source = source
        self.cwd = cwd
        self.obstacles: list[str] = []
        # The user's files whose leading imports have run.
        self.files: list[str] = []
        # The instances of `random.Random` that the imports made with no seed.
        self.generators: list[Any] = []
        # The bit generators of numpy that the imports made with no seed.
        self.bit_generators: list[Any] = []
        # The random bytes that the imports drew, as numbers, each with the module that drew them.
        self.entropy: dict[int, str] = {}
        self.random_state: object = None
        self.undo: list[Callable[[], None]] = []

    def run(self, session: int) -> "tuple[str | None, list[str]]":
        """Returns why forking is unsafe, if it is, and the paths that the imports depend on."""
        descriptors = open_files()
        try:
            self.runner.enter(self.source, self.cwd)
            self.import_ahead(self.source)
        except BaseException as error:
            self.runner.failed_import = error
            self.obstacles.append("an import failed")
        while self.undo:
            self.undo.pop()()
        imported = self.runner.new_imports()
        if os.getsid(0) != session:
            self.obstacles.append("Python runs behind a wrapper that hides its process")
        if opened := open_files() - descriptors:
            self.obstacles.append(f"an import left {min(opened)[1]} open")
        local = [file for file in imported if os.path.isfile(file) and not self.is_installed(file)]
        if local:
            self.obstacles.append(f"an installed package imported {local[0]}")
        self.check_state()
        if not self.obstacles and imported and has_threads():
            self.obstacles.append("an import started a thread")
        if self.obstacles:
            # This process will run the step itself, and must report all that it has loaded.
            self.runner.unreported += imported
        # Installing a package changes its folder, and may change what an import finds.
        folders = [folder for folder in sys.path if self.is_installed(folder)]
        return next(iter(self.obstacles), None), imported + self.files + folders

    def is_installed(self, path: str) -> bool:
        """Whether `path` belongs to Python or an installed package, and not to the user."""
        return bool(self.runner.is_installed(path))

    def import_ahead(self, path: str) -> None:
        """Runs a file's leading imports. Any other statement may affect later imports."""
        self.files.append(path)
        try:
            with open(path, "rb") as source:
                tree: Any = compile(source.read(), path, "exec", _ast.PyCF_ONLY_AST, True)
        except (OSError, SyntaxError, ValueError):
            # The step itself reports this.
            return
        for statement in list(tree.body):
            if isinstance(statement, _ast.Expr) and isinstance(statement.value, _ast.Constant):
                continue
            if isinstance(statement, _ast.Import):
                names = [alias.name for alias in statement.names]
            elif isinstance(statement, _ast.ImportFrom) and not statement.level:
                names = [str(statement.module)]
            else:
                return
            own = next(filter(None, map(self.user_file, names)), None)
            if own is not None:
                # A module of the user's may do anything, but its own leading imports come first.
                if len(names) == 1 and own.endswith(".py") and own not in self.files:
                    self.import_ahead(own)
                return
            if any(name.partition(".")[0] not in sys.modules for name in names):
                self.watch_entropy()
            tree.body = [statement]
            exec(compile(tree, path, "exec", 0, True), {"__name__": "__warm_up__"})

    def user_file(self, name: str) -> "str | None":
        """Returns a user module's path, None for an installed module, or `name` if missing."""
        package = name.partition(".")[0]
        if package in sys.modules:
            return None
        spec = _find_spec(package, None)
        if spec is None:
            return name
        places = [spec.origin] if spec.has_location else list(spec.submodule_search_locations or [])
        return next((place for place in places if not self.is_installed(place)), None)

    def watch_entropy(self) -> None:
        """Records the imports that draw random bytes, which all children would then share."""
        if self.undo:
            return
        urandom = os.urandom

        def watched_urandom(size: int) -> bytes:
            # A module keeps this function if it imports it by name, so it must work later too.
            drawn = urandom(size)
            if self.undo and not (name := importing_module()).startswith(HARMLESS_ENTROPY):
                self.entropy[int.from_bytes(drawn, "big")] = name
            return drawn

        self.replace(os, "urandom", watched_urandom)
        if self.user_file("random"):
            self.obstacles.append("the user's own `random` hides Python's")
            return
        import random

        seed = random.Random.seed

        def watched_seed(generator: random.Random, a: "Any" = None, version: int = 2) -> None:
            self.generators = [other for other in self.generators if other is not generator]
            if a is None:
                self.generators.append(generator)
            seed(generator, a, version)

        self.replace(random.Random, "seed", watched_seed)
        self.replace(random, "_urandom", watched_urandom)
        self.random_state = random.getstate()

    def replace(self, owner: object, name: str, replacement: object) -> None:
        original = getattr(owner, name)
        setattr(owner, name, replacement)
        self.undo.append(lambda: setattr(owner, name, original))

    def check_state(self) -> None:
        """Looks for a seed that `reseed` would undo, and for files that a child would remove."""
        modules = sys.modules
        try:
            if self.random_state and modules["random"].getstate() != self.random_state:
                self.obstacles.append("an import seeded or used `random`")
            if "numpy.random" in modules and numpy_generator()._seed_seq is None:
                self.obstacles.append("an import seeded numpy")
            # A seed that torch takes from the system has 64 bits.
            if "torch" in modules and modules["torch"].default_generator.initial_seed() < 1 << 32:
                self.obstacles.append("an import seeded torch")
            if self.entropy and "numpy.random" in modules:
                self.find_bit_generators()
        except AttributeError as error:
            self.obstacles.append(f"a random generator is of an unknown kind: {error}")
        self.obstacles += [f"importing {name} draws random bytes" for name in self.entropy.values()]
        if getattr(modules.get("tempfile"), "_name_sequence", None):
            self.obstacles.append("an import made a temporary file")

    def find_bit_generators(self) -> None:
        """Accounts for the random bytes that seeded a numpy generator, which a child renews."""
        import gc

        kind = sys.modules["numpy.random"].BitGenerator
        for generator in (item for item in gc.get_objects() if issubclass(type(item), kind)):
            seed = getattr(generator._seed_seq, "entropy", None)
            if isinstance(seed, int) and seed in self.entropy:
                self.bit_generators.append(generator)
        for generator in self.bit_generators:
            self.entropy.pop(generator._seed_seq.entropy, None)

    def reseed(self) -> None:
        """Gives a child's generators new seeds. `random` reseeds its main generator by itself."""
        for generator in self.generators:
            generator.seed()
        for generator in self.bit_generators:
            generator.state = type(generator)().state
        if "numpy.random" in sys.modules:
            sys.modules["numpy.random"].seed()
        if "torch" in sys.modules:
            sys.modules["torch"].default_generator.seed()


def numpy_generator() -> "Any":
    return sys.modules["numpy.random"].mtrand._rand._bit_generator


def importing_module() -> str:
    """Returns the name of the innermost module whose body is running."""
    frame: Any = sys._getframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")) if frame else "a module"


def open_files() -> set[tuple[str, str]]:
    links = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]
    files = {(link, os.readlink(link)) for link in links if os.path.lexists(link)}
    return {(link, target) for link, target in files if target not in HARMLESS_FILES}


def has_threads() -> bool:
    """Whether a thread outlasts a fork. OpenBLAS stops its threads at a fork."""
    if not other_threads():
        return False
    child = os.fork()
    if not child:
        os._exit(0)
    os.waitpid(child, 0)
    return bool(other_threads())


def other_threads() -> list[str]:
    names = []
    for thread in set(os.listdir("/proc/self/task")) - {str(os.getpid())}:
        try:
            with open(f"/proc/self/task/{thread}/comm") as name:
                names.append(name.read().strip())
        except OSError:
            # The thread has just ended.
            continue
    return [name for name in names if name not in HARMLESS_THREADS]
