"""What an item family provides.

A family turns an item's predictors z, which are linear in theta, into category probabilities.
Its methods take a batch of items with the same number of categories: parameters are
[item, parameter], and predictors are [item, predictor, point].
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from irtkit._arrays import Floats


@dataclass(frozen=True)
class Family(ABC):
    """The response function of items whose highest category is `top`."""

    top: int

    @abstractmethod
    def lines(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The slope and the intercept of each predictor, both [item, predictor]."""

    @abstractmethod
    def log_probabilities(self, z: Floats) -> Floats:
        """log P(category), as [item, category, point]."""

    @abstractmethod
    def derivative(self, z: Floats, direction: Floats) -> Floats:
        """The derivative of `log_probabilities` as z moves along `direction` [item, predictor]."""

    @abstractmethod
    def describe(self, parameters: Floats) -> dict[str, Floats]:
        """The columns of `Model.items`."""
