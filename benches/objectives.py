"""Standard test functions for optimisers, each shifted so that its minimum is 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any

Point = Sequence[float]

# The depth, the steepness and the centre of each of the Hartmann function's four wells.
WELLS = [
    (1.0, [10, 3, 17, 3.5, 1.7, 8], [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886]),
    (1.2, [0.05, 10, 17, 0.1, 8, 14], [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991]),
    (3.0, [3, 3.5, 1.7, 10, 17, 8], [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650]),
    (3.2, [17, 8, 0.05, 10, 0.1, 14], [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]),
]


def branin(x: Point) -> float:
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10 - 0.397887


def rosenbrock(x: Point) -> float:
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(len(x) - 1))


def ackley(x: Point) -> float:
    radius = math.sqrt(sum(value**2 for value in x) / len(x))
    ripple = sum(math.cos(2 * math.pi * value) for value in x) / len(x)
    return 20 + math.e - 20 * math.exp(-0.2 * radius) - math.exp(ripple)


def hartmann(x: Point) -> float:
    return 3.32237 - sum(
        depth * math.exp(-sum(steepness[i] * (x[i] - centre[i]) ** 2 for i in range(6)))
        for depth, steepness, centre in WELLS
    )


# Ackley's range is off centre, since a sampler that favours the middle would start at its minimum.
FUNCTIONS: dict[str, tuple[Callable[[Point], float], list[tuple[float, float]]]] = {
    "Branin": (branin, [(-5.0, 10.0), (0.0, 15.0)]),
    "Rosenbrock": (rosenbrock, [(-5.0, 10.0)] * 4),
    "Ackley": (ackley, [(-15.0, 30.0)] * 5),
    "Hartmann": (hartmann, [(0.0, 1.0)] * 6),
}


# [playbook(evaluate)]
def evaluate(ctx: Any) -> dict[str, float]:
    function, ranges = FUNCTIONS[ctx.function]
    return {"loss": function([ctx[f"x{axis}"] for axis in range(len(ranges))])}
