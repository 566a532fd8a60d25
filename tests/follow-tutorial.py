"""Follows the tutorial in the working directory, with the `playbook` that is on PATH.

follow-tutorial.py PAGE [IMAGE]: the image takes the place of the tutorial's. Without one, the part
about containers is left out.
"""

import re
import subprocess
import sys
from pathlib import Path

page = Path(sys.argv[1]).read_text()
if image := sys.argv[2:]:
    page = page.replace("python:3.13-slim", image[0])
else:
    page = page.partition("## In containers")[0]

commands = 0
for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
    if language != "console":
        Path(block.partition("\n")[0].removeprefix("# ")).write_text(block)
        continue
    for exchange in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, _, expected = exchange.partition("\n")
        printed = subprocess.check_output(command, shell=True, text=True)
        assert printed == expected, f"{command} printed:\n{printed}"
        commands += 1
assert commands > 5, commands
