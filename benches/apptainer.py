"""The rows that compare steps under Apptainer with `apptainer exec`."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from measure import Peer, Row
from rows import IMAGE, commands

PROGRAMS = Path(__file__).resolve().parent.parent / "target/test-tools/apptainer/bin"
STEPS = 10

# These options of `apptainer exec` match playbook's defaults for a step's container.
SETTINGS = "--userns --containall --no-eval --no-privs --bind $PWD:/work:ro --pwd /work"


@contextmanager
def installed() -> Iterator[Path]:
    """Puts Apptainer on PATH, and yields a folder with the image as `sandbox` and `image.sif`."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, PATH=f"{folder}:{PROGRAMS.resolve()}:{os.environ['PATH']}"),
    ):
        # With conda-forge's helper, playbook would unpack the SIF file that its peer mounts.
        Path(folder, "squashfuse_ll").symlink_to("/usr/bin/squashfuse_ll")
        for command in [
            f"docker save --output image.tar {IMAGE}",
            "apptainer build --disable-cache --sandbox sandbox docker-archive:image.tar",
            "apptainer build --disable-cache image.sif sandbox",
        ]:
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        yield Path(folder)


def rows(images: Path) -> Iterator[Row]:
    for form, name in [("a sandbox", "sandbox"), ("a SIF file", "image.sif")]:
        image = images / name
        peer = ["sh", "-ec", f"apptainer --quiet exec {SETTINGS} {image} /bin/true\n" * STEPS]
        yield Row(
            f"{STEPS} steps under Apptainer, in {form}",
            f"docker: {{image: {image}, engine: apptainer}}\n{commands(STEPS)}",
            [Peer(f"{STEPS} `apptainer exec`", [peer], 1.2)],
            rounds_divisor=10,
        )
