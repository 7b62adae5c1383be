"""The Fit: a Model with its data and its uncertainty."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._blas import one_blas_thread
from irtkit._display import Summarised, Summary, format_p
from irtkit._errors import InputError, choose
from irtkit._limits import ERRORS
from irtkit.estimation.forms import FORMS, Covariance, Parameters, in_form
from irtkit.estimation.marginal.pattern_fit import withheld
from irtkit.estimation.rotated import Rotated, SharedCovariance
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.rotation import Rotation, as_rotation
from irtkit.models.tables import stack
from irtkit.responses.encoded import Responses
from irtkit.responses.names import item_index


class Uncertainty(Protocol):
    """An estimator's way to the covariance of its estimates, taken on first use."""

    def covariance(self) -> Covariance:
        """The covariance of the stored parameters."""


class Estimator(Protocol):
    """The way that a Fit came about, to be repeated on simulated data."""

    @property
    def estimates(self) -> Floats:
        """The fit's own free parameters."""

    def warmed_up(self, like: Responses) -> Callable[[Responses], Floats | None]:
        """A picklable function from data like these to their estimates, or None if that fails."""

    def model(self, x: Floats) -> Model:
        """The model that has these estimates."""

    def tangent(self, x: Floats) -> Floats:
        """Columns that span the ways in which the standardised item parameters may move."""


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
    _estimator: Estimator
    # The parameters that each item has to itself, which fit tests take off their df.
    _own_parameters: Mapping[Hashable, int]
    # Every item in the user's order, with the reason why it was set aside or "".
    _item_notes: Mapping[Hashable, str]
    _facts: Mapping[str, str] = field(default_factory=dict)
    _notes: Sequence[str] = ()
    # Findings on items that were estimated, by (group, item).
    _item_flags: Mapping[tuple[Hashable, Hashable], str] = field(default_factory=dict)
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
        groups = self.model._parts.groups
        notes = [self._item_flags.get((g.label, name), "") for g in groups for name in g.bank.names]
        return with_all_items(self.model.items.assign(note=notes), self._item_notes)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates of `parameters()`, indexed by (item, parameter)."""
        return self.covariance()

    def covariance(self, form: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates of `parameters(form)`."""
        parameters = self._in_form(form)
        labels = pd.MultiIndex.from_tuples(parameters.labels, names=["group", "item", "parameter"])
        labels = labels if self._has_groups else labels.droplevel("group")
        return pd.DataFrame(parameters.covariance, index=labels, columns=labels, copy=True)

    def parameters(self, form: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The estimates with standard errors and Wald confidence limits.

        Parameters
        ----------
        form : {"threshold", "intercept", "location"}
            Thresholds; the intercepts, which the Rasch papers call eta; or a `location` with
            `category1`..., where threshold = location - category. The default is thresholds, but
            several factors have only intercepts.
        level : float
            The coverage of the limits.

        Returns
        -------
        DataFrame
            `item`, `parameter`, `estimate`, `se`, `lower`, `upper` and `note`. An estimated
            `mean` or `variance` of the population has the item "(population)". With groups,
            `group` comes first, and a shared parameter has a row in each.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        parameters = self._in_form(form)
        known = [not note for note in parameters.notes]
        errors = np.sqrt(np.where(known, parameters.covariance.diagonal(), np.nan))
        columns = (
            parameters.labels,
            parameters.estimates.tolist(),
            errors.tolist(),
            parameters.notes,
        )
        rows = [(*label, *rest) for label, *rest in zip(*columns, strict=True)]
        if aside := {item: note for item, note in self._item_notes.items() if note}:
            name, place = (
                FORMS[self._form(form)],
                {item: k for k, item in enumerate(self._item_notes)},
            )
            rows += [(None, item, name, np.nan, np.nan, note) for item, note in aside.items()]
            rows.sort(key=lambda row: place[row[1]])
        z, first = NormalDist().inv_cdf((1 + level) / 2), 0 if self._has_groups else 1
        names = ["group", "item", "parameter", "estimate", "se", "lower", "upper", "note"]
        return pd.DataFrame(
            [
                (*keys[first:], x, se, *_limits(keys[2], x, z * se), note)
                for *keys, x, se, note in rows
            ],
            columns=names[first:],
        )

    @one_blas_thread
    def rotate(self, rotation: Rotation | str | None) -> "Fit":
        """An exploratory fit on other factors, without refitting. No probability changes."""
        if not isinstance(self._uncertainty, Rotated):
            raise InputError("Only exploratory factors can be rotated. Fit with factors=2 or more.")
        return self._rotated(as_rotation(rotation))

    def _rotated(self, rotation: Rotation) -> "Fit":
        if isinstance(self._uncertainty, Rotated):
            rotated = Rotated(self._uncertainty.unrotated, self._uncertainty.stored, rotation)
        else:
            known = SharedCovariance(self._uncertainty, vars(self).get("_covariance"))
            rotated = Rotated(self.model, known, rotation)
        facts = {**self._facts, "Rotation": rotated.describe()}
        return replace(self, model=rotated.model(), _uncertainty=rotated, _facts=facts)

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
        if sum(len(group.bank.vector) for group in self.model._parts.groups) > ERRORS.most:
            notes = [
                "Too many parameters for standard errors.",
                *self._notes,
                *self._responses.notes,
            ]
            return Summary(self._title, facts, {"Estimates": self.items}, notes)
        tables = {"Estimates (standard errors)": self._wide_table()}
        if len(self.model._parts.factors) > 1:
            tables["Standardised loadings"] = self.model.loadings
        tables |= self.model._population_tables()
        notes = [*self._covariance.notes, *self._notes, *self._responses.notes]
        return Summary(self._title, facts, tables, notes)

    @cached_property
    @one_blas_thread
    def _covariance(self) -> Covariance:
        return self._uncertainty.covariance()

    @property
    def _identified(self) -> bool:
        # Conditional and exploratory fits were checked beforehand.
        checked = self.model._estimator != "mml" or isinstance(self._uncertainty, Rotated)
        return checked or "not identified" not in self._covariance.unknown.values()

    @cached_property
    @one_blas_thread
    def _population(self) -> Population:
        # Imported here because the marginal engine takes Fits as anchors and start values.
        from irtkit.estimation.marginal.population import fit_population

        return self.model._population or fit_population(self.model._bank, self._responses)

    def _criterion(self, penalty: float) -> float:
        weighted = self._responses.weights is not None
        return math.nan if weighted else -2 * self.loglik + penalty * self.n_parameters

    @property
    def _has_groups(self) -> bool:
        return len(self.model._parts.groups) > 1

    def _form(self, form: str | None) -> str:
        several = len(self.model._parts.factors) > 1
        form = choose(
            "form", ("intercept" if several else "threshold") if form is None else form, FORMS
        )
        if several and form != "intercept":
            raise InputError(f"Items of several factors have no {form}s. Use form='intercept'.")
        return form

    @one_blas_thread
    def _in_form(self, form: str | None) -> Parameters:
        return in_form(self.model._parts, self._covariance, self._form(form))

    def _wide_table(self) -> pd.DataFrame:
        parts, parameters = self.model._parts, self._in_form(None)
        cells: dict[Hashable, dict[Hashable, dict[str, str]]] = {
            label: {item: {} for item in self._item_notes} for label in parts.labels
        }
        for k, (label, item, name) in enumerate(parameters.labels):
            note, value = parameters.notes[k], parameters.estimates[k]
            se = (
                "fixed"
                if note == "fixed"
                else "-"
                if note
                else f"{parameters.covariance[k, k] ** 0.5:.3f}"
            )
            if item in cells[label] and not np.isnan(value):
                cells[label][item][name] = f"{value:z.3f} ({se})"
        each = [pd.DataFrame(list(own.values()), item_index(own)) for own in cells.values()]
        table, items = (
            (stack(each, parts.labels) if self._has_groups else each[0]).fillna(""),
            self.items,
        )
        table = table[[name for name in items if name in table]]
        if items["model"].nunique() > 1:
            table.insert(0, "model", items["model"].fillna("").to_numpy())
        codes = [" ".join(map(str, c)) if isinstance(c, tuple) else "" for c in items["codes"]]
        return table.assign(codes=codes, note=items["note"].to_numpy())


def _limits(parameter: Any, estimate: float, margin: float) -> tuple[float, float]:
    """Wald limits, cut to the values that a probability or a variance can have."""
    probability = parameter in ("guessing", "ceiling")
    lowest = 0.0 if probability or parameter.startswith("variance") else -math.inf
    return max(estimate - margin, lowest), min(estimate + margin, 1.0 if probability else math.inf)


def with_all_items(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """A table by item with a row, and the reason in `note`, for each item that was set aside."""
    if not any(item_notes.values()):
        return table
    whole_numbers = dict.fromkeys(table.select_dtypes("integer"), "Int64")
    table = table.astype(whole_numbers).reindex(item_index(item_notes))
    notes = [aside or note for aside, note in zip(item_notes.values(), table["note"], strict=True)]
    return table.assign(note=notes)
