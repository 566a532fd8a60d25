"""Checks that each device of the testbed answers."""

from typing import Any


def main(runtime: Any) -> None:
    runtime.tasks.run(testscript="/pyats/scripts/reachability.py")
