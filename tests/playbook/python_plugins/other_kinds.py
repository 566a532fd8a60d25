"""Marks a stand-in that changes nothing for each kind that the plugin has not marked itself."""

from playbook_sdk import ALLOW
from playbook_sdk.kinds import marked
from playbook_sdk.loading import INTERFACES


class StandIn:
    def observe(self, events: object) -> None:
        pass


for interface in INTERFACES:
    allows = interface in ("admission", "volume-policy")
    marked.setdefault(interface, {"stand_in": (lambda *_: ALLOW) if allows else StandIn})
