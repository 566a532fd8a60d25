"""Trains a small network to predict whether a point lies inside a circle."""

from typing import Any

import torch
from torch import nn


def points(count: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    inputs = torch.randn(count, 2, device=device)
    return inputs, (inputs.norm(dim=1) < 1.2).long()


# [playbook(train)]
def train(ctx: Any) -> dict[str, float]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, ctx.width), nn.ReLU(), nn.Linear(ctx.width, 2))
    model.to(ctx.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=ctx.lr)
    for _ in range(ctx.epochs):
        inputs, labels = points(4096, ctx.device)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()

    inputs, labels = points(10_000, ctx.device)
    accuracy = (model(inputs).argmax(dim=1) == labels).float().mean().item()
    print(f"accuracy {accuracy:.3f} on {ctx.device}")
    torch.save({"weights": model.state_dict(), "context": ctx}, ctx.output)
    return {"accuracy": accuracy}
