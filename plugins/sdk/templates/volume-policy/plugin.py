from pathlib import PurePosixPath

from playbook_sdk import ALLOW, READ_ONLY, Mapping, Mount, Verdict, config, deny, volume_policy


@volume_policy
def review(step: Mapping, mount: Mount) -> Verdict:
    source, protect = PurePosixPath(mount.source), PurePosixPath(config()["protect"])
    if mount.kind == "device":
        return deny("no devices here")
    if source.is_relative_to(protect) or protect.is_relative_to(source):
        return READ_ONLY
    return ALLOW
