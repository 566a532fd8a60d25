import platform
from typing import Any


# [playbook(greet)]
def greet(ctx: Any) -> None:
    print(f"{ctx.greeting} from Python {platform.python_version()} on the {ctx.place}, {ctx.who}!")
