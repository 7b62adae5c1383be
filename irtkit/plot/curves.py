"""What a model says about each item along theta."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import model_of
from irtkit.models.model import Bank, Model
from irtkit.plot.style import GREY, Limits, checked_limits, colours, in_order, panels
from irtkit.responses.names import ItemSpec

if TYPE_CHECKING:
    from plotnine import ggplot

_POINTS = 201


def icc(source: Fit | Model, *, items: ItemSpec = None, xlim: Limits = None) -> "ggplot":
    """Each category's probability along theta, with the thresholds marked.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        The items to draw, a panel for each; all by default.
    xlim : (float, float), optional
        The range of theta; by default a little more than that of the thresholds.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.icc(irt.fit_cml(irt.datasets.lsat7()), items="item1-item3")
    """
    import plotnine as p9

    bank = model_of(source)._bank.select(items)
    theta = _theta_axis(bank, xlim)
    p = np.exp(bank.log_probabilities(theta))
    item, category = np.nonzero(np.arange(p.shape[1]) <= bank.top[:, None])
    names = in_order(bank.names)
    legend = [code for coding in bank.codings.values() for code in coding.original_order]
    if all(isinstance(code, int | float) for code in legend):
        legend.sort()
    codes = [str(code) for coding in bank.codings.values() for code in coding.codes]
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
        + colours(in_order(legend).categories)
        + p9.coord_cartesian(ylim=(0, 1))
        + p9.labs(x="Theta", y="Probability", color="Response", caption="Dashed: thresholds")
        + panels("item", len(names))
    )


def _theta_axis(bank: Bank, xlim: Limits) -> Floats:
    thresholds = bank.thresholds()
    around = (min(float(np.nanmin(thresholds)) - 2, -4), max(float(np.nanmax(thresholds)) + 2, 4))
    low, high = checked_limits("xlim", xlim) or around
    return np.linspace(low, high, _POINTS)
