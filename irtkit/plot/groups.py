"""Plots that compare items between groups of people, from the results of `dif` and `andersen_lr`.

`dif` shows differential item functioning (DIF) item by item. `dif_totals` and `dif_scores` show its
impact, by comparing two models: one in which the groups share all the items, and one in which the
flagged items are freed, so that each group has its own parameters for them. `group_thresholds`
shows the thresholds that Andersen's test estimated within each group.
"""

import math
import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.andersen_lr import AndersenLR
from irtkit.diagnostics.dif.result import Dif, DifRecord, record_of
from irtkit.plot.names import short_name, short_names
from irtkit.plot.style import (
    GREY,
    PAGE_WIDTH,
    Limits,
    checked_limits,
    figure_theme,
    group_scales,
    in_order,
    item_labels,
    panel_layout,
    room_for,
    rows_of_items,
    zoom,
)
from irtkit.responses.names import ItemSpec
from irtkit.support.errors import InputError, listing
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import aes, ggplot
    from plotnine.ggplot import PlotAddable

# With more groups than this, colour alone tells them apart.
_MAX_GROUPS_BY_AESTHETIC = {"linetype": 4, "shape": 6}
_MAX_DIFFERENCES_IN_CAPTION = 4
_MAX_PANELS_PER_ROW = 5
_CAPTION_CHARACTERS = 70


def dif(
    result: Dif, *, items: ItemSpec = None, xlim: Limits = None, ylim: Limits = None
) -> "ggplot":
    """Each group's observed mean response along the scale, with any expected curves.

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
    >>> verbal = irt.datasets.verbal_aggression()
    >>> result = irt.dif(verbal, "gender", items="S1WantCurse-S2DoShout", purify=True)
    >>> plot = irt.plot.dif(result, items="S2WantShout")
    """
    import plotnine as p9

    record = _checked_record("dif", result)
    if result.curves.empty:
        raise InputError(
            "No item could be tested, so there is nothing to draw. See .table['note']."
        )
    rows = rows_of_items(result.curves, items)
    curves = _with_ordered_labels(rows)
    x_column = "score" if "score" in curves else "theta"
    if "n" in curves:
        # This method has no expected curves. Thin lines join its observed means.
        points = curves
        line_layer = p9.geom_line(_group_aesthetic(curves, "linetype"), size=0.4)
        point_layer = p9.geom_point(_group_aesthetic(curves, "shape", size="n"), points)
        y_label = "Observed mean"
        caption = ""
    else:
        points = _with_ordered_labels(record.observed_means(set(rows["item"])))
        for column in ("item", "group"):
            points[column] = points[column].cat.set_categories(curves[column].cat.categories)
        line_layer = p9.geom_line(_group_aesthetic(curves, "linetype"), size=0.9)
        point_layer = p9.geom_point(_group_aesthetic(curves, "shape"), points, size=2)
        y_label = "Mean category"
        caption = "Lines: expected. Points: observed, in sixths of each group"
    return (
        p9.ggplot(curves, p9.aes(x_column, "mean", color="group"))
        + line_layer
        + point_layer
        + p9.scale_size_area(max_size=3.5, limits=(0, points["n"].max()))
        + _legend(record.setup.variable.name, curves, "linetype", "shape")
        + zoom(xlim, ylim)
        + p9.labs(
            x="Matching score" if x_column == "score" else _theta_label(result),
            y=y_label,
            size="People",
            caption=caption,
        )
        + panel_layout("item", curves["item"].cat.categories, labels=item_labels(curves, "item"))
        + p9.theme(legend_box="vertical")
    )


def dif_totals(result: Dif, *, xlim: Limits = None, ylim: Limits = None) -> "ggplot":
    """Each group's expected total along theta, with the flagged items free.

    Parameters
    ----------
    result : Dif
    xlim, ylim : (float, float), optional

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Choi, Gibbons and Crane (2011), Journal of Statistical Software 39(8).

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> result = irt.dif(verbal, "gender", items="S1WantCurse-S2DoShout", purify=True)
    >>> plot = irt.plot.dif_totals(result)
    """
    import plotnine as p9

    record = _checked_record("dif_totals", result)
    table = result.totals
    totals = table["total"].to_numpy().reshape(table["group"].nunique(), -1)  # [group, point]
    largest_gap = np.ptp(totals, axis=0).max()
    table["group"] = in_order(table["group"])
    return (
        p9.ggplot(table, p9.aes("theta", "total", color="group"))
        + p9.geom_line(_group_aesthetic(table, "linetype"), size=0.9)
        + _legend(record.setup.variable.name, table, "linetype")
        + zoom(xlim, ylim)
        + p9.labs(
            x=_theta_label(result),
            y="Expected total",
            caption=f"{_freed_items_caption(record)}\nThe largest gap is {largest_gap:.2f} points",
        )
        + figure_theme()
    )


def dif_scores(result: Dif, *, xlim: Limits = None, ylim: Limits = None) -> "ggplot":
    """How each person's score, and each group's mean, changes when the flagged items are freed.

    Parameters
    ----------
    result : Dif
    xlim, ylim : (float, float), optional

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Choi, Gibbons and Crane (2011), Journal of Statistical Software 39(8).

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> result = irt.dif(verbal, "gender", items="S1WantCurse-S2DoShout", purify=True)
    >>> plot = irt.plot.dif_scores(result)
    """
    import plotnine as p9

    record = _checked_record("dif_scores", result)
    labels = in_order(record.setup.variable.labels).categories
    # Points that would lie on top of each other are drawn once.
    table = (
        result.scores.dropna(subset="theta")
        .round({"theta": 2, "change": 3})
        .drop_duplicates(["group", "theta", "change"])
    )
    table["group"] = pd.Categorical(table["group"].map(str), labels)

    caption = [
        _freed_items_caption(record),
        "Difference in mean theta, before and after allowing for DIF:",
    ]
    variable = short_name(record.setup.variable.name)
    differences = result.differences.head(_MAX_DIFFERENCES_IN_CAPTION)
    for label, before, after, _ in differences.itertuples():
        contrast = f"{variable} = {label} minus {variable} = {result.reference}"
        caption.append(f"{contrast}: {before:.2f} and {after:.2f}")
    return (
        p9.ggplot(table, p9.aes("theta", "change", color="group"))
        + p9.geom_hline(yintercept=0, color=GREY)
        + p9.geom_point(_group_aesthetic(table, "shape"), size=2.4, alpha=0.8, stroke=0)
        + _legend(record.setup.variable.name, table, "shape")
        + zoom(xlim, ylim)
        + p9.labs(
            x=f"{_theta_label(result)}, ignoring DIF",
            y="Change in theta",
            caption="\n".join(caption),
        )
        + figure_theme()
    )


def _checked_record(plot_name: str, result: Dif) -> DifRecord:
    """Return the private record of a result of `dif`, and refuse any other argument."""
    if not isinstance(result, Dif):
        raise InputError(f"plot.{plot_name} takes the result of dif, not {type(result).__name__}.")
    return record_of(result)


def _group_aesthetic(table: pd.DataFrame, aesthetic: str, **mappings: str) -> "aes":
    """Return `mappings`, and map "linetype" or "shape" to the group too if the groups are few.

    The groups can then be told apart without their colours.
    """
    import plotnine as p9

    if len(table["group"].cat.categories) <= _MAX_GROUPS_BY_AESTHETIC[aesthetic]:
        mappings[aesthetic] = "group"
    return p9.aes(**mappings)


def _legend(covariate: Hashable, table: pd.DataFrame, *aesthetics: str) -> "list[PlotAddable]":
    """Return the legend of the colours, and of those `aesthetics` that `_group_aesthetic` maps."""
    groups = table["group"].cat.categories
    mapped = [name for name in aesthetics if len(groups) <= _MAX_GROUPS_BY_AESTHETIC[name]]
    return group_scales(covariate, groups, "color", *mapped)


def _theta_label(result: Dif) -> str:
    return "Theta (logits)" if result.method == "cml" else "Theta (units of the model)"


def _freed_items_caption(record: DifRecord) -> str:
    names = record.setup.responses.names
    short = dict(zip(names, short_names(names), strict=True))
    freed = listing((short[name] for name in record.flagged), 5)
    return textwrap.fill(f"Estimated per group: {freed or 'no item'}", _CAPTION_CHARACTERS)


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
    table = _with_ordered_labels(rows_of_items(result.thresholds, items))
    panel_titles = in_order(name.replace("threshold", "Threshold ") for name in table["parameter"])
    groups = table["group"].cat.categories
    names = table["item"].cat.categories
    # Item k is at y = -k, with its groups spread around that. So the first item and, within it, the
    # first group stand highest.
    group_offset = (table["group"].cat.codes + 0.5) / len(groups) - 0.5
    y = -table["item"].cat.codes.astype(float) - 0.6 * group_offset
    table = table.assign(parameter=panel_titles, y=y)

    caption = "Lines: 95% limits"
    n_not_finite = table["estimate"].isna().sum()
    if n_not_finite:
        caption += f". Not shown: {n_not_finite} with no finite estimate"
    n_panels = len(panel_titles.categories)
    n_panel_rows = math.ceil(n_panels / _MAX_PANELS_PER_ROW)
    axis_labels = short_names(names)
    width = min(PAGE_WIDTH, 2.8 + 2 * n_panels + room_for(axis_labels))
    source = unwrap(result).source
    assert source is not None
    height = 1.4 + 0.1 * len(names) * max(len(groups), 2) * n_panel_rows
    return (
        p9.ggplot(table.dropna(subset="estimate"), p9.aes("estimate", "y", color="group"))
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="y"))
        + p9.geom_point(_group_aesthetic(table, "shape"), size=1.8)
        + p9.facet_wrap("parameter", ncol=min(n_panels, _MAX_PANELS_PER_ROW))
        + p9.scale_y_continuous(breaks=[-k for k in range(len(names))], labels=axis_labels)
        + p9.coord_cartesian(xlim=checked_limits("xlim", xlim))
        + _legend(source.responses.covariate, table, "shape")
        + p9.labs(x="Threshold (logits)", y="", caption=caption)
        + figure_theme(width, height)
        + p9.theme(legend_position="bottom")
    )


def _with_ordered_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its items and groups as categories, in their order of appearance."""
    return table.assign(item=in_order(table["item"]), group=in_order(table["group"]))
