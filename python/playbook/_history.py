"""Reads earlier runs and their results."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Any

from ._binary import Error, StrPath, flags, start
from ._values import with_floats


def runs(
    file: StrPath | None = None,
    *,
    since: str | date | timedelta | None = None,
    status: str | Iterable[str] | None = None,
    cwd: StrPath | None = None,
) -> list[dict[str, Any]]:
    """Returns a row for each run of the folder `cwd`, newest first, as `playbook runs` does.

    `since` is an age or a time. A datetime without a time zone, and a date, are in local time.
    """
    files = [] if file is None else [file]
    return _rows("runs", flags(since=_moment(since), status=status), files, cwd)


def results(
    step: str,
    *,
    all: bool = False,
    run: str | None = None,
    file: StrPath | None = None,
    sort: str | None = None,
    descending: bool = False,
    cwd: StrPath | None = None,
) -> list[dict[str, Any]]:
    """Returns a row for each task of `step`, with its parameters and its result's keys, as
    `playbook results` does. The rows are of the step's last run, of `run`, or of `all` runs."""
    options = flags(all=all, run=run, file=file, sort=sort, descending=descending)
    return [with_floats(row) for row in _rows("results", options, [step], cwd)]


def _moment(since: str | date | timedelta | None) -> str | None:
    if isinstance(since, timedelta):
        if since < timedelta(0):
            raise ValueError("`since` is an age, which cannot be negative: write timedelta(days=2)")
        return f"{since.days}d {since.seconds}s {since.microseconds}us"
    return since.isoformat() if isinstance(since, date) else since


def _rows(
    command: str, options: list[str], operands: list[StrPath], cwd: StrPath | None
) -> list[dict[str, Any]]:
    words = [command, "--format=json", *options, "--", *(os.fspath(word) for word in operands)]
    with start(words, cwd) as process:
        try:
            output, errors = process.communicate()
        finally:
            process.kill()
    message = errors.decode(errors="replace")
    if process.returncode != 0:
        raise Error(message.strip(), process.returncode)
    sys.stderr.write(message)
    return [json.loads(line) for line in output.splitlines()]
