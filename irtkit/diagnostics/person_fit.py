"""People whose pattern of responses is unlikely at their own score: lz and lz*."""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Page, Statistic, View
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import resolve
from irtkit.models.bank import Bank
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
        The score at which each pattern is judged.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    DataFrame
        With the index of the data: `theta`; the standardised log-likelihood `lz`; `lz_star`, which
        allows for theta being estimated; its lower-tail `p_value`; `misfit`, where that is 0.05 or
        less; and `note`. About 5% of people who fit are flagged too.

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
    resolved = resolve(source, data, keywords, groups=True)
    resolved.model.refuse_several_factors()
    scores = score_rows(resolved, method)
    values = np.full((2, len(scores.theta)), np.nan)
    for _, rows, own in resolved.by_group():
        values[:, rows] = _statistics(own.bank, own.responses.categories, scores.theta[rows])
    # An extreme pattern is the likeliest there is, and the normal approximation fails for it.
    values[:, [note.startswith(("lowest", "highest", "no ")) for note in scores.note]] = np.nan
    p = ndtr(values[1])
    note = np.where(np.isnan(p) & (scores.note == ""), "too few items to tell", scores.note)
    columns = {"theta": scores.theta, "lz": values[0], "lz_star": values[1], "p_value": p}
    return pd.DataFrame(columns | {"misfit": p <= LEVEL, "note": note}, resolved.responses.index)


def _statistics(bank: Bank, categories: Categories, theta: Floats) -> Floats:
    def work(chunk: slice) -> Floats:
        x, finite = categories[:, chunk], np.isfinite(theta[chunk])
        batches = bank.layout.batches(bank.vector, np.where(finite, theta[chunk], 0))
        sums = np.zeros((5, len(finite)))
        for batch in batches:
            own, p, rate = x[batch.items], np.exp(batch.log_p), batch.theta_scores()
            weight = batch.log_p - (p * batch.log_p).sum(axis=1, keepdims=True)
            given = own.clip(0)[:, None].astype(np.int64)
            terms = [np.take_along_axis(v, given, axis=1)[:, 0] for v in (weight, rate)]
            terms += [
                (p * a * b).sum(axis=1) for a, b in ((weight, weight), (weight, rate), (rate, rate))
            ]
            sums += (np.array(terms) * (own >= 0)).sum(axis=1)
        total, slope, variance, covariance, information = np.where(finite, sums, np.nan)
        # The part of the log-likelihood that estimating theta explains comes off both sides.
        share = covariance / np.where(information > 1e-12, information, np.nan)
        spread = np.array([variance, variance - share * covariance])
        return np.array([total, total - share * slope]) / np.sqrt(
            np.where(spread > 1e-9, spread, np.nan)
        )

    size = _CELLS_PER_CHUNK // (len(categories) * (int(bank.max_score.max()) + 1))
    return np.hstack(list(map_chunks(work, split(len(theta), size))))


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
    applies=lambda context: len(context.source.model.factors) == 1,
    finding=_finding,
    page=_page,
    described=lambda _: "person fit with lz* (Snijders 2001)",
)
