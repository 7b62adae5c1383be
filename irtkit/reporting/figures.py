"""The plots of a report: which are shown, of which items, and in which section.

The plots themselves come from `irtkit.plot`. Drawing is slow, so each `Figure` holds a function
that draws its plot as a PNG image when a writer first asks for it. The full form of a report plots
every item, and the short form mainly those that need attention.
"""

import io
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from irtkit import plot
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.result import LocatedMisfit
from irtkit.diagnostics.options import Distractors
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.requirements.requirement import ORDER
from irtkit.diagnostics.shared.diagnostic import Context, View
from irtkit.diagnostics.shared.findings import MAX_ITEMS_IN_SHORT_REPORT
from irtkit.diagnostics.shared.people import sample_population
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.model import Model
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.document import Figure, Picture, png_size
from irtkit.responses.names import Names
from irtkit.scoring.metric import T_SCORE, Metric, MetricSpec, under_prior
from irtkit.scoring.reliability import has_gaps
from irtkit.support.parallel import split
from irtkit.support.progress import advance

_PANELS_PER_FIGURE = 12
# The short form plots the fit of at most this many misfitting items.
_MAX_MISFITTING_ITEMS = 24
# The short form draws the category curves of all the items of a scale with up to 8. Of a longer
# scale it draws a selection of at least 3.
_MAX_ITEMS_TO_DRAW_ALL = 8
_MIN_SELECTED_ITEMS = 3
# Matplotlib's settings are global, and plotnine changes them while it draws.
_drawing_lock = threading.Lock()


def figures(analysis: ModelAnalysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Yield every figure of the report, each after the key of the section that it belongs in."""
    yield from _model_figures(analysis, view)
    yield from _item_fit_figures(analysis, view)
    yield from _test_figures(analysis, view)


def _model_figures(analysis: ModelAnalysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Yield the category curves, the test information and the Wright map.

    A model of several factors gets only its loadings, and one of several groups only its curves.
    """
    source = analysis.source
    metric = _metric_for_plots(analysis)
    model = Model(source.model)
    if len(source.model.factors) > 1:
        yield "parameters", figure_of("Loadings", plot.loadings, model)
        return

    shown = _items_for_category_curves(analysis, view)
    caption = "Category curves"
    if len(shown) < len(source.responses.names):
        caption += f" of {len(shown)} of the items"
    for items in _batches(shown, _PANELS_PER_FIGURE):
        yield "parameters", figure_of(caption, plot.icc, model, items=items, metric=metric)

    if view.context.has_one_set_of_items:
        # The plot shows the population of the people in these data, which need not be the one that
        # the model was fitted to. Groups are shown only as they were fitted.
        drawn, with_people = source.face, source.fit is not None
        if not source.model.has_groups:
            group = replace(source.model.group, population=sample_population(source))
            drawn, with_people = Model(replace(source.model, groups=(group,))), True
        caption = "Information and standard error"
        if has_gaps(source):
            caption += " of a fully answered test"
        if with_people:
            caption += ", with the distribution of the people"
        figure = figure_of(caption, plot.information, drawn, people=with_people, metric=metric)
        yield "targeting", figure
        if view.few_items and np.isfinite(analysis.scores["theta"]).any():
            scoring_model, _ = under_prior(source.model, analysis.prior, None)
            figure = figure_of(
                "People and thresholds",
                plot.wright_map,
                replace(source, model=scoring_model),
                method=analysis.method,
                metric=metric,
            )
            yield "targeting", figure


def _items_for_category_curves(analysis: ModelAnalysis, view: View) -> list[Hashable]:
    """Return the items whose category curves are drawn, in the model's order.

    Where the short form must select, it takes the items with disordered thresholds and then those
    that misfit. If these are too few, it adds the first items of the scale.
    """
    names = list(analysis.source.responses.names)
    if view.full or len(names) <= _MAX_ITEMS_TO_DRAW_ALL:
        return names
    disordered: list[Hashable] = []
    for requirement in analysis.requirements:
        if requirement.name == ORDER:
            disordered.extend(requirement.items)
    problem_items = [name for name in (*disordered, *view.flagged) if name in names]
    n_selected = min(max(len(set(problem_items)), _MIN_SELECTED_ITEMS), MAX_ITEMS_IN_SHORT_REPORT)
    selected = list(dict.fromkeys([*problem_items, *names]))[:n_selected]
    return [name for name in names if name in selected]


def _item_fit_figures(analysis: ModelAnalysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Yield plots of observed against expected item scores, for one factor and one group.

    The short form has them only for the items that misfit.
    """
    source = analysis.context.source  # the model that was tested, which may be a refit
    names = source.responses.names
    if not (view.context.has_one_set_of_items and analysis.results and len(names) > 1):
        return
    # A finding may name one of the user's columns. `select` finds the items that were made from it.
    lookup = Names(names, "items")
    flagged = [names[k] for name in view.flagged for k in lookup.select([name])]
    shown = list(dict.fromkeys(names if view.full else flagged[:_MAX_MISFITTING_ITEMS]))
    caption = "Expected and observed scores"
    if not view.full:
        caption += " of the items that misfit in any test"
    for items in _batches(shown, _PANELS_PER_FIGURE):
        metric = _metric_for_plots(analysis)
        yield "items", figure_of(caption, plot.item_fit, source, items=items, metric=metric)


def _test_figures(analysis: ModelAnalysis, view: View) -> Iterator[tuple[str, Figure]]:
    """Yield the plots that each test requests of its own result."""
    for run in analysis.shown:
        name, result = run.key, run.result
        requested_plots = None if run.refusal else TESTS[run.name].plots
        if requested_plots is None:
            continue
        for request in requested_plots(result, view):
            function = partial(getattr(plot, request.function), **request.options)
            if request.items is None:
                yield name, figure_of(request.caption, function, result)
            else:
                for items in _batches(request.items, request.items_per_figure):
                    yield name, figure_of(request.caption, function, result, items=items)


def structure_figures(found: LocatedMisfit, fit: FitRecord) -> list[Figure]:
    """Return the plots of a search of this fit, which has one if it found groups of items."""
    requested_plots = TESTS["locate_misfit"].plots
    assert requested_plots is not None
    context = Context(Source.of(fit), Bootstrap.of(0, found.seed, None, None, False))
    return [
        figure_of(request.caption, getattr(plot, request.function), found)
        for request in requested_plots(found, View(context, False, False, 0))
    ]


def distractor_figures(options: Distractors) -> list[Figure]:
    """Return the plot of the items whose keys are in doubt, if there are any."""
    items = list(options.suspects.index[:12])
    caption = "The options of the items whose keys are in doubt"
    return [figure_of(caption, plot.distractors, options, items)] if items else []


def _metric_for_plots(analysis: ModelAnalysis) -> MetricSpec | Metric:
    """Return the `metric` argument that puts a plot's axis on the metric of the scores.

    The ends of "0-100" depend on the scoring method and the prior, which not every plot takes. So
    any metric but theta and T-scores is passed as (intercept, slope). T-scores are passed as their
    `Metric`, so that no plot repeats the report's warning about them.
    """
    if analysis.metric is None:
        return None
    metric = analysis.score_metric
    if metric == T_SCORE:
        return metric
    return round(metric.intercept, 3), round(metric.slope, 3)


def _batches(items: Sequence[Hashable], size: int) -> list[Sequence[Hashable]]:
    """Cut the items into consecutive batches of `size`, one for each figure."""
    return [items[batch] for batch in split(len(items), size)]


def figure_of(
    caption: str, function: Callable[..., Any], *args: object, **keywords: object
) -> Figure:
    """Return a figure that draws `function(*args, **keywords)` on first use, and keeps it."""
    make_plot = partial(function, *args, **keywords)
    return Figure(caption, draw=cache(partial(_draw, make_plot)))


def _draw(make_plot: Callable[[], Any], dpi: int) -> Picture:
    """Make a plotnine plot, and render it as a PNG image."""
    buffer = io.BytesIO()
    with _drawing_lock, warnings.catch_warnings():
        # The report itself warns once about characters that no font has.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", module="plotnine")
        make_plot().save(buffer, format="png", dpi=dpi, verbose=False)
    advance()
    png = buffer.getvalue()
    width, height = png_size(png)
    return Picture(png, width / dpi, height / dpi)
