"""Runs a playbook."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ._binary import Error, StrPath, flags, start
from ._follow import Event, Follower
from ._values import to_yaml


@dataclass(frozen=True)
class Run:
    """A run that has ended."""

    id: str
    status: str
    """`ok`, `failed`, `stopped` or `killed`."""
    exit_code: int
    results: dict[str, Any]
    """Each step's result by its id. A sweep has a list of `{matrix, status, result}`."""
    events: list[Event] = field(repr=False)


class RunFailed(Error):
    """A run has started, and has not succeeded. `run` has what it got done."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message, run.exit_code)
        self.run = run

    def __reduce__(self) -> tuple[type[RunFailed], tuple[str, Run]]:
        return RunFailed, (str(self), self.run)


def run(
    file: StrPath,
    set: Mapping[str, object] | None = None,
    *,
    vars: StrPath | Sequence[StrPath] = (),
    profiles: str | Sequence[str] = (),
    steps: str | Sequence[str] = (),
    tags: str | Sequence[str] = (),
    skip_tags: str | Sequence[str] = (),
    jobs: int | None = None,
    resume: bool = False,
    force: bool = False,
    cache: StrPath | None = None,
    cache_read_only: bool = False,
    keep_going: bool = False,
    locked: bool = False,
    offline: bool = False,
    report: StrPath | None = None,
    quiet: bool = False,
    extra_flags: Sequence[str] = (),
    cwd: StrPath | None = None,
    env: Mapping[str, str] | None = None,
    on_event: Callable[[Event], object] | None = None,
    check: bool = True,
) -> Run:
    """Runs the playbook `file`, prints its output, and waits for its end.

    The values in `set` override the playbook's, and keep their types. `env` adds environment
    variables, `on_event` gets each event as it happens, and `extra_flags` go to the binary as they
    are. The other keywords are the flags of those names.

    Raises `Error` if the run cannot start, and `RunFailed` if it fails, unless `check` is false.
    KeyboardInterrupt stops the run, and is raised once the steps of `finally` have run.
    """
    if isinstance(extra_flags, str):
        raise TypeError("`extra_flags` takes a list of words, such as ['--no-docker']")
    options = flags(
        json="-",
        set=[_setting(key, value) for key, value in (set or {}).items()],
        vars=vars,
        profile=profiles,
        step=steps,
        tags=tags,
        skip_tags=skip_tags,
        jobs=jobs,
        resume=resume,
        force=force,
        cache=cache,
        cache_read_only=cache_read_only,
        keep_going=keep_going,
        locked=locked,
        offline=offline,
        report=report,
        quiet=quiet,
    )
    with start([_as_file(file), *options, *extra_flags], cwd, env) as process:
        follower = Follower(process, on_event)
        code = follower.wait()
    exit_code = 128 - code if code < 0 else code
    events = follower.events
    if not events:
        raise Error(follower.errors.strip() or "playbook ended before the run began", exit_code)
    status = next((end["status"] for end in _of_type(events, "run_end")), "killed")
    run_id = _of_type(events, "run_start")[0]["run_id"]
    ended = Run(run_id, status, exit_code, _results(events), events)
    if check and exit_code != 0:
        raise RunFailed(_explain(ended), ended)
    return ended


def _as_file(file: StrPath) -> str:
    """Spells `file` so that the binary cannot take it for a flag or for one of its commands."""
    path = os.fspath(file)
    is_ambiguous = path.startswith("-") or not ("." in path or "/" in path)
    return f"./{path}" if is_ambiguous else path


def _setting(key: str, value: object) -> str:
    if "=" in key:
        raise ValueError(f"the key {key!r} of `set` cannot hold =")
    try:
        return f"{key}:={to_yaml(value)}"
    except TypeError as error:
        raise TypeError(f"set[{key!r}]: {error}") from None


def _of_type(events: list[Event], kind: str) -> list[Event]:
    return [event for event in events if event["type"] == kind]


def _results(events: list[Event]) -> dict[str, Any]:
    ids = {step["step"]: step["id"] for step in _of_type(events, "run_start")[0]["steps"]}
    results: dict[str, Any] = {}
    for end in sorted(_of_type(events, "step_end"), key=lambda end: end["run"]):
        name = ids.get(end["step"])
        if name is None:
            continue
        if end["parameters"]:
            status = {"reused": "ok", "stopped": "failed"}.get(end["status"], end["status"])
            task = {"matrix": end["parameters"], "status": status, "result": end["result"]}
            results.setdefault(name, []).append(task)
        elif end["status"] != "skipped":
            results[name] = end["result"]
    return results


def _explain(run: Run) -> str:
    failed = [end for end in _of_type(run.events, "step_end") if end["status"] == "failed"]
    lines = [f"step {end['step']} ({end['label']}): {end['error']}" for end in failed[:10]]
    return "\n".join([f"the run {run.id} ended with exit code {run.exit_code}", *lines])
