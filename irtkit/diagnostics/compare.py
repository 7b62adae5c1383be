"""Likelihood-ratio tests and information criteria for fits to the same data.

The fits are sorted by their number of parameters, and each is tested against the one before it:

    statistic = 2 (loglik_large − loglik_small)        df = parameters_large − parameters_small

The statistic is chi-square if the smaller model is true and is a special case of the larger one
(Wilks 1938). Most of this file checks those conditions as far as the fits reveal them: that the
data are the same, and that the smaller fit's item models, factors, groups, population shapes,
repairs and regression terms are nested in the larger one's. A repair is a change to the items, such
as a split by a covariate or an interaction between two dependent items.

Latent regressions are compared in `regression/nested.py`.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.estimation.effects.facet_effects import FacetEffects
from irtkit.estimation.effects.lltm_effects import LltmEffects
from irtkit.estimation.marginal.choose_population import density_families_of
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.row_scores import row_scores_of
from irtkit.fits.design_based import RAO_SCOTT_NOTE, rao_scott
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Item
from irtkit.models.record import ModelRecord
from irtkit.models.tables import repair_facts
from irtkit.regression.nested import ComparisonRow, regression_comparison_rows, terms_nest
from irtkit.regression.result import LatentRegression
from irtkit.responses.derive import class_shares, covariate_codes, parts_of
from irtkit.responses.encoded import Responses
from irtkit.responses.repairs import Repairs
from irtkit.support.arrays import Ints
from irtkit.support.display import Summarised, Summary
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p

# The models that each one is a special case of, itself included, for items with several categories.
_GENERALISATIONS = {
    "rsm": ("rsm", "pcm", "grsm", "gpcm", "nominal"),
    "pcm": ("pcm", "gpcm", "nominal"),
    "grsm": ("grsm", "gpcm", "nominal"),
    "gpcm": ("gpcm", "nominal"),
    "nominal": ("nominal",),
    "grm": ("grm",),
}
# Quadrature error alone can take the statistic of nested fits this far below zero.
_QUADRATURE_TOLERANCE = 0.02
_COLUMNS = ["models", "n_parameters", "loglik", "aic", "bic", "statistic", "df", "p_value", "note"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        A row per fit, labelled by its position in the call, from the fewest parameters to the
        most: `models`, `n_parameters`, `loglik`, `aic`, `bic`; then `statistic`, `df` and
        `p_value` against the row above, and `note`.
    statistic, df, p_value : float
        Those of the last row.
    """

    table: pd.DataFrame
    statistic: float
    df: float
    p_value: float

    def summary(self) -> Summary:
        """The table in readable form."""
        note = (
            "A small p-value means that a fit is better than the one in the row above. The test "
            "holds only if the model above is nested in it (a special case of it)."
        )
        return Summary("Comparison of fits", tables={"Likelihood ratios": self.table}, notes=[note])


def compare(*fits: Fit | LatentRegression) -> Comparison:
    """Test nested fits against each other by their likelihood ratio.

    Fits that are evidently not nested get no test, but still their AIC and BIC. Whether your own
    `fixed`, `equal` and `free` are nested is not checked. With weights, clusters or strata, the
    statistic is divided by its mean design effect, and referred to F (Rao and Scott 1984).

    Parameters
    ----------
    *fits : Fit or LatentRegression
        Two or more fits to the same data, all by marginal or all by conditional ML; or regressions.

    Returns
    -------
    Comparison

    References
    ----------
    Wilks (1938), Annals of Mathematical Statistics 9, 60-62.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.lsat7()
    >>> test = irt.compare(irt.fit_mml(data, "rasch"), irt.fit_mml(data, "2pl"))
    >>> round(test.statistic, 2), test.df
    (12.19, 4)
    """
    regressions = [fit for fit in fits if isinstance(fit, LatentRegression)]
    records = [unwrap(fit) for fit in fits if isinstance(fit, Fit)]
    if len(fits) < 2 or len(fits) not in (len(regressions), len(records)):
        raise InputError(
            "compare takes two or more Fits, as in compare(smaller, larger). For a Model, pass "
            "fit_mml(data, fixed=model)."
        )
    rows_by_position = (
        regression_comparison_rows(regressions) if regressions else _table_rows(records)
    )
    rows = list(rows_by_position.values())
    index = pd.Index([position + 1 for position in rows_by_position], name="fit")
    *_, statistic, df, p_value, _ = rows[-1]
    return Comparison(pd.DataFrame(rows, index, _COLUMNS), statistic, df, p_value)


def _table_rows(fits: list[FitRecord]) -> dict[int, ComparisonRow]:
    """Return each fit's row by its position in the call, from the fewest parameters to the most."""
    fits, refit_notes = _refit_to_common_responses(fits)
    _check_comparable(fits)
    order = sorted(range(len(fits)), key=lambda k: fits[k].n_parameters)
    tests = [_no_test("")]  # The smallest fit has none to be tested against.
    tests += [_ratio_test(fits[small], fits[large]) for small, large in pairwise(order)]
    rows = {}
    for k, (statistic, df, p_value, test_note) in zip(order, tests, strict=True):
        fit = fits[k]
        note = "; ".join(text for text in (test_note, refit_notes[k]) if text)
        description = _describe(fit), fit.n_parameters, fit.loglik, fit.aic, fit.bic
        rows[k] = (*description, statistic, df, p_value, note)
    return rows


def _original_responses(fit: FitRecord) -> Responses:
    """Return the responses with dependent sets taken apart, and split items put together again."""
    return member_responses_of(fit.responses)[0]


def _refit_to_common_responses(fits: list[FitRecord]) -> tuple[list[FitRecord], list[str]]:
    """Refit each fit that used responses which a repair kept another fit from using.

    A repaired fit leaves out a person's whole dependent set if one of its responses is missing, and
    a split item if the person's covariate is missing. Likelihoods compare only on the same data, so
    the other fits must do without those responses too. Return the fits, and a note for each.
    """
    originals = [_original_responses(fit) for fit in fits]
    first = originals[0]
    same_items_and_rows = all(
        set(responses.names) == set(first.names) and responses.index.equals(first.index)
        for responses in originals
    )
    # Only the responses of a repaired fit have `row_notes`.
    repaired = [
        responses
        for fit, responses in zip(fits, originals, strict=True)
        if fit.responses.row_notes is not None
    ]
    can_refit = all(fit.call for fit in fits)
    if not (same_items_and_rows and repaired and can_refit):
        return fits, [""] * len(fits)

    # By item: the rows whose response any of the repaired fits lacks.
    unusable = {name: np.zeros(len(first.index), bool) for name in first.names}
    for responses in repaired:
        for name, categories in zip(responses.names, responses.categories, strict=True):
            unusable[name] |= categories < 0

    refitted = []
    notes = []
    for fit, responses in zip(fits, originals, strict=True):
        n_dropped = sum(
            responses.freq @ (unusable[name] & (categories >= 0))
            for name, categories in zip(responses.names, responses.categories, strict=True)
        )
        note = ""
        if n_dropped and fit.call:
            frame, options = fit.call.data_and_options(fit.responses)
            for name in unusable.keys() & set(frame.columns):
                frame[name] = frame[name].mask(unusable[name])
            fit = unwrap(fit.call.function(frame, **options))
            note = (
                f"refitted without {counted(n_dropped, 'response')} that another fit could not use"
            )
        refitted.append(fit)
        notes.append(note)
    return refitted, notes


def _check_comparable(fits: Sequence[FitRecord]) -> None:
    """Raise an InputError unless the fits have one kind of likelihood, of the same data."""
    estimators = {fit.model.estimator for fit in fits}
    if len(estimators) > 1 or estimators == {"jml"}:
        raise InputError(
            "Likelihood ratios hold only between marginal fits or between conditional fits, not "
            f"for {listing(sorted(estimators))}. Fit all by fit_mml, or all by fit_cml."
        )
    for number, fit in enumerate(fits[1:], 2):
        if bool(fit.responses.routing) != bool(fits[0].responses.routing):
            raise InputError("Only some of the fits have routing=. Give it to all, or to none.")
        if not _same_design(fits[0].responses, fit.responses):
            raise InputError(
                f"Fit {number} has other weights, clusters or strata than fit 1, or its rows in "
                "another order. Fit the same table with the same keywords."
            )
        if not _same_data(fits[0], fit):
            raise InputError(
                f"Fit {number} has other items, people or categories than fit 1, so their "
                "likelihoods cannot be compared. Fit the same table with the same keywords, or use "
                "compare_repair."
            )


def _same_design(a: Responses, b: Responses) -> bool:
    first, second = a.design_keywords(), b.design_keywords()
    if not (first or second):
        return True
    return (
        first.keys() == second.keys()
        and a.index.equals(b.index)
        and all(np.array_equal(first[name], second[name]) for name in first)
    )


def _same_data(a: FitRecord, b: FitRecord) -> bool:
    """Return whether two fits have the same responses, in any order of the items and the rows."""
    first = _original_responses(a)
    second = _original_responses(b)
    if set(first.names) != set(second.names) or a.n != b.n:
        return False
    second = second.take([second.names.index(name) for name in first.names])
    return bool(_pattern_counts(first).equals(_pattern_counts(second)))


def _pattern_counts(responses: Responses) -> pd.Series:
    """Return the number of people with each response pattern that has at least one response."""
    rows = pd.DataFrame(responses.categories.T).assign(people=responses.freq)
    rows = rows[(responses.freq > 0) & (responses.categories.max(axis=0) >= 0)]
    item_columns = list(range(len(responses.names)))
    return rows.groupby(item_columns)["people"].sum()


def _describe(fit: FitRecord) -> str:
    """Return the text of the column `models`: the item models, and what else sets the fit apart."""
    model = fit.model
    words = list(dict.fromkeys(item.model for item in model.groups[0].bank.items))
    sizes = {"factors": len(model.factors), "groups": len(model.groups)}
    words += [f"{n} {name}" for name, n in sizes.items() if n > 1]
    words += [name.lower() for name in repair_facts(model)]
    if isinstance(fit.effects, LltmEffects):
        words.append(f"LLTM of {' + '.join(str(each.name) for each in fit.effects.features)}")
        words += ["item residuals"] * _has_residuals(fit)
    elif fit.effects:
        words.append("facets")
    if fit.regression:
        words.append(fit.facts["Regression"])
    if _shape_components(fit):
        words.append(model.population_kind)
    return listing(words)


def _shape_components(fit: FitRecord) -> Counter[str]:
    """Count the groups whose population has each estimated departure from the normal shape.

    The keys are "smooth" for a smooth density, and "floor" and "ceiling" for a share of people at
    that end of the scale.
    """
    counts: Counter[str] = Counter()
    if isinstance(fit.estimator, MarginalEstimator):
        for density in density_families_of(fit.estimator.objective.free):
            counts.update(set(density.names))
    return counts


def _ratio_test(small: FitRecord, large: FitRecord) -> tuple[float, float, float, str]:
    """Return the statistic, df, p-value and note of the test of `small` against `large`."""
    if not (small.converged and large.converged):
        return _no_test("no test: a fit has not converged")
    if small.has_priors or large.has_priors:
        return _no_test("no test: with priors the likelihood is not at its maximum")
    statistic = 2 * (large.loglik - small.loglik)
    df = large.n_parameters - small.n_parameters
    if df == 0 or statistic < -_QUADRATURE_TOLERANCE or not _is_nested(small, large):
        return _no_test("no test: not nested, so use AIC or BIC")
    if not (small.identified and large.identified):
        return _no_test("no test: a fit is not identified, so the df are unknown")
    statistic, caution = max(statistic, 0.0), _p_value_caution(small, large)
    if not large.responses.has_design:
        return statistic, df, float(chi_square_p(statistic, df)), caution
    responses = large.responses
    sampling = responses.sampling_units.for_classes(_classes(large), responses.scaled_weights)
    if not sampling.df:
        return _no_test("no test: one cluster of the sample holds a whole group")
    statistic, p_value = rao_scott(
        statistic, df, row_scores_of(small), row_scores_of(large), sampling
    )
    return statistic, df, p_value, "; ".join(filter(None, [RAO_SCOTT_NOTE, caution]))


def _classes(fit: FitRecord) -> Ints:
    """Return each row's group, or else its class of the first covariate that splits an item."""
    responses = fit.responses
    if responses.grouping:
        return responses.grouping.of_row
    covariates = list(class_shares(responses.codings))
    if covariates and fit.call and fit.call.data is not None:
        # Rows without a class have no parameters of their own, so any class will do for them.
        return covariate_codes(fit.call.data, covariates[0])[0].clip(0)
    return np.zeros(len(responses.freq), np.int64)


def _no_test(note: str) -> tuple[float, float, float, str]:
    return np.nan, np.nan, np.nan, note


def _p_value_caution(small: FitRecord, large: FitRecord) -> str:
    """Return why the chi-square distribution does not quite hold for these nested fits, or ""."""
    if len(small.model.factors) != len(large.model.factors):
        return (
            "p is rough: the chi-square distribution does not hold when the numbers of factors "
            "differ"
        )
    added_components = _shape_components(large) - _shape_components(small)
    if "smooth" in added_components:
        return (
            "p is too large: the df are overstated, since a smooth distribution of theta is "
            "penalised"
        )
    # An asymptote, or a share at the floor or the ceiling, is absent at the end of its range.
    adds_asymptotes = any(
        len(small_item.asymptotes) < len(large_item.asymptotes)
        for small_item, large_item in _matched_items(small, large)
    )
    if added_components or adds_asymptotes or _has_residuals(large) > _has_residuals(small):
        return "p is too large: the smaller model fixes a parameter on the boundary of its range"
    return ""


def _is_nested(small: FitRecord, large: FitRecord) -> bool:
    """Return whether `small` can be a special case of `large`, leaving aside their constraints."""
    return (
        _structure_nests(small, large)
        and all(_item_nests(*pair) for pair in _matched_items(small, large))
        and set(_shape_components(small)) <= set(_shape_components(large))
        and _repairs_of(small) <= _repairs_of(large)
        and _regression_nests(small, large)
        and _effects_nest(small, large)
    )


def _has_residuals(fit: FitRecord) -> bool:
    return isinstance(fit.effects, LltmEffects) and fit.effects.with_residuals is not None


def _effects_nest(small: FitRecord, large: FitRecord) -> bool:
    """Return whether the thresholds that `small` allows are among those of any effects of `large`.

    Random residuals are no special case of free difficulties.
    """
    if _has_residuals(small) and not _has_residuals(large):
        return False
    if not (small.effects and large.effects):
        return large.effects is None
    matrices = []
    for fit in (small, large):
        assert isinstance(fit.effects, LltmEffects | FacetEffects)
        linear = (
            fit.effects.plain if isinstance(fit.effects, LltmEffects) else fit.effects.solution
        ).model
        position = {name: k for k, name in enumerate(small.responses.names)}
        ranks = np.array([position[name] for name in fit.responses.names])
        rows = np.argsort(ranks[linear.layout.item], kind="stable")
        matrices.append(linear.matrix.toarray()[rows])
    inner, outer = matrices
    residuals = inner - outer @ np.linalg.lstsq(outer, inner, rcond=None)[0]
    return bool((np.abs(residuals) <= 1e-7 * np.abs(inner).max(axis=0)).all())


def _structure_nests(small: FitRecord, large: FitRecord) -> bool:
    """Return whether the groups and the factors of `small` are nested in those of `large`.

    Each group of `large` must lie within one group of `small`. If `small` has several factors, the
    items of each must all load on some factor of `large`.
    """
    small_grouping = small.responses.grouping
    large_grouping = large.responses.grouping
    if small_grouping is not None:
        if large_grouping is None:
            return False
        if len(large_grouping.of_row) != len(small_grouping.of_row):
            # The rows cannot be matched, as when only one fit has frequencies. The labels decide.
            return set(large_grouping.labels) == set(small_grouping.labels)
        combinations = set(
            zip(small_grouping.of_row.tolist(), large_grouping.of_row.tolist(), strict=True)
        )
        if len(combinations) > len(large_grouping.labels):
            return False

    small_factors = _columns_by_factor(small.model)
    large_factors = _columns_by_factor(large.model)
    if len(small_factors) == 1:
        return True
    if len(small_factors) > len(large_factors):
        return False
    return all(any(columns <= larger for larger in large_factors) for columns in small_factors)


def _columns_by_factor(model: ModelRecord) -> list[set[Hashable]]:
    """Return for each factor the data columns whose items load on it."""
    items = model.groups[0].bank.items
    return [
        {column for item in items if item.slopes[f] for column in _data_columns(item)}
        for f in range(len(model.factors))
    ]


def _data_columns(item: Item) -> list[Hashable]:
    """Return the names of the user's columns that an item is made from: several, for a sum."""
    return [part.name for part in parts_of({item.name: item.coding})]


def _matched_items(small: FitRecord, large: FitRecord) -> list[tuple[Item, Item]]:
    """Pair each item of `small` with an item of `large`, once for each of its data columns."""
    large_item_of = {
        column: item for item in large.model.groups[0].bank.items for column in _data_columns(item)
    }
    return [
        (item, large_item_of[column])
        for item in small.model.groups[0].bank.items
        for column in _data_columns(item)
    ]


def _item_nests(small: Item, large: Item) -> bool:
    """Return whether the model of one item can be a special case of that of the other."""
    if small.link != large.link or len(small.asymptotes) > len(large.asymptotes):
        return False
    return small.max_score == 1 or large.model in _GENERALISATIONS[small.model]


def _repairs_of(fit: FitRecord) -> set[object]:
    """Return a fit's dependent items, and its split items with their covariates, as one set."""
    repairs = Repairs.of(fit.responses.codings)
    dependent = [frozenset(names) for names in repairs.dependence or ()]
    split = repairs.split or {}
    return {*dependent, *split.items()}


def _regression_nests(small: FitRecord, large: FitRecord) -> bool:
    """Return whether `small` has no latent regression, or one that is nested in that of `large`."""
    if not isinstance(small.regression, LatentRegression):
        return True
    if not isinstance(large.regression, LatentRegression):
        return False
    return terms_nest(unwrap(small.regression), unwrap(large.regression))
