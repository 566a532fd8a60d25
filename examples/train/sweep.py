"""The steps that sweep.yml adds to those of train.yml."""

from typing import Any

import steps
from network import Network


# [playbook(fit)]
def fit(ctx: Any) -> dict[str, Any]:
    steps.train(ctx)
    return score(ctx, ctx.model, "validation")


# [playbook(test)]
def test(ctx: Any) -> dict[str, Any]:
    return score(ctx, ctx.best.result.model, "test")


def score(ctx: Any, model: str, part: str) -> dict[str, Any]:
    network = Network(steps.load(ctx, model)["layers"])
    return {"model": model, "accuracy": network.accuracy(steps.load(ctx, "data")[part])}
