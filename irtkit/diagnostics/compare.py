"""Likelihood-ratio tests and information criteria for fits to the same data."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.members import taken_apart
from irtkit.estimation.marginal.choose_population import forms_of
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.weights import check_weights
from irtkit.models.bank import Item
from irtkit.models.tables import repair_facts
from irtkit.regression.nested import Row, ratio_tests, terms_nest
from irtkit.regression.result import LatentRegression
from irtkit.responses.derive import parts_of
from irtkit.responses.repairs import Repairs
from irtkit.support.display import Summarised, Summary
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p

# The more general models that each one is a special case of, for items with several categories.
_ADJACENT = ("rsm", "pcm", "grsm", "gpcm", "nominal")
_GENERALISATIONS = {
    "rsm": _ADJACENT,
    "pcm": ("pcm", "gpcm", "nominal"),
    "grsm": ("grsm", "gpcm", "nominal"),
    "gpcm": ("gpcm", "nominal"),
    "nominal": ("nominal",),
    "grm": ("grm",),
}
# A larger model's maximum may fall this far short through quadrature alone.
_SLACK = 0.02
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
        note = "A small p favours a fit over the one above, which must be a special case of it."
        return Summary("Comparison of fits", tables={"Likelihood ratios": self.table}, notes=[note])


def compare(*fits: Fit | LatentRegression) -> Comparison:
    """Test nested fits against each other by their likelihood ratio.

    Fits that are evidently not nested get no test, but still their AIC and BIC. Whether your own
    `fixed`, `equal` and `free` are nested is not checked.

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
    regressions = [own for own in fits if isinstance(own, LatentRegression)]
    records = [unwrap(own) for own in fits if isinstance(own, Fit)]
    if len(fits) < 2 or len(fits) not in (len(regressions), len(records)):
        raise InputError(
            "compare takes two or more Fits, as in compare(smaller, larger). For a Model, pass "
            "fit_mml(data, fixed=model)."
        )
    rows = ratio_tests(regressions) if regressions else _rows(records)
    table = pd.DataFrame(list(rows.values()), pd.Index([k + 1 for k in rows], name="fit"), _COLUMNS)
    return Comparison(table, *list(rows.values())[-1][5:8])


def _rows(fits: list[FitRecord]) -> dict[int, Row]:
    """By position in the call, from the fewest parameters to the most."""
    fits, notes = _on_the_same_responses(fits)
    _check_comparable(fits)
    order = sorted(range(len(fits)), key=lambda k: fits[k].n_parameters)
    tests = [(np.nan, np.nan, np.nan, "")]
    tests += [_test(fits[a], fits[b]) for a, b in pairwise(order)]
    rows = {}
    for k, (statistic, df, p, why) in zip(order, tests, strict=True):
        fit, note = fits[k], "; ".join(filter(None, (why, notes[k])))
        about = _describe(fit), fit.n_parameters, fit.loglik, fit.aic, fit.bic
        rows[k] = (*about, statistic, df, p, note)
    return rows


def _on_the_same_responses(fits: list[FitRecord]) -> tuple[list[FitRecord], list[str]]:
    """A dependent set with a gap, or a split item without its covariate, is left out whole. The
    other fits must then do without those responses too."""
    used = [taken_apart(fit.responses)[0] for fit in fits]
    alike = all(
        set(own.names) == set(used[0].names) and own.index.equals(used[0].index) for own in used
    )
    if not (
        alike
        and any(fit.responses.row_notes is not None for fit in fits)
        and all(fit.call for fit in fits)
    ):
        return fits, [""] * len(fits)
    lost = [
        {name: (own.categories[k] < 0) for k, name in enumerate(own.names)}
        for fit, own in zip(fits, used, strict=True)
        if fit.responses.row_notes is not None
    ]
    again, notes = [], []
    for fit, own in zip(fits, used, strict=True):
        gaps = {name: np.any([each[name] for each in lost], axis=0) for name in own.names}
        n = sum(
            own.freq @ (gaps[name] & (x >= 0))
            for name, x in zip(own.names, own.categories, strict=True)
        )
        if n and fit.call:
            frame, options = fit.call.table(fit.responses)
            for name in gaps.keys() & set(frame.columns):
                frame[name] = frame[name].mask(gaps[name])
            fit = unwrap(fit.call.function(frame, **options))
        again.append(fit)
        notes.append(
            f"refitted without {counted(n, 'response')} that another fit could not use" if n else ""
        )
    return again, notes


def _check_comparable(fits: Sequence[FitRecord]) -> None:
    estimators = {fit.model.estimator for fit in fits}
    if len(estimators) > 1 or estimators == {"jml"}:
        raise InputError(
            "Likelihood ratios hold only between marginal fits or between conditional fits, not "
            f"for {listing(sorted(estimators))}. Fit all by fit_mml, or all by fit_cml."
        )
    for fit in fits:
        check_weights("compare", fit.responses)
    for number, fit in enumerate(fits[1:], 2):
        if not _same_data(fits[0], fit):
            raise InputError(
                f"Fit {number} has other items, people or categories than fit 1, so their "
                "likelihoods do not compare. Fit the same table with the same keywords, or use "
                "compare_repair."
            )


def _same_data(a: FitRecord, b: FitRecord) -> bool:
    first, second = (taken_apart(fit.responses)[0] for fit in (a, b))
    if set(first.names) != set(second.names) or a.n != b.n:
        return False
    second = second.take([second.names.index(name) for name in first.names])
    tables = []
    for responses in (first, second):
        rows = pd.DataFrame(responses.categories.T).assign(people=responses.freq)
        rows = rows[(responses.freq > 0) & (responses.categories.max(axis=0) >= 0)]
        tables.append(rows.groupby(list(range(len(first.names))))["people"].sum())
    return bool(tables[0].equals(tables[1]))


def _describe(fit: FitRecord) -> str:
    model, words = (
        fit.model,
        [*dict.fromkeys(item.model for item in fit.model.groups[0].bank.items)],
    )
    sizes = {"factors": len(model.factors), "groups": len(model.groups)}
    words += [f"{n} {name}" for name, n in sizes.items() if n > 1]
    words += [name.lower() for name in repair_facts(model)]
    words += [fit.facts["Regression"]] if fit.regression else []
    return listing(words + [model.population_kind] * any(_parts(fit)))


def _parts(fit: FitRecord) -> list[set[str]]:
    """By group: what was estimated of the population's shape."""
    if not isinstance(fit.estimator, MarginalEstimator):
        return [set()]
    return [set(form.names) for form in forms_of(fit.estimator.objective.free)]


def _structure_nests(small: FitRecord, large: FitRecord) -> bool:
    """Whether the larger fit has the smaller's groups, and a factor to cover each of its own."""
    if (grouping := small.responses.grouping) is not None:
        other = large.responses.grouping
        if other is None or len(other.of_row) != len(grouping.of_row):
            return other is not None and set(other.labels) == set(grouping.labels)
        if len(set(zip(grouping.of_row.tolist(), other.of_row.tolist(), strict=True))) > len(
            other.labels
        ):
            return False
    few, many = (
        [
            {own for item in group.bank.items if item.slopes[f] for own in _columns(item)}
            for f in range(len(model.factors))
        ]
        for model in (small.model, large.model)
        for group in model.groups[:1]
    )
    return len(few) == 1 or (len(few) <= len(many) and all(any(a <= b for b in many) for a in few))


def _nests(small: Item, large: Item) -> bool:
    if small.link != large.link or len(small.asymptotes) > len(large.asymptotes):
        return False
    return small.max_score == 1 or large.model in _GENERALISATIONS[small.model]


def _columns(item: Item) -> list[Hashable]:
    return [part.name for part in parts_of({item.name: item.coding})]


def _repairs_of(fit: FitRecord) -> set[object]:
    own = Repairs.of(fit.responses.codings)
    return {*map(frozenset, own.dependence or ()), *(own.split or {}).items()}


def _test(small: FitRecord, large: FitRecord) -> tuple[float, float, float, str]:
    statistic, df = 2 * (large.loglik - small.loglik), large.n_parameters - small.n_parameters
    by_name = {own: item for item in large.model.groups[0].bank.items for own in _columns(item)}
    pairs = [
        (item, by_name[own]) for item in small.model.groups[0].bank.items for own in _columns(item)
    ]
    if not (small.converged and large.converged):
        return np.nan, np.nan, np.nan, "no test: a fit has not converged"
    if small.has_priors or large.has_priors:
        return np.nan, np.nan, np.nan, "no test: with priors the likelihood is not at its maximum"
    few, many = (set().union(*_parts(fit)) for fit in (small, large))
    nested = _structure_nests(small, large) and all(_nests(*pair) for pair in pairs) and few <= many
    nested &= _repairs_of(small) <= _repairs_of(large)
    if isinstance(few_terms := small.regression, LatentRegression):
        many_terms = large.regression
        nested &= isinstance(many_terms, LatentRegression) and terms_nest(
            unwrap(few_terms), unwrap(many_terms)
        )
    if df == 0 or statistic < -_SLACK or not nested:
        return np.nan, np.nan, np.nan, "no test: not nested, so use AIC or BIC"
    if not (small.identified and large.identified):
        return np.nan, np.nan, np.nan, "no test: a fit is not identified, so the df are unknown"
    before, after = (Counter(part for own in _parts(fit) for part in own) for fit in (small, large))
    boundary = after - before or any(len(a.asymptotes) < len(b.asymptotes) for a, b in pairs)
    note = "p is too large: the smaller model is on a boundary" if boundary else ""
    if "smooth" in after - before:
        note = "p is too large: a smooth density's penalty leaves it fewer df"
    if len(small.model.factors) != len(large.model.factors):
        note = "p is rough: the chi-square does not hold for the number of factors"
    return max(statistic, 0.0), df, float(chi_square_p(statistic, df)), note
