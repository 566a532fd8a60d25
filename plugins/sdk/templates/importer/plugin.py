from playbook_sdk import Error, Mapping, importer


@importer
def convert(path: str, text: str, options: Mapping) -> Mapping:
    """Each line becomes a step. The words after `--` choose steps by name."""
    steps, lines = [], []
    for number, line in enumerate(text.splitlines(), 1):
        # The file's text must not turn into playbook's expressions.
        name, colon, command = line.replace("${{", "$${{").partition(": ")
        if line and not colon:
            raise Error(f"{path}:{number} is not `NAME: COMMAND`")
        if line and (not options["args"] or name in options["args"]):
            steps.append({"name": name, "run": command})
            lines.append(number)
    return {"playbook": {"steps": steps}, "lines": lines}
