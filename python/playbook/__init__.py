"""Runs playbooks from Python, and reads their history. All work is done by the binary."""

from ._binary import Error
from ._history import results, runs
from ._metrics import log
from ._run import Run, RunFailed, run

__all__ = ["Error", "Run", "RunFailed", "log", "results", "run", "runs"]
