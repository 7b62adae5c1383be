"""How a test describes itself to the report, the command and the package's own studies."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.fits.source import Source
from irtkit.responses.routing import routing_sign
from irtkit.responses.subscales import Subscales
from irtkit.support.display import Summarised, Summary

R = TypeVar("R")

# What a finding can be about, the gravest first.
SUBJECTS = ("causes", "model", "items", "pairs", "groups", "thresholds", "people")


@dataclass(frozen=True, eq=False)
class Context:
    """What the tests of one analysis share."""

    source: Source
    plan: Bootstrap
    group: pd.Series | None = None  # by row, for DIF
    scales: Subscales = field(default_factory=dict)
    # Whether the scales are merely the halves of the test.
    halves: bool = False
    # Whether the number of replicates was left to the tests.
    usual_replicates: bool = False
    # The user's own fit, if `source` is a refit with another population.
    as_given: Source | None = None

    @property
    def plain(self) -> bool:
        """Whether there is one factor, and any groups differ in their populations alone."""
        return len(self.source.model.factors) == 1 and self.source.model.all_invariant

    @property
    def rasch(self) -> bool:
        return self.plain and self.source.items.is_rasch

    @property
    def testable(self) -> bool:
        """Whether the p-values can hold, which sampling weights and routing rule out."""
        responses = self.source.responses
        return responses.weights is None and not routing_sign(responses)

    @property
    def running(self) -> dict[str, Any]:
        """The keywords that say how to run replicates."""
        return {
            "seed": self.plan.seed,
            "executor": self.plan.executor,
            "progress": self.plan.progress,
        }


@dataclass(frozen=True)
class Statistic:
    """One of a test's statistics. A test of the whole model needs only the label."""

    label: str
    suffix: str = ""  # of its columns p_bootstrap and p_familywise
    asymptotic: str | None = "p_value"  # the column of its asymptotic p, or of its z


@dataclass(frozen=True, eq=False)
class View:
    """How much of a result a report shows."""

    context: Context
    full: bool
    workbook: bool
    most_rows: int
    # The items that any test finds to misfit, the clearest first.
    flagged: Sequence[Hashable] = ()

    @property
    def few_items(self) -> bool:
        """Whether they all fit on one axis."""
        return len(self.context.source.responses.names) <= 60

    def limited(
        self, caption: str, frame: pd.DataFrame, most: int | None = None
    ) -> dict[str, pd.DataFrame]:
        """The first rows of a table, by a caption that counts the others."""
        most = most or self.most_rows
        cut = f" (the first {most:,} of {len(frame):,})" if len(frame) > most else ""
        return {caption + cut: frame.head(most)}


@dataclass(frozen=True, eq=False)
class Page:
    """A test's section of a report. A summary without a title takes the test's."""

    summary: Summary
    sentences: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Plot:
    """A function of `irtkit.plot` that takes the result, by name since plots lie a layer above."""

    caption: str
    function: str
    # Items to draw, and how many of them go in one figure.
    items: Sequence[Hashable] | None = None
    items_per_figure: int = 12
    options: Mapping[str, Any] = field(default_factory=dict)


def always(context: Context) -> bool:
    return True


def never(context: Context) -> bool:
    return False


def usual_page(result: Summarised, view: View) -> Page:
    """The summary, or in a workbook every table in full."""
    summary = result.summary()
    if not view.workbook:
        return Page(summary)
    names = ("table", "items", "scales", "groups", "thresholds", "effects", "reliability")
    tables: dict[str, pd.DataFrame] = {}
    for name in (*names, "item_summary", "person_summary", "persons"):
        if isinstance(table := getattr(result, name, None), pd.DataFrame):
            tables |= view.limited(name.replace("_", " ").capitalize(), table)
    for name in ("eigenvalues", "loadings"):
        if isinstance(column := getattr(result, name, None), pd.Series):
            tables[name.capitalize()] = column.to_frame()
    return Page(replace(summary, title="", tables=tables))


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostic(Generic[R]):
    """A test's entry in the registry. Its name is that of its public function."""

    function: Callable[..., R]
    title: str
    subject: str
    statistics: Sequence[Statistic]
    # Whether a report runs it unasked.
    applies: Callable[[Context], bool]
    # Plain sentences on what it found.
    finding: Callable[[R, Context], list[str]]
    # For a methods section: what was done, with citations that reporting/references.py knows.
    described: Callable[[R], str]
    plots: Callable[[R, View], Iterable[Plot]] | None = None
    page: Callable[[Any, View], Page] = usual_page
    # For a function that does not take `source` first: from the context and its own options.
    call: Callable[..., R] | None = None
    needs: Literal["group", "scales"] | None = None
    # Whether it is run without a bootstrap, and then joins the others on one set of replicates.
    shares_replicates: Callable[[Context], bool] = never
    # For a test of items: their p-values adjusted for the number of items, if any can be trusted.
    item_p: Callable[[R, Context], pd.Series | None] | None = None
    # Whether its notes on the parameters' origin go among the findings.
    checks_origin: bool = False
    # Whether a workbook has its sheet after those of the tests that were released before it.
    late_sheet: bool = False
    # The title of an appendix with its `frequencies`.
    frequencies: str | None = None
    # The command's flag behind each of its keywords.
    flags: Mapping[str, str] = field(default_factory=dict)

    def run(self, context: Context, options: Mapping[str, Any]) -> R:
        if self.call:
            return self.call(context, **options)
        takes = inspect.signature(self.function).parameters
        running = {name: value for name, value in context.running.items() if name in takes}
        return self.function(context.source, **running, **options)
