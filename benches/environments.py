"""Measures what a ready environment costs a step, beside a virtualenv that the playbook names."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from measure import Row, medians, row_folder, seconds

ROOT = Path(__file__).resolve().parent.parent
TARGET_MS = 5
PACKAGES = [f"package{number}" for number in range(50)]
FUNCTION = "#[playbook(f)]\ndef f(ctx):\n    import package0\n"


def overhead(binary: str, rounds: int) -> Iterator[str]:
    """Yields the lines of a table. Both sides use the very same environment."""
    files = {
        "uv.toml": "no-index = true\nfind-links = ['wheels']\n",
        "r.txt": "\n".join(PACKAGES),
        "f.py": FUNCTION,
    }
    yield "| Work | Ready environment | Named virtualenv | More for each step | Target |"
    yield "|---" * 5 + "|"
    with row_folder(Row("", "", [], files)) as folder:
        for name in PACKAGES:
            make = [sys.executable, str(ROOT / "tests/make-packages.py")]
            seconds([*make, "wheel", "wheels", name, "1.0"], folder)
        path = f"PATH={ROOT}/target/test-tools/packaging/bin:{os.environ['PATH']}"
        playbook = ["env", path, f"XDG_CACHE_HOME={folder}/cache", binary]
        made = "python: {requirements: r.txt}\nwhitelist: [f.py]\nsteps:\n"
        (folder / "made.yml").write_text(made + "- action: f")
        seconds([*playbook, "made.yml"], folder)
        [prefix] = folder.glob("cache/playbook/environments-*/*/env")
        named = made.replace("{requirements: r.txt}", str(prefix))
        for work, step, count in [
            ("1 command", "run: /bin/true", 1),
            ("1 Python step", "action: f", 1),
            ("100 commands", "run: /bin/true", 100),
        ]:
            for name, top in [("made.yml", made), ("named.yml", named)]:
                (folder / name).write_text(top + f"- {step}\n" * count)
            commands = [[*playbook, name] for name in ["made.yml", "named.yml"]]
            ours, theirs = medians(commands, folder, rounds)
            more = (ours - theirs) / count
            target = f"{TARGET_MS} ms" + ("" if more < TARGET_MS else " (missed)")
            yield f"| {work} | {ours:.1f} ms | {theirs:.1f} ms | {more:.1f} ms | {target} |"
