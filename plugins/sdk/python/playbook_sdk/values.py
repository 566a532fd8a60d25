"""Converts between the contract's JSON and Python's values."""

import dataclasses
import json
import math
from enum import Enum
from pathlib import PurePath
from typing import Any, Literal, Union

from .annotations import LISTS, MAPPINGS, Type, fields, is_fixed_tuple, is_record, parse
from .errors import Error

# The contract writes these floats as text, since JSON lacks them.
NOT_FINITE = ("NaN", "Infinity", "-Infinity")
NOUNS = {str: "text", int: "a whole number", bool: "true or false", type(None): "null"}


def encode(value: object) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return json.dumps(plain(value), allow_nan=False)


def plain(value: Any) -> Any:
    """Returns `value` with all that JSON lacks replaced, as far as there is a replacement."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, (set, frozenset)):
        return [plain(item) for item in sorted(value)]
    if dataclasses.is_dataclass(value):
        return {own.name: plain(getattr(value, own.name)) for own in dataclasses.fields(value)}
    return str(value) if isinstance(value, PurePath) else value


def convert(annotation: Any, value: Any, where: str) -> Any:
    """Returns the JSON data `value` as the annotated type. `where` names it in an error."""
    kind = parse(annotation)
    origin = kind.origin

    def expect(holds: bool, what: str) -> None:
        # The value is not shown, since it may be a secret.
        if not holds:
            raise Error(f"`{where}` must be {what}")

    if origin is Union:
        return _first_fit(kind, value, where)
    if origin is float:
        expect(type(value) in (int, float) or value in NOT_FINITE, "a number")
        return float(value)
    if origin is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if origin in NOUNS:
        expect(type(value) is origin, NOUNS[origin])
    elif origin is Literal or isinstance(origin, type) and issubclass(origin, Enum):
        choices = list(kind.arguments or kind.origin)
        expect(value in plain(choices), f"one of {encode(choices)}")
        return choices[plain(choices).index(value)]
    elif origin in LISTS:
        expect(isinstance(value, list), "a list")
        kinds = (kind.arguments[:1] or (Any,)) * len(value)
        if is_fixed_tuple(kind):
            kinds = kind.arguments
            expect(len(value) == len(kinds), f"a list of {len(kinds)} items")
        items = [convert(kinds[at], item, f"{where}[{at}]") for at, item in enumerate(value)]
        return origin(items) if origin in (set, frozenset, tuple) else items
    elif origin in MAPPINGS:
        expect(isinstance(value, dict), "a mapping")
        inner = kind.arguments[1] if kind.arguments else Any
        return {key: convert(inner, item, f"{where}.{key}") for key, item in value.items()}
    elif is_record(origin):
        expect(isinstance(value, dict), "a mapping")
        return _record(origin, value, where)
    elif isinstance(origin, type) and issubclass(origin, PurePath):
        expect(isinstance(value, str), "a path")
        return origin(value)
    return value


def _first_fit(union: Type, value: Any, where: str) -> Any:
    errors = []
    # The value's own type comes first, so that 1 stays whole in `float | int`.
    for option in sorted(union.arguments, key=lambda option: option is not type(value)):
        try:
            return convert(option, value, where)
        except Error as error:
            errors.append(str(error))
    raise Error(", or ".join(errors))


def _record(record: Any, given: dict[str, Any], where: str) -> Any:
    values = {} if dataclasses.is_dataclass(record) else dict(given)
    for field in fields(record):
        if field.name in given:
            name = f"{where}.{field.name}"
            values[field.name] = convert(field.annotation, given[field.name], name)
        elif field.is_required:
            raise Error(f"`{where}` lacks the key `{field.name}`")
        elif not field.has_default:
            values[field.name] = None
    return record(**values)
