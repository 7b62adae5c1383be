"""The Fit: a Model with its data and its uncertainty."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError, choose
from irtkit.estimation.forms import FORMS, Parameters, in_form
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.names import item_index


class Uncertainty(Protocol):
    """An estimator's way to the covariance of its estimates, taken on first use."""

    def covariance(self) -> Floats:
        """The covariance of all items' intercepts, in item order."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """A Model with its data and its uncertainty. The estimators make it.

    Attributes
    ----------
    model : Model
        The item parameters and response codes.
    loglik : float
        The conditional or the joint log-likelihood. Only fits by the same estimator compare.
    n : int
        The people whom the fit used.
    n_parameters : int
        The free parameters. After joint ML these include one per person.
    converged : bool
        Whether the iteration reached the maximum.
    history : DataFrame
        One row per iteration: `step`, `loglik` and `max_change`. Row 0 is the start.
    glm : statsmodels GLMResults or None
        The Poisson regression, after conditional ML with the GLM engine.
    """

    model: Model
    loglik: float
    n: int
    n_parameters: int
    converged: bool
    history: pd.DataFrame
    _title: str
    _responses: Responses
    _uncertainty: Uncertainty
    # The parameters that each item has to itself, which fit tests take off their df.
    _own_parameters: Mapping[Hashable, int]
    # Every item in the user's order, with the reason why it was set aside or "".
    _item_notes: Mapping[Hashable, str]
    _facts: Mapping[str, str] = field(default_factory=dict)
    _notes: Sequence[str] = ()
    glm: Any = None

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `n` people."""
        return -2 * self.loglik + math.log(self.n) * self.n_parameters

    @property
    def items(self) -> pd.DataFrame:
        """`Model.items` with a `note`. An item that was set aside keeps its row."""
        return with_all_items(self.model.items.assign(note=""), self._item_notes)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates of `parameters()`, indexed by (item, parameter)."""
        return self.covariance()

    def covariance(self, form: str = "threshold") -> pd.DataFrame:
        """The covariance of the estimates of `parameters(form)`."""
        parameters = self._in_form(form)
        labels = pd.MultiIndex.from_tuples(parameters.labels, names=["item", "parameter"])
        return pd.DataFrame(parameters.covariance, index=labels, columns=labels, copy=True)

    def parameters(self, form: str = "threshold", *, level: float = 0.95) -> pd.DataFrame:
        """The estimates with standard errors and Wald confidence limits.

        Parameters
        ----------
        form : {"threshold", "intercept", "location"}
            Thresholds; the intercepts, which the Rasch papers call eta; or a `location` with
            `category1`..., where threshold = location - category.
        level : float
            The coverage of the limits.

        Returns
        -------
        DataFrame
            `item`, `parameter`, `estimate`, `se`, `lower`, `upper` and `note`.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        parameters = self._in_form(form)
        errors = np.sqrt(np.maximum(np.diag(parameters.covariance), 0))
        rows: dict[Hashable, list[tuple[Hashable, str, float, float, str]]] = {
            item: [(item, FORMS[form.lower()], np.nan, np.nan, note)] if note else []
            for item, note in self._item_notes.items()
        }
        for (item, name), value, se in zip(
            parameters.labels, parameters.estimates, errors, strict=True
        ):
            rows[item].append((item, name, value, se, ""))
        table = pd.DataFrame(
            [row for of_item in rows.values() for row in of_item],
            columns=["item", "parameter", "estimate", "se", "note"],
        )
        margin = NormalDist().inv_cdf((1 + level) / 2) * table["se"]
        table.insert(4, "lower", table["estimate"] - margin)
        table.insert(5, "upper", table["estimate"] + margin)
        return table

    def summary(self) -> Summary:
        """The fit in readable form, with what was collapsed or set aside."""
        facts = {
            "People": f"{self.n:,}",
            "Items": f"{len(self._responses.names):,}",
            "Parameters": f"{self.n_parameters:,}",
            "Log-likelihood": f"{self.loglik:.3f}",
            "AIC, BIC": f"{self.aic:.1f}, {self.bic:.1f}",
            "Converged": "yes" if self.converged else "NO",
            **self._facts,
        }
        tables = {"Estimates (standard errors)": self._wide_table()}
        return Summary(self._title, facts, tables, [*self._responses.notes, *self._notes])

    @cached_property
    def _covariance(self) -> Floats:
        return self._uncertainty.covariance()

    def _in_form(self, form: str) -> Parameters:
        return in_form(self.model._bank, self._covariance, choose("form", form, FORMS))

    def _wide_table(self) -> pd.DataFrame:
        cells: dict[Hashable, dict[str, str]] = {item: {} for item in self._item_notes}
        for row in self.parameters().dropna(subset="estimate").itertuples():
            cells[row.item][row.parameter] = f"{row.estimate:z.3f} ({row.se:.3f})"
        table = pd.DataFrame(list(cells.values()), index=item_index(cells)).fillna("")
        codings = self.model._bank.codings
        table["codes"] = [
            " ".join(map(str, codings[item].codes)) if item in codings else "" for item in cells
        ]
        return table.assign(note=list(self._item_notes.values()))


def with_all_items(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """A table by item with a row, and the reason in `note`, for each item that was set aside."""
    if not any(item_notes.values()):
        return table
    whole_numbers = dict.fromkeys(table.select_dtypes("integer"), "Int64")
    table = table.astype(whole_numbers).reindex(item_index(item_notes))
    notes = [aside or note for aside, note in zip(item_notes.values(), table["note"], strict=True)]
    return table.assign(note=notes)
