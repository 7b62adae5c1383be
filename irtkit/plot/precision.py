"""`plot.information`: how precisely a test and its items measure along theta.

The test information I(θ) is the sum of the items' Fisher information, and the standard error is
1 / √I(θ). On a user's scale of intercept + slope × θ, information is divided by slope².

A model with split items is first turned into one with a group for each class of people
(`models/classes.py`), so a group here is a group of the model or such a class.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import shares_of_people
from irtkit.fits.source import Calibration, calibration_of, covariate_of, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.factors import along_own_directions, error_variances
from irtkit.models.model import Model
from irtkit.models.record import Group, ModelRecord
from irtkit.models.shape import INTEGRATION_GRID
from irtkit.plot.curves import direction_labels, spanning_population, theta_axis
from irtkit.plot.style import (
    BLUE,
    GREY,
    Limits,
    figure_theme,
    group_scales,
    in_order,
    panel_layout,
    zoom,
)
from irtkit.responses.names import ItemSpec
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.arrays import Floats
from irtkit.support.docstrings import with_shared_keywords

if TYPE_CHECKING:
    from plotnine import ggplot

# The error grows without bound at the ends, which would flatten the part that matters. So it is
# drawn only where it is at most this many times its smallest value.
_MAX_ERROR_RATIO = 6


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

    Groups that differ in their items, and the classes of split items, each get a curve. With
    several factors the test has a curve for each: what all the items tell about that factor while
    the others are unknown. An item's own information is then along the direction of its slopes.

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

    calibration = calibration_of(source)
    model = by_class(model_of(calibration))[0]
    several_factors = len(model.factors) > 1
    # Groups with the same items have the same curves, except that the test information of several
    # factors depends on each group's covariances too.
    same_curves = model.all_invariant and (by_item or not several_factors)
    groups = model.groups[:1] if same_curves else model.groups
    bank = groups[0].bank.select(items)
    scale = Metric.of(metric, calibration)
    if several_factors:
        theta = theta_axis(spanning_population(model), along_own_directions(bank)[0], xlim, scale)
    elif model_of(calibration).has_groups:
        theta = theta_axis(spanning_population(model), bank, xlim, scale)
    else:
        theta = theta_axis(groups[0].population, bank, xlim, scale)

    # `values` is [group, panel, point]. The panels are the items, or else each factor's information
    # followed by each factor's standard error.
    x_label = scale.label
    captions = []
    if not model_of(calibration).is_invariant.any():
        captions.append("The groups share no item, so each has its own scale of theta")
    if by_item:
        values = np.array([_item_information(group, items, theta) for group in groups])
        values /= scale.slope**2
        panel_names = in_order(bank.names)
        panel_labels = bank.labels
        if several_factors:
            panel_labels = direction_labels(bank, model)
            x_label += ", along each item's factors"
        layout = panel_layout("panel", panel_names, labels=panel_labels)
    else:
        total = np.array([_test_information(group, items, theta) for group in groups])
        total /= scale.slope**2
        highest = total.max(axis=(0, 2), keepdims=True)  # of each factor
        error = np.where(total > highest / _MAX_ERROR_RATIO**2, total, np.nan) ** -0.5
        values = np.concatenate([total, error], axis=1)
        panel_names = in_order(["Test information", "Standard error"]).repeat(len(model.factors))
        layout = [p9.facet_wrap("panel", ncol=1, scales="free_y"), figure_theme(5, 4.4)]

    group_of_row, panel_of_row, point_of_row = np.indices(values.shape).reshape(3, -1)
    table = pd.DataFrame(
        {
            "panel": panel_names[panel_of_row],
            "theta": scale.at(theta)[point_of_row],
            "value": values.ravel(),
        }
    )
    layers: list[Any] = [p9.geom_line(color=BLUE, size=0.9, na_rm=True)]
    if len(groups) > 1:
        table["group"] = in_order(model.labels)[group_of_row]
        layers = [
            p9.geom_line(p9.aes(color="group"), size=0.9, na_rm=True),
            *group_scales(model.group_column or covariate_of(calibration), model.labels, "color"),
        ]
    if several_factors and not by_item:
        table["factor"] = in_order([*model.factors, *model.factors])[panel_of_row]
        width = min(1.5 + 2.2 * len(model.factors), 10)
        layout = [p9.facet_grid("panel", "factor", scales="free_y"), figure_theme(width, 4.4)]
        captions.append("From all the items, with the other factors unknown")
    if people:
        densities = _scaled_densities(calibration, model, bank if by_item else None, theta)
        # The shade reaches half way up the information, and is not drawn under the error.
        n_shaded = len(densities)
        heights = np.nan_to_num(values[:, :n_shaded]).max(axis=(0, 2)) / 2
        shaded = table[(group_of_row == 0) & (panel_of_row < n_shaded)]
        shaded = shaded.assign(value=(densities * heights[:, None]).ravel())
        layers.insert(0, p9.geom_area(data=shaded, fill=GREY, alpha=0.45, position="identity"))
        captions.append("Shaded: the distribution of the people")
    if captions:
        layers.append(p9.labs(caption="\n".join(captions)))
    return (
        p9.ggplot(table, p9.aes("theta", "value"))
        + layers
        + p9.expand_limits(y=0)
        + zoom((table["theta"].min(), table["theta"].max()), ylim)
        + p9.labs(x=x_label, y="Information" if by_item else "")
        + layout
    )


def _item_information(group: Group, items: ItemSpec, theta: Floats) -> Floats:
    """Return the information [item, point], with NaN for an item that the group never answered."""
    bank = group.bank.select(items)
    if bank.layout.n_factors > 1:
        bank = along_own_directions(bank)[0]
    is_placeholder = np.array([name in group.placeholders for name in bank.names])
    return np.where(is_placeholder[:, None], np.nan, bank.information(theta))


def _test_information(group: Group, items: ItemSpec, theta: Floats) -> Floats:
    """Return the test information [factor, point].

    With several factors it is 1 / (error variance) - 1 / (population variance), which for one
    factor is the usual information. The other factors stand at their means given this one.
    """
    if group.bank.layout.n_factors == 1:
        return np.nansum(_item_information(group, items, theta), axis=0, keepdims=True)
    bank = group.without_placeholders(group.bank.select(items))
    assert group.population is not None
    means = np.array(group.population.means)
    covariance = group.population.covariance
    by_factor = np.zeros((len(means), len(theta)))
    if not bank.items:
        return by_factor
    for f, variance in enumerate(covariance.diagonal()):
        # The regression of all the factors on factor f, as [factor, point].
        points = means[:, None] + np.outer(covariance[f] / variance, theta - means[f])
        by_factor[f] = 1 / error_variances(bank, covariance, points)[f] - 1 / variance
    return np.maximum(by_factor, 0)


def _scaled_densities(
    calibration: Calibration, model: ModelRecord, panel_items: Bank | None, theta: Floats
) -> Floats:
    """Return the density of all the groups together as [panel, point], with a height of at most 1.

    Each of `panel_items` has a panel, with the density along that item's direction. If it is None,
    each factor has a panel. The height is 1 if the groups' densities peak at the same theta.
    """
    directions: Floats  # [panel, factor]
    if panel_items is None:
        directions = np.eye(len(model.factors))
    elif len(model.factors) > 1:
        directions = along_own_directions(panel_items)[1]
    else:
        directions = np.ones((len(panel_items.items), 1))
    densities = np.zeros((len(directions), len(theta)))
    peaks = np.zeros((len(directions), 1))
    for group, share in zip(model.groups, shares_of_people(calibration), strict=True):
        population = group.population or population_of(calibration, "people=True")
        means = directions @ population.means
        sds = np.sqrt(((directions @ population.covariance) * directions).sum(axis=1)).clip(1e-6)
        for k, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            densities[k] += share * population.shape.density((theta - mean) / sd) / sd
            peaks[k] += share * population.shape.density(INTEGRATION_GRID).max() / sd
    return densities / peaks
