from playbook_sdk import Mapping, log, observer


@observer
class Slowest:
    """Names the slowest task of a run. One instance lasts for the whole run."""

    def __init__(self, run: Mapping) -> None:
        self.label = ""
        self.seconds = 0.0

    def observe(self, events: list[Mapping]) -> None:
        for event in events:
            if event["type"] == "step_end" and event.get("duration", 0) >= self.seconds:
                self.label = event["label"]
                self.seconds = event.get("duration", 0)

    def finish(self, lost: int) -> None:
        if self.label:
            log(f"The slowest task was {self.label}", "warn")
