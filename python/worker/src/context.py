"""Defines `Context`, the type of a step's `ctx` and of every mapping inside `ctx`."""

import sys

# Importing `typing` would take longer than starting the rest of the worker.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    # The worker puts this file's own text here.
    SOURCE = ""

# This expression creates an empty Context in a process that may not have the class yet. A spawned
# child cannot import this file, so the file's text travels in the pickle.
REBUILD = """
(hasattr(sys := __import__("sys"), "_playbook_context") or exec(SOURCE, globals()),
 sys._playbook_context())[1]
"""


class Context(dict["Any", "Any"]):
    """A dict whose keys also read as attributes."""

    __slots__ = ()

    def __getattr__(self, name: str) -> "Any":
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the context has no key {name!r}") from None

    def __setattr__(self, name: str, value: object) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        self.__getattr__(name)
        del self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(key for key in self if isinstance(key, str))]

    def copy(self) -> "Context":
        return Context(self)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, object]) -> "Context":
        from copy import deepcopy

        duplicate = memo[id(self)] = Context()
        duplicate.update((key, deepcopy(value, memo)) for key, value in self.items())
        return duplicate

    def __reduce_ex__(self, protocol: object) -> "Any":
        if is_pickled_for_a_child():
            names = {"SOURCE": SOURCE, "__name__": "playbook", "__playbook__": True}
            return eval, (REBUILD, names), None, None, iter(self.items())
        # A checkpoint that holds the context must load without playbook, so it gets a plain dict.
        return dict, (), None, None, iter(self.items())


def is_pickled_for_a_child() -> bool:
    """Whether multiprocessing or loky is pickling, which each does in its `reduction` module."""
    frame: Any = sys._getframe()
    while frame:
        if str(frame.f_globals.get("__name__")).endswith(PICKLERS):
            return True
        frame = frame.f_back
    return False


PICKLERS = ("multiprocessing.reduction", "multiprocess.reduction", "loky.backend.reduction")
sys._playbook_context = Context  # type: ignore[attr-defined]
