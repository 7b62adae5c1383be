"""The plots of a report, drawn only when a writer asks for them."""

import io
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from irtkit import plot
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.requirements import ORDER
from irtkit.diagnostics.shared.diagnostic import View
from irtkit.diagnostics.shared.findings import MOST_ITEMS_IN_SHORT
from irtkit.diagnostics.shared.people import population_here
from irtkit.models.model import Model
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.document import Figure, Picture
from irtkit.responses.names import Names
from irtkit.scoring.metric import Metric, MetricSpec, under_prior
from irtkit.support.parallel import split

_DOTS_PER_INCH = 150
_PANELS_PER_FIGURE, _MOST_MISFITTING = 12, 24
# The short form draws all the curves of a scale of few items, and else a sample of them.
_FEW, _ITEMS_IN_SHORT = 8, 3
# Matplotlib's settings are global, and plotnine changes them while it draws.
_drawing = threading.Lock()


def figures(analysis: Analysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Each with the name of its section. The short form draws the items that need attention."""
    yield from _of_the_model(analysis, view)
    yield from _of_the_items(analysis, view)
    for name, result in analysis.results.items():
        plots = TESTS[name].plots
        for own in plots(result, view) if plots else ():
            draw = partial(getattr(plot, own.function), **own.options)
            if own.items is None:
                yield name, _figure(own.caption, draw, result)
            for items in _runs(own.items or (), own.items_per_figure):
                yield name, _figure(own.caption, draw, result, items=items)


def _line(analysis: Analysis) -> MetricSpec:
    """The line of the scores, which "0-100" alone would not give every plot."""
    if analysis.metric is None or str(analysis.metric).lower() == "t":
        return analysis.metric
    line = Metric.of(analysis.metric, analysis.source.given, analysis.method, analysis.prior)
    return round(line.intercept, 3), round(line.slope, 3)


def _of_the_model(analysis: Analysis, view: View) -> Iterator[tuple[str, Figure]]:
    source, metric = analysis.source, _line(analysis)
    model, names = Model(source.model), list(source.responses.names)
    if len(source.model.factors) > 1:
        yield "parameters", _figure("Loadings", plot.loadings, model)
        return
    disordered = [item for own in analysis.requirements if own.name == ORDER for item in own.items]
    telling = [name for name in (*disordered, *view.flagged) if name in names]
    n = min(max(len(set(telling)), _ITEMS_IN_SHORT), MOST_ITEMS_IN_SHORT)
    shown = (
        names if view.full or len(names) <= _FEW else list(dict.fromkeys([*telling, *names]))[:n]
    )
    caption = "Category curves" + f" of {len(shown)} of the items" * (len(shown) < len(names))
    for items in _runs([name for name in names if name in shown], _PANELS_PER_FIGURE):
        yield "parameters", _figure(caption, plot.icc, model, items=items, metric=metric)
    if view.context.plain:
        here = replace(source.model.group, population=population_here(source))
        people = Model(replace(source.model, groups=(here,)))
        caption = "Information and standard error, with the people"
        yield "targeting", _figure(caption, plot.information, people, people=True, metric=metric)
        if view.few_items and np.isfinite(analysis.scores["theta"]).any():
            scored = replace(source, model=under_prior(source.model, analysis.prior, None)[0])
            options = {"method": analysis.method, "metric": metric}
            yield "targeting", _figure("People and thresholds", plot.wright_map, scored, **options)


def _of_the_items(analysis: Analysis, view: View) -> Iterator[tuple[str, Figure]]:
    """The short form has all the items that misfit, up to a page of them."""
    source = analysis.context.source
    if not (view.context.plain and analysis.results and len(source.responses.names) > 1):
        return
    among = Names(source.responses.names, "items")
    flagged = [source.responses.names[k] for name in view.flagged for k in among.select([name])]
    shown = list(dict.fromkeys(source.responses.names if view.full else flagged[:_MOST_MISFITTING]))
    caption = "Expected and observed scores" + " of the items that misfit in any test" * (
        not view.full
    )
    for items in _runs(shown, _PANELS_PER_FIGURE):
        yield "items", _figure(caption, plot.item_fit, source, items=items, metric=_line(analysis))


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
