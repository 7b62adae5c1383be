"""The Model: item parameters and response codes, with no data."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats, Ints
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError
from irtkit.models.family import Family
from irtkit.models.partial_credit import PartialCredit
from irtkit.responses.levels import Coding
from irtkit.responses.names import ItemSpec, Names, item_index


@dataclass(frozen=True)
class Item:
    """One item. Its family says what the parameters mean."""

    name: Hashable
    model: str
    coding: Coding
    parameters: tuple[float, ...]

    @property
    def top(self) -> int:
        return len(self.coding.codes) - 1

    @property
    def family(self) -> Family:
        return PartialCredit(self.top)


@dataclass(frozen=True)
class Bank:
    """Items as the rest of the package computes with them: tables over points of theta."""

    items: tuple[Item, ...]

    @property
    def names(self) -> list[Hashable]:
        return [item.name for item in self.items]

    @property
    def codings(self) -> dict[Hashable, Coding]:
        return {item.name: item.coding for item in self.items}

    @property
    def top(self) -> Ints:
        return np.array([item.top for item in self.items], np.int64)

    def take(self, positions: Sequence[int]) -> "Bank":
        """Some of the items, by position."""
        return replace(self, items=tuple(self.items[k] for k in positions))

    def select(self, items: ItemSpec) -> "Bank":
        """Some of the items, as a user names them."""
        positions = Names(self.names, "items", "model's items").select(items)
        if not positions:
            raise InputError("items is empty. Name at least one item, or leave it out.")
        return self.take(positions)

    def batches(self) -> Iterator[tuple[Family, list[int], Floats]]:
        """Each family with its items' positions and parameters."""
        members: dict[Family, list[int]] = {}
        for k, item in enumerate(self.items):
            members.setdefault(item.family, []).append(k)
        for family, positions in members.items():
            yield family, positions, np.array([self.items[k].parameters for k in positions])

    def log_probabilities(self, theta: Floats) -> Floats:
        """log P as [item, category, point]; -inf above an item's top category."""
        table = np.full((len(self.items), self.top.max() + 1, len(theta)), -np.inf)
        for family, positions, parameters in self.batches():
            slope, intercept = family.lines(parameters)
            z = slope[:, :, None] * theta + intercept[:, :, None]
            table[positions, : family.top + 1] = family.log_probabilities(z)
        return table

    def information(self, theta: Floats) -> Floats:
        """Σ_k P_k (d log P_k / dθ)², as [item, point]."""
        table = np.empty((len(self.items), len(theta)))
        for family, positions, parameters in self.batches():
            slope, intercept = family.lines(parameters)
            z = slope[:, :, None] * theta + intercept[:, :, None]
            p = np.exp(family.log_probabilities(z))
            table[positions] = (p * family.derivative(z, slope) ** 2).sum(axis=1)
        return table

    def rasch_eta(self) -> Floats:
        """The category weights [item, category] that the Rasch kernels take."""
        eta = np.full((len(self.items), self.top.max() + 1), -np.inf)
        for row, item in zip(eta, self.items, strict=True):
            row[: item.top + 1] = (0.0, *item.parameters[1:])
        return eta

    def describe(self) -> dict[str, Floats]:
        """Slopes, thresholds and asymptotes by item."""
        n = len(self.items)
        names = ["slope", *(f"threshold{k}" for k in range(1, self.top.max() + 1))]
        columns = {name: np.full(n, np.nan) for name in names}
        columns |= {"guessing": np.zeros(n), "ceiling": np.ones(n)}
        for family, positions, parameters in self.batches():
            for name, values in family.describe(parameters).items():
                columns[name][positions] = values
        return columns

    def thresholds(self) -> Floats:
        """The thresholds as [item, step], NaN where an item has none."""
        columns = self.describe()
        return np.column_stack([columns[f"threshold{k + 1}"] for k in range(self.top.max())])


def theta_points(theta: Any) -> Floats:
    """A user's theta as a vector of finite numbers."""
    try:
        points = np.atleast_1d(np.asarray(theta, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"theta must be a number or a list of numbers ({error}).") from error
    if points.ndim != 1 or len(points) == 0:
        raise InputError("theta must be a number or a flat list of at least one number.")
    if not np.isfinite(points).all():
        k = int(np.argmin(np.isfinite(points)))
        raise InputError(
            f"theta is {points[k]} at position {k}. Leave out values that are not finite, or "
            "score with method='wle', which is finite for extreme scores."
        )
    return points


@dataclass(frozen=True, repr=False)
class Model(Summarised):
    """Item parameters with each item's original response codes. It holds no data.

    Get one from `Fit.model`; the constructor is private.
    """

    _bank: Bank
    _estimator: str

    @property
    def items(self) -> pd.DataFrame:
        """One row per item: `model`, `slope`, `threshold1`..., `guessing`, `ceiling`, `codes`.

        `codes` lists the item's response codes from its lowest category to its highest.
        """
        items = self._bank.items
        return pd.DataFrame(
            {"model": [item.model for item in items]}
            | self._bank.describe()
            | {"codes": [item.coding.codes for item in items]},
            index=item_index(self._bank.names),
        )

    def probabilities(self, theta: Any) -> pd.DataFrame:
        """The probability of each response: a row per theta, a column per (item, code)."""
        points, items = theta_points(theta), self._bank.items
        p = np.exp(self._bank.log_probabilities(points))
        labels = [(item.name, code) for item in items for code in item.coding.codes]
        return pd.DataFrame(
            np.concatenate([p[k, : item.top + 1] for k, item in enumerate(items)]).T,
            index=pd.Index(points, name="theta"),
            columns=pd.MultiIndex.from_tuples(labels, names=["item", "code"]),
        )

    def information(self, theta: Any) -> pd.DataFrame:
        """Fisher information: a row per theta, a column per item. A row's sum is the test's."""
        points = theta_points(theta)
        return pd.DataFrame(
            self._bank.information(points).T,
            index=pd.Index(points, name="theta"),
            columns=item_index(self._bank.names),
        )

    def summary(self) -> Summary:
        """The item table in readable form."""
        table = self.items
        for column, usual in (("guessing", 0), ("ceiling", 1)):
            if (table[column] == usual).all():
                del table[column]
        facts = {"Items": f"{len(table):,}", "Estimated by": self._estimator.upper()}
        return Summary("Item response model", facts, {"Items": table})
