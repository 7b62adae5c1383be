"""Thresholds that are out of order, so that a category is nowhere the likeliest response."""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Page, View
from irtkit.diagnostics.shared.findings import LEVEL, named
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import calibration_of, model_of
from irtkit.fits.tables import with_all_items
from irtkit.models.bank import Item
from irtkit.models.model import Model
from irtkit.models.tables import stack
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.support.arrays import Floats
from irtkit.support.display import Summary
from irtkit.support.p_values import holm_p

_COLUMNS = ["disordered", "code", "gap", "se", "p_value", "note"]


def threshold_order(source: Fit | Model) -> pd.DataFrame:
    """Flag partial credit and rating scale items whose thresholds are disordered.

    Parameters
    ----------
    source : Fit or Model

    Returns
    -------
    DataFrame
        By item: `disordered`; the `code` of the category whose two thresholds are closest or most
        reversed; their `gap` in logits (times the slope), which is negative if they are reversed;
        for a Fit its `se` and the lower-tail `p_value`, with `p_holm` adjusted over all gaps of
        all items; and `note`.

    References
    ----------
    Andrich (2013), Educational and Psychological Measurement 73, 78-124.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.verbal_aggression().iloc[:, :24])
    >>> irt.threshold_order(fit).query("disordered").index.tolist()
    ['S2DoShout']
    """
    given = calibration_of(source)
    model, tables, first = model_of(given), [], 0
    other_p: list[float] = []
    known = given.covariance if isinstance(given, FitRecord) else None
    for group in model.groups:
        rows = []
        for item, size in zip(group.bank.items, np.diff(group.bank.layout.bounds), strict=True):
            own = first + len(item.slopes) + np.arange(item.max_score)
            usable = known and not any(k in known.unknown for k in own)
            covariance = known.matrix[np.ix_(own, own)] if known and usable else None
            row, others = _row(item, covariance, item.name in group.placeholders)
            rows.append(row)
            other_p += others
            first += size
        tables.append(pd.DataFrame(rows, item_index(group.bank.names), _COLUMNS))
    table = stack(tables, model.labels) if len(tables) > 1 else tables[0]
    # Each row's gap was picked as the smallest, so the others count as tests too.
    table.insert(5, "p_holm", holm_p(np.append(table["p_value"], other_p))[: len(table)])
    if not isinstance(given, FitRecord):
        return table
    table = with_all_items(table, given.item_notes)
    return table.assign(disordered=table["disordered"].eq(True))


def _row(
    item: Item, covariance: Floats | None, unseen: bool
) -> tuple[tuple[object, ...], list[float]]:
    """The row of the smallest gap, and the p-values of the item's other gaps."""
    from scipy.special import ndtr

    reasons = {
        "not answered in this group": unseen,
        "only one threshold": item.max_score == 1,
        "graded thresholds are always in order": item.model == "grm",
        "nominal categories have no order": item.model == "nominal",
        "a sum of items, whose thresholds need no order": len(parts_of({item.name: item.coding}))
        > 1,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), ""):
        return (False, None, np.nan, np.nan, np.nan, reason), []
    # slope × (threshold_(k+1) − threshold_k) = 2 η_k − η_(k−1) − η_(k+1), with η_0 = 0
    contrasts = -np.diff(np.eye(item.max_score + 1), 2, axis=0)[:, 1:]
    gaps = contrasts @ item.intercepts
    k = int(gaps.argmin())
    variance = 0 * gaps if covariance is None else (contrasts @ covariance * contrasts).sum(axis=1)
    se = np.sqrt(np.where(variance > 1e-14, variance, np.nan))
    p, note = ndtr(gaps / se), "no standard error" if np.isnan(se[k]) else ""
    row = bool(gaps[k] < 0), item.coding.codes[k + 1], gaps[k], se[k], p[k], note
    return row, np.delete(p, k).tolist()


def _finding(table: pd.DataFrame, context: Context) -> list[str]:
    if (rows := table[table["disordered"]]).empty:
        return []
    clear = rows.index[rows["p_holm"] <= LEVEL]
    verdict = f" This is beyond chance for {named(clear)}." if len(clear) else ""
    if not len(clear) and rows["p_holm"].notna().all():
        verdict = " This may be chance."
    return [
        f"The thresholds of {named(rows.index)} are out of order, so that a category is nowhere "
        f"the likeliest response.{verdict}"
    ]


def _page(table: pd.DataFrame, view: View) -> Page:
    rows = table if view.full or view.workbook else table[table["disordered"]]
    if rows.empty:
        return Page(Summary(""), ["All are in order."])
    return Page(Summary("", tables={"A negative gap is a pair of reversed thresholds": rows}))


def _applies(context: Context) -> bool:
    return any(
        i.max_score > 1 and i.model not in ("grm", "nominal") for i in context.source.items.items
    )


DIAGNOSTIC = Diagnostic(
    function=threshold_order,
    title="Order of thresholds",
    subject="thresholds",
    statistics=[],
    applies=_applies,
    finding=_finding,
    page=_page,
    call=lambda context: threshold_order(context.source.face),
    described=lambda _: "the order of the thresholds (Andrich 2013)",
)
