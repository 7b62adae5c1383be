"""A correlation matrix, cell by cell and by its eigenvalues."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.local_dependence import LocalDependence, pair_matrix
from irtkit.diagnostics.polychoric import correlation_matrix, eigenvalues, eigenvalues_by_chance
from irtkit.plot.style import (
    PAGE_WIDTH,
    Limits,
    checked_limits,
    colours,
    in_order,
    look,
    short_names,
    view,
    whole_breaks,
)
from irtkit.support.errors import choose, non_negative
from irtkit.support.parallel import Seed, settle_seed

if TYPE_CHECKING:
    from plotnine import ggplot

_MOST_ITEMS_WITH_NUMBERS = 16
# In grey, only the high end is dark.
_LOW, _HIGH = "#FED9A6", "#2B7BBA"
_TITLES = {"residual_corr": "Excess\ncorrelation"}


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

    pairs = matrix.table if isinstance(matrix, LocalDependence) else matrix
    if isinstance(pairs, pd.DataFrame) and {"item1", "item2", "p_X2"} <= set(pairs.columns):
        table, title = pair_matrix(pairs, column), _TITLES.get(column, column)
        values = table.to_numpy(float)
        centre = float(np.nanmean(values)) if column == "Q3" and np.isfinite(values).any() else 0.0
        usual = float(np.nanmax([0.2, *np.abs(values - centre).ravel()]))
    else:
        table, title, centre, usual = correlation_matrix(matrix), "Correlation", 0.0, 1.0
    low, high = checked_limits("limits", limits) or (centre - usual, centre + usual)
    names, r = in_order(table.index), table.to_numpy(float).ravel()
    r = np.where(np.abs(r) < non_negative("fuzz", fuzz), 0, r)
    n = len(names)
    cells = pd.DataFrame(
        {
            "row": names.repeat(n).reorder_categories(names.categories[::-1]),
            "column": names.take(np.tile(np.arange(n), n)),
            "correlation": r,
            "shade": r.clip(low, high),
            "label": ["" if np.isnan(value) else f"{value:z.2f}" for value in r],
        }
    )
    short = short_names(names)
    side = min(0.38 * max(n, 6), max(4.6, 0.115 * n)) + 0.062 * max(map(len, short)) + 0.5
    caption = f"White is the mean, {centre:z.2f}" * bool(centre)
    plot = (
        p9.ggplot(cells, p9.aes("column", "row", fill="shade"))
        + p9.geom_tile(color="#666666" if outline else None, size=0.2)
        + p9.scale_fill_gradient2(
            _LOW, "white", _HIGH, midpoint=centre, limits=(low, high), na_value="#DDDDDD"
        )
        + p9.scale_x_discrete(labels=short)
        + p9.scale_y_discrete(labels=short[::-1])
        + p9.coord_fixed(expand=False)
        + p9.labs(x="", y="", fill=title, caption=caption)
        + look(side + 1.2, side)
        + p9.theme(
            axis_text=p9.element_text(size=8 if n <= 30 else 7),
            axis_text_x=p9.element_text(rotation=90),
            panel_grid=p9.element_blank(),
        )
    )
    return (
        plot + p9.geom_text(p9.aes(label="label"), size=7.5 if n <= 12 else 6)
        if n <= _MOST_ITEMS_WITH_NUMBERS
        else plot
    )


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

    alone = isinstance(variance, str) and bool(choose("variance", variance, ["only"]))
    shown, variance = (
        ["eigenvalue", "proportion", "cumulative"][alone : 3 if variance else 1],
        bool(variance),
    )
    table = eigenvalues(matrix)[shown].reset_index().melt("factor")
    table["panel"] = np.where(table["variable"] == "eigenvalue", "Eigenvalue", "Variance explained")
    table["line"] = np.where(table["variable"] == "cumulative", "Cumulative", "Each factor")
    plot = (
        p9.ggplot(table, p9.aes("factor", "value", color="line"))
        + p9.geom_line(show_legend=variance)
        + p9.geom_point(p9.aes(shape="line"), show_legend=variance)
        + p9.scale_shape_manual(["o", "^"], limits=["Each factor", "Cumulative"])
        + p9.expand_limits(y=0)
        + p9.facet_wrap("panel", scales="free_y")
        + p9.scale_x_continuous(breaks=whole_breaks)
        + colours(["Each factor", "Cumulative"])
        + view(xlim, ylim)
        + p9.labs(x="Factor", y="", color="", shape="")
        + look(PAGE_WIDTH if variance and not alone else 4 + alone, 3.2)
    )
    if alone or (chance := eigenvalues_by_chance(matrix, settle_seed(seed))) is None:
        return plot
    line = pd.DataFrame(
        {"factor": np.arange(len(chance)) + 1, "value": chance, "panel": "Eigenvalue"}
    )
    return (
        plot
        + p9.geom_line(data=line, color="black", linetype="dashed")
        + p9.labs(caption="Dashed: 95th percentile for simulated independent items")
    )
