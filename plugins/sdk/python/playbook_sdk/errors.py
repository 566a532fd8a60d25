"""The error that a plugin raises, and that the host's failures become."""

import sys
from typing import Any, Callable, Optional


class Error(Exception):
    """Fails the call with a message, and no traceback. `hint` says what the user can do."""

    def __init__(self, message: str, hint: Optional[str] = None) -> None:
        super().__init__(message)
        self.hint = hint


def outside_playbook(what: str) -> Error:
    return Error(f"only playbook can {what}", "test this with `playbook plugin test`")


if sys.platform == "wasi":
    from componentize_py_types import Err

    def call_host(function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except Err as error:
            raise Error(error.value.message, error.value.hint) from None
