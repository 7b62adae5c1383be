"""Which items measure which factor."""

from typing import TYPE_CHECKING

import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.model import Model
from irtkit.models.tables import standardised_loadings
from irtkit.plot.style import Limits, checked_limits, colours, in_order, look, short_names
from irtkit.responses.names import ItemSpec, Names

if TYPE_CHECKING:
    from plotnine import ggplot


def loadings(source: Fit | Model, *, items: ItemSpec = None, xlim: Limits = None) -> "ggplot":
    """The standardised loadings, with a panel for each factor and a colour for each group.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        The items to draw, in this order; all by default.
    xlim : (float, float), optional
        The range of the loadings.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    See docs/methods.md, on several factors.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.loadings(irt.fit_mml(irt.datasets.lsat7()))
    """
    import plotnine as p9

    model = model_of(calibration_of(source))
    names = model.groups[0].bank.select(items).names
    shown, several = Names(model.groups[0].bank.names, "items").select(items), len(model.groups) > 1
    table = pd.DataFrame(
        [
            (str(group.label), name, factor, value)
            for group in model.groups
            for name, row in zip(names, standardised_loadings(group)[0][shown], strict=True)
            for factor, value in zip(model.factors, row, strict=True)
        ],
        columns=["group", "item", "factor", "loading"],
    ).dropna()
    table = table.assign(**{name: in_order(table[name]) for name in ("group", "item", "factor")})
    limits = checked_limits("xlim", xlim) or (
        min(0, table["loading"].min()),
        max(1, table["loading"].max()),
    )
    return (
        p9.ggplot(table, p9.aes("item", "loading", fill="group"))
        + p9.geom_col(position="dodge", width=0.75, show_legend=several)
        + p9.geom_hline(yintercept=0)
        + p9.facet_wrap("factor", nrow=1)
        + p9.scale_x_discrete(
            limits=(order := list(table["item"].cat.categories[::-1])), labels=short_names(order)
        )
        + p9.coord_flip(ylim=limits)
        + colours(table["group"].cat.categories, "fill")
        + p9.labs(x="", y="Standardised loading", fill="Group")
        + look(max(5, 1.8 + 1.1 * len(model.factors)), 1.2 + 0.17 * len(names) * (1 + several / 2))
    )
