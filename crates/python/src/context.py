"""The type of `ctx`, and of every mapping in it."""

# Importing `typing` would take longer than starting the rest of the worker.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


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

        twin = memo[id(self)] = Context()
        twin.update((key, deepcopy(value, memo)) for key, value in self.items())
        return twin

    def __reduce_ex__(self, protocol: object) -> "Any":
        # A checkpoint that holds the context must load where playbook is not.
        return dict, (), None, None, iter(self.items())
