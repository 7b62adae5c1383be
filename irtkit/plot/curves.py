"""What a model says about each item along theta."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.shape import FINE
from irtkit.plot.style import (
    BLUE,
    GREY,
    Limits,
    checked_limits,
    colours,
    few_breaks,
    in_order,
    look,
    ordered_colours,
    panels,
    view,
)
from irtkit.responses.names import ItemSpec
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.arrays import Floats
from irtkit.support.docstrings import with_shared_keywords

if TYPE_CHECKING:
    from plotnine import ggplot

_POINTS = 201
_LINE_TYPES = 4


@with_shared_keywords
def icc(
    source: Fit | Model,
    *,
    items: ItemSpec = None,
    metric: MetricSpec = None,
    xlim: Limits = None,
    ylim: Limits = None,
) -> "ggplot":
    """Each category's probability along theta, with the thresholds marked.

    If all the items are binary, only the higher category is drawn. Several groups each get a type
    of line, in place of the marks.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        The items to draw, a panel for each; all by default.
    {metric}
    xlim, ylim : (float, float), optional
        The ranges of theta and of the probability.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    SAS/STAT User's Guide, the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.icc(irt.fit_cml(irt.datasets.lsat7()), items="item1-item3")
    """
    import plotnine as p9

    model = model_of(calibration_of(source))
    model.refuse_several_factors()
    banks = {str(group.label): group.bank.select(items) for group in model.groups}
    bank, several = next(iter(banks.values())), len(banks) > 1
    line, names = Metric.of(metric, calibration_of(source)), in_order(bank.names)
    theta = theta_axis(model.groups[0].population, bank, xlim, line)
    curves = pd.concat(_curves(own, theta).assign(group=label) for label, own in banks.items())
    for group in model.groups:
        unseen = curves["item"].isin([str(name) for name in group.placeholders])
        curves = curves[~(unseen & (curves["group"] == str(group.label)))]
    plot = (
        p9.ggplot(
            curves.assign(
                group=in_order(curves["group"]), theta=line.at(curves["theta"].to_numpy())
            ),
            p9.aes("theta", "probability", color="code"),
        )
        + ordered_colours(model.groups[0].bank, curves["code"])
        + p9.scale_x_continuous(breaks=few_breaks)
        + p9.scale_y_continuous(breaks=few_breaks)
        + view(None, (0, 1) if ylim is None else ylim)
        + p9.labs(x=line.label, y="Probability", color="Response")
        + panels("item", len(names), labels=bank.labels)
    )
    if several and len(banks) > _LINE_TYPES:
        return plot + p9.geom_line(size=0.9) + p9.facet_grid("item", "group")
    if several:
        return plot + p9.geom_line(p9.aes(linetype="group"), size=0.9) + p9.labs(linetype="Group")
    thresholds = bank.thresholds()
    in_view = (thresholds >= theta.min()) & (thresholds <= theta.max())
    marks = pd.DataFrame(
        {"item": names.take(in_view.nonzero()[0]), "theta": line.at(thresholds[in_view])}
    )
    return (
        plot
        + p9.geom_vline(p9.aes(xintercept="theta"), marks, linetype="dashed", color=GREY, size=0.3)
        + p9.geom_line(size=0.9)
        + p9.labs(caption="Dashed: thresholds")
    )


def _curves(bank: Bank, theta: Floats) -> pd.DataFrame:
    p = np.exp(bank.log_probabilities(theta))
    item, category = np.nonzero(np.arange(p.shape[1]) <= bank.max_score[:, None])
    if bank.max_score.max() == 1:
        item, category = item[category == 1], category[category == 1]
    codes = [str(bank.items[i].coding.codes[k]) for i, k in zip(item, category, strict=True)]
    return pd.DataFrame(
        {
            "item": in_order(bank.names).take(item.repeat(len(theta))),
            "code": np.repeat(codes, len(theta)),
            "theta": np.tile(theta, len(item)),
            "probability": p[item, category].ravel(),
        }
    )


@with_shared_keywords
def information(
    source: Fit | Model,
    *,
    items: ItemSpec = None,
    by_item: bool = False,
    people: bool = False,
    metric: MetricSpec = None,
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
    people : bool
        Shade the population's density under the information, on a scale of its own.
    {metric}
    xlim, ylim : (float, float), optional
        The range of theta, and that of the vertical axes.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    SAS/STAT User's Guide, the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.information(irt.fit_mml(irt.datasets.lsat7()), by_item=True)
    """
    import plotnine as p9

    model_of(calibration_of(source)).refuse_several_groups()
    model = by_class(model_of(calibration_of(source)))[0]
    model.refuse_several_factors()
    banks = [group.bank.select(items) for group in model.groups]
    bank = banks[0]
    line, names = Metric.of(metric, calibration_of(source)), in_order(bank.names)
    theta = theta_axis(model.groups[0].population, bank, xlim, line)
    values = np.array([own.information(theta) for own in banks]) / line.slope**2
    layout, label = panels("panel", len(names), labels=bank.labels), "Information"
    if not by_item:
        total = values.sum(axis=1)
        # The error grows without bound at the ends, which would flatten the part that matters.
        error = np.where(total > total.max() / 36, total, np.nan) ** -0.5
        values, names = (
            np.stack([total, error], 1),
            in_order(["Test information", "Standard error"]),
        )
        layout, label = [p9.facet_wrap("panel", ncol=1, scales="free_y"), look(5, 4.4)], ""
    group, panel, point = np.indices(values.shape).reshape(3, -1)
    curves = pd.DataFrame(
        {"panel": names[panel], "theta": line.at(theta)[point], "value": values.ravel()}
    )
    lines: list[Any] = [p9.geom_line(color=BLUE, size=0.9, na_rm=True)]
    if model.has_groups:
        curves["group"] = (labels := in_order(model.labels))[group]
        lines = [
            p9.geom_line(p9.aes(color="group"), size=0.9, na_rm=True),
            colours(labels.categories),
        ]
    if people:
        own = population_of(calibration_of(source), "people=True")
        density = own.shape.density((theta - own.mean) / own.sd) / own.shape.density(FINE).max()
        under = [
            pd.DataFrame({"panel": names[[k] * len(theta)], "theta": line.at(theta)}).assign(
                value=density * values[:, k].max() / 2
            )
            for k in range(len(names) if by_item else 1)
        ]
        shade = p9.geom_area(data=pd.concat(under), fill=GREY, alpha=0.45, position="identity")
        lines = [shade, *lines, p9.labs(caption="Shaded: the people")]
    return (
        p9.ggplot(curves, p9.aes("theta", "value"))
        + lines
        + p9.expand_limits(y=0)
        + view((curves["theta"].min(), curves["theta"].max()), ylim)
        + p9.labs(x=line.label, y=label, color=str(model.group_column or "Group"))
        + layout
    )


def theta_axis(known: Population | None, bank: Bank, xlim: Limits, line: Metric) -> Floats:
    """By default the population's bulk, and the thresholds that are anywhere near it."""
    population = known or Population()
    standard = (
        np.nan_to_num(bank.thresholds(), nan=population.mean) - population.mean
    ) / population.sd
    reach = 6 if known else np.inf
    ends = np.clip([min(standard.min() - 2, -4), max(standard.max() + 2, 4)], -reach, reach)
    if limits := checked_limits("xlim", xlim):
        return line.theta(np.linspace(*limits, _POINTS))
    return population.mean + population.sd * np.linspace(ends[0], ends[1], _POINTS)
