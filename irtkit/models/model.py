"""The Model: item parameters, response codes and populations, with no data."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError, listing
from irtkit._files import FilePath
from irtkit.models import storage, tables
from irtkit.models.bank import Bank
from irtkit.models.groups import Group, Parts
from irtkit.models.population import Population
from irtkit.responses.names import item_index


def theta_points(theta: Any, factors: tuple[str, ...] = ("theta",)) -> Floats:
    """A user's theta as finite numbers: a vector, or [factor, point] for several factors."""
    if len(factors) > 1 and isinstance(theta, pd.DataFrame | pd.Series):
        theta = _by_factor(theta.to_frame().T if isinstance(theta, pd.Series) else theta, factors)
    try:
        points = np.array(theta, dtype=float, ndmin=1 if len(factors) == 1 else 2)
    except (TypeError, ValueError) as error:
        raise InputError(f"theta must be a number or a list of numbers ({error}).") from error
    if len(factors) > 1 and points.shape[1:] != (len(factors),):
        raise InputError(f"theta must have a column for each of the factors {listing(factors)}.")
    if (len(factors) == 1 and points.ndim != 1) or len(points) == 0:
        raise InputError("theta must be a number or a flat list of at least one number.")
    if not np.isfinite(points).all():
        where = tuple(np.argwhere(~np.isfinite(points))[0])
        raise InputError(
            f"theta is {points[where]} at position {where[0]}. Leave out values that are not "
            "finite, or score with a method that is finite for extreme scores."
        )
    return points.T


def _by_factor(theta: pd.DataFrame, factors: tuple[str, ...]) -> pd.DataFrame:
    """Labels count wherever there are any."""
    for names in (list(factors), [f"theta_{factor}" for factor in factors]):
        if set(names) <= set(theta.columns):
            return theta[names]
    if not theta.columns.equals(pd.RangeIndex(theta.shape[1])):
        raise InputError(
            f"theta is labelled {listing(theta.columns)}. Label it by the factors "
            f"{listing(factors)}, or pass an array in that order."
        )
    return theta


@dataclass(frozen=True, repr=False)
class Model(Summarised):
    """Item parameters, each item's original response codes, and a population. It holds no data.

    Get one from `Fit.model`, `load` or `read_parameters`; the constructor is private. With
    several groups, every table has `group` as its first index level, and NaN for an item that
    has no parameters on that group's scale.
    """

    _parts: Parts

    @property
    def items(self) -> pd.DataFrame:
        """One row per item: `model`, `slope`, `threshold1`..., `guessing`, `ceiling`, and more.

        `codes` lists the item's response codes from its lowest category to its highest, or is
        None while an imported model has no `min_code`. `link` is "logit" or "probit". Nominal
        items add `slope1`... and `intercept1`.... Several factors have `slope_<factor>` and
        `intercept1`... in place of the slope and the thresholds. `label` is there if the data had
        labels.
        """
        return self._by_group(tables.items)

    @property
    def population(self) -> pd.DataFrame:
        """Each factor's `mean` and `sd`. Empty after conditional or joint ML."""
        return self._by_group(tables.population)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations of the factors."""
        return self._by_group(tables.correlations)

    @property
    def loadings(self) -> pd.DataFrame:
        """Standardised loadings, a column for each factor, and each item's `communality`."""
        return self._by_group(tables.loadings)

    def for_group(self, label: Hashable) -> "Model":
        """The model of one group, with the items that have parameters on its scale."""
        group = self._parts.groups[self._group_number(label)]
        own = tuple(item for item in group.bank.items if item.name not in group.placeholders)
        return self._alone(replace(group, bank=Bank(own)))

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, for `load`. An existing file is replaced in one step."""
        storage.write(path, self._parts)

    def probabilities(self, theta: Any) -> pd.DataFrame:
        """The probability of each response: a row per theta, a column per (item, code).

        With several factors, `theta` has a column for each.
        """
        points = theta_points(theta, self._parts.factors)
        return self._by_group(lambda group, parts: tables.probabilities(group, parts, points))

    def information(self, theta: Any) -> pd.DataFrame:
        """Fisher information: a row per theta, a column per item. A row's sum is the test's."""
        self._refuse_several_factors()
        points = pd.Index(theta_points(theta), name="theta")

        def table(group: Group, _: Parts) -> pd.DataFrame:
            values = group.bank.information(points.to_numpy())
            return pd.DataFrame(values.T * group.known, points, item_index(group.bank.names))

        return self._by_group(table)

    def summary(self) -> Summary:
        """The item table in readable form."""
        table = self.items
        for column, usual in (("guessing", 0), ("ceiling", 1), ("link", "logit")):
            if (table[column] == usual).all():
                del table[column]
        facts = {"Items": f"{len(self._parts.groups[0].bank.items):,}", "Source": self._estimator}
        return Summary("Item response model", facts, {"Items": table} | self._population_tables())

    def _population_tables(self) -> dict[str, pd.DataFrame]:
        if (table := self.population).empty:
            return {}
        if len(self._parts.factors) == 1:
            return {"Population": table}
        return {"Population, with correlations": pd.concat([table, self.correlations], axis=1)}

    def _by_group(self, table: Callable[[Group, Parts], pd.DataFrame]) -> pd.DataFrame:
        parts = self._parts
        each = [table(group, parts) for group in parts.groups]
        return each[0] if len(each) == 1 else tables.stack(each, parts.labels)

    def _group_number(self, label: Hashable) -> int:
        labels = self._parts.labels
        if len(labels) == 1:
            raise InputError("This model has no groups.")
        if label not in labels:
            raise InputError(f"There is no group {label!r}, only {listing(map(repr, labels))}.")
        return labels.index(label)

    def _refuse_several_factors(self) -> None:
        if len(self._parts.factors) > 1:
            raise InputError(
                f"This applies to one factor only, and the model has {listing(self._parts.factors)}"
                ". Fit each factor's items alone, or see docs/factors-and-groups.md for what "
                "takes several."
            )

    @property
    def _group(self) -> Group:
        """The only group. Code that asks for it does not apply to several, and so says so."""
        if len(labels := self._parts.labels) > 1:
            raise InputError(
                f"This applies to one group only, and the model has {listing(map(repr, labels))}. "
                f"Pass .for_group({labels[0]!r}) of the model, with that group's rows as any data."
            )
        return self._parts.groups[0]

    @property
    def _bank(self) -> Bank:
        """The items of the only group and the only factor."""
        self._refuse_several_factors()
        return self._group.bank

    @property
    def _population(self) -> Population | None:
        return self._group.population

    def _alone(self, group: Group) -> "Model":
        only = replace(group, label=None, placeholders=())
        return Model(replace(self._parts, groups=(only,), group_column=None))

    @property
    def _estimator(self) -> str:
        return self._parts.estimator


def load(path: FilePath) -> Model:
    """Read a model that `Model.save` wrote. It scores and tests new data without refitting.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model

    References
    ----------
    See docs/parameters.md for the format.

    Examples
    --------
    >>> import irtkit as irt, tempfile
    >>> model = irt.fit_mml(irt.datasets.lsat7()).model
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/lsat7.json")
    ...     irt.load(f"{folder}/lsat7.json") == model
    True
    """
    return Model(storage.read(path))
