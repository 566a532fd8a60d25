"""Derives a JSON Schema from a dataclass or a TypedDict.

A field may be `str`, `int`, `float`, `bool`, `None`, `Any`, a path, a `Literal`, an `Enum`, another
such class, or a list, set, tuple, dict or union of these. A field is required unless it has a
default or allows None. `Annotated` adds a text as the field's help, and a dict as keywords:

    retries: Annotated[int, "How often to try again.", {"minimum": 0}] = 3
"""

import dataclasses
import inspect
from enum import Enum
from pathlib import PurePath
from typing import Any, Literal, Union

from .annotations import LISTS, MAPPINGS, Type, fields, is_fixed_tuple, is_record, parse
from .values import plain

Schema = dict[str, Any]

SCALARS = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}


def schema_of(record: type) -> Schema:
    """Returns the schema of `record`, with no references unless a class contains itself."""
    deriver = _Deriver()
    schema = deriver.derive(record)
    return {**schema, "$defs": deriver.definitions} if deriver.definitions else schema


class _Deriver:
    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}
        # The classes whose fields are being derived, and those that were met again meanwhile.
        self.open: list[type] = []
        self.recursive: set[type] = set()

    def derive(self, annotation: Any) -> Schema:
        kind = parse(annotation)
        schema = self.bare(kind)
        for note in kind.notes:
            if isinstance(note, (str, dict)):
                schema = {**schema, **({"description": note} if isinstance(note, str) else note)}
        return schema

    def bare(self, kind: Type) -> Schema:
        origin, arguments, _ = kind
        if origin in (Any, object):
            return {}
        if origin in SCALARS:
            return {"type": SCALARS[origin]}
        if origin is Literal:
            return {"enum": plain(arguments)}
        if origin is Union:
            return _any_of([self.derive(argument) for argument in arguments])
        if is_fixed_tuple(kind):
            items = [self.derive(argument) for argument in arguments]
            count = len(items)
            return {"type": "array", "prefixItems": items, "minItems": count, "maxItems": count}
        if origin in LISTS:
            return {"type": "array", "items": self.derive(arguments[0]) if arguments else {}}
        if origin in MAPPINGS:
            values = self.derive(arguments[1]) if arguments else {}
            return {"type": "object", "additionalProperties": values or True}
        if is_record(origin):
            return self.record(origin)
        if isinstance(origin, type) and issubclass(origin, Enum):
            return {"enum": plain(list(origin))}
        if isinstance(origin, type) and issubclass(origin, PurePath):
            return {"type": "string"}
        raise TypeError(f"a field of {self.open[-1].__name__} is {origin!r}, which JSON lacks")

    def record(self, record: type) -> Schema:
        if record in self.open:
            self.recursive.add(record)
            return {"$ref": f"#/$defs/{record.__name__}"}
        self.open.append(record)
        own = fields(record)
        schema: Schema = {"type": "object", "properties": {}}
        for field in own:
            keywords = schema["properties"][field.name] = self.derive(field.annotation)
            if field.default is not dataclasses.MISSING and field.default is not None:
                keywords["default"] = plain(field.default)
        self.open.pop()
        if required := [field.name for field in own if field.is_required]:
            schema["required"] = required
        # A dataclass with no docstring gets its signature as one.
        if record.__doc__ and not record.__doc__.startswith(f"{record.__name__}("):
            schema["description"] = inspect.cleandoc(record.__doc__)
        if record in self.recursive:
            self.definitions[record.__name__] = schema
        return dict(schema)


def _any_of(options: list[Schema]) -> Schema:
    if all(option.keys() == {"type"} for option in options):
        return {"type": list(dict.fromkeys(option["type"] for option in options))}
    return {"anyOf": options}
