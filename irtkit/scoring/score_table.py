"""The public function `score_table`: the theta that goes with each sum score.

In a Rasch model the sum is sufficient for theta, so scoring any one pattern with that sum gives the
score of them all, by any method. In other models the table holds the posterior mean given the sum.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import Calibration, calibration_of, covariate_of, model_of, population_of
from irtkit.kernels.given_score import score_steps
from irtkit.models.bank import Bank, warn_of_mixed_signs
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.record import Group, ModelRecord
from irtkit.models.tables import stack
from irtkit.responses.levels import Coding
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import WITHOUT_PRIOR, pattern_with_sum, score_patterns, scoring_method
from irtkit.scoring.metric import Metric, MetricSpec, Prior, under_prior
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import group_names, with_group_names
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, warn

_FINE_GRID = np.sinh(np.linspace(-4.5, 4.5, 4001))  # from -45 to 45, and finest in the middle


@one_blas_thread
@with_shared_keywords
def score_table(
    source: Fit | Model,
    *,
    method: str | None = None,
    items: ItemSpec = None,
    metric: MetricSpec = None,
    prior: Prior = None,
) -> pd.DataFrame:
    """Convert each sum score on a fully answered test to theta.

    Parameters
    ----------
    source : Fit or Model
    method : str, optional
        For Rasch models, as in `score`. For others the sum does not fix the score, and the only
        method is "eap": the posterior mean given the sum.
    items : optional
        Make the table for a short form of these items.
    {metric, prior}

    Returns
    -------
    DataFrame
        Indexed by `score`, with each item's categories counted from 0. `code_sum` is the same
        score as a sum of the original codes, or NaN unless every item's codes rise in steps of
        one. Then `theta`, `se` and `note`; Rasch models add `log_gamma`, of the score's gamma
        polynomial, for latent regression. With groups or split items, `group` is the first index
        level, and `equivalent` is the first group's score that goes with the same theta.
        A sum beyond those that the model has, which only an item's lost end category can give,
        repeats the nearest row and says so in `note`. A testlet counts with the sum of its items,
        even if the model lacks some of those sums; the table is then interpolated.

    References
    ----------
    Lord and Wingersky (1984), Applied Psychological Measurement 8, 453-461.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.score_table(irt.fit_cml(irt.datasets.lsat7() + 1))["code_sum"].tolist()
    [5, 6, 7, 8, 9, 10]
    """
    calibration = calibration_of(source)
    model, _ = by_class(model_of(calibration))
    model, method = under_prior(model, prior, method)
    model.refuse_several_factors()
    banks = [group.bank.select(items) for group in model.groups]
    warn_of_mixed_signs(banks[0])
    placeholders = []
    for group, bank in zip(model.groups, banks, strict=True):
        placeholders += [name for name in group.placeholders if name in bank.names]
    if placeholders:
        unknown = listing(dict.fromkeys(placeholders))
        model_of(calibration).refuse_groups(f"Some groups have no parameters for {unknown}.")

    score_metric = Metric.of(metric, calibration, method if banks[0].is_rasch else "eap", prior)
    tables = [
        score_metric.transform_table(
            _table_for_group(calibration, model, group, bank, method), model
        )
        for group, bank in zip(model.groups, banks, strict=True)
    ]
    if len(tables) == 1:
        return _with_sums_beyond_the_model(tables[0], banks[0])
    if not model_of(calibration).is_invariant.any():
        warn(
            "The groups share no item, so their thetas are on different scales, and the column "
            "'equivalent' means nothing. Fit with invariance='scalar', and name the items that "
            "differ in free=."
        )
    for table, bank in zip(tables, banks, strict=True):
        table.insert(table.shape[1] - 1, "equivalent", _equivalent_sums(bank, banks[0]))
    tables = list(map(_with_sums_beyond_the_model, tables, banks))
    covariate = model.group_column or covariate_of(calibration)
    return with_group_names(stack(tables, model.labels), group_names(covariate, model.labels))


def _with_sums_beyond_the_model(table: pd.DataFrame, bank: Bank) -> pd.DataFrame:
    """Add rows for the sums that people can have below or above those of the model.

    An item loses an end category if only people with an extreme sum gave it. They are scored as if
    they had given the nearest category, so their sums repeat the table's first or last row.
    """
    n_below = n_above = 0
    for coding in bank.codings.values():
        if coding.origin:
            sums = coding.origin.sums(coding.codes)
            given = np.arange(len(coding.origin.all_codes))
            if coding.origin.counts:  # a testlet knows which of its sums anybody had
                given = np.flatnonzero(np.sum(coding.origin.counts[0], axis=1))
            n_below += max(sums.min() - given.min(), 0)
            n_above += max(given.max() - sums.max(), 0)
    if not (n_below or n_above):
        return table
    positions = np.arange(-n_below, len(table) + n_above)
    nearest = positions.clip(0, len(table) - 1)
    is_added = positions != nearest
    extended = table.iloc[nearest].copy()
    extended["code_sum"] += positions - nearest
    extended["note"] = [
        f"{note}; counts as the score {score}" if added else note
        for note, score, added in zip(extended["note"], extended.index, is_added, strict=True)
    ]
    if "log_gamma" in extended:
        extended["log_gamma"] = np.where(is_added, -np.inf, extended["log_gamma"])
    return extended.set_axis(pd.Index(table.index[0] + positions, name="score"))


def _equivalent_sums(bank: Bank, reference: Bank) -> Floats:
    """Equate each sum score on `bank` to a sum on `reference`, by true scores.

    The equivalent is the expected sum on `reference` at the theta where `bank` expects that score.
    """
    expected, in_reference = (
        expected_sums(form, points_of_categories(form)) for form in (bank, reference)
    )
    return np.interp(_possible_sums(bank), expected, in_reference).round(6)


def points_of_categories(bank: Bank) -> list[Ints]:
    """Return, for each item, what each of its categories adds to the sum of the user's columns."""
    return [
        coding.origin.sums(coding.codes) if coding.origin else np.arange(len(coding.codes))
        for coding in bank.codings.values()
    ]


def _possible_sums(bank: Bank) -> Ints:
    return np.arange(
        lowest_sum(bank), sum(points.max() for points in points_of_categories(bank)) + 1
    )


def expected_sums(bank: Bank, points: list[Ints], theta: Floats = _FINE_GRID) -> Floats:
    """Return the expected sum of these points at each theta."""
    probabilities = np.exp(bank.log_probabilities(theta))
    return np.sum([k @ p[: len(k)] for k, p in zip(points, probabilities, strict=True)], axis=0)


def items_lacking_a_middle_sum(bank: Bank) -> list[Hashable]:
    """Return the testlets and copies whose categories skip a sum, because nobody had it."""
    return [
        name
        for name, points in zip(bank.names, points_of_categories(bank), strict=True)
        if np.ptp(points) >= len(points)
    ]


def _by_sums_of_the_columns(table: pd.DataFrame, bank: Bank) -> pd.DataFrame:
    """Turn a table by the model's sum into one by the sum that a person can add up by hand.

    The two differ if a testlet skips a sum, since its later categories then move down. Each sum of
    the columns is equated to the model's sum by true scores, and the table is read off there.
    """
    sums = _possible_sums(bank)
    categories = [np.arange(max_score + 1) for max_score in bank.max_score]
    rows = np.interp(
        sums, expected_sums(bank, points_of_categories(bank)), expected_sums(bank, categories)
    )
    rows[[0, -1]] = 0, len(table) - 1
    # No sum between the ends may borrow from an end, whose score can be infinite.
    rows[1:-1] = rows[1:-1].clip(1, len(table) - 2)
    by_sum = table.iloc[rows.round().astype(int)].set_axis(pd.Index(sums, name="score"))
    for column in ("theta", "se"):
        by_sum.loc[sums[1:-1], column] = np.interp(
            rows[1:-1], np.arange(1, len(table) - 1), table[column].iloc[1:-1]
        )
    if "log_gamma" in by_sum:
        by_sum["log_gamma"] = np.nan
    return by_sum


def lowest_sum(bank: Bank) -> int:
    """Return the sum score of the lowest pattern, in the categories of the user's columns.

    It is 0 unless a testlet or a copy of a split item has lost its lowest categories, because
    nobody was in them.
    """
    total = 0
    for coding in bank.codings.values():
        if coding.origin:
            total += int(coding.origin.sums(coding.codes).min())
    return total


def _lowest_code(coding: Coding) -> float:
    """Return the original code, or the sum of such codes, that an item's category 0 stands for.

    It is NaN unless one more category on the item always means one more in the original codes.
    """
    origin = coding.origin
    if origin is None:
        return np.nan if coding.lowest is None else coding.lowest
    if coding.lowest is None and len(origin.parts) == 1:
        return np.nan
    total = 0
    for part in origin.parts:
        lowest = None if part.recode else Coding(part.codes).lowest
        if lowest is None:
            return np.nan
        total += lowest
    return total + int(origin.sums(coding.codes)[0])


def _table_for_group(
    calibration: Calibration, model: ModelRecord, group: Group, bank: Bank, method: str | None
) -> pd.DataFrame:
    """Return one group's table in theta, for the items in `bank`. `method` is the user's."""
    chosen = scoring_method(model, method)
    if not bank.is_rasch:
        if method is not None and not chosen.startswith("eap"):
            raise InputError(
                f"Under this model people with the same sum have different {chosen.upper()} "
                "scores. Use method='eap' for a table, or score() for each person."
            )
        chosen = "eap_sum"
    population = None
    if chosen not in WITHOUT_PRIOR:
        population = group.population or population_of(calibration, f"method={chosen!r}")

    max_scores = bank.max_score
    sums = np.arange(max_scores.sum() + 1)
    all_answered = np.ones((len(max_scores), 1), bool)
    patterns = pattern_with_sum(all_answered, max_scores, sums)
    scores = score_patterns(bank, population, patterns, chosen)
    table = scores.table(pd.Index(sums + lowest_sum(bank), name="score"), model)
    if bank.is_rasch:
        _, log_gamma = score_steps(bank.rasch_eta(), max_scores, np.arange(len(max_scores)))
        table.insert(2, "log_gamma", log_gamma)
    if items_lacking_a_middle_sum(bank):
        table = _by_sums_of_the_columns(table, bank)
    lowest_code_sum = sum(map(_lowest_code, bank.codings.values()))
    table.insert(0, "code_sum", np.arange(len(table)) + lowest_code_sum)
    return table
