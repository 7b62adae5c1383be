"""`rater_fit`: raters who do not behave as the many-facet model assumes.

Three kinds of finding are score tests given each person's total, which allow for the estimation of
the effects. With x a rating, E its expectation and m its highest category, they test the sums of

    erratic              (x − E)² over a rater's ratings, which is the numerator of the infit
    central tendency     x (m − x), which is 0 at the ends of the scale
    interaction          x, over a rater's ratings of one item

One bad rater makes the others who rate the same people look bad too. So the ratings behind the
clearest findings are set aside, and the rest are fitted and tested again. A halo is tested last
(see `estimation/effects/given_totals.py`). The four kinds share an alpha of 0.05, and within a
kind the p-values have Bonferroni's correction.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from irtkit.estimation.effects.estimator import RIDGE, Solution
from irtkit.estimation.effects.facet_effects import ALPHA_OF_A_KIND, SEPARATION_NOTE, FacetEffects
from irtkit.estimation.effects.given_totals import GivenTotals, Halo
from irtkit.estimation.effects.likelihood import EffectsLikelihood
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.facets import Facet
from irtkit.responses.encoded import Responses
from irtkit.responses.names import Names
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.errors import InputError, counted
from irtkit.support.faces import Face, unwrap
from irtkit.support.notes import Finding

ERRATIC, CENTRAL, INTERACTION, HALO = "erratic", "central tendency", "interaction", "halo"
_N_KINDS = 4
_FINDING_COLUMNS = ["kind", "rater", "item", "effect", "p_value"]
# A statistic with less variance than this is too far from normal for a test so far out in the tail.
_MIN_VARIANCE = 1.0
# Findings are taken in the same round unless a rater shares more of their people with the other.
_MAX_SHARE_OF_PEOPLE = 0.05
# A level of another facet gets a note if its infit is above this, and so many errors above 1.
_HIGH_INFIT, _HIGH_INFIT_Z = 1.2, 4


@dataclass(frozen=True)
class RaterFitRecord:
    facet: Hashable
    sentences: list[str]
    notes: list[str]
    # The infit of every level of every facet.
    infit: dict[Hashable, Floats]
    halo_was_tested: bool


@dataclass(frozen=True, repr=False, eq=False)
class RaterFit(Face[RaterFitRecord]):
    """The result of `rater_fit`.

    Attributes
    ----------
    table : DataFrame
        By rater: `n_ratings`, `severity` and its `se`, `observed_average` and `fair_average`;
        the `infit` given each person's total; and the share of the ratings that lie at either
        end of the scale, `share_at_ends`, beside `expected_at_ends`.
    findings : DataFrame
        A row for each: its `kind`, `rater`, `item`, `effect` and adjusted `p_value`. The effect of
        "erratic" is the infit; of "central tendency", the ratings at the ends over their expected
        number; of "interaction", the logits by which the rater is harsher on that item; and of
        "halo", the variance of a rater's total for a person over the model's.
    separation : DataFrame
        For the people and for each facet: `n_levels`, the `sd` of the estimates, their root mean
        square error `rmse`, `separation`, `reliability`, and the `p_value` that all are equal.
    """

    table: pd.DataFrame
    findings: pd.DataFrame
    separation: pd.DataFrame
    _record: RaterFitRecord

    def summary(self) -> Summary:
        """The tables, and each finding with what to do about it."""
        record = self._record
        sentences = record.sentences or [f"No problem was found with any {record.facet}."]
        tables = {f"By {record.facet}": self.table, "Separation": self.separation}
        notes = [*sentences, *record.notes, SEPARATION_NOTE]
        return Summary("Fit of the raters", tables=tables, notes=notes)


@one_blas_thread
def rater_fit(fit: Fit, *, facet: Hashable = None) -> RaterFit:
    """Find raters who are erratic, avoid the ends of the scale or treat one item apart, and a halo.

    If the model fits, the chance of any finding is at most about 5%.

    Parameters
    ----------
    fit : Fit
        From `fit_facets`.
    facet : column name, optional
        The facet of the raters. By default the one with a name such as "rater" or "judge", or
        else the second.

    Returns
    -------
    RaterFit

    References
    ----------
    Myford and Wolfe (2003), Journal of Applied Measurement 4, 386-422.

    Examples
    --------
    >>> import irtkit as irt
    >>> long = irt.datasets.verbal_aggression().iloc[:, :24].stack().reset_index()
    >>> long.columns = ["person", "item", "answer"]
    >>> long[["situation", "item"]] = long["item"].str.extract("(S.)(.*)")
    >>> fit = irt.fit_facets(long, person="person", response="answer", facets=["item", "situation"])
    >>> "halo" in irt.rater_fit(fit).findings["kind"].tolist()
    True
    """
    record = unwrap(fit) if isinstance(fit, Fit) else None
    if record is None or not isinstance(record.effects, FacetEffects):
        raise InputError("rater_fit takes a Fit of ratings. Fit them with fit_facets.")
    effects = record.effects
    facets = effects.facets
    k = facets.raters if facet is None else Names(facets.names, "facet", "facets").one(facet)
    codes = facets.codes_of(record.responses.names)
    first = _Round(effects.solution, record.responses, codes[k], codes[0] if k else None)
    found, last = _search(first)

    raters, items = facets.facets[k], facets.facets[0]
    rows, sentences = [], []
    for test in found:
        rater = raters.levels[test.rater]
        item = None if test.item is None else items.levels[test.item]
        rows.append((test.kind, rater, item, test.effect, test.p_value))
        sentences.append(_sentence(test, f"{raters.name} {rater}", f"{items.name} {item}"))
    separation = effects.separation(record)
    halo, notes = last.ratings.halo(codes[k]), []
    if halo is None:
        notes.append(
            "A halo effect was not tested: that needs at least ten people who each have two "
            "raters, and several ratings from each."
        )
    elif halo.p_value <= ALPHA_OF_A_KIND:
        rows.append((HALO, None, None, halo.variance_ratio, halo.p_value * _N_KINDS))
        sentences.append(_halo_sentence(halo, raters.name, separation.iloc[0]))
    n_untested = len(raters.levels) - len({t.rater for t in first.tests if t.kind == ERRATIC})
    if n_untested:
        notes.append(f"Not tested, with too few ratings: {counted(n_untested, 'rater')}.")
    notes.append("If the model fits, the chance of any false finding is at most about 5%.")

    infit = {name: first.infit(of_cell) for name, of_cell in zip(facets.names, codes, strict=True)}
    for other, of_cell in zip(facets.facets, codes, strict=True):
        if other is not raters:
            notes[:0] = _notes_on_misfit(other, infit[other.name], first.n_ratings(of_cell))
    findings = pd.DataFrame(rows, columns=_FINDING_COLUMNS, dtype=object)
    return RaterFit(
        _table(record, effects, raters.name, first),
        findings.astype({"effect": float, "p_value": float}),
        separation,
        RaterFitRecord(raters.name, sentences, notes, infit, halo is not None),
    )


@dataclass(frozen=True)
class _Test:
    kind: str
    rater: int
    item: int | None
    effect: float
    z: float
    p_value: float


@dataclass(frozen=True, eq=False)
class _Round:
    """The tests of the ratings that have not been set aside, under a conditional fit of them."""

    start: Solution
    responses: Responses
    rater_of_cell: Ints
    item_of_cell: Ints | None  # None if the raters are the first facet

    @cached_property
    def solution(self) -> Solution:
        likelihood = EffectsLikelihood.of(self.start.model, self.responses, is_marginal=False)
        return Solution.find(likelihood, self.start.free, RIDGE)

    @cached_property
    def ratings(self) -> GivenTotals:
        model = self.solution.model
        return GivenTotals.of(
            self.responses, model.layout.eta_table(model.intercepts(self.solution.free))
        )

    @cached_property
    def at_ends(self) -> Floats:
        """1 for the lowest and the highest category, as [rating, category]."""
        ratings = self.ratings
        return 1.0 * (
            (ratings.categories == 0) | (ratings.categories == ratings.max_score[:, None])
        )

    def sums(self, weights: Floats, level_of_cell: Ints) -> tuple[Floats, Floats]:
        """Return each level's observed and expected sum of weights[rating, category]."""
        levels, n_levels = level_of_cell[self.ratings.cell], level_of_cell.max() + 1
        observed, expected = self.ratings.observed_and_expected(weights)
        totals = [np.bincount(levels, x, n_levels).astype(float) for x in (observed, expected)]
        return totals[0], totals[1]

    def n_ratings(self, level_of_cell: Ints) -> Floats:
        return self.sums(np.ones(self.ratings.eta.shape), level_of_cell)[0]

    def infit(self, level_of_cell: Ints) -> Floats:
        return _ratio(*self.sums(self.ratings.squared_residuals, level_of_cell))

    @cached_property
    def tests(self) -> list[_Test]:
        """Every test that the ratings allow, the clearest first."""
        from scipy.special import ndtr

        ratings, raters = self.ratings, self.rater_of_cell
        categories = np.broadcast_to(ratings.categories, ratings.eta.shape).astype(float)
        statistics: dict[str, tuple[Floats, Ints]] = {
            ERRATIC: (ratings.squared_residuals, raters),
            CENTRAL: (categories * (ratings.max_score[:, None] - categories), raters),
        }
        if self.item_of_cell is not None:
            n_items = self.item_of_cell.max() + 1
            pairs, pair_of_cell = np.unique(
                raters * n_items + self.item_of_cell, return_inverse=True
            )
            statistics[INTERACTION] = (categories, pair_of_cell)

        tests = []
        for kind, (excess, variance, raw_variance) in self._efficient_scores(statistics).items():
            weights, _ = statistics[kind]
            is_tested = variance >= _MIN_VARIANCE
            variance = np.where(is_tested, variance, np.nan)
            if kind != INTERACTION:
                variance *= self._dispersion(weights, raw_variance, is_tested)
            z = excess / np.sqrt(variance)
            if kind == ERRATIC:
                # Wilson and Hilferty's cube root makes a mean square nearly normal.
                observed, expected = self.sums(weights, raters)
                effect, spread = _ratio(observed, expected), _ratio(np.sqrt(variance), expected)
                z = (np.cbrt(1 + z * spread) - 1) * 3 / spread + spread / 3
            elif kind == CENTRAL:
                effect = _ratio(*self.sums(self.at_ends, raters))
            else:
                effect, z = -excess / variance, np.abs(z)
            p = ndtr(-z) * (2 if kind == INTERACTION else 1) * is_tested.sum() * _N_KINDS
            for level in np.flatnonzero(is_tested).tolist():
                rater, item = (
                    divmod(pairs[level], n_items) if kind == INTERACTION else (level, None)
                )
                tests.append(_Test(kind, rater, item, effect[level], z[level], min(p[level], 1)))
        return sorted(tests, key=lambda test: -test.z)

    def _efficient_scores(
        self, statistics: dict[str, tuple[Floats, Ints]]
    ) -> dict[str, tuple[Floats, Floats, Floats]]:
        """Return for each kind, by level: observed less expected, its variance, and the variance
        that it would have if the effects were known.

        A statistic is weights[rating, category], added up within each level of its cells.
        """
        from scipy import sparse

        ratings, model = self.ratings, self.solution.model
        rating, category = ratings.rows
        first_row = model.layout.max_score.cumsum() - model.layout.max_score
        blocks = [model.intercept_matrix[first_row[ratings.cell[rating]] + category - 1]]
        for weights, level_of_cell in statistics.values():
            values = weights[rating, category] - weights[rating, 0]
            entries = np.arange(len(rating)), level_of_cell[ratings.cell[rating]]
            shape = len(rating), level_of_cell.max() + 1
            blocks.append(sparse.csr_array((values, entries), shape))
        matrix = sparse.hstack(blocks, "csr")
        expected, covariance = ratings.moments(matrix)
        excess = (1.0 * (ratings.category[rating] == category)) @ matrix - expected

        # Take out of each statistic its regression on the gradient of the effects.
        n = blocks[0].shape[1]
        coefficients = (
            np.linalg.pinv(covariance[:n, :n], 1e-10, hermitian=True) @ covariance[:n, n:]
        )
        raw_variance = covariance.diagonal()[n:]
        variance = raw_variance - (coefficients * covariance[:n, n:]).sum(axis=0)
        results = np.array([excess[n:] - excess[:n] @ coefficients, variance, raw_variance])
        bounds = np.cumsum([block.shape[1] for block in blocks[1:-1]], dtype=int)
        parts = np.split(results, bounds, axis=1)
        return {kind: (a, b, c) for kind, (a, b, c) in zip(statistics, parts, strict=True)}

    def _dispersion(self, weights: Floats, model_variance: Floats, is_tested: Flags) -> float:
        """Return how much more a typical rater's statistic varies between people than it should.

        A halo makes all the raters' statistics vary more, and that must not count against one.
        """
        if not is_tested.any():
            return 1.0
        ratings, n_raters = self.ratings, len(model_variance)
        observed, expected = ratings.observed_and_expected(weights)
        keys, pair_of_rating = np.unique(
            ratings.person * n_raters + self.rater_of_cell[ratings.cell], return_inverse=True
        )
        excess, rater = np.bincount(pair_of_rating, observed - expected), keys % n_raters
        n, total, squares = (np.bincount(rater, excess**k, n_raters)[is_tested] for k in range(3))
        ratios = (squares - total**2 / n) / model_variance[is_tested]
        return max(float(np.quantile(ratios, 0.5, method="lower")), 1.0)

    def without(self, tests: list[_Test]) -> "_Round":
        """Return the round that follows once the ratings behind these findings are set aside."""
        categories = self.responses.categories.copy()
        for test in tests:
            cells = self.rater_of_cell == test.rater
            categories[
                cells if test.item is None else cells & (self.item_of_cell == test.item)
            ] = -1
        responses = replace(self.responses, categories=categories)
        return replace(self, start=self.solution, responses=responses)

    def shares_of_people(self) -> Floats:
        """Return the share of each rater's people whom each other rater rates too."""
        from scipy.sparse import csr_array

        entries = self.rater_of_cell[self.ratings.cell], self.ratings.person
        shape = self.rater_of_cell.max() + 1, self.ratings.person.max() + 1
        rates = (csr_array((np.ones(len(entries[0])), entries), shape) > 0).astype(float)
        shared = (rates @ rates.T).toarray()
        return np.asarray(shared / shared.diagonal().clip(1)[:, None])


def _search(current: _Round) -> tuple[list[_Test], _Round]:
    """Return the findings about single raters, and the round in which there were no more."""
    found: list[_Test] = []
    while significant := [t for t in current.tests if t.p_value <= _N_KINDS * ALPHA_OF_A_KIND]:
        shares = current.shares_of_people()
        raters = [test.rater for test in significant]
        taken = [
            test
            for k, test in enumerate(significant)
            if not (shares[test.rater, raters[:k]] > _MAX_SHARE_OF_PEOPLE).any()
        ]
        found += taken
        current = current.without(taken)
    return found, current


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _table(fit: FitRecord, effects: FacetEffects, name: Hashable, first: _Round) -> pd.DataFrame:
    table = effects.levels(fit)[name].rename(columns={"estimate": "severity"})
    raters = first.rater_of_cell
    n = first.n_ratings(raters)
    observed, expected = first.sums(first.at_ends, raters)
    return table[["n_ratings", "severity", "se", "observed_average", "fair_average"]].assign(
        infit=first.infit(raters),
        share_at_ends=_ratio(observed, n),
        expected_at_ends=_ratio(expected, n),
    )


def _notes_on_misfit(facet: Facet, infit: Floats, n_ratings: Floats) -> list[str]:
    """Name the levels with a clearly high infit, whose standard error is about √(2 / n)."""
    is_high = (infit > _HIGH_INFIT) & ((infit - 1) * np.sqrt(n_ratings / 2) > _HIGH_INFIT_Z)
    return [
        Finding(
            f"The ratings with {facet.name} {facet.levels[k]} agree poorly with the rest (infit "
            f"{infit[k]:.2f}). They may measure something else. Check what the raters were asked "
            "to rate, and fit without those rows to see whether the scores and the findings change."
        )
        for k in np.flatnonzero(is_high)
    ]


def _sentence(test: _Test, rater: str, item: str) -> str:
    rater, p = rater[:1].upper() + rater[1:], f"p {format_p(test.p_value)}"
    if test.kind == ERRATIC:
        return (
            f"{rater} is erratic: the ratings stray from what the person's other ratings imply "
            f"(infit {test.effect:.2f}, {p}). No adjustment corrects that. Have those people rated "
            "again, or fit without this rater's rows and see whose scores change."
        )
    if test.kind == CENTRAL:
        return (
            f"{rater} avoids the ends of the scale, and uses them {test.effect:.0%} as often as "
            f"expected ({p}). That pulls the best and the worst people towards the middle, and the "
            "adjustment for severity does not correct it. Retrain the rater, or give each rater "
            "thresholds of their own: put the rater first in facets= and use model='pcm'."
        )
    direction = "harsher" if test.effect > 0 else "more lenient"
    return (
        f"{rater} is {direction} on {item} than on the others, by about {abs(test.effect):.1f} "
        f"logits ({p}). Ask how the rater understands that item. To allow for it, enter those "
        "ratings under a new rater's name, and fit again."
    )


def _halo_sentence(halo: Halo, name: Hashable, people: pd.Series) -> str:
    corrected = max(1 - (1 - people["reliability"]) * halo.variance_ratio, 0)
    return (
        f"There is a halo effect: the ratings of one person by one {name} go together, so that "
        f"their total varies {halo.variance_ratio:.1f} times as much as the model allows (p "
        f"{format_p(halo.p_value * _N_KINDS)}). The people's reliability is about {corrected:.2f}, "
        f"and not {people['reliability']:.2f}. The standard errors of their scores and of the "
        f"severities are about {math.sqrt(halo.variance_ratio):.1f} times those shown. For correct "
        f"standard errors, add up each {name}'s ratings of a person, merge the rarest totals, and "
        f"fit them with facets=[{name!r}]."
    )
