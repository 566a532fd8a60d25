"""Reports metrics from inside a step."""

import json
import os

from ._values import plain


def log(**values: object) -> None:
    """Adds `values` to the running step's metrics. Outside a step it does nothing, so that a
    script also runs by itself."""
    line = json.dumps(values, default=plain) + "\n"
    if path := os.environ.get("PLAYBOOK_METRICS"):
        # One unbuffered write keeps the lines of several processes apart.
        with open(path, "ab", buffering=0) as file:
            file.write(line.encode())
