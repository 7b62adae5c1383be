"""`plot.population`: a model's density of theta, or the sum scores that test that density.

A population need not be normal. A smooth one has its shape from a spline. An inflated one has a
share of its people off the scale: at the floor, where they give the lowest response to every item,
or at the ceiling. Those people have no finite theta, so they appear only in the caption.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.population_fit import PopulationFit
from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, covariate_of, model_of
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.models.shape import NORMAL
from irtkit.models.tables import density
from irtkit.plot.style import (
    BLUE,
    GREY,
    Limits,
    figure_theme,
    group_scales,
    in_order,
    panel_layout,
    whole_breaks,
    zoom,
)
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.display import group_in_words, group_name
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import ggplot

# The names of the two curves that a group can have.
_FITTED = "fitted"
_NORMAL = "normal with the same mean and SD"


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
        tested = unwrap(source).source
        assert tested is not None
        return _sum_score_plot(source.frequencies, covariate_of(tested.calibration)) + zoom(
            xlim, ylim
        )
    calibration = calibration_of(source)
    scale = Metric.of(metric, calibration)
    return _density_plot(model_of(calibration), covariate_of(calibration), scale) + zoom(xlim, ylim)


def _density_plot(model: ModelRecord, covariate: Hashable, scale: Metric) -> "ggplot":
    """Draw each group's density, with a dashed normal beside any that has a smooth shape."""
    import plotnine as p9

    model.refuse_several_factors()
    populations = [group.population or Population() for group in model.groups]
    # The axis holds the central 99.9% of every group.
    tails = np.array([0.0005, 0.9995])
    ends = [fitted.from_standard(fitted.shape.quantiles(tails)) for fitted in populations]
    theta = pd.Index(np.linspace(np.min(ends), np.max(ends), 301), name="theta")

    curves = []
    captions = []
    if any(fitted.shape.inflated for fitted in populations):
        captions.append("The curve leaves out the floor and ceiling classes")
    for group, fitted in zip(model.groups, populations, strict=True):
        versions = {_FITTED: group}
        if fitted.shape.spline:
            versions[_NORMAL] = replace(group, population=replace(fitted, shape=NORMAL))
        for name, version in versions.items():
            curve = density(version, theta).reset_index()
            curves.append(curve.assign(curve=name, group=str(group.label)))
        shares = [
            f"{share:.1%} at the {end}"
            for end, share in zip(("floor", "ceiling"), fitted.shape.off_scale, strict=True)
            if share
        ]
        if shares:
            in_group = f" in {group_in_words(covariate, group.label)}" if model.has_groups else ""
            captions.append(f"Not in the curve{in_group}: {' and '.join(shares)}")
    if any(fitted.shape.spline for fitted in populations):
        captions.append(f"Dashed: a {_NORMAL}")

    table = pd.concat(curves, ignore_index=True)
    table = table.assign(
        group=in_order(table["group"]),
        theta=scale.at(table["theta"].to_numpy()),
        density=table["density"] / abs(scale.slope),  # the area stays 1 on the user's scale
    )
    plot = (
        p9.ggplot(table, p9.aes("theta", "density", linetype="curve"))
        + p9.scale_linetype_manual({_FITTED: "solid", _NORMAL: "dashed"}, guide=None)
        + p9.labs(x=scale.label, y="Density", caption="\n".join(captions))
        + figure_theme()
    )
    if not model.has_groups:
        return plot + p9.geom_line(color=BLUE, size=0.9)
    return (
        plot
        + p9.geom_line(p9.aes(color="group"), size=0.9)
        + group_scales(covariate, model.labels, "color")
    )


def _sum_score_plot(table: pd.DataFrame, covariate: Hashable) -> "ggplot":
    """Draw the observed and the expected number of people at each sum score, by any groups."""
    import plotnine as p9

    layout = [figure_theme()]
    if "group" in table:
        table = table.assign(group=in_order(group_name(covariate, g) for g in table["group"]))
        layout = panel_layout("group", table["group"].cat.categories)
    return (
        p9.ggplot(table, p9.aes("score"))
        + p9.geom_col(p9.aes(y="observed"), fill=GREY, width=0.85)
        + p9.geom_line(p9.aes(y="expected"), color=BLUE, size=0.9)
        + p9.scale_x_continuous(breaks=whole_breaks)
        + p9.labs(x="Sum score", y="People", caption="Bars: observed. Line: expected")
        + layout
    )
