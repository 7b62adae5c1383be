"""An item's expected score, with the observed means of class intervals."""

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
    colours,
    few_breaks,
    in_order,
    panels,
    view,
    whole_breaks,
)
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.rows import groups_of_rows
from irtkit.scoring.metric import Metric, MetricSpec
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, whole_number

if TYPE_CHECKING:
    from plotnine import ggplot

_POINTS, _Z, _MOST_GROUPS = 101, 1.96, 6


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
        too, if those came from no column.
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

    needs_groups = data is not None and _has_groups_without_column(source)
    keywords = Keywords(None, levels, missing, reverse, freq, group=group if needs_groups else None)
    resolved = resolve(source, data, keywords)
    resolved.model.refuse_several_factors()
    resolved = with_copies_by_group(resolved)
    bank, line = resolved.bank.select(items), Metric.of(metric, resolved.given)
    groups = None if groups is None else whole_number("groups", groups, 1)
    frame = None if data is None else as_frame(data)
    by_row = groups_of_rows(group, frame, resolved.responses.index)
    points = _points(resolved, [*map(resolved.bank.names.index, bank.names)], by_row, groups)
    names = in_order(bank.names)
    points["item"] = pd.Categorical(
        [str(resolved.bank.names[i]) for i in points.pop("position")], names.categories
    )
    ends = np.array([points["theta"].min(), points["theta"].max()])
    ends += np.array([-1, 1]) * max(0.15 * np.ptp(ends), 0.5)
    limits = checked_limits("xlim", xlim)
    theta = (
        line.theta(np.linspace(*limits, _POINTS))
        if limits
        else np.linspace(ends[0], ends[1], _POINTS)
    )
    expected = np.arange(bank.max_score.max() + 1) @ np.exp(bank.log_probabilities(theta))
    curves = pd.DataFrame(
        {
            "item": names.repeat(_POINTS),
            "theta": np.tile(line.at(theta), len(names)),
            "expected": expected.ravel(),
        }
    )
    caption = "Line: expected. Points: observed in class intervals, with 95% limits"
    if check_weights("plot.item_fit", resolved.responses):
        caption += f"\n{UNWEIGHTED}"
    marks: list[Any] = [
        p9.geom_linerange(p9.aes(ymin="lower", ymax="upper")),
        p9.geom_point(size=1.5),
    ]
    if by_row is not None:
        title = str(by_row.name or "Group")
        marks += [p9.aes(color="group", shape="group"), p9.labs(color=title, shape=title)]
        marks.append(colours(points["group"].cat.categories))
        if without := resolved.responses.freq[by_row.isna().to_numpy()].sum():
            caption += f"\nNot shown: {counted(without, 'person', 'people')} with no group"
    return (
        p9.ggplot(
            points.assign(theta=line.at(points["theta"].to_numpy())), p9.aes("theta", "observed")
        )
        + p9.geom_line(
            p9.aes("theta", "expected"), curves, color="#666666", size=0.7, inherit_aes=False
        )
        + marks
        + p9.expand_limits(y=[0, bank.max_score.max()])
        + p9.scale_x_continuous(breaks=few_breaks)
        + p9.scale_y_continuous(breaks=whole_breaks if bank.max_score.max() > 1 else few_breaks)
        + view(xlim, ylim)
        + p9.labs(x=line.label, y="Item score", caption=caption)
        + panels("item", len(names), labels=bank.labels)
    )


def _has_groups_without_column(source: Fit | Model | Source) -> bool:
    model = source.model if isinstance(source, Source) else model_of(calibration_of(source))
    return model.has_groups and model.group_column is None


def _points(
    source: Source, items: list[int], by_row: pd.Series | None, groups: int | None
) -> pd.DataFrame:
    parts = {"": source}
    if by_row is not None:
        if (n := by_row.nunique()) > _MOST_GROUPS:
            raise InputError(
                f"group has {n} values, and at most {_MOST_GROUPS} can be drawn. Cut it into "
                "classes."
            )
        of_row, labels = pd.factorize(
            by_row,
            sort=isinstance(by_row.dtype, pd.CategoricalDtype) or by_row.map(type).nunique() == 1,
        )
        # Each group gets a population of its own, or a difference in level would look like DIF.
        ungrouped = replace(source, model=source.model.alone(source.model.groups[0]))
        parts = {
            str(label): replace(ungrouped, responses=source.responses.rows(of_row == k), fit=None)
            for k, label in enumerate(labels)
        }
    tables = [
        class_intervals(own, items, groups).assign(group=label)
        for label, own in parts.items()
        if own.responses.n
    ]
    if not (tables := [own for own in tables if len(own)]):
        raise InputError("Every total fixes its responses, so there is nothing to draw. Add items.")
    table = pd.concat(tables, ignore_index=True)
    max_score, half = source.bank.max_score[table["position"]], _Z * table.pop("se")
    return table.assign(
        lower=(table["observed"] - half).clip(lower=0),
        upper=np.minimum(table["observed"] + half, max_score),
        group=in_order(table["group"]),
    )
