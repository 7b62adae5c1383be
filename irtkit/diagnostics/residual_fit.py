"""Infit, outfit and the other columns of WINSTEPS's tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._blas import one_blas_thread
from irtkit._display import Summary
from irtkit._errors import InputError, counted
from irtkit._parallel import Seed
from irtkit.diagnostics.at_scores import counts_at_scores
from irtkit.diagnostics.bootstrap.engine import Bootstrap
from irtkit.diagnostics.bootstrap.null import Statistics
from irtkit.diagnostics.bootstrap.results import TableTest
from irtkit.diagnostics.describe import describe
from irtkit.estimation.fit import Fit, with_all_items
from irtkit.estimation.joint import ModelErrors
from irtkit.estimation.source import Source, resolve
from irtkit.models.model import Model
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows

_MEAN_SQUARES = ["infit", "infit_z", "outfit", "outfit_z"]
WITH_RANGES = ["infit", "infit_range", "outfit", "outfit_range"]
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

    _TABLE = "items"

    def summary(self) -> Summary:
        """The items' mean squares, the summaries and the reliabilities in readable form."""
        shown = _MEAN_SQUARES if self.history.empty else WITH_RANGES
        tables = {
            "Items": self._shown(["difficulty", "se", *shown, "point_measure"]),
            "Summary of items": self.item_summary,
            "Summary of people": self.person_summary,
            "Separation": self.reliability,
        }
        return Summary("Infit and outfit", self._facts(), tables, self._all_notes)


@one_blas_thread
def residual_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Any = None,
    progress: bool = True,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> ResidualFit:
    """Infit and outfit for items and people, from residuals at the people's ML scores.

    People with an extreme score have no residuals. They keep their rows, with a note, and
    count in no item statistic or summary.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    bootstrap : int
        The number of data sets to simulate, refit and test, for p-values that hold their level.
    seed, refit, executor, progress : optional
        How to run the bootstrap; see docs/bootstrap.md.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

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
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    )
    difficulty = np.nanmean(resolved.bank.thresholds(), axis=1)
    responses, scores = resolved.responses, score_rows(resolved, "ml")
    measured = np.isfinite(scores.theta)
    people = responses.freq[measured]
    if not people.any():
        raise InputError(
            "Every row is empty or has an extreme score, so there are no residuals. Add people "
            "or items."
        )
    by_item, by_person = _residual_sums(resolved, scores.theta, difficulty)

    with np.errstate(divide="ignore"):
        item_se = _difficulty_errors(resolved, by_item["variance"])
    item_table = pd.DataFrame(
        {"score": by_item["x"].round().astype(np.int64), "count": by_item["n"].astype(np.int64)}
        | {"difficulty": difficulty, "se": item_se}
        | _statistics(by_item),
        index=item_index(responses.names),
    )
    item_table["note"] = _explain_gaps(item_table, by_item["n"] == 0, "no measurable responses")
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
    notes = []
    if extreme := responses.freq[~measured & answered.any(axis=0)].sum():
        notes.append(f"Left out: {counted(extreme, 'person', 'people')} with no finite ML score.")
    if len({item.slopes for item in resolved.bank.items}) > 1:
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
        _notes=notes,
        _cautions=[caution],
        _source=resolved,
        _statistics=Statistics(
            _log_mean_squares, names, names, dict.fromkeys(names, np.exp), names
        ),
    )
    return plan.apply(result)


def _log_mean_squares(source: Source) -> Floats:
    """The items' infit and outfit alone, which is all that a bootstrap needs."""
    logs = np.full((2, len(source.bank.items)), np.nan)
    for items, counts, p in counts_at_scores(source, score_rows(source, "ml").theta):
        category = np.arange(p.shape[1], dtype=float)
        square = (category[:, None] - (category @ p)[:, None]) ** 2
        n, variance, total = (a.sum(axis=1) for a in (counts, p * square, counts * square))
        with np.errstate(divide="ignore", invalid="ignore"):
            infit = total.sum(axis=1) / (n * variance).sum(axis=1)
            logs[:, items] = np.log([infit, (total / variance).sum(axis=1) / n.sum(axis=1)])
    return np.where(np.isfinite(logs), logs, np.nan)


def _residual_sums(
    source: Source, theta: Floats, difficulty: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Sums over each item's and each person's responses x, with m the other side's measure."""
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
    return dict(zip(_SUMS, by_item, strict=True)), dict(zip(_SUMS, all_rows, strict=True))


def _terms(p: Floats, m: Any) -> Floats:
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
    if source.fit is None or isinstance(source.fit._uncertainty, ModelErrors):
        return np.where(variance > 0, 1 / np.sqrt(variance), np.nan)
    table = source.fit.parameters("location")
    estimated = table["item"].isin(source.bank.names) & (table["parameter"] == "location")
    return table.loc[estimated, "se"].to_numpy()


def _explain_gaps(table: pd.DataFrame, absent: Any, reason: Any) -> Any:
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
