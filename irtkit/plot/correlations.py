"""Plots of a matrix of item pairs: `plot.heatmap` of its cells, `plot.scree` of its eigenvalues.

The matrix holds polychoric correlations or, for the heat map, a statistic of local dependence. The
dashed line of the scree plot is a parallel analysis, which `diagnostics/polychoric.py` computes.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.local_dependence import LocalDependence, pair_matrix
from irtkit.diagnostics.polychoric import as_correlation_matrix, eigenvalues, parallel_analysis
from irtkit.plot.names import short_names
from irtkit.plot.style import (
    PAGE_WIDTH,
    Limits,
    checked_limits,
    colour_scale,
    figure_theme,
    in_order,
    whole_breaks,
    zoom,
)
from irtkit.support.errors import choose, non_negative
from irtkit.support.parallel import Seed, settle_seed

if TYPE_CHECKING:
    from plotnine import ggplot

_MAX_ITEMS_WITH_NUMBERS = 16
# Only the high end is dark, so the two ends differ in grey print too.
_LOW_COLOUR = "#FED9A6"
_HIGH_COLOUR = "#2B7BBA"
# By column of a local dependence table. Any other column has its name as the title.
_LEGEND_TITLES = {"residual_corr": "Excess\ncorrelation"}


def heatmap(
    matrix: pd.DataFrame | LocalDependence,
    *,
    column: str = "residual_corr",
    fuzz: float = 0,
    outline: bool = True,
    limits: Limits = None,
) -> "ggplot":
    """A correlation matrix in colour, with the numbers if there are at most 16 items.

    Parameters
    ----------
    matrix : DataFrame or LocalDependence
        From `polychoric`; or the result of `local_dependence`, or its `table`.
    column : str
        What to draw of a local dependence table, such as "Q3", whose colours are centred on its
        mean.
    fuzz : float
        Show correlations that are smaller than this in size as 0.
    outline : bool
        Draw the cells' borders.
    limits : (float, float), optional
        The range of the colours; by default -1 to 1, or what local dependence needs.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    SAS/STAT User's Guide, the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.heatmap(irt.polychoric(irt.datasets.lsat7()), fuzz=0.2)
    """
    import plotnine as p9

    # By default the colours run from centre - half_range to centre + half_range.
    centre = 0.0
    pairs = matrix.table if isinstance(matrix, LocalDependence) else matrix
    if isinstance(pairs, pd.DataFrame) and {"item1", "item2", "p_X2"} <= set(pairs.columns):
        table = pair_matrix(pairs, column)
        legend_title = _LEGEND_TITLES.get(column, column)
        values = table.to_numpy(float)
        # Q3 is negative on average even for independent items, so it is judged against its mean.
        if column == "Q3" and np.isfinite(values).any():
            centre = float(np.nanmean(values))
        half_range = float(np.nanmax([0.2, *np.abs(values - centre).ravel()]))
    else:
        table = as_correlation_matrix(matrix)
        legend_title = "Correlation"
        half_range = 1.0
    low, high = checked_limits("limits", limits) or (centre - half_range, centre + half_range)

    names = in_order(table.index)
    n = len(names)
    r = table.to_numpy(float).ravel()
    r = np.where(np.abs(r) < non_negative("fuzz", fuzz), 0, r)
    cells = pd.DataFrame(
        {
            # The vertical axis runs upwards, so the reversed order puts the first item at the top.
            "row": names.repeat(n).reorder_categories(names.categories[::-1]),
            "column": names.take(np.tile(np.arange(n), n)),
            "correlation": r,
            "shade": r.clip(low, high),
            "label": ["" if np.isnan(value) else f"{value:z.2f}" for value in r],
        }
    )
    axis_labels = short_names(names)
    # In inches. Cells shrink as the items get more, but no further than their labels allow.
    matrix_size = min(0.38 * max(n, 6), max(4.6, 0.115 * n))
    height = matrix_size + 0.062 * max(map(len, axis_labels)) + 0.5
    caption = f"White is the mean of the pairs, {centre:z.2f}" if centre else ""
    plot = (
        p9.ggplot(cells, p9.aes("column", "row", fill="shade"))
        + p9.geom_tile(color="#666666" if outline else None, size=0.2)
        + p9.scale_fill_gradient2(
            _LOW_COLOUR,
            "white",
            _HIGH_COLOUR,
            midpoint=centre,
            limits=(low, high),
            na_value="#DDDDDD",
        )
        + p9.scale_x_discrete(labels=axis_labels)
        + p9.scale_y_discrete(labels=axis_labels[::-1])
        + p9.coord_fixed(expand=False)
        + p9.labs(x="", y="", fill=legend_title, caption=caption)
        + figure_theme(height + 1.2, height)
        + p9.theme(
            axis_text=p9.element_text(size=8 if n <= 30 else 7),
            axis_text_x=p9.element_text(rotation=90),
            panel_grid=p9.element_blank(),
        )
    )
    if n <= _MAX_ITEMS_WITH_NUMBERS:
        plot += p9.geom_text(p9.aes(label="label"), size=7.5 if n <= 12 else 6)
    return plot


def scree(
    matrix: pd.DataFrame,
    *,
    variance: bool | str = True,
    seed: Seed = 1,
    xlim: Limits = None,
    ylim: Limits = None,
) -> "ggplot":
    """The eigenvalues of a correlation matrix, and the variance that they explain.

    For a matrix from `polychoric`, a dashed line gives each eigenvalue's 95th percentile in
    simulated data with the same margins and independent items.

    Parameters
    ----------
    matrix : DataFrame
        From `polychoric`.
    variance : bool or "only"
        Add the panel of variance explained. "only" draws that alone.
    seed : int or numpy.random.Generator
        Of the simulated line.
    xlim, ylim : (float, float), optional
        The range of factors, and that of the vertical axes.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    SAS/STAT User's Guide, the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> plot = irt.plot.scree(irt.polychoric(irt.datasets.lsat7()))
    """
    import plotnine as p9

    only_variance = isinstance(variance, str)
    if only_variance:
        choose("variance", variance, ["only"])  # refuses any other word
        columns = ["proportion", "cumulative"]
        width = 5.0
    elif variance:
        columns = ["eigenvalue", "proportion", "cumulative"]
        width = PAGE_WIDTH
    else:
        columns = ["eigenvalue"]
        width = 4.0
    has_legend = "cumulative" in columns
    table = eigenvalues(matrix)[columns].reset_index().melt("factor")
    table["panel"] = np.where(table["variable"] == "eigenvalue", "Eigenvalue", "Variance explained")
    table["line"] = np.where(table["variable"] == "cumulative", "Cumulative", "Each factor")
    plot = (
        p9.ggplot(table, p9.aes("factor", "value", color="line"))
        + p9.geom_line(show_legend=has_legend)
        + p9.geom_point(p9.aes(shape="line"), show_legend=has_legend)
        + p9.scale_shape_manual(["o", "^"], limits=["Each factor", "Cumulative"])
        + p9.expand_limits(y=0)
        + p9.facet_wrap("panel", scales="free_y")
        + p9.scale_x_continuous(breaks=whole_breaks)
        + colour_scale(["Each factor", "Cumulative"])
        + zoom(xlim, ylim)
        + p9.labs(x="Factor", y="", color="", shape="")
        + figure_theme(width, 3.2)
    )
    if only_variance:
        return plot
    by_chance = parallel_analysis(matrix, settle_seed(seed))
    if by_chance is None:
        return plot
    chance_line = pd.DataFrame(
        {"factor": np.arange(len(by_chance)) + 1, "value": by_chance, "panel": "Eigenvalue"}
    )
    return (
        plot
        + p9.geom_line(data=chance_line, color="black", linetype="dashed")
        + p9.labs(caption="Dashed: 95th percentile for simulated independent items")
    )
