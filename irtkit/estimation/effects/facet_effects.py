"""What is reported of a many-facet model: its effects, their fair averages, and separation."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.estimation.effects.estimator import Solution, effects_table
from irtkit.estimation.effects.given_totals import GivenTotals
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.facets import Facets
from irtkit.scoring.fair_averages import expected_ratings, observed_ratings
from irtkit.scoring.methods import Scores, score_rows
from irtkit.support.arrays import Floats
from irtkit.support.display import Summary
from irtkit.support.notes import Finding
from irtkit.support.p_values import chi_square_p

# The steps stand under this name among the facets of `Fit.effects`.
STEP = "step"
# The four kinds of finding about raters share an alpha of 0.05.
ALPHA_OF_A_KIND = 0.05 / 4
SEPARATION_NOTE = (
    "Separation is the true SD of a facet's levels (such as the individual raters) divided by "
    "their typical standard error. Reliability is the share of their observed variance that is not "
    "due to error. For people and items, high values are good. For raters, high values mean that "
    "they really differ in severity, and not that they agree."
)


@dataclass(frozen=True, eq=False)
class FacetEffects:
    """The `FittedEffects` of a many-facet model."""

    facets: Facets
    terms: pd.MultiIndex
    solution: Solution

    def table(self) -> pd.DataFrame:
        se = np.sqrt(self.solution.covariance_of_effects.diagonal().clip(0))
        table = effects_table(self.terms, self.solution.effects, se)
        # The one step of a binary item is 0 by definition.
        return table[(se > 0) | (self.terms.get_level_values(0) != STEP)]

    def _wle(self, fit: FitRecord) -> Scores:
        memo = fit.responses.memo
        if FacetEffects not in memo:
            memo[FacetEffects] = score_rows(Source.of(fit), "wle")
        return memo[FacetEffects]

    def levels(self, fit: FitRecord) -> dict[Hashable, pd.DataFrame]:
        """Return for each facet its `table`, with the number of ratings and their two averages.

        A fair average is the expected rating of an average person, with the other facets at theirs.
        """
        facets, responses = self.facets, fit.responses
        population = fit.model.population
        theta = population.mean if population else float(np.nanmean(self._wle(fit).theta))
        cells, _, values = observed_ratings(responses)
        table, by_facet = self.table(), {}
        for k, (facet, codes) in enumerate(
            zip(facets.facets, facets.codes_of(responses.names), strict=True)
        ):
            n = np.bincount(codes[cells])
            if k == 0:
                fair = expected_ratings(facets, np.array([theta]))[:, 0]
            else:
                fair = expected_ratings(facets, theta - np.array(facet.effects)).mean(axis=0)
            averages = {"observed_average": np.bincount(codes[cells], values) / n}
            by_facet[facet.name] = (
                table.loc[facet.name]
                .assign(n_ratings=n, **averages, fair_average=fair)
                .rename_axis(facet.name)
            )
        return by_facet

    def separation(self, fit: FitRecord) -> pd.DataFrame:
        """Return a row for the people, by Warm's estimates, and one for each facet."""
        scores = self._wle(fit)
        is_rated = np.isfinite(scores.theta)
        rows = {self.facets.person: _separation(scores.theta[is_rated], scores.se[is_rated] ** 2)}
        for facet in self.facets.facets:
            positions = np.flatnonzero(self.terms.get_level_values(0) == facet.name)
            centring = np.eye(len(positions)) - 1 / len(positions)
            covariance = self.solution.covariance_of_effects[np.ix_(positions, positions)]
            effects, covariance = centring @ facet.effects, centring @ covariance @ centring
            wald = effects[1:] @ np.linalg.solve(covariance[1:, 1:], effects[1:])
            p = float(chi_square_p(wald, len(effects) - 1))
            rows[facet.name] = _separation(effects, covariance.diagonal()) | {"p_value": p}
        return pd.DataFrame(rows.values(), pd.Index(rows, name="facet", tupleize_cols=False))

    def summary(self, fit: FitRecord) -> Summary:
        facets, responses = self.facets, fit.responses
        facts = {
            "Items": f"{len(facets.facets[0].levels):,}",
            "Ratings": f"{np.count_nonzero(responses.categories >= 0):,}",
        }
        if fit.model.population:
            facts["SD of theta"] = f"{fit.model.population.sd:.3f}"
        tables = {
            f"Effects of {name}": table.drop(columns="p_value")
            for name, table in self.levels(fit).items()
        }
        table = self.table()
        if STEP in table.index:
            tables["Steps"] = table.loc[STEP].drop(columns="p_value").rename_axis(STEP)
        tables["Separation"] = self.separation(fit)
        notes = [
            "A positive effect makes an item harder or a rater more severe. A fair average is the "
            "rating to expect for an average person, with the other facets at their averages.",
            SEPARATION_NOTE,
        ]
        raters = facets.codes_of(responses.names)[facets.raters]
        halo = GivenTotals.of(responses, fit.model.bank.rasch_eta()).halo(raters)
        if halo and halo.p_value <= ALPHA_OF_A_KIND:
            name = facets.names[facets.raters]
            caution = (
                f"The totals that different levels of {name} give the same person vary "
                f"{halo.variance_ratio:.1f} times as much as the model allows, as with a halo "
                f"effect. So the standard errors of {name} and of the people's scores are too "
                f"small, by a factor of about {math.sqrt(halo.variance_ratio):.1f}, and their "
                "reliability is too high. Use rater_fit to look for the cause."
            )
            notes.insert(0, Finding(caution))
        return Summary(fit.title, facts, tables, notes)


def _separation(estimates: Floats, error_variances: Floats) -> dict[str, float]:
    """Return the statistics of Wright and Masters (1982). The true SD is at least 0."""
    variance, error_variance = estimates.var(), error_variances.mean()
    true_variance = max(variance - error_variance, 0)
    is_defined = variance > 0 and error_variance > 0
    return {
        "n_levels": len(estimates),
        "sd": math.sqrt(variance),
        "rmse": math.sqrt(max(error_variance, 0)),
        "separation": math.sqrt(true_variance / error_variance) if is_defined else math.nan,
        "reliability": true_variance / variance if is_defined else math.nan,
    }
