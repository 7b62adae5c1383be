"""Items compared between groups of people."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.andersen_lr import AndersenLR
from irtkit.diagnostics.dif.result import Dif, DifRecord, record_of
from irtkit.plot.style import (
    GREY,
    PAGE_WIDTH,
    Limits,
    checked_limits,
    colours,
    in_order,
    labels_in,
    look,
    panels,
    rows_of,
    short_names,
    view,
)
from irtkit.responses.names import ItemSpec
from irtkit.support.errors import InputError, listing

if TYPE_CHECKING:
    from plotnine import aes, ggplot

_MOST_STYLES = {"linetype": 4, "shape": 6}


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

    record = _record_for("dif", result)
    if result.curves.empty:
        raise InputError(
            "No item could be tested, so there is nothing to draw. See .table['note']."
        )
    rows, x = rows_of(result.curves, items), "score" if "score" in result.curves else "theta"
    table, only_observed = _labelled(rows), "n" in rows
    points = table
    if not only_observed:
        points = _labelled(record.observed_means(set(rows["item"])))
        points = points.assign(
            **{c: points[c].cat.set_categories(table[c].cat.categories) for c in ("item", "group")}
        )
    return (
        p9.ggplot(table, p9.aes(x, "mean", color="group"))
        + p9.geom_line(_by_group(table, "linetype"), size=0.4 if only_observed else 0.9)
        + p9.geom_point(
            _by_group(table, "shape", **({"size": "n"} if only_observed else {})),
            points,
            **({} if only_observed else {"size": 2}),
        )
        + p9.scale_size_area(max_size=3.5, limits=(0, points["n"].max()))
        + colours(table["group"].cat.categories)
        + view(xlim, ylim)
        + p9.labs(
            x="Matching score" if x == "score" else _theta_label(result),
            y="Observed mean" if only_observed else "Mean category",
            **_legend(record),
            size="People",
            caption=""
            if only_observed
            else "Lines: expected. Points: observed, in sixths of each group",
        )
        + panels("item", table["item"].nunique(), labels=labels_in(table, "item"))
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

    record, table = _record_for("dif_totals", result), result.totals
    gap = np.ptp(table["total"].to_numpy().reshape(table["group"].nunique(), -1), axis=0).max()
    table["group"] = in_order(table["group"])
    return (
        p9.ggplot(table, p9.aes("theta", "total", color="group"))
        + p9.geom_line(_by_group(table, "linetype"), size=0.9)
        + colours(table["group"].cat.categories)
        + view(xlim, ylim)
        + p9.labs(
            x=_theta_label(result),
            y="Expected total",
            **_legend(record),
            caption=f"{_freed(record)}. The largest gap is {gap:.2f} points",
        )
        + look()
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

    record = _record_for("dif_scores", result)
    labels = in_order(record.setup.variable.labels).categories
    # Points that would lie on top of each other are drawn once.
    table = (
        result.scores.dropna(subset="theta")
        .round({"theta": 2, "change": 3})
        .drop_duplicates(["group", "theta", "change"])
    )
    table["group"] = pd.Categorical(table["group"].map(str), labels)
    moves = (
        f"Mean of {label} less that of {result.reference}: {before:.2f}, and adjusted {after:.2f}"
        for label, before, after, _ in result.differences.head(4).itertuples()
    )
    return (
        p9.ggplot(table, p9.aes("theta", "change", color="group"))
        + p9.geom_hline(yintercept=0, color=GREY)
        + p9.geom_point(_by_group(table, "shape"), size=2.4, alpha=0.8, stroke=0)
        + colours(labels)
        + view(xlim, ylim)
        + p9.labs(
            x=f"{_theta_label(result)}, with all items shared",
            y="Change in theta",
            **_legend(record),
            caption="\n".join([_freed(record), *moves]),
        )
        + look()
    )


def _record_for(plot: str, result: Dif) -> DifRecord:
    if not isinstance(result, Dif):
        raise InputError(f"plot.{plot} takes the result of dif, not {type(result).__name__}.")
    return record_of(result)


def _by_group(table: pd.DataFrame, aesthetic: str, **others: str) -> "aes":
    """A few groups can be told apart without their colours too."""
    import plotnine as p9

    few = len(table["group"].cat.categories) <= _MOST_STYLES[aesthetic]
    return p9.aes(**others, **({aesthetic: "group"} if few else {}))


def _legend(record: DifRecord) -> dict[str, str]:
    name = str(record.setup.variable.name)
    return dict.fromkeys(["color", *_MOST_STYLES], "Group" if name == "group" else name)


def _theta_label(result: Dif) -> str:
    return "Theta (logits)" if result.method == "cml" else "Theta (units of the model)"


def _freed(record: DifRecord) -> str:
    return f"Freed: {listing(record.flagged, 5) or 'no item'}"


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
        + p9.geom_point(_by_group(table, "shape"), size=1.8)
        + p9.facet_wrap("parameter", ncol=min(n_panels, 5))
        + p9.scale_y_continuous(breaks=[-k for k in range(len(names))], labels=short_names(names))
        + p9.coord_cartesian(xlim=checked_limits("xlim", xlim))
        + colours(groups)
        + p9.labs(x="Threshold (logits)", shape="Group", y="", color="Group", caption=caption)
        + look(
            min(PAGE_WIDTH, 2.8 + 2 * n_panels),
            1.4 + 0.1 * len(names) * max(len(groups), 2) * -(-n_panels // 5),
        )
        + p9.theme(legend_position="bottom")
    )


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(item=in_order(table["item"]), group=in_order(table["group"]))
