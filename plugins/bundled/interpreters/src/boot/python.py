# Calls a function under Python 2.7 or 3.0 to 3.8. The arguments are the file's path and the
# function's name. The plugin puts the text of simplify.py ahead of this code.
import json
import os
import sys
import traceback
import types
from collections import OrderedDict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from simplify import simplify


class Context(dict):  # type: ignore[type-arg]
    """A dict whose keys also read as attributes."""

    def __getattr__(self, name):
        # type: (str) -> Any
        if name not in self:
            raise AttributeError("the context has no key " + repr(name))
        return self[name]

    def __setattr__(self, name, value):
        # type: (str, object) -> None
        self[name] = value

    def __delattr__(self, name):
        # type: (str) -> None
        del self[name]

    def __deepcopy__(self, memo):
        # type: (Any) -> Context
        import copy

        return Context(copy.deepcopy(dict(self), memo))

    def __reduce_ex__(self, protocol):
        # type: (object) -> Any
        return dict, (list(self.items()),)


def not_data(why):
    # type: (object) -> Any
    return {"$playbook.not_data": str(why)}


def as_data(value):
    # type: (Any) -> Any
    if isinstance(value, dict):
        keys = [as_data(key) for key in value]
        if any(isinstance(key, (dict, list)) for key in keys):
            return not_data("it has a key that is neither text nor a number")
        return OrderedDict(zip(keys, map(as_data, value.values())))
    if isinstance(value, (list, tuple)) and not hasattr(value, "_fields"):
        return [as_data(item) for item in value]
    if isinstance(value, float) and value - value != 0:
        return json.dumps(value)
    # In Python 2, the last two types are `unicode` and `long`.
    if value is None or isinstance(value, (str, int, float, type(b"".decode()), type(1 << 64))):
        return value
    try:
        simplified = simplify(value)
    except Exception as error:
        return not_data(error)
    return as_data(simplified)


def call(path, name, ctx):
    # type: (str, str, Context) -> Any
    folder, file = os.path.split(path)
    roots = [root for root in os.environ.get("PLAYBOOK_SYS_PATH", "").split(":") if root]
    sys.path[:] = [folder] + roots + [entry for entry in sys.path if entry]
    sys.argv[:] = [path]
    module = types.ModuleType(os.path.splitext(file)[0])
    module.__file__ = path
    sys.modules.setdefault(module.__name__, module)
    with open(path, "rb") as source:
        code = compile(source.read(), path, "exec", 0, True)
    exec(code, module.__dict__)
    result = getattr(module, name)(ctx)
    if hasattr(type(result), "__await__"):
        import asyncio

        loop = asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        return loop.run_until_complete(result)
    if isinstance(result, types.GeneratorType):
        sys.exit(name + " is a generator, so its body never ran: remove its `yield`")
    return result


def main(path, name):
    # type: (str, str) -> None
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    with open(os.environ["PLAYBOOK_CONTEXT"], "rb") as context:
        ctx = json.loads(context.read().decode("utf-8"), object_pairs_hook=Context)
    try:
        result = call(path, name, ctx)
    except Exception as error:
        frames = sys.exc_info()[2]
        while frames and frames.tb_frame.f_globals is globals():
            frames = frames.tb_next
        traceback.print_exception(type(error), error, frames)
        sys.exit(1)
    try:
        text = json.dumps(as_data(result))
    except (TypeError, ValueError, RuntimeError) as error:
        text = json.dumps(not_data(error))
    with open(os.environ["PLAYBOOK_OUTPUT"], "w") as output:
        output.write(text)


main(*sys.argv[1:])
