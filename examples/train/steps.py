"""The steps of train.yml, which take all their settings from `ctx`."""

import json
import math
import random
import sys
from pathlib import Path
from typing import Any

import playbook
from network import Network


# [playbook(make_data)]
def make_data(ctx: Any) -> None:
    rng = random.Random(ctx.seed)
    examples = []
    for number in range(ctx.points):
        label, radius = number % 2, rng.uniform(0.15, 1)
        angle = 2 * math.pi * radius + math.pi * label
        point = [
            2 * (radius * axis(angle) + rng.gauss(0, ctx.noise)) for axis in (math.cos, math.sin)
        ]
        examples.append((point, label))
    split = len(examples) * 3 // 4
    held_out = examples[split:]
    half = len(held_out) // 2
    parts = {"train": examples[:split], "validation": held_out[:half], "test": held_out[half:]}
    save(ctx, "data", parts)
    print(f"{split} points to train on, {len(held_out)} held out")


# [playbook(train)]
def train(ctx: Any) -> None:
    rng = random.Random(ctx.seed)
    examples = load(ctx, "data")["train"]
    network = Network.of_widths([2, *ctx.hidden, 1], rng)
    velocity = network.zeros()
    for epoch in range(1, ctx.epochs + 1):
        rng.shuffle(examples)
        lr = ctx.optimizer.lr * ctx.optimizer.decay**epoch
        loss = sum(
            network.learn(point, label, lr, ctx.optimizer.momentum, velocity)
            for point, label in examples
        )
        playbook.log(epoch=epoch, loss=loss / len(examples))
        if epoch % 10 == 0 or epoch == ctx.epochs:
            print(f"{ctx.model}: epoch {epoch}, loss {loss / len(examples):.4f}")
    # The context is plain data, so a checkpoint can record exactly how it was made.
    save(ctx, ctx.model, {"layers": network.layers, "context": ctx})


# [playbook(evaluate)]
def evaluate(ctx: Any) -> None:
    examples = load(ctx, "data")["test"]
    accuracies = {}
    for model in ctx.models:
        accuracies[model] = Network(load(ctx, model)["layers"]).accuracy(examples)
        print(f"{model}: accuracy {accuracies[model]:.2f}")
    if max(accuracies.values()) < ctx.at_least:
        sys.exit(f"no model reaches an accuracy of {ctx.at_least}")


def save(ctx: Any, name: str, data: object) -> None:
    Path(ctx.out).mkdir(parents=True, exist_ok=True)
    Path(ctx.out, f"{name}.json").write_text(json.dumps(data))


def load(ctx: Any, name: str) -> Any:
    return json.loads(Path(ctx.out, f"{name}.json").read_text())
