"""People whose pattern of responses is unlikely at their own score: lz and lz*.

Let W be a person's log-likelihood less its expectation, at their estimated theta. lz is W over its
SD. Estimating theta takes up part of that variance, so lz* (Snijders 2001; Sinharay 2016) first
removes the regression of W on the gradient S of the log-likelihood by theta:

    lz* = (W - c'I⁻¹S) / √(Var W - c'I⁻¹c)

Here c = Cov(S, W), and I = Var S is the test information. With several factors S is a vector.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Page, Statistic, View, always
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import resolve
from irtkit.models.bank import Bank
from irtkit.models.factors import item_scores
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Categories, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, by_row
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import choose, counted
from irtkit.support.parallel import map_chunks, split

_CELLS_PER_CHUNK = 2**17
_ROWS_IN_SHORT = 10
# A finite stand-in for the log probability of a category that an item does not have.
_LOG_OF_NEVER = -1000.0


@one_blas_thread
@without_regression
@with_shared_keywords
def person_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    method: str = "wle",
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> pd.DataFrame:
    """Flag people who answered less consistently than the model expects.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        As in `score`.
    method : {"wle", "ml", "map", "eap"}
        The score at which each pattern is judged. Several factors have no Warm's estimate, so
        there "wle" stands for "map", which is finite for every pattern too.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    DataFrame
        With the index of the data: `theta`; the standardised log-likelihood `lz`; `lz_star`, which
        allows for theta being estimated; its lower-tail `p_value`; `misfit`, where that is 0.05 or
        less; and `note`. About 5% of people who fit are flagged too. Several factors have
        `theta_<factor>`.

    References
    ----------
    Snijders (2001), Psychometrika 66, 331-342; Sinharay (2016), Psychometrika 81, 992-1013.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :24])
    >>> list(irt.person_fit(fit).columns)
    ['theta', 'lz', 'lz_star', 'p_value', 'misfit', 'note']
    """
    from scipy.special import ndtr

    method = choose("method", method, ("wle", "ml", "map", "eap"))
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords)
    several_factors = len(resolved.model.factors) > 1
    scores = score_rows(resolved, "map" if several_factors and method == "wle" else method)
    values = np.full((2, len(scores.theta)), np.nan)
    statistics = _statistics_of_several_factors if several_factors else _statistics
    for _, rows, part in resolved.by_group():
        values[:, rows] = statistics(part.items, part.responses.categories, scores.theta[rows])
    # An extreme pattern is the likeliest there is, and the normal approximation fails for it.
    values[:, [note.startswith(("lowest", "highest", "no ")) for note in scores.note]] = np.nan
    p = ndtr(values[1])
    note = np.where(np.isnan(p) & (scores.note == ""), "too few items to tell", scores.note)
    columns = dict(zip(resolved.model.named("theta"), np.atleast_2d(scores.theta.T), strict=True))
    columns |= {"lz": values[0], "lz_star": values[1], "p_value": p}
    return pd.DataFrame(columns | {"misfit": p <= LEVEL, "note": note}, resolved.responses.index)


def _statistics(bank: Bank, categories: Categories, theta: Floats) -> Floats:
    """Return lz and lz* as [2, person], from responses [item, person] on one factor."""

    def of_chunk(chunk: slice) -> Floats:
        finite = np.isfinite(theta[chunk])
        sums = np.zeros((5, len(finite)))
        for batch in bank.layout.batches(bank.vector, np.where(finite, theta[chunk], 0)):
            answers = categories[batch.items, chunk]
            sums += _terms(batch.log_p, batch.theta_scores(), answers).sum(axis=1)
        excess, gradient, variance, covariance, information = np.where(finite, sums, np.nan)
        coefficient = covariance / np.where(information > 1e-12, information, np.nan)
        return _standardised(excess, variance, coefficient * gradient, coefficient * covariance)

    return _in_chunks(of_chunk, bank, len(theta))


def _statistics_of_several_factors(bank: Bank, categories: Categories, theta: Floats) -> Floats:
    """As `_statistics`, for theta [person, factor]."""
    slopes = np.array([item.slopes for item in bank.items])
    products = slopes[:, :, None] * slopes[:, None, :]

    def of_chunk(chunk: slice) -> Floats:
        finite = np.isfinite(theta[chunk]).all(axis=1)
        log_p, scores = item_scores(bank, np.where(finite, theta[chunk].T, 0))
        log_p = np.maximum(log_p, _LOG_OF_NEVER)
        excess, gradient, variance, covariance, information = _terms(
            log_p, scores, categories[:, chunk]
        )
        # The answered items may leave some directions of theta open, as in a bifactor model.
        inverse = np.linalg.pinv(np.tensordot(information.T, products, 1), 1e-10, hermitian=True)
        covariance, gradient = covariance.T @ slopes, gradient.T @ slopes
        coefficients = np.einsum("pfg,pg->pf", inverse, covariance)
        statistics = _standardised(
            excess.sum(axis=0),
            variance.sum(axis=0),
            (coefficients * gradient).sum(axis=1),
            (coefficients * covariance).sum(axis=1),
        )
        return np.where(finite, statistics, np.nan)

    return _in_chunks(of_chunk, bank, len(theta))


def _terms(log_p: Floats, scores: Floats, answers: Categories) -> Floats:
    """Return what each response adds to W, S, Var W, c and I, as [5, item, person].

    `log_p` and its derivative `scores` are [item, category, person].
    """
    p = np.exp(log_p)
    centred = log_p - (p * log_p).sum(axis=1, keepdims=True)
    chosen = answers.clip(0)[:, None].astype(np.int64)
    observed = [np.take_along_axis(table, chosen, axis=1)[:, 0] for table in (centred, scores)]
    pairs = (centred, centred), (centred, scores), (scores, scores)
    moments = [(p * first * second).sum(axis=1) for first, second in pairs]
    return np.array(observed + moments) * (answers >= 0)


def _standardised(
    excess: Floats, variance: Floats, explained: Floats, explained_variance: Floats
) -> Floats:
    """Return lz and lz*, from W, its variance, and the parts of both that the gradient explains."""
    variances = np.array([variance, variance - explained_variance])
    sds = np.sqrt(np.where(variances > 1e-9, variances, np.nan))
    return np.array([excess, excess - explained]) / sds


def _in_chunks(of_chunk: Callable[[slice], Floats], bank: Bank, n_people: int) -> Floats:
    size = _CELLS_PER_CHUNK // (len(bank.items) * (int(bank.max_score.max()) + 1))
    return np.hstack(list(map_chunks(of_chunk, split(n_people, size))))


def _finding(table: pd.DataFrame, context: Context) -> list[str]:
    from scipy.special import bdtrc

    people = context.source.responses.freq
    flagged, tested = (
        people[table["misfit"].to_numpy()].sum(),
        people[table["p_value"].notna().to_numpy()].sum(),
    )
    if not (context.testable and flagged and bdtrc(int(flagged) - 1, int(tested), LEVEL) <= LEVEL):
        return []
    return [
        f"{flagged:,.0f} of {counted(tested, 'person', 'people')} ({flagged / tested:.1%}) "
        "answered less consistently than the model expects. About 5% would by chance."
    ]


def _page(table: pd.DataFrame, view: View) -> Page:
    table = by_row(table)
    if view.workbook:
        return Page(Summary("", tables=view.limited("Each person", table)))
    flagged = table[table["misfit"]].sort_values("lz_star").drop(columns="misfit")
    share = f"{len(flagged):,} of {table['p_value'].notna().sum():,}"
    facts = {"Rows flagged by lz*": f"{share}; about 5% would be by chance"}
    most = None if view.full else _ROWS_IN_SHORT
    tables = view.limited("Flagged rows, the worst first", flagged, most) if len(flagged) else {}
    return Page(Summary("", facts, tables))


DIAGNOSTIC = Diagnostic(
    function=person_fit,
    title="Person fit",
    subject="people",
    statistics=[Statistic("lz*")],
    applies=always,
    finding=_finding,
    page=_page,
    described=lambda _: "person fit with lz* (Snijders 2001)",
)
