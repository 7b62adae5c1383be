"""A correlation matrix, cell by cell and by its eigenvalues."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from irtkit.diagnostics.local_dependence import LocalDependence, pair_matrix
from irtkit.diagnostics.polychoric import correlation_matrix, eigenvalues
from irtkit.plot.style import (
    BLUE,
    VERMILION,
    Limits,
    checked_limits,
    colours,
    in_order,
    look,
    view,
    whole_breaks,
)
from irtkit.support.errors import choose, non_negative

if TYPE_CHECKING:
    from plotnine import ggplot

_MOST_ITEMS_WITH_NUMBERS = 16
_TITLES = {"residual_corr": "Residual\ncorrelation"}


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
        What to draw of a local dependence table, such as "Q3".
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
        usual = float(np.nanmax([0.2, *table.abs().max()]))
    else:
        table, title, usual = correlation_matrix(matrix), "Correlation", 1.0
    low, high = checked_limits("limits", limits) or (-usual, usual)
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
    side = 2 + 0.42 * min(n, _MOST_ITEMS_WITH_NUMBERS) + 0.06 * max(0, n - 30)
    plot = (
        p9.ggplot(cells, p9.aes("column", "row", fill="shade"))
        + p9.geom_tile(color="#666666" if outline else None, size=0.2)
        + p9.scale_fill_gradient2(VERMILION, "white", BLUE, limits=(low, high), na_value="#DDDDDD")
        + p9.coord_fixed(expand=False)
        + p9.labs(x="", y="", fill=title)
        + look(side + 1.2, side)
        + p9.theme(axis_text_x=p9.element_text(rotation=90), panel_grid=p9.element_blank())
    )
    return (
        plot + p9.geom_text(p9.aes(label="label"), size=8)
        if n <= _MOST_ITEMS_WITH_NUMBERS
        else plot
    )


def scree(
    matrix: pd.DataFrame, *, variance: bool | str = True, xlim: Limits = None, ylim: Limits = None
) -> "ggplot":
    """The eigenvalues of a correlation matrix, and the variance that they explain.

    Parameters
    ----------
    matrix : DataFrame
        From `polychoric`.
    variance : bool or "only"
        Add the panel of variance explained. "only" draws that alone.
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
    return (
        p9.ggplot(table, p9.aes("factor", "value", color="line"))
        + p9.geom_line(show_legend=variance)
        + p9.geom_point(show_legend=variance)
        + p9.expand_limits(y=0)
        + p9.facet_wrap("panel", scales="free_y")
        + p9.scale_x_continuous(breaks=whole_breaks)
        + colours(["Each factor", "Cumulative"])
        + view(xlim, ylim)
        + p9.labs(x="Factor", y="", color="")
        + look(8.4 if variance and not alone else 5 + alone, 3.8)
    )
