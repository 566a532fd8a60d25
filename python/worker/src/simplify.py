# Converts the objects that steps return to plain data. The `interpreters` plugin shares this file,
# so the code must run on Python 2.7. Imports are inside functions, since most results need none.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# A larger array or collection would take many times its own memory as a list.
MAX_BYTES = 64 << 20
MAX_ITEMS = 5000000


def simplify(value):
    # type: (Any) -> Any
    """Returns `value` one step closer to plain data, or raises an error with the reason why not."""
    from collections import OrderedDict

    kinds = set((kind.__module__.split(".")[0], kind.__name__) for kind in type(value).__mro__)
    names = field_names(value)
    if names is not None:
        return OrderedDict((name, getattr(value, name)) for name in names)
    for package, name, convert in CONVERSIONS:
        if (package, name) in kinds:
            return convert(value)
    if hasattr(type(value), "__fspath__"):
        return value.__fspath__()
    if hasattr(type(value), "tolist"):
        return from_array(value)
    if isinstance(value, (set, frozenset)):
        return from_set(value)
    if type(value).__name__ in ("range", "deque", "dict_keys", "dict_values", "dict_items"):
        if len(value) > MAX_ITEMS:
            raise ValueError("it holds more than " + str(MAX_ITEMS) + " values")
        return list(value)
    raise TypeError("it is an object of type `" + type(value).__name__ + "`")


def field_names(value):
    # type: (Any) -> Any
    """Returns the field names of a named tuple, a dataclass or a similar record, or else None."""
    kind = type(value)
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return kind._fields
    if hasattr(kind, "__dataclass_fields__"):
        import dataclasses

        return [field.name for field in dataclasses.fields(value)]
    if hasattr(kind, "__attrs_attrs__"):
        return [field.name for field in kind.__attrs_attrs__]
    if kind.__name__ in ("SimpleNamespace", "Namespace"):
        return list(vars(value))
    return getattr(kind, "__pydantic_fields__", None)


def from_set(value):
    # type: (Any) -> Any
    """Sorts the items, since the order of a set differs from run to run."""
    try:
        return sorted(value)
    except TypeError:
        return sorted(value, key=repr)


def from_array(value):
    # type: (Any) -> Any
    if getattr(value, "nbytes", 0) > MAX_BYTES:
        raise ValueError("it is larger than " + str(MAX_BYTES >> 20) + " MiB")
    dtype = getattr(value, "dtype", None)
    names = getattr(dtype, "names", None)
    if names:
        return dict((name, value[name]) for name in names)
    # numpy's `tolist` would turn dates and durations into bare counts of nanoseconds.
    if getattr(dtype, "kind", None) == "M":
        return value.astype(str).tolist()
    if getattr(dtype, "kind", None) == "m":
        return (value / value.dtype.type(1, "s")).tolist()
    return value.tolist()


def from_series(series):
    # type: (Any) -> Any
    """Returns a list if the rows are only numbered, and otherwise a mapping from their labels."""
    from collections import OrderedDict

    index = series.index
    if index.nlevels > 1:
        return OrderedDict((key, series.xs(key, level=0)) for key in index.unique(level=0))
    if series.nbytes > MAX_BYTES:
        raise ValueError("it is larger than " + str(MAX_BYTES >> 20) + " MiB")
    if index.name is None and index.dtype.kind == "i":
        # Labels that merely happen to be 0 to n, as of `value_counts`, are no RangeIndex.
        is_counted = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
        if not index.is_unique or (is_counted and series.name not in ("count", "proportion")):
            return series.tolist()
    if not index.is_unique:
        raise ValueError("its index repeats a label; call `reset_index()` on it")
    return OrderedDict(zip(index, series.tolist()))


def from_data_frame(frame):
    # type: (Any) -> Any
    """Returns a mapping of columns, so that an expression reads a cell as Python does."""
    from collections import OrderedDict

    if not frame.columns.is_unique:
        raise ValueError("two of its columns have the same name")
    return OrderedDict((name, frame[name]) for name in frame.columns.unique(level=0))


# The object's first matching class decides. Classes are given by name, so that none is imported.
CONVERSIONS = [
    ("pandas", "DataFrame", from_data_frame),
    ("pandas", "Series", from_series),
    ("pandas", "NaTType", lambda _: None),
    ("pandas", "NAType", lambda _: None),
    ("pandas", "Interval", str),
    ("pandas", "Period", str),
    ("datetime", "date", lambda value: value.isoformat()),
    ("datetime", "time", lambda value: value.isoformat()),
    ("datetime", "timedelta", lambda value: value.total_seconds()),
    ("enum", "Enum", lambda value: value.value),
    ("decimal", "Decimal", str),
    ("fractions", "Fraction", float),
    ("uuid", "UUID", str),
    ("collections", "Mapping", dict),
    ("builtins", "mappingproxy", dict),
]  # type: list[tuple[str, str, Any]]
