"""Measures how planning time grows with a playbook that is ten times larger, in several ways."""

from collections.abc import Callable

from measure import Row, medians, row_folder

SMALL = 2000
FEW_ITEMS = 1000
FIRST = "steps:\n- {id: s0, run: a}\n"
STEP = "steps: [{run: 'true'}]\n"


def lines(line: str, count: int) -> str:
    """Repeats `line`, with `THIS` replaced by its number, and `LAST` by the previous number."""
    return "".join(
        line.replace("THIS", str(n + 1)).replace("LAST", str(n)) + "\n" for n in range(count)
    )


SHAPES: dict[str, Callable[[int], str]] = {
    "steps": lambda n: "steps:\n" + lines("- run: echo THIS", n),
    "needs": lambda n: FIRST + lines("- {id: sTHIS, run: a, needs: sLAST}", n),
    "never steps": lambda n: FIRST + lines("- {id: sTHIS, run: a, needs: sLAST, tags: never}", n),
    "results": lambda n: FIRST + lines("- {id: sTHIS, run: 'a ${{ steps.sLAST }}'}", n),
    "matrix values": lambda n: "steps:\n- run: a\n  matrix:\n    n:\n" + lines("    - THIS", n),
    "sub-workflows": lambda n: "steps:\n" + lines("- {include: sub.yml, a: THIS}", n // 4),
    "keys": lambda n: STEP + lines("keyTHIS: THIS", n),
    "nested keys": lambda n: STEP + "a:\n" + lines("  keyTHIS: THIS", n),
    "anchors": lambda n: STEP + "a:\n" + lines("- [&aTHIS {b: 1}, {<<: *aTHIS}]", n),
    "expressions": lambda n: STEP + "a: 1\n" + lines("keyTHIS: ${{ a + THIS }}", n),
    "values in a script": lambda n: "a: 1\nsteps:\n- run: |\n" + lines("    echo ${{ a }}", n),
    "variables": lambda n: STEP + "env:\n" + lines("  ATHIS: b", n),
    "secrets": lambda n: STEP + "secrets:\n" + lines("  sTHIS: {env: ATHIS}", n),
}


def sweep(axis: str, rest: str = "run: 'true ${{ x }}'") -> str:
    """A step that sweeps `x` over `axis`, and has the keys in `rest`."""
    return f"- id: each\n  matrix:\n    x: {axis}\n  {rest}\n"


def numbers(count: int) -> str:
    return f"${{{{ range({count}) | list }}}}"


# Each shape gives the files of a project with that many items. Its playbook is `p.yml`.
SWEEPS: dict[str, Callable[[int], dict[str, str]]] = {
    "a list of expressions": lambda n: {
        "p.yml": "a: 1\nall:\n" + lines("- ${{ a }}-THIS", n) + "steps:\n" + sweep("${{ all }}")
    },
    "a second sweep": lambda n: {
        "p.yml": "steps:\n"
        + sweep(numbers(n), "run: echo ${{ x }} >$PLAYBOOK_OUTPUT")
        + f"- matrix:\n    i: {numbers(n)}\n"
        + "  run: true ${{ steps.each[i].result }}\n"
    },
    "a glob in each task": lambda n: {
        "p.yml": "steps:\n"
        + sweep(numbers(n), "run: touch in/${{ x }}.out\n  sources: in/${{ x }}-*.txt"),
        **{f"in/{item}-a.txt": "" for item in range(n)},
    },
    "a chain that reads its first result": lambda n: {
        "p.yml": "steps:\n- {id: s0, run: echo 1 >$PLAYBOOK_OUTPUT}\n"
        + lines("- {id: sTHIS, needs: sLAST, run: 'true ${{ steps.s0 }}'}", n)
    },
    "the rows of a sheet": lambda n: {
        "p.yml": "rows: ${{ table('s.csv', key='sample') }}\nsteps:\n"
        + sweep("${{ rows }}", "run: true ${{ x.reads }}"),
        "s.csv": "sample,reads\n" + lines("THIS,THIS.fq", n),
    },
}


def sweep_report(binary: str, items: int = FEW_ITEMS) -> str:
    """Times whole runs, since each task of a sweep may pay for the size of the sweep."""
    ratios = []
    for name, shape in SWEEPS.items():
        times = []
        for count in [items, 10 * items]:
            with row_folder(Row(name, "", [], shape(count))) as folder:
                command = [binary, "-q", "--force", "p.yml"]
                times += medians([command], folder, rounds=9, rounds_divisor=3)
        ratios.append(f"{name} {times[1] / times[0]:.0f}x")
    return f"Running {10 * items:,} items in place of {items:,} costs: {', '.join(ratios)}."


def report(binary: str) -> str:
    """Times `playbook plan`, which does all that a run does before it starts the steps."""
    ratios = []
    for name, shape in SHAPES.items():
        files = {"large.yml": shape(10 * SMALL), "sub.yml": "a: 0\n" + STEP}
        with row_folder(Row(name, shape(SMALL), [], files)) as folder:
            commands = [[binary, "plan", file] for file in ["p.yml", "large.yml"]]
            small, large = medians(commands, folder, rounds=9, rounds_divisor=3)
        ratios.append(f"{name} {large / small:.0f}x")
    return f"Planning {10 * SMALL:,} in place of {SMALL:,} costs: {', '.join(ratios)}."
