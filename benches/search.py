"""Compares the bundled `search` with Optuna's TPE, by the best value that each finds.

Run this with a Python that has Optuna. Both sides have their defaults, and one trial at a time.
"""

import argparse
import json
import statistics
import subprocess
from pathlib import Path

import optuna
from measure import Row, row_folder
from objectives import FUNCTIONS

# Each search runs once, and is judged after each of these numbers of trials.
TRIALS = [30, 60, 100]


def losses_of_playbook(binary: str, name: str, seed: int) -> list[float]:
    _, ranges = FUNCTIONS[name]
    sampler = {"plugin": "search", "trials": max(TRIALS), "minimize": "loss", "seed": seed}
    axes = {f"x{axis}": {"from": low, "to": high} for axis, (low, high) in enumerate(ranges)}
    playbook = {
        "whitelist": [str(Path(__file__).resolve().with_name("objectives.py"))],
        "python": {"worker": "shared"},
        "plugins": {"search": "bundled:search"},
        "function": name,
        "steps": [{"action": "evaluate", "matrix": {"sys_sampler": sampler, **axes}}],
    }
    with row_folder(Row("", json.dumps(playbook), [])) as folder:
        lines = subprocess.check_output([binary, "-q", "-j1", "p.yml", "--json", "-"], cwd=folder)
    events = map(json.loads, lines.splitlines())
    return [event["result"]["loss"] for event in events if event["type"] == "step_end"]


def losses_of_optuna(name: str, seed: int) -> list[float]:
    function, ranges = FUNCTIONS[name]
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    losses = []
    for _ in range(max(TRIALS)):
        trial = study.ask()
        point = [trial.suggest_float(f"x{axis}", *ends) for axis, ends in enumerate(ranges)]
        losses.append(function(point))
        study.tell(trial, losses[-1])
    return losses


def median_best(searches: list[list[float]], trials: int) -> float:
    return statistics.median(min(losses[:trials]) for losses in searches)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(f"| Function | Axes | Trials | `search` | Optuna {optuna.__version__} | Ratio |")
    print("|---" * 6 + "|")
    for name, (_, ranges) in FUNCTIONS.items():
        seeds = range(1, args.seeds + 1)
        ours = [losses_of_playbook(str(args.binary.resolve()), name, seed) for seed in seeds]
        theirs = [losses_of_optuna(name, seed) for seed in seeds]
        for trials in TRIALS:
            own, peer = median_best(ours, trials), median_best(theirs, trials)
            ratio = f"{own / peer:.2f}x" + ("" if own <= peer else " (missed)")
            row = f"| {name} | {len(ranges)} | {trials} | {own:.3g} | {peer:.3g} | {ratio} |"
            print(row, flush=True)


if __name__ == "__main__":
    main()
