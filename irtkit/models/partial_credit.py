"""Adjacent categories: log P(k) / P(0) = k a θ + η_k. The parameters are a, η_1, η_2, ..."""

import numpy as np

from irtkit._arrays import Floats
from irtkit.models.family import Family


class PartialCredit(Family):
    """The Rasch, partial credit and rating scale models."""

    def lines(self, parameters: Floats) -> tuple[Floats, Floats]:
        return parameters[:, :1] * np.arange(1, self.top + 1), parameters[:, 1:]

    def log_probabilities(self, z: Floats) -> Floats:
        z = np.concatenate([np.zeros_like(z[:, :1]), z], axis=1)
        z -= z.max(axis=1, keepdims=True)
        return z - np.log(np.exp(z).sum(axis=1, keepdims=True))

    def derivative(self, z: Floats, direction: Floats) -> Floats:
        rate = np.pad(direction, ((0, 0), (1, 0)))[:, :, None]
        return rate - (rate * np.exp(self.log_probabilities(z))).sum(axis=1, keepdims=True)

    def describe(self, parameters: Floats) -> dict[str, Floats]:
        slope = parameters[:, 0]
        thresholds = -np.diff(parameters[:, 1:], prepend=0).T / slope
        return {"slope": slope} | {f"threshold{k}": b for k, b in enumerate(thresholds, 1)}
