"""Reads the type annotations from which `schema` and `values` work."""

import dataclasses
import types
import typing
from collections import abc
from typing import Annotated, Any, NamedTuple, Union

LISTS = (list, set, frozenset, tuple, abc.Sequence)
MAPPINGS = (dict, abc.Mapping)
# These wrappers say whether a key of a TypedDict may be left out. Older Pythons lack them.
REQUIRED = getattr(typing, "Required", object())
NOT_REQUIRED = getattr(typing, "NotRequired", object())


class Type(NamedTuple):
    """An annotation, taken apart: `list[int]` has the origin `list` and one argument."""

    origin: Any
    arguments: tuple[Any, ...]
    # What `Annotated` adds.
    notes: tuple[Any, ...] = ()


class Field(NamedTuple):
    name: str
    annotation: Any
    has_default: bool
    # The default if it is a plain value, or else `dataclasses.MISSING`.
    default: Any = dataclasses.MISSING

    @property
    def is_required(self) -> bool:
        kind = parse(self.annotation)
        return not self.has_default and not (kind.origin is Union and type(None) in kind.arguments)


def parse(annotation: Any) -> Type:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (Annotated, REQUIRED, NOT_REQUIRED):
        inner = parse(arguments[0])
        return inner._replace(notes=inner.notes + arguments[1:])
    if type(annotation).__name__ == "TypeAliasType":
        return parse(annotation.__value__)
    if hasattr(annotation, "__supertype__"):
        return parse(annotation.__supertype__)
    if origin is getattr(types, "UnionType", Union):
        origin = Union
    return Type(origin or (type(None) if annotation is None else annotation), arguments)


def is_record(kind: Any) -> bool:
    """Whether `kind` is a dataclass or a TypedDict."""
    return isinstance(kind, type) and (
        dataclasses.is_dataclass(kind) or hasattr(kind, "__required_keys__")
    )


def is_fixed_tuple(kind: Type) -> bool:
    return kind.origin is tuple and bool(kind.arguments) and kind.arguments[-1] is not ...


def fields(record: Any) -> list[Field]:
    hints = typing.get_type_hints(record, include_extras=True)
    if dataclasses.is_dataclass(record):
        missing = dataclasses.MISSING
        return [
            Field(
                own.name,
                hints[own.name],
                own.default is not missing or own.default_factory is not missing,
                own.default,
            )
            for own in dataclasses.fields(record)
            if own.init
        ]

    def may_be_absent(name: str) -> bool:
        # `__required_keys__` overlooks these wrappers in an annotation that is written as text.
        origin = typing.get_origin(hints[name])
        if origin in (REQUIRED, NOT_REQUIRED):
            return origin is NOT_REQUIRED
        return name not in record.__required_keys__

    return [Field(name, hint, may_be_absent(name)) for name, hint in hints.items()]
