"""Two calibrations of the same anchors."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.linking.anchors import slopes_of
from irtkit.linking.link import Link
from irtkit.plot.style import BLUE, GREY, VERMILION, Limits, in_order, look, short_name, view
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import ggplot

_KINDS = {"agrees": (BLUE, "o"), "flagged": (VERMILION, "^"), "left out": ("black", "x")}


def link(result: Link, *, xlim: Limits = None, ylim: Limits = None) -> "ggplot":
    """The anchors' linked thresholds and slopes against the base's. Those that drift are named.

    Parameters
    ----------
    result : Link
    xlim, ylim : (float, float), optional

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Kolen and Brennan (2014), Test Equating, Scaling, and Linking, chapter 6.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression().iloc[:, :8]
    >>> plot = irt.plot.link(irt.link(irt.fit_cml(data[::2]), irt.fit_cml(data[1::2])))
    """
    import plotnine as p9

    if not isinstance(result, Link):
        raise InputError(f"plot.link takes the result of link, not {type(result).__name__}.")
    record, drift = unwrap(result), result.drift
    new = record.new.groups[0].bank.take(record.anchors[0])
    base = record.base.groups[0].bank.take(record.anchors[1])
    kinds = np.select([~drift["used"], drift["flagged"]], ["left out", "flagged"], "agrees")
    panels = {"Thresholds": (new.thresholds(), base.thresholds())}
    if not (new.is_rasch and base.is_rasch):
        panels["Slopes"] = slopes_of(new)[:, None], slopes_of(base)[:, None]
    parts = []
    for panel, (ours, theirs) in panels.items():
        item, step = np.nonzero(np.isfinite(ours + theirs))
        names = np.array([short_name(name) for name in new.names])[item]
        columns = {"new": ours[item, step], "base": theirs[item, step], "kind": kinds[item]}
        columns["name"] = np.where((step == 0) & (kinds[item] != "agrees"), names, "")
        parts.append(pd.DataFrame(columns).assign(panel=panel))
    table = pd.concat(parts, ignore_index=True)
    shown = [kind for kind in _KINDS if kind in kinds]
    return (
        p9.ggplot(table.assign(panel=in_order(table["panel"])), p9.aes("base", "new"))
        + p9.geom_abline(color=GREY, linetype="dashed")
        + p9.geom_point(p9.aes(color="kind", shape="kind"), size=2)
        + p9.geom_text(p9.aes(label="name"), size=8, va="bottom", nudge_y=0.03)
        + p9.scale_color_manual([_KINDS[kind][0] for kind in shown], limits=shown)
        + p9.scale_shape_manual([_KINDS[kind][1] for kind in shown], limits=shown)
        + p9.scale_x_continuous(expand=(0.12, 0))
        + p9.scale_y_continuous(expand=(0.08, 0))
        + p9.facet_wrap("panel", scales="free")
        + view(xlim, ylim)
        + p9.labs(x="In the base", y="In the new model, linked", color="Anchor", shape="Anchor")
        + look(1.6 + 2.7 * len(panels), 3.3)
    )
