from dataclasses import dataclass
from typing import Annotated

from playbook_sdk import ALLOW, Mapping, Verdict, admission, config, config_type, deny


@config_type
@dataclass
class Config:
    registry: Annotated[str, "The registry that all images must come from."]


@admission
def admit(task: Mapping) -> Verdict:
    """Judges one task.

    With `partial_tasks` in plugin.json, `playbook check` also shows the tasks that it knows only in
    part. Remove that key if a rule denies a task for what the task lacks.
    """
    registry = config(Config).registry
    for image in task["images"]:
        is_used = image["role"] not in ("output", "tag", "push", "remove")
        if is_used and not image["name"].startswith(f"{registry}/"):
            return deny(f"{image['name']} is not from {registry}")
    return ALLOW
