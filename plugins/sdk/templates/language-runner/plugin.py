from itertools import dropwhile, takewhile

from playbook_sdk import Mapping, Source, runner


@runner
def run(source: Source, function: str, context: Mapping) -> list[str]:
    """A function is the lines from its marker to the next empty one.

    `{key}` is a text of the context.
    """
    marker = f"[playbook({function})]"
    _, *rest = dropwhile(lambda line: marker not in line, source.text.splitlines())
    texts = {f"{{{key}}}": value for key, value in context.items() if isinstance(value, str)}
    said = [" ".join(texts.get(w, w) for w in line.split(" ")) for line in takewhile(bool, rest)]
    print(*said, sep="\n")
    return said
