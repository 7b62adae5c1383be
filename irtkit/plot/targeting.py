"""People and thresholds on one axis."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import with_copies_by_group
from irtkit.fits.source import resolve
from irtkit.fits.weights import check_weights
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.plot.style import (
    GREY,
    UNWEIGHTED,
    Limits,
    checked_limits,
    code_shades,
    few_breaks,
    in_order,
    look,
    ordered_colours,
    short_names,
)
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.arrays import Floats
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted

if TYPE_CHECKING:
    from plotnine import ggplot

_BIN_WIDTH = 0.2


@with_shared_keywords
def wright_map(
    source: Fit | Model,
    data: Data | None = None,
    *,
    method: str | None = None,
    metric: MetricSpec = None,
    xlim: Limits = None,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> "ggplot":
    """The distribution of people above the items' thresholds, on the same axis.

    Each threshold is labelled with the response that it leads to, and lines mark the means of the
    scores and of the thresholds. The caption counts people who have no finite score. A model's
    groups are drawn together, and an item that differs between them has a row for each.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        People to draw instead of those that were fitted.
    method : str, optional
        As in `score`.
    {metric}
    xlim : (float, float), optional
        The range of theta.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Wright and Stone (1979), Best Test Design.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.wright_map(irt.fit_cml(irt.datasets.lsat7()))
    """
    import plotnine as p9

    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords)
    resolved.model.refuse_several_factors()
    resolved.model.refuse_separate_scales()
    method = scoring_method(resolved.model, method)
    theta, people = score_rows(resolved, method).theta, resolved.responses.freq
    finite = np.isfinite(theta) & (people > 0)
    if not finite.any():
        raise InputError("Nobody has a finite score to draw. Try method='wle'.")
    bank = with_copies_by_group(resolved).bank
    line, marks = Metric.of(metric, resolved.given, method), _threshold_marks(bank)
    rows = marks.drop_duplicates("y")

    # One panel holds both parts: items at y = -1, -2, ..., and bars scaled to rise from 0.
    bars, height = _histogram(theta[finite], people[finite]), max(5, len(rows) / 4)
    per_person = height / bars["people"].max()
    bars["y"] = bars["people"] * per_person
    for table in (marks, bars):
        table["theta"] = line.at(table["theta"].to_numpy())
    means = [np.average(line.at(theta[finite]), weights=people[finite]), marks["theta"].mean()]
    ticks = [n for n in few_breaks((0, bars["people"].max() * 1.01)) if n > 0 and n == int(n)]
    caption = (
        f"Bars: people, by {method.upper()} score. Solid: their mean, {means[0]:z.2f}\n"
        f"Dots: thresholds. Dashed: their mean, {means[1]:z.2f}"
    )
    if left_out := people[~finite].sum():
        caption += f"\nNot shown: {counted(left_out, 'person', 'people')} with no finite score"
    if check_weights("plot.wright_map", resolved.responses):
        caption += f"\n{UNWEIGHTED}"
    numbered = marks["code"].cat.categories.str.len().max() <= 2
    plot = (
        p9.ggplot(marks, p9.aes("theta", "y"))
        + p9.geom_col(data=bars, width=0.9 * _BIN_WIDTH * abs(line.slope), fill=GREY)
        + p9.geom_hline(yintercept=0)
        + p9.geom_vline(xintercept=means[0], size=0.5)
        + p9.geom_vline(xintercept=means[1], size=0.5, linetype="dashed")
        + p9.scale_y_continuous(
            breaks=[*rows["y"], *(n * per_person for n in ticks)],
            labels=[*short_names(rows["item"]), *(f"{n:,.0f}" for n in ticks)],
            expand=(0, 0.7),
        )
        + p9.coord_cartesian(xlim=checked_limits("xlim", xlim))
        + p9.labs(x=line.label, y="", color="Threshold to", caption=caption)
        + look(
            5.6 if numbered else 6.6, 1.2 + (0.2 if len(rows) < 25 else 0.16) * (len(rows) + height)
        )
    )
    if len(marks) > len(rows):
        plot += p9.geom_line(p9.aes(group="y"), color=GREY)
    plot += p9.geom_point(p9.aes(color="code"), size=4.6, stroke=0.2, show_legend=not numbered)
    if numbered:
        inks = (
            marks["code"]
            .astype(str)
            .map(code_shades(bank))
            .gt(0.6)
            .map({True: "black", False: "white"})
        )
        for ink, own in marks.groupby(inks):
            plot += p9.geom_text(p9.aes(label="code"), own, size=7, color=ink, nudge_y=-0.06)
    return plot + ordered_colours(bank, marks["code"])


def _threshold_marks(bank: Bank) -> pd.DataFrame:
    """A row for each threshold, with the hardest item highest."""
    thresholds = bank.thresholds()
    rank = np.argsort(np.argsort(-np.nanmean(thresholds, axis=1), kind="stable"))
    step, item = np.nonzero(~np.isnan(thresholds.T))
    codes = [bank.items[i].coding.codes[k + 1] for i, k in zip(item, step, strict=True)]
    return pd.DataFrame(
        {
            "item": [str(bank.items[i].name) for i in item],
            "code": in_order(codes),
            "theta": thresholds[item, step],
            "y": -1.0 - rank[item],
        }
    )


def _histogram(theta: Floats, people: Floats) -> pd.DataFrame:
    bins, bin_of_row = np.unique(np.round(theta / _BIN_WIDTH), return_inverse=True)
    return pd.DataFrame({"theta": bins * _BIN_WIDTH, "people": np.bincount(bin_of_row, people)})
