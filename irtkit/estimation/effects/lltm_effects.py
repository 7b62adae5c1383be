"""What is reported of an LLTM: its effects, the test of its design, and its predictions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from irtkit.estimation.effects.estimator import RIDGE, Solution, effects_table
from irtkit.estimation.effects.residuals import WithResiduals, add_residuals
from irtkit.fits.record import FitRecord
from irtkit.models.item_design import Feature, ItemDesign
from irtkit.responses.encoded import Responses
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats
from irtkit.support.display import Summary, format_p
from irtkit.support.notes import Finding
from irtkit.support.p_values import chi_square_p

_ALPHA = 0.05
# A free difficulty with a larger error is in effect infinite.
MAX_FINITE_SE = 5


@dataclass(frozen=True, eq=False)
class LltmEffects:
    """The `FittedEffects` of an LLTM. `terms` are all the model's, beginning with the intercept."""

    responses: Responses
    features: tuple[Feature, ...]
    terms: tuple[str, ...]
    plain: Solution
    with_residuals: WithResiduals | None

    @property
    def solution(self) -> Solution:
        return self.with_residuals.solution if self.with_residuals else self.plain

    @property
    def family(self) -> str:
        """The Rasch model that this one constrains: "rasch", "rsm" or "pcm"."""
        return self.plain.model.layout.model if self.responses.max_score.max() > 1 else "rasch"

    @property
    def title(self) -> str:
        names = {"rasch": "logistic test", "rsm": "rating scale", "pcm": "partial credit"}
        return f"Linear {names[self.family]} model" + " with item residuals" * bool(
            self.with_residuals
        )

    @cached_property
    def _is_step(self) -> Flags:
        """Whether each term is one of the steps, which come last."""
        n_steps = sum(m - 1 for m in set(self.responses.max_score.tolist()))
        return np.arange(len(self.terms)) >= len(self.terms) - n_steps

    @property
    def _item_df(self) -> int:
        """The items, less the intercept and the features' columns."""
        n_columns = sum(feature.n_columns for feature in self.features)
        return len(self.responses.names) - 1 - n_columns

    @property
    def _small_sample_factor(self) -> float:
        """What turns an ML standard error into that of a regression on the items."""
        return math.sqrt(len(self.responses.names) / self._item_df) if self.with_residuals else 1

    def table(self) -> pd.DataFrame:
        n = len(self.terms)
        se = np.sqrt(self.solution.covariance_of_effects.diagonal()[:n])
        df, factor = np.full(n, np.inf), np.ones(n)
        if self.with_residuals:  # The features' effects then rest on the items, which are few.
            df[~self._is_step], factor[~self._is_step] = self._item_df, self._small_sample_factor
        index = pd.Index(self.terms, name="term")
        table = effects_table(index, self.solution.effects[:n], se * factor, df).assign(se=se)
        if self.with_residuals:
            table.loc["item_sd"] = [self.with_residuals.item_sd, *[np.nan] * 4]
        return table if self.plain.likelihood.is_marginal else table.iloc[1:]

    def item_design(self) -> ItemDesign:
        from scipy import stats

        solution, n = self.solution, len(self.terms)
        to_reported = np.eye(n, len(solution.effects))
        if solution.model.is_centred:
            to_reported[0] -= solution.model.matrix.mean(axis=0)
        covariance = to_reported @ solution.covariance_of_effects @ to_reported.T
        item_sd = self.with_residuals.item_sd if self.with_residuals else 0.0
        if solution.model.is_centred:  # The mean of the items' residuals moves the origin.
            covariance[0, 0] += item_sd**2 / len(self.responses.names)
        df = self._item_df if self.with_residuals else np.inf
        return ItemDesign(
            model=solution.model.layout.model,
            features=self.features,
            max_scores=tuple(pd.Series(self.responses.max_score).value_counts().index.tolist()),
            estimates=tuple((to_reported @ solution.effects).tolist()),
            covariance=tuple(map(tuple, covariance.tolist())),
            item_sd=item_sd,
            critical_value=float(stats.t.isf(0.025, df) * self._small_sample_factor),
            is_rejected=not self.with_residuals and self.design_is_rejected,
        )

    @cached_property
    def free(self) -> Solution:
        """The same Rasch model with a difficulty for each item, or with free thresholds."""
        from scipy import sparse

        model = self.plain.model
        matrix = sparse.eye(model.matrix.shape[0], format="csr")
        if self.family == "rsm":
            by_item = sparse.eye(len(self.responses.names), format="csr")[model.layout.item]
            matrix = sparse.hstack([by_item, model.matrix[:, np.flatnonzero(self._is_step)]])
        free = replace(model, matrix=sparse.csr_array(matrix), contrasts=np.eye(matrix.shape[1]))
        return Solution.find(replace(self.plain.likelihood, model=free), penalty=RIDGE)

    @cached_property
    def test(self) -> tuple[float, int, float]:
        """The likelihood ratio of `free` against the design, with its df and its p-value."""
        free = self.free
        # Under conditional ML the origin is no parameter, nor that of a set of unlinked items.
        information = free.likelihood.terms(0 * free.maximum.x + 1).information
        n_determined = len(information)
        if not free.likelihood.is_marginal:
            n_determined = int((np.linalg.eigvalsh(information) > 1e-7).sum())
        df = n_determined - len(self.plain.maximum.x)
        statistic = max(2 * (free.loglik - self.plain.loglik), 0)
        return statistic, df, float(chi_square_p(statistic, df))

    @property
    def design_is_rejected(self) -> bool:
        return self.test[2] <= _ALPHA

    @cached_property
    def difficulties(self) -> pd.DataFrame:
        """By item, its mean threshold: `predicted` by the features, and `free`, with its `se`."""
        layout, free, n = self.plain.model.layout, self.free, len(self.terms)
        has_threshold = layout.item == np.arange(len(layout.max_score))[:, None]
        averages = has_threshold / layout.max_score[:, None]
        centred = averages - 1 / len(layout.item)
        if self.plain.model.is_centred:
            averages = centred
        # The error is that of an item's distance from the rest, without the error of the origin.
        contrasts = centred @ free.model.matrix
        columns: dict[str, Floats] = {
            "predicted": averages @ (self.plain.model.matrix @ self.solution.effects[:n]),
            "free": averages @ (free.model.matrix @ free.effects),
            "se": np.sqrt(((contrasts @ free.covariance_of_effects) * contrasts).sum(axis=1)),
        }
        if self.with_residuals:
            columns["residual"] = self.solution.effects[n:]
        return pd.DataFrame(columns, item_index(self.responses.names))

    @property
    def share_explained(self) -> float:
        """The squared correlation of the predicted with the free difficulties that are finite."""
        table = self.difficulties
        return float(table[table["se"] < MAX_FINITE_SE].corr().loc["predicted", "free"] ** 2)

    def test_in_words(self) -> str:
        statistic, df, p = self.test
        if df <= 0:
            return "none, since the design has as many terms as a model with free item difficulties"
        return f"likelihood ratio {statistic:.1f} on {df} df, p {format_p(p)}"

    @cached_property
    def cautions(self) -> list[str]:
        """The warning that the errors are too small, if the design does not fit."""
        if self.with_residuals or not self.design_is_rejected:
            return []
        by_how_much = ""
        if self._item_df > 0:
            of_features = np.flatnonzero(~self._is_step)[1:]
            plain, wider = (
                solution.covariance_of_effects.diagonal()[of_features]
                for solution in (self.plain, add_residuals(self.plain).solution)
            )
            factor = np.median(np.sqrt(wider / plain))
            by_how_much = f", by a factor of about {factor:.1f}" if factor > 1.05 else ""
        return [
            Finding(
                "The features do not explain the difficulties entirely, so the standard errors "
                f"and the p-values of their effects are too small{by_how_much}. Report those of "
                "residual=True, which allows for what the features leave unexplained."
            )
        ]

    def summary(self, fit: FitRecord) -> Summary:
        facts = {
            "Test of the design": self.test_in_words(),
            "Variance of the difficulties explained": f"{self.share_explained:.0%}",
        }
        if fit.model.population:
            facts["SD of theta"] = f"{fit.model.population.sd:.3f}"
        notes = [*self.cautions, "A positive effect makes an item harder."]
        if self.with_residuals:
            notes.append(
                "item_sd is the SD of the part of the item difficulties that the features leave "
                "unexplained. The features' confidence limits and p-values allow for there being "
                f"only {len(self.responses.names)} items: they use a t distribution on "
                f"{self._item_df} df, and standard errors multiplied by "
                f"{self._small_sample_factor:.2f}."
            )
            if self.family == "pcm":
                notes.append(
                    "An item's residual shifts all of its thresholds by the same amount. So the "
                    "difference between a feature's effects on two steps can still look more "
                    "precise than it is."
                )
        tables = {"Effects": self.table(), "Difficulties of the items": self.difficulties}
        return Summary(fit.title, facts, tables, notes)
