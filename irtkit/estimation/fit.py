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

from irtkit._display import Summarised, Summary, format_p
from irtkit._errors import InputError, choose
from irtkit.estimation.forms import FORMS, Covariance, Parameters, in_form
from irtkit.estimation.marginal.pattern_fit import withheld
from irtkit.models.bank import Population
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.names import item_index


class Uncertainty(Protocol):
    """An estimator's way to the covariance of its estimates, taken on first use."""

    def covariance(self) -> Covariance:
        """The covariance of the stored parameters."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """A Model with its data and its uncertainty. The estimators make it.

    Attributes
    ----------
    model : Model
        The item parameters and response codes.
    loglik : float
        The conditional, joint or marginal log-likelihood, never with a prior. Only fits by the
        same estimator compare.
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
    start : Model or None
        The start values, after marginal ML.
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
    # Findings on items that were estimated, for `items`.
    _item_flags: Mapping[Hashable, str] = field(default_factory=dict)
    _free_population: Sequence[str] = ()
    _pattern_fit: pd.Series | None = None
    _has_priors: bool = False
    glm: Any = None
    start: Model | None = None

    @property
    def aic(self) -> float:
        """Akaike's information criterion; NaN with sampling weights."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `n` people; NaN with sampling weights."""
        return self._criterion(math.log(self.n))

    @property
    def pattern_fit(self) -> pd.Series:
        """`G2`, `X2`, `df`, `p_G2` and `p_X2` over all response patterns, after marginal ML.

        They are NaN, with the reason in `note`, where the table is sparse or incomplete.
        """
        given = self._pattern_fit
        return withheld("only for marginal ML") if given is None else given.copy()

    @property
    def items(self) -> pd.DataFrame:
        """`Model.items` with a `note`. An item that was set aside keeps its row."""
        notes = [self._item_flags.get(name, "") for name in self.model._bank.names]
        return with_all_items(self.model.items.assign(note=notes), self._item_notes)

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
            `item`, `parameter`, `estimate`, `se`, `lower`, `upper` and `note`. An estimated
            `mean` or `variance` of the population has the item "(population)".
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        parameters = self._in_form(form)
        known = [not note for note in parameters.notes]
        errors = np.sqrt(np.where(known, parameters.covariance.diagonal(), np.nan))
        rows: dict[Hashable, list[tuple[Hashable, str, float, float, str]]] = {
            item: [(item, FORMS[form.lower()], np.nan, np.nan, note)] if note else []
            for item, note in self._item_notes.items()
        }
        for (item, name), value, se, note in zip(
            parameters.labels, parameters.estimates, errors, parameters.notes, strict=True
        ):
            rows.setdefault(item, []).append((item, name, value, se, note))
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
            "AIC, BIC": "-" if math.isnan(self.aic) else f"{self.aic:.1f}, {self.bic:.1f}",
            "Converged": "yes" if self.converged else "NO",
            **self._facts,
        }
        if (test := self._pattern_fit) is not None:
            facts["Pattern fit"] = (
                f"withheld: {test['note']}"
                if test["note"]
                else f"G2 {test['G2']:.2f} (p {format_p(test['p_G2'])}), "
                f"X2 {test['X2']:.2f} (p {format_p(test['p_X2'])}) on {test['df']} df"
            )
        tables = {"Estimates (standard errors)": self._wide_table()}
        notes = [*self._covariance.notes, *self._notes, *self._responses.notes]
        return Summary(self._title, facts, tables, notes)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._uncertainty.covariance()

    @cached_property
    def _population(self) -> Population:
        # Imported here because the marginal engine takes Fits as anchors and start values.
        from irtkit.estimation.marginal.population import fit_population

        return self.model._population or fit_population(self.model._bank, self._responses)

    def _criterion(self, penalty: float) -> float:
        weighted = self._responses.weights is not None
        return math.nan if weighted else -2 * self.loglik + penalty * self.n_parameters

    def _in_form(self, form: str) -> Parameters:
        form = choose("form", form, FORMS)
        return in_form(self.model, self._free_population, self._covariance, form)

    def _wide_table(self) -> pd.DataFrame:
        cells: dict[Hashable, dict[str, str]] = {item: {} for item in self._item_notes}
        for row in self.parameters().dropna(subset="estimate").itertuples():
            se = "fixed" if row.note == "fixed" else "-" if row.note else f"{row.se:.3f}"
            if row.item in cells:
                cells[row.item][row.parameter] = f"{row.estimate:z.3f} ({se})"
        table = pd.DataFrame(list(cells.values()), index=item_index(cells)).fillna("")
        table = table[sorted(table, key=lambda name: "stgc".index(name[0]))]
        items = self.items
        if items["model"].nunique() > 1:
            table.insert(0, "model", items["model"].fillna(""))
        codes = [" ".join(map(str, c)) if isinstance(c, tuple) else "" for c in items["codes"]]
        return table.assign(codes=codes, note=items["note"])


def with_all_items(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """A table by item with a row, and the reason in `note`, for each item that was set aside."""
    if not any(item_notes.values()):
        return table
    whole_numbers = dict.fromkeys(table.select_dtypes("integer"), "Int64")
    table = table.astype(whole_numbers).reindex(item_index(item_notes))
    notes = [aside or note for aside, note in zip(item_notes.values(), table["note"], strict=True)]
    return table.assign(note=notes)
