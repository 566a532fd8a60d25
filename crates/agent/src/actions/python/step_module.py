"""What `import playbook` gives a step where the package is not installed: the function `log`."""

# Steps may use any Python from 2.7 on, so types are named in comments.
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

__all__ = ["log"]

# The metrics files that could not be written, each of which is reported once.
_unwritable = set()  # type: set[str]


def log(*mappings, **values):
    # type: (*Any, **Any) -> None
    """Records one point of the step's metrics, as in `log(epoch=3, loss=0.2)`.

    Give names that are no identifiers in a mapping: `log({"val/loss": 0.2}, epoch=3)`. Outside a
    step, the call does nothing.
    """
    import json

    path = os.environ.get("PLAYBOOK_METRICS")
    point = {}  # type: dict[str, Any]
    for mapping in mappings:
        if not hasattr(mapping, "keys"):
            raise TypeError("playbook.log takes names with values, as in log(loss=0.2)")
        point.update(mapping)
    point.update(values)
    line = (json.dumps(point, default=_as_data) + "\n").encode("ascii")
    if not path:
        return
    try:
        # One write in append mode keeps the line whole among other threads and processes.
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND)
        try:
            os.write(descriptor, line)
        finally:
            os.close(descriptor)
    except OSError as error:
        # A lost point must not end hours of training.
        if path not in _unwritable:
            _unwritable.add(path)
            sys.stderr.write("playbook.log: cannot write to $PLAYBOOK_METRICS: %s\n" % error)


def _as_data(value):
    # type: (Any) -> Any
    """Converts the scalars and arrays of numpy, torch and their like, and dates and paths."""
    for method in ("tolist", "isoformat", "__fspath__", "__float__"):
        if hasattr(value, method):
            converted = getattr(value, method)()
            # numpy's longdouble has no Python type, so its `tolist` returns another longdouble.
            if type(converted) is not type(value):
                return converted
    raise TypeError(
        "playbook.log cannot record an object of type `%s`: give it a number or a string"
        % type(value).__name__
    )


def _yield_to_another_module():
    # type: () -> None
    """Lets any other module named `playbook` take this one's place, wherever it is installed."""
    own = sys.modules.pop("playbook")
    entry = os.path.dirname(__file__)
    places = [place for place, other in enumerate(sys.path) if other == entry]
    sys.path[:] = [other for other in sys.path if other != entry]
    try:
        other = __import__("playbook")
    except ImportError as error:
        if str(error).replace("'", "") != "No module named playbook":
            raise
        sys.modules["playbook"] = own
    else:
        # A mere folder of that name imports as an empty package, which would hide `log`.
        if getattr(other, "__file__", None) is None:
            other.__dict__.setdefault("log", log)
    finally:
        for place in places:
            sys.path.insert(place, entry)


if __name__ == "playbook":
    _yield_to_another_module()
