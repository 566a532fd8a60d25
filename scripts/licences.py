"""Prints the licences of all that the binary holds: its crates, and those of its plugins."""

import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
LICENCE_FILE = re.compile("licen[cs]e|copying|copyright|notice|unlicense", re.IGNORECASE)
RULE = "=" * 79

PREFACE = """playbook holds the work of others, under the licences below.

It also holds Rust's standard library (MIT OR Apache-2.0, https://github.com/rust-lang/rust).
A static build holds musl (MIT, Copyright 2005-2020 Rich Felker, et al., https://musl.libc.org) and
LLVM's libunwind (Apache-2.0 WITH LLVM-exception, https://github.com/llvm/llvm-project).
Its plugins hold wasi-libc (Apache-2.0 WITH LLVM-exception OR Apache-2.0 OR MIT, with parts under
MIT, BSD-2-Clause and CC0-1.0, https://github.com/WebAssembly/wasi-libc).
"""


def cargo(folder: Path, *words: str) -> str:
    return subprocess.check_output(["cargo", *words, "--locked"], cwd=folder, text=True)


def crates(folder: Path, packages: list[str], target: str) -> Iterator[dict[str, Any]]:
    """Those of others that are linked into `packages`."""
    chosen = [f"--package={name}" for name in packages]
    flags = ["--edges=normal,no-proc-macro", "--prefix=none", f"--target={target}"]
    linked = {
        tuple(line.split()[:2]) for line in cargo(folder, "tree", *chosen, *flags).splitlines()
    }
    metadata = cargo(folder, "metadata", "--format-version=1", f"--filter-platform={target}")
    for crate in json.loads(metadata)["packages"]:
        if crate["source"] and (crate["name"], f"v{crate['version']}") in linked:
            yield crate


def texts(crate: dict[str, Any]) -> list[str]:
    top = Path(crate["manifest_path"]).parent
    named = sorted(path for path in top.iterdir() if LICENCE_FILE.match(path.name))
    files = [file for path in named for file in [path, *path.rglob("*")] if file.is_file()]
    return [file.read_text(errors="replace").strip() for file in files]


def main() -> None:
    plugins = [file.stem for file in (ROOT / "plugins/dist").glob("*.wasm")]
    linked = [
        *crates(ROOT, ["playbook", "playbook-python"], "x86_64-unknown-linux-musl"),
        *crates(ROOT, ["playbook", "playbook-python"], "aarch64-unknown-linux-musl"),
        *crates(ROOT / "plugins", plugins, "wasm32-wasip2"),
    ]
    users: dict[str, set[str]] = defaultdict(set)
    for crate in linked:
        if not crate["license"] and not crate["license_file"]:
            sys.exit(f"{crate['name']} names no licence")
        for text in texts(crate) or ["These ship no text beside the name of their licence."]:
            users[text].add(f"{crate['name']} {crate['version']} ({crate['license']})")
    print(PREFACE)
    for text, names in sorted(users.items(), key=lambda item: min(item[1])):
        print(RULE, *sorted(names), RULE, text, "", sep="\n")


if __name__ == "__main__":
    main()
