"""What a model says about each item along theta."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import model_of
from irtkit.models.bank import Bank, Population
from irtkit.models.model import Model
from irtkit.plot.style import (
    BLUE,
    GREY,
    Limits,
    checked_limits,
    colours,
    in_order,
    look,
    panels,
    view,
)
from irtkit.responses.names import ItemSpec

if TYPE_CHECKING:
    from plotnine import ggplot

_POINTS = 201


def icc(
    source: Fit | Model, *, items: ItemSpec = None, xlim: Limits = None, ylim: Limits = None
) -> "ggplot":
    """Each category's probability along theta, with the thresholds marked.

    If all the items are binary, only the higher category is drawn.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        The items to draw, a panel for each; all by default.
    xlim, ylim : (float, float), optional
        The ranges of theta and of the probability.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.icc(irt.fit_cml(irt.datasets.lsat7()), items="item1-item3")
    """
    import plotnine as p9

    bank = model_of(source)._bank.select(items)
    theta = _theta_axis(model_of(source), bank, xlim)
    p = np.exp(bank.log_probabilities(theta))
    item, category = np.nonzero(np.arange(p.shape[1]) <= bank.top[:, None])
    if bank.top.max() == 1:
        item, category = item[category == 1], category[category == 1]
    names = in_order(bank.names)
    legend = [code for coding in bank.codings.values() for code in coding.original_order]
    if all(isinstance(code, int | float) for code in legend):
        legend.sort()
    codes = [str(bank.items[i].coding.codes[k]) for i, k in zip(item, category, strict=True)]
    curves = pd.DataFrame(
        {
            "item": names.take(item.repeat(len(theta))),
            "code": np.repeat(codes, len(theta)),
            "theta": np.tile(theta, len(item)),
            "probability": p[item, category].ravel(),
        }
    )
    thresholds = bank.thresholds()
    in_view = (thresholds >= theta[0]) & (thresholds <= theta[-1])
    marks = pd.DataFrame({"item": names.take(in_view.nonzero()[0]), "theta": thresholds[in_view]})
    return (
        p9.ggplot(curves, p9.aes("theta", "probability", color="code"))
        + p9.geom_vline(p9.aes(xintercept="theta"), marks, linetype="dashed", color=GREY)
        + p9.geom_line(size=0.9)
        + colours(code for code in in_order(legend).categories if code in codes)
        + view(None, (0, 1) if ylim is None else ylim)
        + p9.labs(x="Theta", y="Probability", color="Response", caption="Dashed: thresholds")
        + panels("item", len(names))
    )


def information(
    source: Fit | Model,
    *,
    items: ItemSpec = None,
    by_item: bool = False,
    xlim: Limits = None,
    ylim: Limits = None,
) -> "ggplot":
    """The test's information along theta above its standard error, or each item's information.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        The items of the test; all by default.
    by_item : bool
        Draw a panel for each item instead.
    xlim, ylim : (float, float), optional
        The range of theta, and that of the vertical axes.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.information(irt.fit_mml(irt.datasets.lsat7()), by_item=True)
    """
    import plotnine as p9

    bank = model_of(source)._bank.select(items)
    theta = _theta_axis(model_of(source), bank, xlim)
    values, names = bank.information(theta), in_order(bank.names)
    layout, label = panels("panel", len(names)), "Information"
    if not by_item:
        total = values.sum(axis=0)
        # The error grows without bound at the ends, which would flatten the part that matters.
        error = np.where(total > total.max() / 36, total, np.nan) ** -0.5
        values, names = np.array([total, error]), in_order(["Test information", "Standard error"])
        layout, label = [p9.facet_wrap("panel", ncol=1, scales="free_y"), look(6.4, 5.4)], ""
    curves = pd.DataFrame(
        {
            "panel": names.repeat(len(theta)),
            "theta": np.tile(theta, len(names)),
            "value": values.ravel(),
        }
    )
    return (
        p9.ggplot(curves, p9.aes("theta", "value"))
        + p9.geom_line(color=BLUE, size=0.9, na_rm=True)
        + p9.expand_limits(y=0)
        + view((theta[0], theta[-1]), ylim)
        + p9.labs(x="Theta", y=label)
        + layout
    )


def _theta_axis(model: Model, bank: Bank, xlim: Limits) -> Floats:
    """By default the population's bulk, and the thresholds that are anywhere near it."""
    population = model._population or Population()
    standard = (
        np.nan_to_num(bank.thresholds(), nan=population.mean) - population.mean
    ) / population.sd
    reach = 6 if model._population else np.inf
    ends = np.clip([min(standard.min() - 2, -4), max(standard.max() + 2, 4)], -reach, reach)
    low, high = checked_limits("xlim", xlim) or (population.mean + population.sd * ends).tolist()
    return np.linspace(low, high, _POINTS)
