"""The look that all plots share. plotnine is slow to import, so each function imports it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from irtkit._errors import InputError

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#999999"
_PALETTE = [BLUE, "#E69F00", GREEN, "#CC79A7", VERMILION, "#56B4E9", "#000000", "#F0E442"]
_LARGEST_INCHES = 25  # plotnine refuses to save more

Limits = tuple[float, float] | None


def in_order(values: Iterable[object]) -> pd.Categorical:
    """Labels that facets and legends keep in their order of appearance."""
    labels = [str(value) for value in values]
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


def colours(labels: Iterable[str], aesthetic: str = "color") -> Any:
    """A colour-blind safe scale for these labels."""
    import plotnine as p9

    labels = list(labels)
    if len(labels) > len(_PALETTE):
        return getattr(p9, f"scale_{aesthetic}_cmap_d")("viridis", limits=labels)
    values = dict(zip(labels, _PALETTE, strict=False))
    return getattr(p9, f"scale_{aesthetic}_manual")(values=values, limits=labels)


def look(width: float = 6.4, height: float = 4.2) -> Any:
    """The theme, at a size in inches."""
    import plotnine as p9

    return p9.theme_bw() + p9.theme(
        figure_size=(min(width, _LARGEST_INCHES), min(height, _LARGEST_INCHES)),
        panel_grid_minor=p9.element_blank(),
        strip_background=p9.element_rect(fill="#F0F0F0"),
        legend_key=p9.element_blank(),
        plot_caption=p9.element_text(ha="left", size=8, color="#444444"),
    )


def panels(column: str, n: int, n_columns: int | None = None) -> list[Any]:
    """A facet for each of the n values of `column`, and a figure that fits them."""
    import plotnine as p9

    n_columns = n_columns or (
        n if n <= 3 else 2 if n == 4 else 3 if n <= 6 else max(4, math.ceil(math.sqrt(n)))
    )
    size = (max(6.4, 2.2 * n_columns + 1.2), max(4.2, 1.8 * math.ceil(n / n_columns) + 1))
    return [p9.facet_wrap(column, ncol=n_columns), look(*size)]


def whole_breaks(limits: tuple[float, float]) -> list[int]:
    """Axis breaks for a count or a score."""
    span = limits[1] - limits[0]
    step = next(m * 10**p for p in range(12) for m in (1, 2, 5) if span <= 6 * m * 10**p)
    return list(range(math.ceil(limits[0] / step) * step, math.floor(limits[1]) + 1, step))


def view(xlim: Limits, ylim: Limits) -> Any:
    """Zoom to the user's limits, without dropping any data."""
    import plotnine as p9

    return p9.coord_cartesian(checked_limits("xlim", xlim), checked_limits("ylim", ylim))


def checked_limits(argument: str, limits: Any) -> Limits:
    """Axis limits as two rising numbers, or None."""
    if limits is None:
        return None
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{argument} must be two rising numbers, such as (-4, 4), not {limits!r}.")
    return low, high
