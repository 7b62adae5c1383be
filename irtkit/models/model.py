"""The Model: item parameters and response codes, with no data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError
from irtkit._files import FilePath
from irtkit.models import storage
from irtkit.models.bank import Bank, Item, Population
from irtkit.responses.names import item_index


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
    """Item parameters, each item's original response codes, and a population. It holds no data.

    Get one from `Fit.model`, `load` or `read_parameters`; the constructor is private.
    """

    _bank: Bank
    _population: Population | None
    _estimator: str

    @property
    def items(self) -> pd.DataFrame:
        """One row per item: `model`, `slope`, `threshold1`..., `guessing`, `ceiling`, and more.

        `codes` lists the item's response codes from its lowest category to its highest, or is
        None while an imported model has no `min_code`. `link` is "logit" or "probit". Nominal
        items add `slope1`... and `intercept1`....
        """
        items, index = self._bank.items, item_index(self._bank.names)
        columns: dict[str, Any] = {
            "model": [item.model for item in items],
            "slope": [np.nan if item.model == "nominal" else item.slopes[0] for item in items],
        }
        columns |= {f"threshold{k}": b for k, b in enumerate(self._bank.thresholds().T, 1)}
        columns["guessing"] = [(*item.asymptotes, 0.0)[0] for item in items]
        columns["ceiling"] = [(*item.asymptotes[1:], 1.0)[0] for item in items]
        nominal = pd.DataFrame([_nominal_columns(item) for item in items], index)
        columns |= {name: nominal[name] for name in sorted(nominal, key=lambda n: n[0] != "s")}
        columns["codes"] = [item.coding.codes if item.coding.settled else None for item in items]
        return pd.DataFrame(columns | {"link": [item.link for item in items]}, index)

    @property
    def population(self) -> pd.DataFrame:
        """The normal population's `mean` and `sd`. Empty after conditional or joint ML."""
        rows = {"theta": (self._population.mean, self._population.sd)} if self._population else {}
        table = pd.DataFrame.from_dict(rows, "index", float, ["mean", "sd"])
        return table.rename_axis("factor")

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, for `load`. An existing file is replaced in one step."""
        storage.write(path, self._bank, self._population, self._estimator)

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
        for column, usual in (("guessing", 0), ("ceiling", 1), ("link", "logit")):
            if (table[column] == usual).all():
                del table[column]
        facts = {"Items": f"{len(table):,}", "Source": self._estimator}
        if self._population:
            facts["Population"] = f"mean {self._population.mean:z.3f}, SD {self._population.sd:.3f}"
        return Summary("Item response model", facts, {"Items": table})


def _nominal_columns(item: Item) -> dict[str, float]:
    if item.model != "nominal":
        return {}
    slopes = {f"slope{k}": a for k, a in enumerate(item.slopes, 1)}
    return slopes | {f"intercept{k}": c for k, c in enumerate(item.intercepts, 1)}


def load(path: FilePath) -> Model:
    """Read a model that `Model.save` wrote. It scores and tests new data without refitting.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.fit_mml(irt.datasets.lsat7()).model.save("lsat7.json")  # doctest: +SKIP
    >>> irt.score(irt.load("lsat7.json"), [1, 0, 1, 1, 0])  # doctest: +SKIP
    """
    return Model(*storage.read(path))
