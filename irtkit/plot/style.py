"""The look that all plots share. plotnine is slow to import, so each function imports it."""

import math
import textwrap
from collections import UserList
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
from irtkit.plot.fonts import font_files
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.errors import InputError

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#999999"
_PALETTE = [BLUE, "#E69F00", GREEN, "#CC79A7", VERMILION, "#56B4E9", "#000000", "#F0E442"]
_LABEL_WIDTH = 26
PAGE_WIDTH, _AXIS, _CHARACTERS_PER_INCH = 7.2, 0.6, 13
_LARGEST_INCHES = 25  # plotnine refuses to save more
# The caption of a plot that leaves a fit's sampling weights aside.
UNWEIGHTED = "People count without their sampling weights"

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


def code_shades(bank: Bank) -> dict[str, float]:
    """From dark to light along the whole model's codes, so that grey keeps their order too."""
    codes = [code for coding in bank.codings.values() for code in coding.original_order]
    if all(isinstance(code, int | float) for code in codes):
        codes.sort()
    labels = in_order(codes).categories
    return dict(
        zip(labels, np.linspace(0, 0.85 if len(labels) > 2 else 0.55, len(labels)), strict=True)
    )


def ordered_colours(bank: Bank, drawn: Iterable[str]) -> Any:
    """Viridis, with a legend of the codes that are drawn."""
    import plotnine as p9
    from matplotlib import colormaps, colors

    values = {
        code: colors.to_hex(colormaps["viridis"](at)) for code, at in code_shades(bank).items()
    }
    drawn = set(drawn)
    shown = [own for own in values if own in drawn]
    return p9.scale_color_manual(values=values, limits=shown)


def look(width: float = 5, height: float = 3.4) -> Any:
    """The theme, at a size in inches. At 5 inches its text bears shrinking to one column."""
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
        n if n <= 3 else 2 if n == 4 else 3 if n <= 9 else 4 if n <= 24 else 5
    )
    # A page's width is the most, so many panels get smaller and keep the size of their text.
    side = min(2.2, (PAGE_WIDTH - _AXIS) / min(n_columns, 6)) if n > 1 else 4.0
    width = int(_CHARACTERS_PER_INCH * side)
    below = {
        str(k): _wrapped(v, width) for k, v in (labels or {}).items() if isinstance(v, str) and v
    }

    def title(value: str) -> str:
        lines, cut = textwrap.wrap(value, width) or [value], short_name(value, 2 * width)
        name = "\n".join(lines if len(lines) <= 2 else [cut[:width], cut[width:]])
        return f"{name}\n{below[value]}" if value in below else name

    height = (0.62 * side + 0.3 + 0.3 * bool(below)) * math.ceil(n / n_columns) + 1
    return [
        p9.facet_wrap(column, ncol=n_columns, labeller=title),  # type: ignore[arg-type]
        look(side * n_columns + _AXIS, height),
        p9.theme(
            strip_text=p9.element_text(size=8), legend_position="bottom", legend_box_spacing=0
        ),
    ]


def labels_in(table: pd.DataFrame, column: str) -> dict[Any, Any]:
    """For `panels`, from a table that may have the items' labels."""
    return dict(zip(table[column], table.get("label", ()), strict=False))


def _wrapped(label: str, width: int) -> str:
    return textwrap.fill(label, width, max_lines=2, placeholder=" ...")


def short_name(name: object, width: int = _LABEL_WIDTH) -> str:
    """Both ends stay, since long names often differ only at one."""
    text, half = str(name), (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"


def short_names(names: Iterable[object]) -> list[str]:
    """For an axis. They stay whole if cutting would make two alike."""
    whole = [str(name) for name in names]
    short = [short_name(name) for name in whole]
    return short if len(set(short)) == len(set(whole)) else whole


def few_breaks(limits: tuple[float, float]) -> list[float]:
    """Few enough for a narrow panel."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(5, steps=[1, 2, 5]).tick_values(*limits)
    return [float(tick) for tick in ticks if limits[0] <= tick <= limits[1]]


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
