"""`plot.link`: the anchor items' parameters in the base model against those in the linked model.

Anchors are the items that two calibrations have in common. After linking, their parameters should
agree, and so lie on the diagonal. An anchor that lies far from it has drifted.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.linking.anchors import slopes_of
from irtkit.linking.link import Link
from irtkit.plot.names import short_names
from irtkit.plot.style import (
    BLUE,
    GREY,
    VERMILION,
    Limits,
    figure_theme,
    in_order,
    zoom,
)
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import ggplot

_NAME_CHARACTERS = 22
# The colour and the marker for each status of an anchor.
_STYLES = {"agrees": (BLUE, "o"), "flagged": (VERMILION, "^"), "left out": ("black", "x")}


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
    record = unwrap(result)
    # An anchor is the same in all of a model's groups, so the first group's items serve.
    positions_in_new, positions_in_base = record.anchors
    new = record.new.groups[0].bank.take(positions_in_new)
    base = record.base.groups[0].bank.take(positions_in_base)
    drift = result.drift
    status = np.select([~drift["used"], drift["flagged"]], ["left out", "flagged"], "agrees")
    names = np.array(short_names(new.names, _NAME_CHARACTERS))

    # Each panel's parameters in the new and in the base model, as [anchor, parameter].
    parameters = {"Thresholds": (new.thresholds(), base.thresholds())}
    if not (new.is_rasch and base.is_rasch):
        parameters["Slopes"] = slopes_of(new)[:, None], slopes_of(base)[:, None]
    tables = []
    for panel, (in_new, in_base) in parameters.items():
        item, k = np.nonzero(np.isfinite(in_new + in_base))
        is_named = (k == 0) & (status[item] != "agrees")  # one name for an item, not one per point
        columns = {
            "new": in_new[item, k],
            "base": in_base[item, k],
            "kind": status[item],
            "name": np.where(is_named, names[item], ""),
        }
        tables.append(pd.DataFrame(columns).assign(panel=panel))
    table = pd.concat(tables, ignore_index=True)

    styles = {kind: style for kind, style in _STYLES.items() if kind in status}
    return (
        p9.ggplot(table.assign(panel=in_order(table["panel"])), p9.aes("base", "new"))
        + p9.geom_abline(color=GREY, linetype="dashed")
        + p9.geom_point(p9.aes(color="kind", shape="kind"), size=2)
        + p9.geom_text(p9.aes(label="name"), size=8, va="bottom", nudge_y=0.03)
        + p9.scale_color_manual([colour for colour, _ in styles.values()], limits=list(styles))
        + p9.scale_shape_manual([marker for _, marker in styles.values()], limits=list(styles))
        + p9.scale_x_continuous(expand=(0.12, 0))
        + p9.scale_y_continuous(expand=(0.08, 0))
        + p9.facet_wrap("panel", scales="free")
        + zoom(xlim, ylim)
        + p9.labs(
            x="In the base model", y="In the new model, linked", color="Anchor", shape="Anchor"
        )
        + figure_theme(1.6 + 2.7 * len(parameters), 3.3)
    )
