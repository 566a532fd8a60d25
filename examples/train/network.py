"""A multilayer perceptron for two classes, trained by stochastic gradient descent."""

import math
import random
from dataclasses import dataclass

Vector = list[float]
# A layer has one row for each unit: the unit's weights, then its bias.
Layer = list[Vector]


@dataclass
class Network:
    layers: list[Layer]

    @classmethod
    def of_widths(cls, widths: list[int], rng: random.Random) -> "Network":
        shapes = zip(widths, widths[1:])
        return cls(
            [[[rng.gauss(0, n**-0.5) for _ in range(n + 1)] for _ in range(m)] for n, m in shapes]
        )

    def zeros(self) -> list[Layer]:
        return [[[0.0] * len(unit) for unit in layer] for layer in self.layers]

    def activations(self, point: Vector) -> list[Vector]:
        """Returns each layer's input, with a 1 for the bias, and then class 1's probability."""
        values = [[*point, 1.0]]
        for layer in self.layers[:-1]:
            values.append([*(math.tanh(dot(unit, values[-1])) for unit in layer), 1.0])
        logit = dot(self.layers[-1][0], values[-1])
        return [*values, [(1 + math.tanh(logit / 2)) / 2]]

    def predict(self, point: Vector) -> int:
        return round(self.activations(point)[-1][0])

    def accuracy(self, examples: list[tuple[Vector, int]]) -> float:
        return sum(self.predict(point) == label for point, label in examples) / len(examples)

    def learn(
        self, point: Vector, label: int, lr: float, momentum: float, velocity: list[Layer]
    ) -> float:
        """Takes one gradient step on one example, and returns its cross-entropy loss."""
        *inputs, (probability,) = self.activations(point)
        errors = [probability - label]
        for layer, speeds, values in reversed(list(zip(self.layers, velocity, inputs))):
            below = [
                (1 - value**2) * dot(errors, [unit[i] for unit in layer])
                for i, value in enumerate(values[:-1])
            ]
            for unit, speed, error in zip(layer, speeds, errors):
                for i, value in enumerate(values):
                    speed[i] = momentum * speed[i] - lr * error * value
                    unit[i] += speed[i]
            errors = below
        return -math.log(max(probability if label else 1 - probability, 1e-12))


def dot(a: Vector, b: Vector) -> float:
    return sum(x * y for x, y in zip(a, b))
