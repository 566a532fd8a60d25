"""Prints the steps' stdout from a run's events. The binary itself prints their stderr."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any, TextIO

# A longer line is broken, so that one task cannot fill the memory.
_MAX_LINE = 1 << 16


@dataclass
class _Task:
    prefix: str
    is_concurrent: bool = False
    partial_line: str = ""


class Echo:
    """Once tasks run side by side, their output comes in whole lines that name the task."""

    def __init__(self) -> None:
        self._running: dict[int, _Task] = {}
        self._newest: _Task | None = None

    def take(self, event: dict[str, Any]) -> None:
        if event["type"] == "step_start":
            words = [f"{name}={value!s:.40}" for name, value in event["parameters"].items()]
            prefix = " ".join([event["label"], *words])
            new = _Task(f"[{prefix}] ", is_concurrent=bool(self._running))
            if self._newest and self._running:
                self._newest.is_concurrent = True
            self._running[event["run"]] = self._newest = new
        elif event["type"] == "step_end":
            ended = self._running.pop(event["run"], None)
            if ended and ended.partial_line:
                self._print(ended, "\n")
        elif event["type"] == "output" and event["stream"] == "stdout":
            self._print(self._running.get(event["run"]), event["text"])

    def _print(self, task: _Task | None, text: str) -> None:
        if task and task.is_concurrent:
            *lines, task.partial_line = (task.partial_line + text).split("\n")
            if len(task.partial_line) > _MAX_LINE:
                lines.append(task.partial_line)
                task.partial_line = ""
            text = "".join(f"{task.prefix}{line}\n" for line in lines)
        show(text, sys.stdout)


def show(text: str, stream: TextIO) -> None:
    """Prints `text`. A character that the stream's encoding lacks must not stop the run."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding))
    stream.flush()
