"""The look that all plots share. plotnine is slow to import, so each function imports it."""

import math
import textwrap
from collections import UserList
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from irtkit.plot.fonts import font_files
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.errors import InputError

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#999999"
_PALETTE = [BLUE, "#E69F00", GREEN, "#CC79A7", VERMILION, "#56B4E9", "#000000", "#F0E442"]
_LABEL_WIDTH = 26
_LARGEST_INCHES = 25  # plotnine refuses to save more

Limits = tuple[float, float] | None


def in_order(values: Iterable[object]) -> pd.Categorical:
    """Labels that facets and legends keep in their order of appearance."""
    labels = [str(value) for value in values]
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


def rows_of(table: pd.DataFrame, items: ItemSpec) -> pd.DataFrame:
    """The rows of a long table that belong to these items, in their order."""
    item, names = pd.factorize(table["item"])
    chosen = Names(list(names), "items").select(items)
    if not chosen:
        raise InputError("items is empty. Name at least one item, or leave it out.")
    return pd.concat([table[item == k] for k in chosen], ignore_index=True)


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
        # plotnine would deal a plain list out to as many labels, one font each.
        text=p9.element_text(
            family=cast(list[str], UserList(font_files())),
            parse_math=False,  # a dollar sign in a name is no mathematics
        ),
        panel_grid_minor=p9.element_blank(),
        strip_background=p9.element_rect(fill="#F0F0F0"),
        legend_key=p9.element_blank(),
        plot_caption=p9.element_text(ha="left", size=8, color="#444444"),
    )


def panels(
    column: str, n: int, n_columns: int | None = None, labels: Mapping[Any, Any] | None = None
) -> list[Any]:
    """A facet for each of the n values of `column`, and a figure that fits them."""
    import plotnine as p9

    n_columns = n_columns or (
        n if n <= 3 else 2 if n == 4 else 3 if n <= 6 else max(4, math.ceil(math.sqrt(n)))
    )
    below = {str(k): _wrapped(v) for k, v in (labels or {}).items() if isinstance(v, str) and v}
    height = (2.1 if below else 1.8) * math.ceil(n / n_columns) + 1

    def title(value: str) -> str:
        return f"{value}\n{below[value]}" if value in below else value

    facets = p9.facet_wrap(column, ncol=n_columns, labeller=title)  # type: ignore[arg-type]
    return [facets, look(max(6.4, 2.2 * n_columns + 1.2), max(4.2, height))]


def labels_in(table: pd.DataFrame, column: str) -> dict[Any, Any]:
    """For `panels`, from a table that may have the items' labels."""
    return dict(zip(table[column], table.get("label", ()), strict=False))


def _wrapped(label: str) -> str:
    return textwrap.fill(label, _LABEL_WIDTH, max_lines=2, placeholder=" ...")


def short_name(name: object, width: int = _LABEL_WIDTH) -> str:
    """Both ends stay, since long names often differ only at one."""
    text, half = str(name), (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"


def whole_breaks(limits: tuple[float, float]) -> list[int]:
    """Axis breaks for a count or a score."""
    span = limits[1] - limits[0]
    step = next(m * 10**p for p in range(12) for m in (1, 2, 5) if span <= 6 * m * 10**p)
    return list(range(math.ceil(limits[0] / step) * step, math.floor(limits[1]) + 1, step))


def view(xlim: Limits, ylim: Limits) -> Any:
    """Zoom to the user's limits, without dropping any data."""
    import plotnine as p9

    return p9.coord_cartesian(checked_limits("xlim", xlim), checked_limits("ylim", ylim))


def checked_limits(argument: str, limits: Limits) -> Limits:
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
