"""What all the plots share: colours, the theme, the layout of panels, labels and axes.

Sizes are in inches. plotnine is slow to import, so each function that needs it imports it.
"""

import math
import textwrap
from collections import UserList
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
from irtkit.plot.fonts import font_files
from irtkit.plot.names import short_name, short_names
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.display import group_name
from irtkit.support.errors import InputError

if TYPE_CHECKING:
    from plotnine.ggplot import PlotAddable

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
GREY = "#999999"
_PALETTE = [BLUE, "#E69F00", GREEN, "#CC79A7", VERMILION, "#56B4E9", "#000000", "#F0E442"]

PAGE_WIDTH = 7.2
_Y_AXIS_WIDTH = 0.6
_MAX_FIGURE_INCHES = 25  # plotnine refuses to save more
_SHORT_LABEL_CHARACTERS = 14  # what every figure has room for beside its axis
_CHARACTERS_PER_INCH = 13  # in the title of a panel
# The caption of a plot that leaves a fit's sampling weights aside.
UNWEIGHTED = "This plot ignores the sampling weights"

# The range of an axis, or None to let the plot choose it.
Limits = tuple[float, float] | None


def in_order(values: Iterable[object]) -> pd.Categorical:
    """Return the values as text, in categories that keep their order of first appearance.

    plotnine would otherwise sort the panels and the entries of a legend alphabetically.
    """
    labels = [str(value) for value in values]
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


def rows_of_items(table: pd.DataFrame, items: ItemSpec) -> pd.DataFrame:
    """Return the rows of a long table that belong to these items, in the order of `items`."""
    item_of_row, names = pd.factorize(table["item"])
    chosen = Names(list(names), "items").select(items)
    if not chosen:
        raise InputError("items is empty. Name at least one item, or leave it out.")
    return pd.concat([table[item_of_row == k] for k in chosen], ignore_index=True)


def colour_scale(
    values: Iterable[str], aesthetic: str = "color", labels: Sequence[str] | None = None
) -> Any:
    """Return a colour-blind safe scale for these values, which the legend calls by `labels`.

    `aesthetic` is "color" or "fill".
    """
    import plotnine as p9

    limits = list(values)
    legend = {"limits": limits, "labels": list(labels or limits)}
    if len(limits) > len(_PALETTE):
        return getattr(p9, f"scale_{aesthetic}_cmap_d")("viridis", **legend)
    colours = dict(zip(limits, _PALETTE, strict=False))
    return getattr(p9, f"scale_{aesthetic}_manual")(values=colours, **legend)


def code_shades(bank: Bank) -> dict[str, float]:
    """Return each response code's position on the viridis colour map, where 0 is darkest.

    The shades get lighter along the codes of all the items, so the order shows in grey print too.
    """
    codes = [code for coding in bank.codings.values() for code in coding.original_order]
    if all(isinstance(code, int | float) for code in codes):
        codes.sort()
    labels = in_order(codes).categories
    lightest = 0.85 if len(labels) > 2 else 0.55
    return dict(zip(labels, np.linspace(0, lightest, len(labels)), strict=True))


def code_colour_scale(bank: Bank, drawn: Iterable[str]) -> Any:
    """Return the colour scale of the response codes, with only the `drawn` ones in its legend."""
    import plotnine as p9
    from matplotlib import colormaps, colors

    viridis = colormaps["viridis"]
    values = {code: colors.to_hex(viridis(shade)) for code, shade in code_shades(bank).items()}
    drawn = set(drawn)
    return p9.scale_color_manual(values=values, limits=[code for code in values if code in drawn])


def figure_theme(width: float = 5, height: float = 3.4) -> Any:
    """Return the theme of all the plots, for a figure of this size in inches.

    At 5 inches wide, the text is still legible when the figure is shrunk to a journal's column.
    """
    import plotnine as p9

    return p9.theme_bw() + p9.theme(
        figure_size=(min(width, _MAX_FIGURE_INCHES), min(height, _MAX_FIGURE_INCHES)),
        text=p9.element_text(
            # Given a plain list as long as a set of labels, plotnine gives each label one font.
            family=cast(list[str], UserList(font_files())),
            parse_math=False,  # a dollar sign in a name does not start a formula
        ),
        panel_grid_minor=p9.element_blank(),
        strip_background=p9.element_rect(fill="#F0F0F0"),
        legend_key=p9.element_blank(),
        plot_caption=p9.element_text(ha="left", size=8, color="#444444"),
    )


def panel_layout(
    column: str,
    names: Iterable[object],
    n_columns: int | None = None,
    labels: Mapping[Any, Any] | None = None,
    forms: Mapping[str, tuple[str, str, str]] | None = None,
) -> list[Any]:
    """Return a facet with a panel for each of the `names` in `column`, and a theme to fit them.

    A panel's title is its name, shortened if need be. If only a part of the name may be shortened,
    `forms` has it as (text before, that part, text after). Any text that `labels` has for the name,
    such as an item's wording, goes below it.
    """
    import plotnine as p9

    parts = {str(name): ("", str(name), "") for name in names} | dict(forms or {})
    n = len(parts)
    n_columns = n_columns or _default_n_columns(n)
    panel_width = 4.0
    if n > 1:
        # Up to six columns fit a page's width: the panels shrink, and their text keeps its size.
        panel_width = min(2.2, (PAGE_WIDTH - _Y_AXIS_WIDTH) / min(n_columns, 6))
    line_length = int(_CHARACTERS_PER_INCH * panel_width)
    subtitles = {
        str(value): textwrap.fill(label, line_length, max_lines=2, placeholder=" ...")
        for value, label in (labels or {}).items()
        if isinstance(label, str) and label
    }

    # Wrapping wastes the ends of the lines, so a name gets somewhat less than two of them.
    shortened = short_names((name for _, name, _ in parts.values()), 2 * line_length - 4)
    titles = {
        value: textwrap.wrap(f"{before}{name}{after}", line_length) or [value]
        for (value, (before, _, after)), name in zip(parts.items(), shortened, strict=True)
    }

    def title(value: str) -> str:
        lines = titles.get(value, [value])
        return "\n".join([*lines, subtitles[value]] if value in subtitles else lines)

    row_height = 0.62 * panel_width + 0.3
    row_height += 0.14 * (max(map(len, titles.values())) - 1)
    if subtitles:
        row_height += 0.3
    n_rows = math.ceil(n / n_columns)
    return [
        p9.facet_wrap(column, ncol=n_columns, labeller=title),  # type: ignore[arg-type]
        figure_theme(panel_width * n_columns + _Y_AXIS_WIDTH, row_height * n_rows + 1),
        p9.theme(
            strip_text=p9.element_text(size=8), legend_position="bottom", legend_box_spacing=0
        ),
    ]


def _default_n_columns(n_panels: int) -> int:
    if n_panels <= 3:
        return n_panels
    if n_panels == 4:
        return 2
    if n_panels <= 9:
        return 3
    return 4 if n_panels <= 24 else 5


def item_labels(table: pd.DataFrame, column: str) -> dict[Any, Any]:
    """Return the item's label for each value of `column`, or nothing if the table has no labels."""
    return dict(zip(table[column], table.get("label", ()), strict=False))


def room_for(labels: Iterable[str]) -> float:
    """Return the inches by which to widen a figure whose axis has these names as its labels."""
    longest = max(map(len, labels), default=0)
    return max(longest - _SHORT_LABEL_CHARACTERS, 0) / _CHARACTERS_PER_INCH


def group_scales(
    covariate: Hashable, labels: Iterable[object], *aesthetics: str
) -> "list[PlotAddable]":
    """Return the scales and the title of one legend, in which a group is "over60 = 0", not "0".

    The `aesthetics` are among "color", "fill", "linetype" and "shape".
    """
    import plotnine as p9

    texts = [str(label) for label in labels]
    variable = "group" if covariate is None else short_name(covariate)
    # The ranges of a quantity, such as "18 to 45", are clear under its name as the title.
    are_ranges = variable != "group" and any(" to " in text for text in texts)
    names = texts if are_ranges else [group_name(variable, text) for text in texts]
    title = "Group" if variable == "group" or names != texts else variable
    layers: list[PlotAddable] = [p9.labs(**dict.fromkeys(aesthetics, title))]
    for aesthetic in aesthetics:
        if aesthetic in ("color", "fill"):
            layers.append(colour_scale(texts, aesthetic, labels=names))
        else:
            layers.append(getattr(p9, f"scale_{aesthetic}_discrete")(limits=texts, labels=names))
    return layers


def few_breaks(limits: tuple[float, float]) -> list[float]:
    """Return round axis breaks within the limits, few enough for a narrow panel."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(5, steps=[1, 2, 5]).tick_values(*limits)
    return [float(tick) for tick in ticks if limits[0] <= tick <= limits[1]]


def whole_breaks(limits: tuple[float, float]) -> list[int]:
    """Return whole-number axis breaks for a count or a score, with at most six steps in all."""
    low, high = limits
    round_steps = (digit * 10**power for power in range(12) for digit in (1, 2, 5))
    step = next(step for step in round_steps if high - low <= 6 * step)
    return list(range(math.ceil(low / step) * step, math.floor(high) + 1, step))


def zoom(xlim: Limits, ylim: Limits) -> Any:
    """Zoom to the user's limits, without dropping any data."""
    import plotnine as p9

    return p9.coord_cartesian(checked_limits("xlim", xlim), checked_limits("ylim", ylim))


def checked_limits(argument: str, limits: Limits) -> Limits:
    """Return the user's axis limits as two rising numbers, or None. Refuse anything else."""
    if limits is None:
        return None
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{argument} must be two rising numbers, such as (-4, 4), not {limits!r}.")
    return low, high
