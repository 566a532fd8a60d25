"""The benchmark's rows for per-sample pipelines."""

import os
from collections.abc import Iterator

from measure import Peer, Row

SAMPLES = 1000
STAGES = 3


def pipeline() -> str:
    """Returns a playbook in which each stage copies the file of the stage before it."""
    stage = "  - {run: 'cp FROM TO', sources: 'FROM', generates: 'TO'}\n"
    stages = (
        stage.replace("FROM", f"{n}/${{{{ s }}}}").replace("TO", f"{n + 1}/${{{{ s }}}}")
        for n in range(STAGES)
    )
    matrix = f"- matrix: {{s: '${{{{ range({SAMPLES}) | list }}}}'}}\n"
    return f"steps:\n{matrix}  steps:\n{''.join(stages)}"


def snakefile() -> str:
    """Returns the same pipeline for Snakemake, with folders of its own."""
    folders = ["0", *(f"s{n + 1}" for n in range(STAGES))]
    rules = (
        f"rule stage{n}:\n  input: '{folders[n]}/{{s}}'\n  output: '{folders[n + 1]}/{{s}}'\n"
        "  shell: 'cp {input} {output}'\n"
        for n in range(STAGES)
    )
    return f"rule all:\n  input: expand('{folders[-1]}/{{s}}', s=range({SAMPLES}))\n" + "".join(
        rules
    )


def empty_stages(samples: int) -> str:
    matrix = f"- matrix: {{s: '${{{{ range({samples}) | list }}}}'}}\n"
    return f"steps:\n{matrix}  steps:\n" + "  - run: /bin/true\n" * 4


def rows(binary: str) -> Iterator[Row]:
    files = {f"0/{n}": f"{n}\n" for n in range(SAMPLES)} | {"Snakefile": snakefile()}
    files |= {f"{n + 1}/.keep": "" for n in range(STAGES)}
    snakemake = ["snakemake", "--quiet", "--cores", str(len(os.sched_getaffinity(0)))]
    work = f"{SAMPLES:,} samples of {STAGES} stages"
    peer = Peer("Snakemake", [[*snakemake, "--forceall"]], 0.2)
    yield Row(work, pipeline(), [peer], files, rounds_divisor=60, arguments=["--force"])
    peer = Peer("Snakemake", [snakemake], 0.1)
    yield Row(f"{work}, with nothing to do", pipeline(), [peer], files, rounds_divisor=12)

    stages = (f"  - run: sleep ${{{{ 4 if s == {n} else 1 }}}}\n" for n in range(STAGES))
    yield Row(
        "3 samples, each slow in another of 3 stages",
        "steps:\n- matrix: {s: [0, 1, 2]}\n  steps:\n" + "".join(stages),
        [Peer("the ideal schedule", [["sleep", "6"]], 1.05)],
        rounds_divisor=60,
        arguments=["-j3"],
    )
    yield Row(
        "100,000 tasks, as 25,000 samples of 4 stages",
        empty_stages(25_000),
        [Peer("our own 10,000", [[binary, "short.yml"]], 12)],
        {"short.yml": empty_stages(2500)},
        rounds_divisor=60,
        max_megabytes=500,
    )
