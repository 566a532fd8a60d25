from dataclasses import dataclass
from typing import Annotated

from playbook_sdk import Error, Mapping, action


# These are the keys that the action gets from the step's context. `playbook check` finds a wrong
# key before the run, and `playbook plugin inspect` prints the texts as help.
@dataclass
class Context:
    who: Annotated[str, "The person to greet."]


@action
def greet(context: Context) -> Mapping:
    if not context.who:
        raise Error("there is nobody to greet")
    print(f"Hello, {context.who}!")
    return {"greeted": context.who}
