"""Infit and outfit for items and people, with the other columns of WINSTEPS's tables.

At its person's ML score, a response x has the expectation E, the variance W and the fourth central
moment C. Over the n responses of an item or of a person, the mean squares (Wright and Masters 1982)
and their variances q² are

    infit  = Σ (x − E)² / Σ W          q² = Σ (C − W²) / (Σ W)²
    outfit = Σ [(x − E)² / W] / n      q² = Σ (C / W² − 1) / n²

Each is treated as a chi-square divided by its degrees of freedom, which are then 2 / q². Wilson and
Hilferty's cube root turns it into

    z = (mean square^(1/3) − 1) 3 / q + q / 3.

The scores are estimates, so z is not really standard normal, and p-values come from a bootstrap.
As in WINSTEPS, a "measure" is a person's theta or an item's difficulty.

`_of_stack` computes the items' mean squares for many bootstrap replicates at once. `DIAGNOSTIC`, at
the end, tells a report when to run this test and how to present it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.at_scores import counts_at_scores
from irtkit.diagnostics.shared.cautions import design_notes
from irtkit.diagnostics.shared.describe import describe
from irtkit.diagnostics.shared.diagnostic import Statistic
from irtkit.diagnostics.shared.findings import item_test
from irtkit.diagnostics.shared.results import (
    MEAN_SQUARE_COLUMNS,
    ResultRecord,
    TableTest,
    notes_of,
    summary_table,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import stack_residuals
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import parameter_table, with_all_items
from irtkit.fits.weights import check_weights
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import Scores, score_rows
from irtkit.support.arrays import Flags, Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MEAN_SQUARES = ["infit", "infit_z", "outfit", "outfit_z"]
_DIFFERS_BY_GROUP = "differs between the groups: the difficulty is its mean over the responses"
# The sums over responses from which all the statistics follow; see `_terms_by_cell`.
_SUMS = [
    "n",
    "x",
    "x_squared",
    "measure",
    "measure_squared",
    "x_times_measure",
    "squared_residual",
    "variance",
    "squared_standardised_residual",
    "variance_of_squared_residual",
    "variance_of_squared_standardised_residual",
    "match",
    "p_match",
]


@dataclass(frozen=True, repr=False, eq=False)
class ResidualFit(TableTest):
    """The result of `residual_fit`.

    Attributes
    ----------
    items, persons : DataFrame
        `score`, `count`, `difficulty` or `theta`, `se`, `infit`, `infit_z`, `outfit`,
        `outfit_z`, `point_measure`, `exact_observed`, `exact_expected` and `note`.
    item_summary, person_summary : DataFrame
        `n`, `mean`, `sd`, `min` and `max` of the measures, errors and mean squares.
    reliability : DataFrame
        For `persons` and `items`: `observed_sd`, `rmse`, `separation` and `reliability`.
    critical_ranges, history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds to `items`.
    """

    items: pd.DataFrame
    persons: pd.DataFrame
    item_summary: pd.DataFrame
    person_summary: pd.DataFrame
    reliability: pd.DataFrame

    def summary(self) -> Summary:
        """The items' mean squares, the summaries and the reliabilities in readable form."""
        mean_squares = _MEAN_SQUARES if self.history.empty else MEAN_SQUARE_COLUMNS
        tables = {
            "Items": summary_table(self, ["difficulty", "se", *mean_squares, "point_measure"]),
            "Summary of items": self.item_summary,
            "Summary of people": self.person_summary,
            "Separation": self.reliability,
        }
        return Summary("Infit and outfit", self._facts(), tables, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def residual_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> ResidualFit:
    """Infit and outfit for items and people, from residuals at the people's ML scores.

    People with an extreme score have no residuals. They keep their rows, with a note, and
    count in no item statistic or summary.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    ResidualFit

    References
    ----------
    Chen, Li and Kromrey (2013), GLIMMIX_Rasch, SESUG paper PO-10.

    Examples
    --------
    >>> import irtkit as irt
    >>> result = irt.residual_fit(irt.fit_jml(irt.datasets.lsat6()))
    >>> result.items["count"].tolist()
    [699, 699, 699, 699, 699]
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords)
    if resolved.fit and resolved.fit.by_booklet:
        resolved = Source.with_booklet_populations(resolved.fit)
    resolved.model.refuse_several_factors()
    scores = score_rows(resolved, "ml")
    measured = np.isfinite(scores.theta)
    people = resolved.responses.freq[measured]
    if not people.any():
        raise InputError(
            "Every row is empty or has an extreme score, so there are no residuals. Add people "
            "or items."
        )
    item_sums, person_sums, difficulty = _sums_over_groups(resolved, scores.theta)
    item_table = _item_table(resolved, item_sums, difficulty)
    person_table = _person_table(resolved.responses, person_sums, scores)

    answered_items = item_table[item_table["count"] > 0]
    item_summary = describe(
        answered_items[["difficulty", "se", *_MEAN_SQUARES]], np.ones(len(answered_items))
    )
    person_summary = describe(person_table[measured][["theta", "se", *_MEAN_SQUARES]], people)
    separation = {"persons": _separation(person_summary), "items": _separation(item_summary)}
    caution = (
        "Mean squares use estimated thetas, so their z values are not standard normal: read them "
        "as a ranking, not as tests, or add bootstrap=1000."
    )
    names = ["infit", "outfit"]
    result = ResidualFit(
        items=with_all_items(item_table, resolved.item_notes),
        persons=person_table,
        item_summary=item_summary,
        person_summary=person_summary,
        reliability=pd.DataFrame(separation).T,
        _record=ResultRecord(
            notes=_notes(resolved, measured),
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                _log_mean_squares,
                names=names,
                leading=names,
                two_sided=dict.fromkeys(names, np.exp),
                use_estimated_scores=names,
                of_stack=_of_stack,
            ),
            table="items",
        ),
    )
    return with_bootstrap(result, plan)


def _item_table(source: Source, sums: dict[str, Floats], difficulty: Floats) -> pd.DataFrame:
    """Return the result's `items`, from each item's `_SUMS`."""
    with np.errstate(divide="ignore"):
        se = _difficulty_errors(source, sums["variance"])
    columns = {
        "score": sums["x"].round().astype(np.int64),
        "count": sums["n"].astype(np.int64),
        "difficulty": difficulty,
        "se": se,
        **_statistics_from_sums(sums),
    }
    table = pd.DataFrame(columns, index=item_index(source.responses.names))
    table["note"] = _explain_missing_values(table, sums["n"] == 0, "no measurable responses")
    if sum(bool(part.responses.n) for _, _, part in source.by_parameters()) > 1:
        is_a_mean = ~source.model.is_invariant & (sums["n"] > 0)
        table.loc[is_a_mean, ["se", "note"]] = np.nan, _DIFFERS_BY_GROUP
    return table


def _person_table(responses: Responses, sums: dict[str, Floats], scores: Scores) -> pd.DataFrame:
    """Return the result's `persons`, from each row's `_SUMS` and its ML score."""
    answered = responses.categories >= 0
    columns = {
        "score": (responses.categories * answered).sum(axis=0),
        "count": answered.sum(axis=0),
        "theta": scores.theta,
        "se": scores.se,
        **_statistics_from_sums(sums),
    }
    table = pd.DataFrame(columns, index=responses.index)
    table["note"] = _explain_missing_values(table, ~np.isfinite(scores.theta), scores.note)
    return table


def _notes(source: Source, measured: Flags) -> list[str]:
    """Return the notes on the whole result. `measured` flags the rows with a finite ML score."""
    responses = source.responses
    notes = design_notes(source) + check_weights("residual_fit", responses)
    if not source.model.is_invariant.any():
        notes.append(
            "The groups share no item, so their thetas are on different scales. The mean squares "
            "are valid, but point_measure and the summaries of measures mix those scales."
        )
    if source.model.is_rasch:
        notes.append(
            "These are WINSTEPS's mean squares, computed at each person's estimated theta. On "
            "short tests they lie below 1 even if the items fit, unlike those of conditional_fit."
        )
    answered_any = (responses.categories >= 0).any(axis=0)
    n_extreme = responses.freq[~measured & answered_any].sum()
    if n_extreme:
        notes.append(f"Left out: {counted(n_extreme, 'person', 'people')} with no finite ML score.")
    if len({item.slopes for item in source.items.items}) > 1:
        notes.append(
            "When each item has its own slope, the slopes absorb most of the misfit that mean "
            "squares can detect, so a large bootstrap p says little. Prefer sum_score_fit, or test "
            "a Rasch model."
        )
    return notes


def _sums_over_groups(
    source: Source, theta: Floats
) -> tuple[dict[str, Floats], dict[str, Floats], Floats]:
    """Return the `_SUMS` by name, for the items and for the people, and the items' difficulties.

    Each response is compared with its own group's item. A difficulty is the mean of the item's
    thresholds. If that differs between the groups, it is averaged over the responses.
    """
    n_items = len(source.items.items)
    item_sums = np.zeros((len(_SUMS), n_items))
    person_sums = np.zeros((len(_SUMS), len(theta)))
    summed_difficulty = np.zeros(n_items)
    for _, rows, part in source.by_parameters():
        difficulty = np.nanmean(part.bank.thresholds(), axis=1)
        item_sums_of_part, person_sums_of_part = _residual_sums(part, theta[rows], difficulty)
        item_sums += item_sums_of_part
        person_sums[:, rows] = person_sums_of_part
        summed_difficulty += item_sums_of_part[_SUMS.index("n")] * difficulty
    by_item: dict[str, Floats] = dict(zip(_SUMS, item_sums, strict=True))
    by_person: dict[str, Floats] = dict(zip(_SUMS, person_sums, strict=True))
    mean_difficulty = summed_difficulty / np.where(by_item["n"] > 0, by_item["n"], np.nan)
    shared_difficulty = np.nanmean(source.items.thresholds(), axis=1)
    difficulties = np.where(source.model.is_invariant, shared_difficulty, mean_difficulty)
    return by_item, by_person, difficulties


def _residual_sums(source: Source, theta: Floats, difficulty: Floats) -> tuple[Floats, Floats]:
    """Return the `_SUMS` over each item's responses and over each row's, as [sum, item or row].

    Rows without a finite theta add nothing. For the point-measure correlation, the measure is the
    person's theta in an item's sums, and minus the item's difficulty in a person's.
    """
    responses = source.responses
    measured = np.flatnonzero(np.isfinite(theta))
    # Many rows share a theta. So the terms are computed once for each cell, which is a category at
    # one of the distinct thetas, and then looked up.
    points, point_of_row = np.unique(theta[measured], return_inverse=True)
    by_item = np.zeros((len(_SUMS), len(difficulty)))
    by_measured_row = np.zeros((len(measured), len(_SUMS)))
    for i, x in enumerate(responses.categories[:, measured]):
        p = np.exp(source.bank.take([i]).log_probabilities(points)[0])
        missing_cell = p.size
        cell_of_row = np.where(x < 0, missing_cell, x.astype(np.int64) * len(points) + point_of_row)
        people_by_cell = np.bincount(cell_of_row, responses.freq[measured], p.size + 1)
        by_item[:, i] = people_by_cell @ _terms_by_cell(p, points)
        by_measured_row += _terms_by_cell(p, -difficulty[i]).take(cell_of_row, axis=0)
    by_row = np.zeros((len(_SUMS), len(theta)))
    by_row[:, measured] = by_measured_row.T
    return by_item, by_row


def _terms_by_cell(p: Floats, measure: Floats) -> Floats:
    """Return what one response to an item adds to each of the `_SUMS`, as [cell, sum].

    The cells are those of the item's probabilities p[category, theta], flattened. One more cell,
    all zeros, serves the missing responses. A response "matches" if it is within 0.5 of E.
    """
    x = np.arange(len(p), dtype=float)[:, None]
    residual = x - (x * p).sum(axis=0)
    square = residual**2
    variance = (p * square).sum(axis=0)
    fourth_moment = (p * square**2).sum(axis=0)
    match = np.abs(residual) <= 0.5
    terms = {
        "n": 1,
        "x": x,
        "x_squared": x * x,
        "measure": measure,
        "measure_squared": measure * measure,
        "x_times_measure": x * measure,
        "squared_residual": square,
        "variance": variance,
        "squared_standardised_residual": square / variance,
        "variance_of_squared_residual": fourth_moment - variance**2,
        "variance_of_squared_standardised_residual": fourth_moment / variance**2 - 1,
        "match": match,
        "p_match": (p * match).sum(axis=0),
    }
    table = np.zeros((p.size + 1, len(_SUMS)))
    for column, name in enumerate(_SUMS):
        table[:-1, column] = np.broadcast_to(terms[name], p.shape).ravel()
    return table


def _statistics_from_sums(sums: dict[str, Floats]) -> dict[str, Floats]:
    """Return the columns of fit statistics, from the `_SUMS` of the items or of the people."""
    n = sums["n"]
    with np.errstate(divide="ignore", invalid="ignore"):
        infit = sums["squared_residual"] / sums["variance"]
        infit_variance = sums["variance_of_squared_residual"] / sums["variance"] ** 2
        outfit = sums["squared_standardised_residual"] / n
        outfit_variance = sums["variance_of_squared_standardised_residual"] / n**2

        # Pearson's correlation of x with the measure, from sums of squares about the means.
        x_squares = sums["x_squared"] - sums["x"] ** 2 / n
        measure_squares = sums["measure_squared"] - sums["measure"] ** 2 / n
        products = sums["x_times_measure"] - sums["x"] * sums["measure"] / n
        correlation = products / np.sqrt(x_squares * measure_squares)
        both_vary = (x_squares > 1e-9) & (measure_squares > 1e-9 * n)
        return {
            "infit": infit,
            "infit_z": _wilson_hilferty(infit, infit_variance),
            "outfit": outfit,
            "outfit_z": _wilson_hilferty(outfit, outfit_variance),
            "point_measure": np.where(both_vary, correlation, np.nan),
            "exact_observed": 100 * sums["match"] / n,
            "exact_expected": 100 * sums["p_match"] / n,
        }


def _wilson_hilferty(mean_square: Floats, variance: Floats) -> Floats:
    """Return the z of a mean square with this variance q², or NaN if it cannot vary."""
    q = np.sqrt(np.where(variance > 1e-14, variance, np.nan))
    return (np.cbrt(mean_square) - 1) * 3 / q + q / 3


def _difficulty_errors(source: Source, summed_variance: Floats) -> Floats:
    """Return the standard errors of the items' difficulties.

    They are the fit's own. For new data, and for a fit with se="model", they are WINSTEPS's
    1 / √(Σ W), which takes the thetas as known.
    """
    fit = source.fit
    if fit is None or fit.thetas_known:
        return np.where(summed_variance > 0, 1 / np.sqrt(summed_variance), np.nan)
    if source.items.has_dependence:
        # The table of parameters has the members of a dependent set, and not their sum. But a Rasch
        # item's difficulty is minus its last intercept over its maximum score. In the covariance
        # matrix each item has a slope, and then an intercept for each category above 0.
        bank = fit.model.bank
        last_intercepts = np.cumsum(bank.max_score + 1) - 1
        errors = np.sqrt(fit.covariance.matrix.diagonal()[last_intercepts]) / bank.max_score
        return errors[[bank.names.index(name) for name in source.bank.names]]
    table = parameter_table(fit, "location")
    is_difficulty = table["item"].isin(source.items.names) & (table["parameter"] == "location")
    # The table repeats the items for each group. These are the first group's.
    return table.loc[is_difficulty, "se"].to_numpy()[: len(summed_variance)]


def _explain_missing_values(
    table: pd.DataFrame, without_residuals: Flags, reason: str | Texts
) -> Texts:
    """Return each row's note on why it has a NaN. Rows without residuals get `reason`."""
    no_z = table[["infit_z", "outfit_z"]].isna().any(axis=1)
    notes = np.select(
        [no_z, table["point_measure"].isna(), table["se"].isna()],
        [
            "the mean squares cannot vary",
            "no point_measure: responses or measures are all equal",
            "no standard error: see parameters()",
        ],
        "",
    )
    return np.where(without_residuals, reason, notes)


def _separation(summary: pd.DataFrame) -> dict[str, float]:
    """Return a row of the result's `reliability`, from the summary of the items or of the people.

    The true variance is the variance of the measures minus the mean of se², and at least 0.
    Reliability is its share of the two together. Separation is the true SD over the error SD.
    """
    observed_sd = summary["sd"].iloc[0]  # the first row is that of the measures
    n, mean_se, sd_of_se = summary.loc["se"].iloc[:3]
    # The mean of se² is the squared mean of se plus its variance, taken with the divisor n.
    variance_of_se = sd_of_se**2 * (n - 1) / n if n > 1 else 0
    error_variance = mean_se**2 + variance_of_se
    true_variance = np.maximum(observed_sd**2 - error_variance, 0)
    return {
        "observed_sd": observed_sd,
        "rmse": np.sqrt(error_variance),
        "separation": np.sqrt(true_variance / error_variance),
        "reliability": true_variance / (true_variance + error_variance),
    }


def _log_mean_squares(source: Source) -> Floats:
    """Return the logs of the items' infit and outfit as [2, item]. A bootstrap needs no more."""
    theta = score_rows(source, "ml").theta
    sums = np.zeros((4, len(source.items.items)))
    for _, rows, part in source.by_parameters():
        # `counts` and `p` are [item, category, distinct theta].
        for items, counts, p in counts_at_scores(part, theta[rows]):
            category = np.arange(p.shape[1], dtype=float)
            squared_residual = (category[:, None] - (category @ p)[:, None]) ** 2
            n = counts.sum(axis=1)
            variance = (p * squared_residual).sum(axis=1)
            squares = (counts * squared_residual).sum(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                sums[:, items] += np.sum([squares, n * variance, squares / variance, n], axis=2)
    sum_of_squares, sum_of_variances, sum_of_standardised_squares, n_responses = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        infit = sum_of_squares / sum_of_variances
        outfit = sum_of_standardised_squares / n_responses
        logs = np.log([infit, outfit])
    return np.where(np.isfinite(logs), logs, np.nan)


def _of_stack(stack: Stack) -> Floats:
    """Return `_log_mean_squares` for each data set in a stack, as [data set, 2, item]."""
    residuals, variance, finite = stack_residuals(stack, "ml")
    people = (stack.people * finite)[:, None]  # [data set, 1, row]
    answered = stack.categories[0].T >= 0  # [row, item], the same in every data set
    squares = residuals**2 * answered
    with np.errstate(divide="ignore", invalid="ignore"):
        infit = people @ squares / (people @ (variance * answered))
        outfit = people @ (squares / variance) / (people @ answered)
        logs = np.log(np.hstack([infit, outfit]))
    return np.where(np.isfinite(logs), logs, np.nan)


DIAGNOSTIC = item_test(
    residual_fit,
    "Infit and outfit",
    None,
    statistics=[
        Statistic("Infit", "_infit", "infit_z"),
        Statistic("Outfit", "_outfit", "outfit_z"),
    ],
    applies=lambda context: context.rasch,
    described=lambda _: "mean squares at estimated scores (Wright and Masters 1982)",
)
