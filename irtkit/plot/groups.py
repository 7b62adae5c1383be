"""Items compared between groups of people."""

from typing import TYPE_CHECKING

import pandas as pd

from irtkit.diagnostics.andersen_lr import AndersenLR
from irtkit.diagnostics.dif.api import Dif
from irtkit.plot.style import (
    Limits,
    checked_limits,
    colours,
    in_order,
    labels_in,
    look,
    panels,
    rows_of,
    view,
)
from irtkit.responses.names import ItemSpec
from irtkit.support.errors import InputError

if TYPE_CHECKING:
    from plotnine import ggplot


def dif(
    result: Dif, *, items: ItemSpec = None, xlim: Limits = None, ylim: Limits = None
) -> "ggplot":
    """Each group's mean response: expected along theta, or for Mantel-Haenszel observed by score.

    Parameters
    ----------
    result : Dif
    items : optional
        The items to draw, a panel for each; by default all that were tested.
    xlim, ylim : (float, float), optional

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    See `irtkit.dif`.

    Examples
    --------
    >>> import irtkit as irt
    >>> result = irt.dif(irt.datasets.verbal_aggression(), "gender", items="S2WantCurse-S2DoShout")
    >>> plot = irt.plot.dif(result, items="S2WantShout")
    """
    import plotnine as p9

    if not isinstance(result, Dif):
        raise InputError(f"plot.dif takes the result of dif, not {type(result).__name__}.")
    if result.curves.empty:
        raise InputError(
            "No item could be tested, so there is nothing to draw. See .table['note']."
        )
    table = _labelled(rows_of(result.curves, items))
    plot = p9.ggplot(table, p9.aes("score" if "score" in table else "theta", "mean", color="group"))
    if "score" in table:
        plot += p9.geom_line(size=0.4)
        plot += [p9.geom_point(p9.aes(size="n")), p9.scale_size_area(max_size=3.5)]
        plot += p9.labs(x="Matching score", y="Observed mean category", size="People")
    else:
        plot += [p9.geom_line(size=0.9), p9.labs(x="Theta", y="Expected category")]
    return (
        plot
        + colours(table["group"].cat.categories)
        + view(xlim, ylim)
        + p9.labs(color="Group")
        + panels("item", table["item"].nunique(), labels=labels_in(table, "item"))
    )


def group_thresholds(
    result: AndersenLR, *, items: ItemSpec = None, xlim: Limits = None
) -> "ggplot":
    """Each group's thresholds with their 95% limits, from Andersen's test.

    Parameters
    ----------
    result : AndersenLR
    items : optional
        The items to draw; all by default.
    xlim : (float, float), optional
        The range of the thresholds.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Andersen (1973), Psychometrika 38, 123-140.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.group_thresholds(irt.andersen_lr(irt.datasets.lsat7(), split=[3]))
    """
    import plotnine as p9

    if not isinstance(result, AndersenLR):
        raise InputError(
            f"group_thresholds takes the result of andersen_lr, not {type(result).__name__}."
        )
    table = _labelled(rows_of(result.thresholds, items))
    steps = in_order(name.replace("threshold", "Threshold ") for name in table["parameter"])
    groups, names = table["group"].cat.categories, table["item"].cat.categories
    # The first item and, within it, the first group stand highest.
    offset = (table["group"].cat.codes + 0.5) / len(groups) - 0.5
    table = table.assign(parameter=steps, y=-table["item"].cat.codes.astype(float) - 0.6 * offset)
    caption = "Lines: 95% limits"
    if open_ := table["estimate"].isna().sum():
        caption += f". Not shown: {open_} with no finite estimate"
    n_panels = len(steps.categories)
    return (
        p9.ggplot(table.dropna(subset="estimate"), p9.aes("estimate", "y", color="group"))
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="y"))
        + p9.geom_point(size=1.8)
        + p9.facet_wrap("parameter", ncol=min(n_panels, 4))
        + p9.scale_y_continuous(breaks=[-k for k in range(len(names))], labels=list(names))
        + p9.coord_cartesian(xlim=checked_limits("xlim", xlim))
        + colours(groups)
        + p9.labs(x="Threshold", y="", color="Group", caption=caption)
        + look(
            max(6.4, 2.8 + 2 * min(n_panels, 4)),
            1.4 + 0.13 * len(names) * max(len(groups), 2) * -(-n_panels // 4),
        )
    )


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(item=in_order(table["item"]), group=in_order(table["group"]))
