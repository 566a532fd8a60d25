"""Writes the manual's tables of keys and flags, from the schema and the help of a binary.

Each page starts with an introduction that is edited by hand. Only the text after MARKER is written.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REFERENCE = Path(__file__).resolve().parent.parent / "docs/reference"
MARKER = "<!-- scripts/references.py writes the rest of this page. -->\n"

Schema = dict[str, Any]

# The page that explains each key or built-in action.
EXPLAINED_IN = {
    "../concepts/context.md#layers": "vars",
    "../concepts/order.md#order": "steps needs",
    "../concepts/order.md#skipping-steps": "when tags",
    "../concepts/order.md#failures": "retry timeout on_failure",
    "../concepts/order.md#cleaning-up": "finally",
    "../concepts/order.md#background-steps": "background",
    "../concepts/order.md#sweeps": "matrix",
    "../concepts/reuse.md": "sources generates",
    "../concepts/secrets.md": "secrets",
    "../guides/artifacts.md": "artifacts",
    "../concepts/resources.md": "resources",
    "../guides/python.md": "whitelist python",
    "built-ins.md": "sys_command sys_file sys_log sys_merge sys_replace sys_serve",
    "containers.md": "docker docker_overrides",
    "deploying.md": "sys_deploy sys_run",
    "engines.md": "sys_login",
    "format.md#hooks": "hooks",
    "format.md#includes": "include",
    "format.md#profiles": "profiles",
    "format.md#run-steps": "run shell",
    "images.md": "sys_build sys_commit sys_push sys_rmi sys_tag",
    "plugins.md": "plugins transform",
    "remote.md": "remote",
    "slurm.md": "slurm",
}
PAGE_OF = {key: page for page, keys in EXPLAINED_IN.items() for key in keys.split()}

# A mapping that shares this many keys with an earlier one lists only the differences.
MANY_KEYS = 20


def output(binary: str, *words: str) -> str:
    # Inside a project, the help of `run` also describes that project's playbook.
    return subprocess.check_output([Path(binary).resolve(), *words], text=True, cwd="/")


def table(header: list[str], rows: list[list[str]]) -> str:
    """A Markdown table, without the columns that are empty in every row."""
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]

    def line(cells: list[str]) -> str:
        return "| " + " | ".join(cells[column].replace("|", r"\|") for column in used) + " |"

    return "\n".join([line(header), "|---" * len(used) + "|", *map(line, rows)])


def link_to_heading(text: str, heading: str) -> str:
    anchor = re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))
    return f"[{text}](#{anchor})"


def prose(text: str) -> str:
    """A description from the code as Markdown, with its flags in backticks."""
    parts = text.split("`")
    parts[::2] = [
        re.sub(r"(?<![\w-])--?[a-z][a-z-]*", r"`\g<0>`", re.sub(r"[<*]", r"\\\g<0>", part))
        for part in parts[::2]
    ]
    return "`".join(parts)


def scalar_type(schema: Schema) -> str | None:
    """The name that the page's introduction has for this type, if the type is a scalar."""
    if "anyOf" in schema:
        # A number or a size may also be written as text that matches a pattern.
        first, *others = schema["anyOf"]
        if not any("pattern" in other for other in others) or "minimum" in first:
            return None
        return {"number": "number", "integer": "size"}.get(str(first.get("type")))
    if "enum" in schema:
        words = schema["enum"]
        return "boolean" if True in words else ", ".join(f"`{word}`" for word in words)
    if "pattern" in schema:
        return "duration"
    if schema.get("type") == ["string", "number", "boolean"]:
        return "text"
    return "count" if schema.get("type") == "integer" else None


def alternatives(schema: Schema) -> Iterator[Schema]:
    """The forms of a value, without null and an expression, which every key accepts."""
    choices = schema.get("anyOf") or schema.get("allOf")
    if choices and not scalar_type(schema):
        for choice in choices:
            yield from alternatives(choice)
    elif schema.get("type") != "null" and schema.get("$ref") != "#/definitions/expression":
        yield schema


class KeyTables:
    """Describes mappings with fixed keys. Each gets one section, named for its first use."""

    def __init__(self) -> None:
        self.mappings: dict[str, Schema] = {}

    def type_of(self, schema: Schema, path: str) -> str:
        return " or ".join(self.form(form, path) for form in alternatives(schema))

    def form(self, schema: Schema, path: str) -> str:
        if name := scalar_type(schema):
            return name
        if "$ref" in schema:
            return link_to_heading("step", "Keys of a step")
        if "properties" in schema and isinstance(schema.get("additionalProperties"), dict):
            fixed = [
                f"{key}: {self.type_of(value, f'{path}.{key}')}"
                for key, value in schema["properties"].items()
            ]
            others = self.type_of(schema["additionalProperties"], f"{path}.NAME")
            return f"{{NAME: {others}, {', '.join(fixed)}}}"
        if "properties" in schema:
            known = (name for name, other in self.mappings.items() if other == schema)
            name = next(known, path)
            self.mappings[name] = schema
            return link_to_heading("mapping", name)
        if "items" in schema:
            return self.list_of(schema["items"], f"{path}[]")
        if "patternProperties" in schema:
            (values,) = schema["patternProperties"].values()
            return self.mapping_of(values, f"{path}.NAME")
        if "additionalProperties" in schema:
            return self.mapping_of(schema["additionalProperties"], f"{path}.NAME")
        if schema:
            sys.exit(f"references.py has no name for the type of {path}: {schema}")
        return "anything"

    def list_of(self, item: Schema, path: str) -> str:
        return rf"\[{self.type_of(item, path)}, ...\]"

    def mapping_of(self, value: Schema, path: str) -> str:
        return f"{{NAME: {self.type_of(value, path)}}}"

    def keys(self, schema: Schema, names: list[str], prefix: str = "") -> str:
        rows = []
        for name in names:
            key = schema["properties"][name]
            page = None if prefix else PAGE_OF.get(name)
            rows.append(
                [
                    f"[`{name}`]({page})" if page else f"`{name}`",
                    self.type_of(key, prefix + name),
                    "yes" if name in schema.get("required", []) else "",
                    prose(key.get("description", "")),
                ]
            )
        return table(["Key", "Type", "Required", "Meaning"], rows)

    def section(self, path: str) -> Iterator[str]:
        """The section of one mapping, and then those of the new mappings inside it."""
        schema = self.mappings[path]
        own = schema["properties"]
        names = list(own)
        yield f"### `{path}`"
        if page := PAGE_OF.get(re.split(r"[.\[]", path)[0]):
            yield f"See [what these keys do]({page})."
        for other in list(self.mappings)[: list(self.mappings).index(path)]:
            theirs = self.mappings[other]["properties"]
            shared = [name for name in own if theirs.get(name) == own[name]]
            if len(shared) >= MANY_KEYS:
                lacking = ", ".join(f"`{name}`" for name in theirs if name not in own)
                base = link_to_heading(f"`{other}`", other)
                yield f"This mapping takes the keys of {base} except {lacking}, with these changes:"
                names = [name for name in own if name not in shared]
                break
        known = len(self.mappings)
        yield self.keys(schema, names, f"{path}.")
        for inner in list(self.mappings)[known:]:
            yield from self.section(inner)


def keys_page(binary: str) -> Iterator[str]:
    top = json.loads(output(binary, "schema"))
    step = top["definitions"]["step"]
    both = [name for name in top["properties"] if name in step["properties"]]
    tables = KeyTables()
    for heading, schema in [("Keys of the top level", top), ("Keys of a step", step)]:
        yield f"## {heading}"
        yield tables.keys(schema, [name for name in schema["properties"] if name not in both])
    yield "## Keys of the top level or a step"
    yield "At the top level, each of these keys is the default for all steps."
    yield tables.keys(top, both)
    yield "## Mappings"
    for path in sorted(tables.mappings):
        yield from tables.section(path)
    yield "## Parameters of built-in actions"
    yield "The [built-in actions](built-ins.md) that are not here read the step's whole context."
    actions = {rule["if"]["properties"]["action"]["const"]: rule["then"] for rule in step["allOf"]}
    for name in sorted(actions):
        tables.mappings[name] = actions[name]
        yield from tables.section(name)


@dataclass
class Help:
    """What `--help` prints for one command."""

    command: str
    about: str
    usage: str
    # Each list, such as "Options", maps a name to its description.
    lists: dict[str, dict[str, str]]


def entries(text: str) -> dict[str, str]:
    """Parses a list of clap's, whose descriptions stand beside their names or below them."""
    found: dict[str, str] = {}
    name = ""
    for line in filter(str.strip, text.splitlines()):
        if line.startswith(" " * 8):
            found[name] = f"{found[name]} {line.strip()}".strip()
        else:
            name, _, description = line.strip().partition("  ")
            found[name] = description.strip()
    return found


def helps(binary: str, *words: str) -> Iterator[Help]:
    """The help of a command, and then that of each of its subcommands."""
    about, rest = output(binary, *words, "--help").split("\nUsage: ", 1)
    usage, *parts = re.split(r"^(\w[\w ]*):$", rest, flags=re.MULTILINE)
    lists = {title: entries(text) for title, text in zip(parts[::2], parts[1::2])}
    # clap calls the program by the name of its file.
    lines = [f"playbook {line.split(maxsplit=1)[1]}" for line in usage.strip().splitlines()]
    yield Help(" ".join(["playbook", *words]), about.strip(), "\n".join(lines), lists)
    for name in lists.get("Commands", {}):
        yield from helps(binary, *words, name)


def command_line_page(binary: str) -> Iterator[str]:
    commands = list(helps(binary))
    options = [command.lists["Options"] for command in commands]
    main = options[0]
    common = {flag: text for flag, text in main.items() if all(flag in own for own in options)}

    def described(header: str, items: dict[str, str]) -> str:
        rows = [[f"`{name}`", prose(text)] for name, text in items.items()]
        return table([header, "Meaning"], rows)

    yield "## Flags of every command"
    yield described("Flag", common)
    for command, flags in zip(commands, options):
        yield f"## `{command.command}`"
        yield prose(command.about).rstrip(".") + "."
        yield f"```text\n{command.usage}\n```"
        if subcommands := command.lists.get("Commands"):
            rows = [
                [link_to_heading(f"`{name}`", f"{command.command} {name}"), prose(text)]
                for name, text in subcommands.items()
            ]
            yield table(["Command", "Purpose"], rows)
        if arguments := command.lists.get("Arguments"):
            yield described("Argument", arguments)
        own = {flag: text for flag, text in flags.items() if flag not in common}
        shared = [flag for flag in own if flags is not main and main.get(flag) == own[flag]]
        if rest := {flag: text for flag, text in own.items() if flag not in shared}:
            yield described("Flag", rest)
        if shared:
            names = ", ".join(f"`{re.findall(r'--[a-z-]+', flag)[0]}`" for flag in shared)
            yield f"This command shares these flags with [`playbook`](#playbook): {names}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="the playbook binary to describe")
    parser.add_argument("--check", action="store_true", help="only fail if a page is stale")
    args = parser.parse_args()
    stale = []
    for name, blocks in [("keys.md", keys_page), ("command-line.md", command_line_page)]:
        path = REFERENCE / name
        old = path.read_text(encoding="utf-8")
        new = "\n".join([old.split(MARKER)[0] + MARKER, *(f"{b}\n" for b in blocks(args.binary))])
        if new != old and args.check:
            stale.append(f"docs/reference/{name}")
        elif new != old:
            path.write_text(new, encoding="utf-8")
    if stale:
        sys.exit(f"Stale: {', '.join(stale)}. Run: python3 scripts/references.py {args.binary}")


if __name__ == "__main__":
    main()
