"""The stages of a small variant caller. Each function works on one sample."""

from collections import Counter
from pathlib import Path
from typing import Any

SEED_LENGTH = 12


def read_reference(path: str) -> str:
    lines = Path(path).read_text().splitlines()
    return "".join(line for line in lines if not line.startswith(">"))


# [playbook(trim)]
def trim(ctx: Any) -> dict[str, int]:
    """Cuts the bases of low quality from the end of each read, and drops what is then too short."""
    lines = Path(ctx.row.reads).read_text().splitlines()
    poor = "".join(chr(33 + quality) for quality in range(ctx.min_quality))
    pairs = zip(lines[1::4], lines[3::4], strict=True)
    reads = [bases[: len(qualities.rstrip(poor))] for bases, qualities in pairs]
    kept = [read for read in reads if len(read) >= 2 * SEED_LENGTH]
    Path(ctx.folder).mkdir(parents=True, exist_ok=True)
    Path(ctx.folder, "trimmed.txt").write_text("".join(f"{read}\n" for read in kept))
    return {"reads": len(reads), "kept": len(kept)}


# [playbook(align)]
def align(ctx: Any) -> dict[str, int]:
    """Places each read where most of its seeds agree."""
    reference = read_reference(ctx.reference)
    index = {reference[at : at + SEED_LENGTH]: at for at in range(len(reference))}
    rows = []
    for read in Path(ctx.folder, "trimmed.txt").read_text().split():
        seeds = [(at, read[at : at + SEED_LENGTH]) for at in range(len(read) - SEED_LENGTH + 1)]
        votes = Counter(index[seed] - at for at, seed in seeds if seed in index)
        rows += [f"{start}\t{read}\n" for start, _ in votes.most_common(1)]
    Path(ctx.folder, "aligned.tsv").write_text("".join(rows))
    return {"aligned": len(rows)}


# [playbook(call)]
def call(ctx: Any) -> dict[str, object]:
    """Lists each position at which most reads differ from the reference."""
    reference = read_reference(ctx.reference)
    pileup: dict[int, Counter[str]] = {}
    for line in Path(ctx.folder, "aligned.tsv").read_text().splitlines():
        start, read = line.split("\t")
        for position, base in enumerate(read, int(start)):
            pileup.setdefault(position, Counter())[base] += 1
    rows = []
    for position, expected in enumerate(reference):
        for base, depth in pileup.get(position, Counter()).most_common(1):
            if base != expected and depth >= ctx.min_depth:
                rows.append(f"{ctx.row.sample}\t{position + 1}\t{expected}>{base}\n")
    path = Path(ctx.folder, "variants.tsv")
    path.write_text("".join(rows))
    return {"path": str(path), "variants": len(rows)}
