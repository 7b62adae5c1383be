"""`plot.item_fit`: each item's expected score curve, with the observed means of class intervals.

A class interval is a set of people of similar trait level. `diagnostics/shared/class_intervals.py`
forms them and places them along theta; this file draws them. Three things here are called groups:
the model's own groups, the user's `group`, whose values get a colour each, and the user's `groups`,
which is the number of class intervals.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.class_intervals import class_intervals
from irtkit.fits.fit import Fit
from irtkit.fits.groups import with_copies_by_group
from irtkit.fits.source import Source, calibration_of, model_of, resolve
from irtkit.fits.weights import check_weights
from irtkit.models.model import Model
from irtkit.plot.style import (
    UNWEIGHTED,
    Limits,
    checked_limits,
    few_breaks,
    group_scales,
    in_order,
    panel_layout,
    whole_breaks,
    zoom,
)
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.rows import groups_of_rows
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, whole_number

if TYPE_CHECKING:
    from plotnine import ggplot

_POINTS_PER_CURVE = 101
_Z_95 = 1.96  # the half-width of 95% limits, in standard errors
_MAX_GROUPS = 6


@one_blas_thread
@with_shared_keywords
def item_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    items: ItemSpec = None,
    group: ByRow = None,
    groups: int | None = None,
    metric: MetricSpec = None,
    xlim: Limits = None,
    ylim: Limits = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> "ggplot":
    """Each item's expected score along theta, with the observed means of class intervals.

    People are sorted by their total for Rasch items, and otherwise by their other responses. A
    class stands where the curve has its expected mean, so the points of an item that fits lie on
    the curve however short the test, and 95% of their bars reach it. Categories count from 0.

    Parameters
    ----------
    source : Fit or Model
        With one factor. An item that differs between its groups gets a panel for each.
    data : optional
        Responses to draw instead of those that were fitted.
    items : optional
        The items to draw; all by default.
    group : column name or array, optional
        Each row's group, to draw their classes apart. For new data it gives the model's groups
        too, or one label for all, if the data lack the model's column.
    groups : int, optional
        The class intervals, as in `grouped_fit`, within each `group`. By default there is one for
        every 40 people, from 2 to 10.
    {metric}
    xlim, ylim : (float, float), optional
    {levels, missing, reverse, freq}

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Tennant and Conaghan (2007), Arthritis and Rheumatism 57, 1358-1362.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression()
    >>> fit = irt.fit_cml(data.iloc[:, :24])
    >>> plot = irt.plot.item_fit(fit, items="S2WantShout", group=data["gender"])
    """
    import plotnine as p9

    frame = None if data is None else as_frame(data)
    gives_models_groups = frame is not None and _lacks_group_column(source, frame)
    keywords = Keywords(None, levels, missing, reverse, freq)
    resolved = resolve(
        source, data, replace(keywords, group=group) if gives_models_groups else keywords
    )
    if gives_models_groups and pd.api.types.is_scalar(group) and group in resolved.model.labels:
        group = None  # one group for all the rows leaves nothing to draw apart
    resolved.model.refuse_several_factors()
    resolved = with_copies_by_group(resolved)
    bank = resolved.bank.select(items)
    scale = Metric.of(metric, resolved.calibration)
    n_classes = None if groups is None else whole_number("groups", groups, 1)
    missing = resolved.fit.missing_codes if resolved.fit else missing
    group_of_row = groups_of_rows(group, frame, resolved.responses.index, missing)

    all_names = resolved.bank.names
    positions = [all_names.index(name) for name in bank.names]
    points = _observed_points(resolved, positions, group_of_row, n_classes)
    names = in_order(bank.names)
    points["item"] = pd.Categorical(
        [str(all_names[i]) for i in points.pop("position")], names.categories
    )

    limits = checked_limits("xlim", xlim)
    if limits:
        theta = scale.theta(np.linspace(*limits, _POINTS_PER_CURVE))
    else:
        low, high = points["theta"].min(), points["theta"].max()
        margin = max(0.15 * (high - low), 0.5)
        theta = np.linspace(low - margin, high + margin, _POINTS_PER_CURVE)
    max_score = bank.max_score.max()
    expected = np.arange(max_score + 1) @ np.exp(bank.log_probabilities(theta))  # [item, point]
    curves = pd.DataFrame(
        {
            "item": names.repeat(_POINTS_PER_CURVE),
            "theta": np.tile(scale.at(theta), len(names)),
            "expected": expected.ravel(),
        }
    )
    points["theta"] = scale.at(points["theta"].to_numpy())

    caption = "Line: expected. Points: observed in class intervals, with 95% limits"
    if check_weights("plot.item_fit", resolved.responses):
        caption += f"\n{UNWEIGHTED}"
    point_layers: list[Any] = [
        p9.geom_linerange(p9.aes(ymin="lower", ymax="upper")),
        p9.geom_point(size=1.5),
    ]
    if group_of_row is not None:
        labels = points["group"].cat.categories
        point_layers += [
            p9.aes(color="group", shape="group"),
            *group_scales(group_of_row.name, labels, "color", "shape"),
        ]
        n_without_group = resolved.responses.freq[group_of_row.isna().to_numpy()].sum()
        if n_without_group:
            caption += f"\nNot shown: {counted(n_without_group, 'person', 'people')} with no group"
    return (
        p9.ggplot(points, p9.aes("theta", "observed"))
        + p9.geom_line(
            p9.aes("theta", "expected"), curves, color="#666666", size=0.7, inherit_aes=False
        )
        + point_layers
        + p9.expand_limits(y=[0, max_score])
        + p9.scale_x_continuous(breaks=few_breaks)
        + p9.scale_y_continuous(breaks=whole_breaks if max_score > 1 else few_breaks)
        + zoom(xlim, ylim)
        + p9.labs(x=scale.label, y="Item score", caption=caption)
        + panel_layout("item", names, labels=bank.labels)
    )


def _lacks_group_column(source: Fit | Model, frame: pd.DataFrame) -> bool:
    """Return whether the model has groups, and these data do not hold its column of groups."""
    model = model_of(calibration_of(source))
    columns = Names(list(frame.columns), "group")
    return model.has_groups and (
        model.group_column is None or columns.find(model.group_column) is None
    )


def _observed_points(
    source: Source, items: list[int], group_of_row: pd.Series | None, n_classes: int | None
) -> pd.DataFrame:
    """Return a row for each group, item and class interval, with its mean and the 95% limits.

    `items` are positions in the source, and so is the column `position`.
    """
    sources = {"": source} if group_of_row is None else _split_by_group(source, group_of_row)
    tables = [
        class_intervals(group_source, items, n_classes).assign(group=label)
        for label, group_source in sources.items()
        if group_source.responses.n
    ]
    tables = [table for table in tables if len(table)]
    if not tables:
        raise InputError(
            "Each person's total score allows only one pattern of responses, so there is nothing "
            "to draw. Add items."
        )
    table = pd.concat(tables, ignore_index=True)
    max_scores = source.bank.max_score[table["position"]]
    half_width = _Z_95 * table.pop("se")
    return table.assign(
        lower=(table["observed"] - half_width).clip(lower=0),
        upper=np.minimum(table["observed"] + half_width, max_scores),
        group=in_order(table["group"]),
    )


def _split_by_group(source: Source, group_of_row: pd.Series) -> dict[str, Source]:
    """Return a source for the rows of each value of the user's `group`, all with the same items."""
    n_groups = group_of_row.nunique()
    if n_groups > _MAX_GROUPS:
        raise InputError(
            f"group has {n_groups} values, and at most {_MAX_GROUPS} can be drawn. Cut it into "
            "classes."
        )
    is_categorical = isinstance(group_of_row.dtype, pd.CategoricalDtype)
    can_be_sorted = is_categorical or group_of_row.map(type).nunique() == 1
    number_of_row, labels = pd.factorize(group_of_row, sort=can_be_sorted)
    # With fit=None, a population is fitted to each group's own responses. With a common one, a
    # difference in the groups' mean theta would look like DIF.
    ungrouped = replace(source, model=source.model.alone(source.model.groups[0]), fit=None)
    return {
        str(label): replace(ungrouped, responses=source.responses.rows(number_of_row == k))
        for k, label in enumerate(labels)
    }
