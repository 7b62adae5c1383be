"""Each item's category curves along theta, and the axis of theta that other plots share."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.bank import Bank
from irtkit.models.factors import along_own_directions
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled_population
from irtkit.models.record import ModelRecord
from irtkit.plot.style import (
    GREY,
    Limits,
    checked_limits,
    few_breaks,
    in_order,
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
    of line, in place of the marks. With several factors, each item is drawn along its own factor,
    or along the combination of factors that its slopes define.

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
    banks = {str(group.label): group.bank.select(items) for group in model.groups}
    bank, several = next(iter(banks.values())), len(banks) > 1
    line, names = Metric.of(metric, calibration_of(source)), in_order(bank.names)
    population, labels, x_label = model.groups[0].population, bank.labels, line.label
    if len(model.factors) > 1:
        population, labels = spanning_population(model), direction_labels(bank, model)
        banks = {label: along_own_directions(bank)[0] for label, bank in banks.items()}
        bank, x_label = next(iter(banks.values())), f"{line.label}, along each item's factors"
    theta = theta_axis(population, bank, xlim, line)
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
        + p9.labs(x=x_label, y="Probability", color="Response")
        + panels("item", len(names), labels=labels)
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


def direction_labels(bank: Bank, model: ModelRecord) -> dict[Hashable, str]:
    """Return each item's panel label: its factor, or a combination such as "0.80 a + 0.60 b"."""
    labels = {}
    for item, direction in zip(bank.items, along_own_directions(bank)[1], strict=True):
        terms = [pair for pair in zip(direction, model.factors, strict=True) if pair[0]]
        text = " + ".join(f"{weight:z.2f} {factor}" for weight, factor in terms)
        text = terms[0][1] if len(terms) == 1 else text.replace("+ -", "- ")
        labels[item.name] = f"{text}: {item.label}" if item.label else text
    return labels


def spanning_population(model: ModelRecord) -> Population:
    """Return a population of one factor that spans all of the first group's, for a common axis."""
    population = model.groups[0].population or Population()
    factors = [
        Population.of(*pair) for pair in zip(population.means, population.sds**2, strict=True)
    ]
    return pooled_population(factors, np.ones(len(factors)))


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
