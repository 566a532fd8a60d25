import math
from typing import Optional

from playbook_sdk import Mapping, log, sampler, value_at

# Where each trial stands on every axis, from 0 to 1.
POSITIONS = [0.0, 0.5, 1.0]


@sampler
class Diagonal:
    """Tries the ends and the middle of every axis, and prunes a trial that diverges."""

    def __init__(self, search: Mapping) -> None:
        self.space = search["space"]

    def propose(self, trial: int) -> Optional[Mapping]:
        """Returns a value for each axis, or None to end the search."""
        if trial >= len(POSITIONS):
            return None
        return {axis["name"]: value_at(axis, POSITIONS[trial]) for axis in self.space}

    def report(self, trial: int, progress: Mapping) -> bool:
        """Returns whether to prune the running trial."""
        return progress["value"] is not None and math.isnan(progress["value"])

    def tell(self, trial: int, outcome: Mapping) -> None:
        """Learns from a trial that has ended."""
        if outcome["value"] is not None:
            log(f"trial {trial} has scored {outcome['value']}")
