"""The test for disordered thresholds in partial credit and rating scale items (Andrich 2013).

Category h lies between the thresholds h and h + 1. With the item's slope a and its intercepts η,
where η_0 = 0, the category's gap is

    gap_h = a (threshold_(h+1) − threshold_h) = 2 η_h − η_(h−1) − η_(h+1).

If the gap is negative, the category is the likeliest response at no theta. A gap is linear in the
intercepts, so its standard error follows from their covariance. The statistic gap / se is referred
to the lower tail of the standard normal distribution, and has no degrees of freedom.

`DIAGNOSTIC`, at the end, tells a report when to run this test and how to present it.
"""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.common_recode import (
    common_mergers,
    common_recode,
    reason_for_no_order,
    recode_argument,
)
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Page, View
from irtkit.diagnostics.shared.findings import ALPHA, short_listing
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import calibration_of, model_of
from irtkit.fits.tables import with_all_items
from irtkit.models.bank import Item
from irtkit.models.model import Model
from irtkit.models.tables import stack
from irtkit.responses.names import item_index
from irtkit.support.arrays import Floats
from irtkit.support.display import Summary
from irtkit.support.errors import join_with_and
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
        all items; and `note`. If the same category is disordered in most items, the note of the
        first disordered item gives one `recode=` for all of them.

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
    calibration = calibration_of(source)
    model = model_of(calibration)
    covariance = calibration.covariance if isinstance(calibration, FitRecord) else None
    tables = []
    other_p_values: list[float] = []
    # The covariance matrix holds the groups' items one after another, each with its slopes first
    # and then its intercepts. `start` is the position of the current item's first parameter.
    start = 0
    for group in model.groups:
        rows = []
        parameter_counts = np.diff(group.bank.layout.bounds)
        for item, n_parameters in zip(group.bank.items, parameter_counts, strict=True):
            positions = start + len(item.slopes) + np.arange(item.max_score)
            intercept_covariance = None
            if covariance and not any(k in covariance.unknown for k in positions):
                intercept_covariance = covariance.matrix[np.ix_(positions, positions)]
            unanswered = item.name in group.placeholders
            row, p_values = _smallest_gap(item, intercept_covariance, unanswered)
            rows.append(row)
            other_p_values += p_values
            start += n_parameters
        tables.append(pd.DataFrame(rows, item_index(group.bank.names), _COLUMNS))
    table = stack(tables, model.labels) if len(tables) > 1 else tables[0]

    # Each row's gap was picked as its item's smallest, so the other gaps count as tests too.
    adjusted = holm_p(np.append(table["p_value"], other_p_values))
    table.insert(_COLUMNS.index("note"), "p_holm", adjusted[: len(table)])
    recodings = common_recode(calibration) if table["disordered"].any() else None
    if recodings:
        notes = table["note"].tolist()
        first = int(table["disordered"].argmax())
        proposal = f"for all: {recode_argument(recodings, calibration)}"
        notes[first] = f"{notes[first]}; {proposal}" if notes[first] else proposal
        table["note"] = notes
    if not isinstance(calibration, FitRecord):
        return table
    table = with_all_items(table, calibration.item_notes)
    # The rows of items that the fit set aside hold NaN, which becomes False here.
    return table.assign(disordered=table["disordered"].eq(True))


def _smallest_gap(
    item: Item, covariance: Floats | None, unanswered: bool
) -> tuple[tuple[object, ...], list[float]]:
    """Return the `_COLUMNS` of the item's smallest gap, and the p-values of its other gaps.

    `covariance` is that of the item's intercepts, or None if it is not known.
    """
    from scipy.special import ndtr

    reason = "not answered in this group" if unanswered else reason_for_no_order(item)
    if reason:
        return (False, None, np.nan, np.nan, np.nan, reason), []
    # Each row takes minus a second difference of the intercepts. The column of η_0 = 0 is dropped.
    contrasts = -np.diff(np.eye(item.max_score + 1), 2, axis=0)[:, 1:]
    gaps = contrasts @ item.intercepts
    if covariance is None:
        se = np.full(len(gaps), np.nan)
    else:
        variance = (contrasts @ covariance * contrasts).sum(axis=1)
        se = np.sqrt(np.where(variance > 1e-14, variance, np.nan))
    p_values = ndtr(gaps / se)

    k = int(gaps.argmin())
    code = item.coding.codes[k + 1]  # the lowest category has no gap
    note = "no standard error" if np.isnan(se[k]) else ""
    row = (bool(gaps[k] < 0), code, gaps[k], se[k], p_values[k], note)
    return row, np.delete(p_values, k).tolist()


def _finding(table: pd.DataFrame, context: Context) -> list[str]:
    """Return a sentence for the report that names any disordered items."""
    disordered = table[table["disordered"]]
    if disordered.empty:
        return []
    significant = disordered.index[disordered["p_holm"] <= ALPHA]
    if len(significant):
        verdict = f" This is statistically significant for {short_listing(significant)}."
    elif disordered["p_holm"].notna().all():
        verdict = " This may be due to chance."
    else:
        verdict = ""
    sentence = (
        f"The thresholds of {short_listing(disordered.index)} are out of order, so that a category "
        f"is not the most likely response at any theta.{verdict}"
    )
    calibration = context.source.calibration
    recodings = common_recode(calibration)
    if recodings:
        codes = join_with_and([f"code {code}" for code in common_mergers(calibration)])
        original = (context.original_source or context.source).calibration
        sentence += (
            f" Most items share the fault, at {codes}, so merge the same categories in all of "
            f"them: {recode_argument(recodings, original)}."
        )
    return [sentence]


def _page(table: pd.DataFrame, view: View) -> Page:
    """Return the report's section. A short report shows only the disordered items."""
    rows = table if view.full or view.workbook else table[table["disordered"]]
    if rows.empty:
        return Page(Summary(""), ["All the thresholds are in order."])
    return Page(Summary("", tables={"A negative gap is a pair of reversed thresholds": rows}))


def _applies(context: Context) -> bool:
    """Return whether any item has thresholds that could be out of order."""
    items = context.source.items.items
    return any(item.max_score > 1 and item.model not in ("grm", "nominal") for item in items)


DIAGNOSTIC = Diagnostic(
    function=threshold_order,
    title="Order of thresholds",
    subject="thresholds",
    statistics=[],
    applies=_applies,
    finding=_finding,
    page=_page,
    call=lambda context: threshold_order(context.source.face),
    described=lambda _: "We checked that the thresholds were in order (Andrich 2013).",
)
