"""Converts values on their way to and from the binary."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from typing import Any

# JSON has no such numbers, so the binary writes them as text.
_FLOATS = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def to_yaml(value: object) -> str:
    """Returns `value` as one line of YAML, which unlike JSON keeps NaN and the types of keys."""
    if isinstance(value, float) and not math.isfinite(value):
        return ".nan" if math.isnan(value) else ".inf" if value > 0 else "-.inf"
    if value is None or isinstance(value, (bool, int, float, str)):
        return json.dumps(value)
    if isinstance(value, os.PathLike):
        return json.dumps(os.fsdecode(value))
    if isinstance(value, Mapping):
        pairs = (f"{to_yaml(key)}: {to_yaml(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, (list, tuple, range)):
        return "[" + ", ".join(map(to_yaml, value)) + "]"
    return to_yaml(_plain(value))


def _plain(value: Any) -> object:
    """Returns the numbers in an array, a tensor or one of their scalars."""
    converted = value.tolist() if hasattr(value, "tolist") else value
    if type(converted) is type(value):
        raise TypeError(f"a {type(value).__name__} is not data: pass numbers, text, lists or dicts")
    return converted


def with_floats(value: Any) -> Any:
    """Returns `value` with floats in place of the texts that stand for NaN and infinity."""
    if isinstance(value, str):
        return _FLOATS.get(value, value)
    if isinstance(value, list):
        return [with_floats(item) for item in value]
    if isinstance(value, dict):
        return {key: with_floats(item) for key, item in value.items()}
    return value
