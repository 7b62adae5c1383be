"""The plots of a report, drawn only when a writer asks for them."""

import io
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from irtkit import plot
from irtkit._parallel import split
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.attention import LEVEL, misfitting_items
from irtkit.reporting.document import Figure, Picture

_DOTS_PER_INCH = 130
_PANELS_PER_FIGURE, _ITEMS_IN_SHORT, _WORST_IN_SHORT, _MOST_ITEMS_ON_AN_AXIS = 12, 12, 3, 60
# Matplotlib's settings are global, and plotnine changes them while it draws.
_drawing = threading.Lock()


def figures(analysis: Analysis, full: bool) -> Iterator[tuple[str, Figure]]:
    """Each with the name of its section. The short form draws the items that need attention."""
    source, results = analysis.source, analysis.results
    model, names = source.model, list(source.responses.names)
    by_test = misfitting_items(analysis)
    flagged = list(dict.fromkeys(name for items in by_test.values() for name in items))
    few = len(names) <= _MOST_ITEMS_ON_AN_AXIS
    if len(model._parts.factors) > 1:
        yield "parameters", _figure("Loadings", plot.loadings, model)
    else:
        shown = names if full else list(dict.fromkeys([*flagged, *names]))[:_ITEMS_IN_SHORT]
        caption = "Category curves" + (
            f" of {len(shown)} of the items" if len(shown) < len(names) else ""
        )
        for items in _runs([name for name in names if name in shown], _PANELS_PER_FIGURE):
            yield "parameters", _figure(caption, plot.icc, model, items=items)
    if len(model._parts.factors) == len(model._parts.groups) == 1:
        yield "scores", _figure("Information", plot.information, model)
        if few and np.isfinite(analysis.scores["theta"]).any():
            data, reading = source.responses.as_data()
            options = {"method": analysis.method, "items": names, **reading}
            yield (
                "scores",
                _figure("People and thresholds", plot.wright_map, source.given, data, **options),
            )

    panels = (int(source.items.top.max()) + 1) * len(model._parts.groups)
    for name in ("sum_score_fit", "pseudocount_fit"):
        if name in results:
            table = results[name].table.dropna(subset="n_cells")
            worst = table.sort_values("rmsea", ascending=False).index
            worst = list(dict.fromkeys([*by_test.get(name, []), *worst]))[:_WORST_IN_SHORT]
            caption = "Observed and expected responses" + (
                "" if full else " to the items that fit worst"
            )
            for items in _runs(list(table.index) if full else worst, 15 // panels):
                yield name, _figure(caption, plot.category_fit, results[name], items=items)
    if few and "local_dependence" in results:
        yield (
            "local_dependence",
            _figure("Residual correlations", plot.heatmap, results["local_dependence"]),
        )
    if "martin_lof" in results and results["martin_lof"].history["converged"].sum() > 1:
        yield "martin_lof", _figure("The bootstrap", plot.null_distribution, results["martin_lof"])
    if (
        few
        and "andersen_lr" in results
        and results["andersen_lr"].thresholds["estimate"].notna().any()
    ):
        yield (
            "andersen_lr",
            _figure("Thresholds by group", plot.group_thresholds, results["andersen_lr"]),
        )
    if "dif" in results:
        table = results["dif"].table.dropna(subset="p_value")
        differing = table[table["p_holm"] <= LEVEL].sort_values("p_value").index[:_ITEMS_IN_SHORT]
        for items in _runs(list(table.index if full else differing), _PANELS_PER_FIGURE):
            yield "dif", _figure("Responses by group", plot.dif, results["dif"], items=items)


def _runs(items: Sequence[Hashable], size: int) -> list[Sequence[Hashable]]:
    return [items[run] for run in split(len(items), size)]


def _figure(caption: str, function: Callable[..., Any], *args: Any, **keywords: Any) -> Figure:
    return Figure(caption, cache(partial(_draw, partial(function, *args, **keywords))))


def _draw(make: Callable[[], Any]) -> Picture:
    buffer = io.BytesIO()
    with _drawing, warnings.catch_warnings():
        # The report itself warns once about characters that no font has.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", module="plotnine")
        make().save(buffer, format="png", dpi=_DOTS_PER_INCH, verbose=False)
    png = buffer.getvalue()
    width, height = (int.from_bytes(png[k : k + 4]) / _DOTS_PER_INCH for k in (16, 20))
    return Picture(png, width, height)
