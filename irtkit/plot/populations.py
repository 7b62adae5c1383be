"""The population: its density, and the sum scores that test it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.population_fit import PopulationFit
from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.models.shape import NORMAL
from irtkit.models.tables import density
from irtkit.plot.style import (
    BLUE,
    GREY,
    Limits,
    colours,
    in_order,
    look,
    panels,
    view,
    whole_breaks,
)
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError

if TYPE_CHECKING:
    from plotnine import ggplot

_FITTED, _NORMAL = "fitted", "normal with the same mean and SD"


@with_shared_keywords
def population(
    source: Fit | Model | PopulationFit,
    *,
    metric: MetricSpec = None,
    xlim: Limits = None,
    ylim: Limits = None,
) -> "ggplot":
    """The density of theta beside a normal one, or a test's observed and expected sum scores.

    The density is that of the people on the scale. The caption gives the shares off it.

    Parameters
    ----------
    source : Fit or Model with a population of one factor, or the result of `population_fit`
    {metric}
    xlim, ylim : (float, float), optional

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Woods and Thissen (2006), Psychometrika 71, 281-301.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.population(irt.fit_mml(irt.datasets.lsat7(), population="inflated"))
    """
    if isinstance(source, PopulationFit):
        if metric is not None:
            raise InputError("This plot is of sum scores. Leave out metric=.")
        return _sum_scores(source.frequencies) + view(xlim, ylim)
    return _densities(model_of(given := calibration_of(source)), Metric.of(metric, given)) + view(
        xlim, ylim
    )


def _densities(model: ModelRecord, line: Metric) -> "ggplot":
    import plotnine as p9

    model.refuse_several_factors()
    each = [group.population or Population() for group in model.groups]
    ends = [own.from_standard(own.shape.quantiles(np.array([0.0005, 0.9995]))) for own in each]
    theta = pd.Index(np.linspace(np.min(ends), np.max(ends), 301), name="theta")
    curves, captions = [], ["Of the people on the scale"] * any(own.shape.inflated for own in each)
    for group, own in zip(model.groups, each, strict=True):
        versions = {_FITTED: group}
        if own.shape.spline:
            versions[_NORMAL] = replace(group, population=replace(own, shape=NORMAL))
        curves += [
            density(g, theta).reset_index().assign(curve=name, group=str(group.label))
            for name, g in versions.items()
        ]
        shares = [
            f"{share:.1%} at the {end}"
            for end, share in zip(("floor", "ceiling"), own.shape.off_scale, strict=True)
            if share
        ]
        where = f" in group {group.label}" if model.has_groups else ""
        captions += [f"Off the scale{where}: {' and '.join(shares)}"] * bool(shares)
    table = pd.concat(curves, ignore_index=True)
    table = table.assign(
        group=in_order(table["group"]),
        theta=line.at(table["theta"].to_numpy()),
        density=table["density"] / abs(line.slope),
    )
    captions += [f"Dashed: a {_NORMAL}"] * (_NORMAL in set(table["curve"]))
    plot = (
        p9.ggplot(table, p9.aes("theta", "density", linetype="curve"))
        + p9.scale_linetype_manual({_FITTED: "solid", _NORMAL: "dashed"}, guide=None)
        + p9.labs(x=line.label, y="Density", color="Group", caption="\n".join(captions))
        + look()
    )
    if not model.has_groups:
        return plot + p9.geom_line(color=BLUE, size=0.9)
    return (
        plot
        + p9.geom_line(p9.aes(color="group"), size=0.9)
        + colours(table["group"].cat.categories)
    )


def _sum_scores(table: pd.DataFrame) -> "ggplot":
    import plotnine as p9

    layout = [look()]
    if "group" in table:
        table = table.assign(group=in_order(table["group"]))
        layout = panels("group", table["group"].nunique())
    return (
        p9.ggplot(table, p9.aes("score"))
        + p9.geom_col(p9.aes(y="observed"), fill=GREY, width=0.85)
        + p9.geom_line(p9.aes(y="expected"), color=BLUE, size=0.9)
        + p9.scale_x_continuous(breaks=whole_breaks)
        + p9.labs(x="Sum score", y="People", caption="Bars: observed. Line: expected")
        + layout
    )
