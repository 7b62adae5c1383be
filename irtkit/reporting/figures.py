"""The plots of a report, drawn only when a writer asks for them."""

import io
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from irtkit import plot
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.diagnostic import View
from irtkit.diagnostics.shared.findings import misfitting
from irtkit.fits.source import as_face
from irtkit.models.model import Model
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.attention import item_p_values
from irtkit.reporting.document import Figure, Picture
from irtkit.support.parallel import split

_DOTS_PER_INCH = 130
_PANELS_PER_FIGURE, _ITEMS_IN_SHORT = 12, 12
# Matplotlib's settings are global, and plotnine changes them while it draws.
_drawing = threading.Lock()


def figures(analysis: Analysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Each with the name of its section. The short form draws the items that need attention."""
    yield from _of_the_model(analysis, view)
    for name, result in analysis.results.items():
        plots = TESTS[name].plots
        for own in plots(result, view) if plots else ():
            draw = getattr(plot, own.function)
            if own.items is None:
                yield name, _figure(own.caption, draw, result)
            for items in _runs(own.items or (), own.items_per_figure):
                yield name, _figure(own.caption, draw, result, items=items)


def _of_the_model(analysis: Analysis, view: View) -> Iterator[tuple[str, Figure]]:
    source, full = analysis.source, view.full
    model, names = Model(source.model), list(source.responses.names)
    flagged = [name for p in item_p_values(analysis).values() for name in misfitting(p)]
    if len(source.model.factors) > 1:
        yield "parameters", _figure("Loadings", plot.loadings, model)
    else:
        shown = names if full else list(dict.fromkeys([*flagged, *names]))[:_ITEMS_IN_SHORT]
        caption = "Category curves" + (
            f" of {len(shown)} of the items" if len(shown) < len(names) else ""
        )
        for items in _runs([name for name in names if name in shown], _PANELS_PER_FIGURE):
            yield "parameters", _figure(caption, plot.icc, model, items=items)
    if view.context.plain:
        yield "scores", _figure("Information", plot.information, model)
        if view.few_items and np.isfinite(analysis.scores["theta"]).any():
            data, reading = source.responses.as_data()
            options = {"method": analysis.method, "items": names, **reading}
            yield (
                "scores",
                _figure(
                    "People and thresholds", plot.wright_map, as_face(source.given), data, **options
                ),
            )


def _runs(items: Sequence[Hashable], size: int) -> list[Sequence[Hashable]]:
    return [items[run] for run in split(len(items), size)]


def _figure(
    caption: str, function: Callable[..., Any], *args: object, **keywords: object
) -> Figure:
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
