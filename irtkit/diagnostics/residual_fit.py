"""Infit, outfit and the other columns of WINSTEPS's tables."""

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
    WITH_RANGES,
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import residuals_in
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import parameter_table, with_all_items
from irtkit.fits.weights import check_weights
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Flags, Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MEAN_SQUARES = ["infit", "infit_z", "outfit", "outfit_z"]
_DIFFERS_BY_GROUP = "differs between the groups: the difficulty is its mean over the responses"
_SUMS = [
    *("n", "x", "xx", "m", "mm", "xm", "square", "variance", "standardised"),
    *("infit_spread", "outfit_spread", "hit", "p_hit"),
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
        mean_squares = _MEAN_SQUARES if self.history.empty else WITH_RANGES
        tables = {
            "Items": shown(self, ["difficulty", "se", *mean_squares, "point_measure"]),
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
    resolved = Source.whole(resolved.fit) if resolved.fit and resolved.fit.by_booklet else resolved
    resolved.model.refuse_several_factors()
    responses, scores = resolved.responses, score_rows(resolved, "ml")
    measured = np.isfinite(scores.theta)
    people = responses.freq[measured]
    if not people.any():
        raise InputError(
            "Every row is empty or has an extreme score, so there are no residuals. Add people "
            "or items."
        )
    by_item, by_person, difficulty = _sums_over_groups(resolved, scores.theta)

    with np.errstate(divide="ignore"):
        item_se = _difficulty_errors(resolved, by_item["variance"])
    item_table = pd.DataFrame(
        {"score": by_item["x"].round().astype(np.int64), "count": by_item["n"].astype(np.int64)}
        | {"difficulty": difficulty, "se": item_se}
        | _statistics(by_item),
        index=item_index(responses.names),
    )
    item_table["note"] = _explain_gaps(item_table, by_item["n"] == 0, "no measurable responses")
    item_table.loc[~resolved.model.is_invariant, ["se", "note"]] = np.nan, _DIFFERS_BY_GROUP
    answered = responses.categories >= 0
    person_table = pd.DataFrame(
        {"score": (responses.categories * answered).sum(axis=0), "count": answered.sum(axis=0)}
        | {"theta": scores.theta, "se": scores.se}
        | _statistics(by_person),
        index=responses.index,
    )
    person_table["note"] = _explain_gaps(person_table, ~measured, scores.note)

    with_data = item_table[item_table["count"] > 0]
    item_summary = describe(
        with_data[["difficulty", "se", *_MEAN_SQUARES]], np.ones(len(with_data))
    )
    person_summary = describe(person_table[measured][["theta", "se", *_MEAN_SQUARES]], people)
    caution = (
        "Mean squares use estimated thetas, so their z values are not standard normal: read them "
        "as a ranking, not as tests, or add bootstrap=1000."
    )
    notes = design_notes(resolved) + check_weights("residual_fit", responses)
    if not resolved.model.is_invariant.any():
        notes.append(
            "The groups share no item, so their thetas are on different scales. The mean squares "
            "hold, but point_measure and the summaries of measures mix those scales."
        )
    if resolved.model.is_rasch:
        notes.append(
            "These are WINSTEPS's mean squares, at estimated scores. On short tests they lie below "
            "1 even if the items fit, unlike those of conditional_fit."
        )
    if extreme := responses.freq[~measured & answered.any(axis=0)].sum():
        notes.append(f"Left out: {counted(extreme, 'person', 'people')} with no finite ML score.")
    if len({item.slopes for item in resolved.items.items}) > 1:
        notes.append(
            "The items' own slopes take up most of what these mean squares test, so a large "
            "bootstrap p says little. Prefer sum_score_fit, or test a Rasch model."
        )
    names = ["infit", "outfit"]
    result = ResidualFit(
        with_all_items(item_table, resolved.item_notes),
        person_table,
        item_summary,
        person_summary,
        pd.DataFrame(
            {"persons": _separation(person_summary), "items": _separation(item_summary)}
        ).T,
        _record=ResultRecord(
            notes=notes,
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                _log_mean_squares,
                names,
                names,
                dict.fromkeys(names, np.exp),
                names,
                of_stack=_of_stack,
            ),
            table="items",
        ),
    )
    return with_bootstrap(result, plan)


def _log_mean_squares(source: Source) -> Floats:
    """The items' infit and outfit alone, which is all that a bootstrap needs."""
    theta = score_rows(source, "ml").theta
    # The numerators and denominators of infit and of outfit.
    sums = np.zeros((4, len(source.items.items)))
    for _, rows, part in source.by_parameters():
        for items, counts, p in counts_at_scores(part, theta[rows]):
            category = np.arange(p.shape[1], dtype=float)
            square = (category[:, None] - (category @ p)[:, None]) ** 2
            n, variance, squares = (a.sum(axis=1) for a in (counts, p * square, counts * square))
            with np.errstate(divide="ignore", invalid="ignore"):
                sums[:, items] += np.sum([squares, n * variance, squares / variance, n], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(sums[0::2] / sums[1::2])
    return np.where(np.isfinite(logs), logs, np.nan)


def _of_stack(stack: Stack) -> Floats:
    residuals, variance, finite = residuals_in(stack, "ml")
    people, answered = (stack.people * finite)[:, None], stack.categories[0].T >= 0
    squares = residuals**2 * answered
    with np.errstate(divide="ignore", invalid="ignore"):
        infit = people @ squares / (people @ (variance * answered))
        logs = np.log(np.hstack([infit, people @ (squares / variance) / (people @ answered)]))
    return np.where(np.isfinite(logs), logs, np.nan)


def _sums_over_groups(
    source: Source, theta: Floats
) -> tuple[dict[str, Floats], dict[str, Floats], Floats]:
    """Return `_residual_sums` by name, for the items and for the people, and the difficulties.

    Each response is compared with its own group's item. An item that differs between the groups
    gets the mean of its difficulties over the responses.
    """
    by_item = np.zeros((len(_SUMS), len(source.items.items)))
    by_person = np.zeros((len(_SUMS), len(theta)))
    summed_difficulty = np.zeros(by_item.shape[1])
    for _, rows, part in source.by_parameters():
        difficulty = np.nanmean(part.bank.thresholds(), axis=1)
        item_sums, by_person[:, rows] = _residual_sums(part, theta[rows], difficulty)
        by_item += item_sums
        summed_difficulty += item_sums[0] * difficulty
    mean_difficulty = summed_difficulty / np.where(by_item[0] > 0, by_item[0], np.nan)
    shared_difficulty = np.nanmean(source.items.thresholds(), axis=1)
    return (
        dict(zip(_SUMS, by_item, strict=True)),
        dict(zip(_SUMS, by_person, strict=True)),
        np.where(source.model.is_invariant, shared_difficulty, mean_difficulty),
    )


def _residual_sums(source: Source, theta: Floats, difficulty: Floats) -> tuple[Floats, Floats]:
    """Return the `_SUMS` over each item's responses and over each person's, as [sum, item or row].

    x is a response. m is the person's theta in an item's sums, and minus the item's difficulty in
    a person's.
    """
    responses = source.responses
    measured = np.flatnonzero(np.isfinite(theta))
    points, point_of_row = np.unique(theta[measured], return_inverse=True)
    by_item = np.zeros((len(_SUMS), len(difficulty)))
    by_person = np.zeros((len(measured), len(_SUMS)))
    for k, row in enumerate(responses.categories[:, measured]):
        p = np.exp(source.bank.take([k]).log_probabilities(points)[0])
        # A last row of zeros serves the missing responses.
        cell = np.where(row < 0, p.size, row.astype(np.int64) * len(points) + point_of_row)
        people = np.bincount(cell, responses.freq[measured], p.size + 1)
        by_item[:, k] = people @ _terms(p, points)
        by_person += _terms(p, -difficulty[k]).take(cell, axis=0)
    all_rows = np.zeros((len(_SUMS), len(theta)))
    all_rows[:, measured] = by_person.T
    return by_item, all_rows


def _terms(p: Floats, m: Floats) -> Floats:
    """What one response adds to each sum, by (category, theta), from p[category, theta]."""
    x = np.arange(len(p), dtype=float)[:, None]
    residual = x - (x * p).sum(axis=0)
    square = residual**2
    variance, fourth = (p * square).sum(axis=0), (p * square**2).sum(axis=0)
    hit = np.abs(residual) <= 0.5
    terms = {
        "n": 1, "x": x, "xx": x * x, "m": m, "mm": m * m, "xm": x * m,
        "square": square,
        "variance": variance,
        "standardised": square / variance,
        "infit_spread": fourth - variance**2,
        "outfit_spread": fourth / variance**2 - 1,
        "hit": hit,
        "p_hit": (p * hit).sum(axis=0),
    }  # fmt: skip
    table = np.zeros((p.size + 1, len(_SUMS)))
    for column, name in enumerate(_SUMS):
        table[:-1, column] = np.broadcast_to(terms[name], p.shape).ravel()
    return table


def _statistics(sums: dict[str, Floats]) -> dict[str, Floats]:
    n = sums["n"]
    with np.errstate(divide="ignore", invalid="ignore"):
        infit, outfit = sums["square"] / sums["variance"], sums["standardised"] / n
        x_spread, m_spread = (sums[v + v] - sums[v] ** 2 / n for v in "xm")
        varies = (x_spread > 1e-9) & (m_spread > 1e-9 * n)
        correlation = (sums["xm"] - sums["x"] * sums["m"] / n) / np.sqrt(x_spread * m_spread)
        return {
            "infit": infit,
            "infit_z": _wilson_hilferty(infit, sums["infit_spread"] / sums["variance"] ** 2),
            "outfit": outfit,
            "outfit_z": _wilson_hilferty(outfit, sums["outfit_spread"] / n**2),
            "point_measure": np.where(varies, correlation, np.nan),
            "exact_observed": 100 * sums["hit"] / n,
            "exact_expected": 100 * sums["p_hit"] / n,
        }


def _wilson_hilferty(mean_square: Floats, variance: Floats) -> Floats:
    sd = np.sqrt(np.where(variance > 1e-14, variance, np.nan))
    return (np.cbrt(mean_square) - 1) * 3 / sd + sd / 3


def _difficulty_errors(source: Source, variance: Floats) -> Floats:
    """The fit's own errors; WINSTEPS's 1/√Σ variance for se="model" and for new data."""
    if source.fit is None or source.fit.thetas_known:
        return np.where(variance > 0, 1 / np.sqrt(variance), np.nan)
    if source.items.has_dependence:  # whose table has the members, and not their sums
        whole = source.fit.model.bank
        errors = (
            np.sqrt(source.fit.covariance.matrix.diagonal()[np.cumsum(whole.max_score + 1) - 1])
            / whole.max_score
        )
        return errors[[*map(whole.names.index, source.bank.names)]]
    table = parameter_table(source.fit, "location")
    estimated = table["item"].isin(source.items.names) & (table["parameter"] == "location")
    return table.loc[estimated, "se"].to_numpy()[: len(variance)]  # each group repeats them


def _explain_gaps(table: pd.DataFrame, absent: Flags, reason: str | Texts) -> Texts:
    no_z = table[["infit_z", "outfit_z"]].isna().any(axis=1)
    notes = np.select(
        [no_z, table["point_measure"].isna(), table["se"].isna()],
        [
            "the mean squares cannot vary",
            "no point_measure: responses or measures are all equal",
            "no error: see parameters()",
        ],
        "",
    )
    return np.where(absent, reason, notes)


def _separation(summary: pd.DataFrame) -> dict[str, float]:
    """The share of the measures' variance that is not error, and true SD over error SD."""
    observed, (n, mean_se, sd_se) = summary["sd"].iloc[0], summary.loc["se"].iloc[:3]
    error = mean_se**2 + (sd_se**2 * (n - 1) / n if n > 1 else 0)
    true = np.maximum(observed**2 - error, 0)
    return {
        "observed_sd": observed,
        "rmse": np.sqrt(error),
        "separation": np.sqrt(true / error),
        "reliability": true / (true + error),
    }


DIAGNOSTIC = item_test(
    residual_fit,
    "Infit and outfit",
    None,
    statistics=[
        Statistic("Infit", "_infit", "infit_z"),
        Statistic("Outfit", "_outfit", "outfit_z"),
    ],
    applies=lambda context: context.rasch,
    described=lambda _: (
        "item fit with infit and outfit at estimated scores (Wright and Masters 1982)"
    ),
)
