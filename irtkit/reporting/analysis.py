"""Running the tests that apply to a model, with their bootstraps sharing one set of refits."""

import inspect
import reprlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.registry import TESTS, run_tests
from irtkit.diagnostics.requirements import ITEM_FIT, Evidence, Requirement, item_p_values
from irtkit.diagnostics.scalability import Scalability, scalability_of
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.diagnostics.shared.findings import misfitting
from irtkit.diagnostics.shared.members import taken_apart
from irtkit.diagnostics.targeting import targeting_of
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, calibration_of, model_of, resolve
from irtkit.models.model import Model
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.rows import groups_of_rows
from irtkit.responses.subscales import Scales, read_subscales
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.scoring.metric import Metric, MetricSpec, Prior, under_prior
from irtkit.support.errors import InputError, choose, listing, silenced

# Names, or each name with its own options.
Tests = Iterable[str] | Mapping[str, Mapping[str, Any]] | None

REPLICATES, _MOST_REPLICATES = 200, 1000
# Beyond this many responses, further replicates would take minutes.
_MOST_RESPONSES = 100_000
_SET_FOR_ALL = (
    *("source", "fit", "data", "scales", "group", "bootstrap", "seed", "refit", "executor"),
    *("progress", "items", "levels", "missing", "reverse", "freq"),
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model on its data. By test there is a result, or else the reason why there is none."""

    context: Context
    method: str
    scores: pd.DataFrame
    results: Mapping[str, Any]
    skipped: Mapping[str, str]
    # Of each test that was asked for, in order.
    options: Mapping[str, Mapping[str, Any]]
    settings: Mapping[str, str]
    # Warnings from before the analysis, such as those about its files.
    notices: Sequence[str] = ()
    metric: MetricSpec = None
    prior: Prior = None
    # The report's own arguments, for the call that repeats it.
    arguments: Mapping[str, object] = field(default_factory=dict)

    @cached_property
    def evidence(self) -> Evidence:
        source = self.source
        with silenced():
            table = targeting_of(source) if len(source.model.factors) == 1 else None
        return Evidence(self.context, self.results, table)

    @cached_property
    def requirements(self) -> list[Requirement]:
        return self.evidence.requirements()

    @cached_property
    def scalability(self) -> Scalability | None:
        try:
            return scalability_of(taken_apart(self.source.responses)[0])
        except InputError:
            return None

    @cached_property
    def flagged(self) -> list[Hashable]:
        """The items that misfit: those that the verdict blames, and then those of single tests."""
        blamed = [item for own in self.requirements if own.name == ITEM_FIT for item in own.items]
        single = map(misfitting, item_p_values(self.context, self.results).values())
        return list(dict.fromkeys([*blamed, *(item for own in single for item in own)]))

    @property
    def source(self) -> Source:
        return self.context.as_given or self.context.source


def analyse(
    source: Fit | Model,
    data: Data | None,
    keywords: Keywords,
    plan: Bootstrap,
    *,
    usual_replicates: bool,
    tests: Tests,
    scales: Scales | None,
    method: str | None,
    metric: MetricSpec,
    prior: Prior,
    halves: bool = False,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Analysis:
    """The group is for DIF, unless the model has groups. `options` apply to the tests that run."""
    group = None
    if not model_of(calibration_of(source)).has_groups:
        keywords, group = replace(keywords, group=None), keywords.group
    resolved = resolve(source, data, keywords, groups=True)
    model, chosen_method = under_prior(resolved.model, prior, method)
    method = scoring_method(model, chosen_method)
    scored = score_rows(resolved if prior is None else replace(resolved, model=model), method)
    scores = Metric.of(metric, resolved.given, method, prior).applied(
        scored.table(resolved.responses.index, model), model
    )
    frame, names = None if data is None else as_frame(data), list(resolved.item_notes)
    by_row = groups_of_rows(group, frame, resolved.responses.index)
    named = {} if scales is None else read_subscales(scales, names, among="model's items")
    if usual_replicates and resolved.responses.n * len(names) <= _MOST_RESPONSES:
        plan = replace(plan, most=_MOST_REPLICATES)
    context = Context(resolved, plan, by_row, named, halves, usual_replicates)
    usual = [name for name, test in TESTS.items() if test.applies(context)]
    chosen = _options(usual if tests is None else tests)
    if resolved.fit and resolved.fit.population_misfit and chosen:
        refit = with_auto_population(resolved.fit)
        if refit.model != resolved.fit.model and "Population" in refit.facts:
            context = replace(context, source=Source.of(refit), as_given=resolved)
    options = {name: {**(options or {}).get(name, {}), **own} for name, own in chosen.items()}
    settings = {f"{name}=": reprlib.repr(value) for name, value in keywords.given().items()}
    if by_row is not None and by_row.name is not None:
        settings["Groups for DIF"] = str(by_row.name)
    results, skipped = run_tests(context, options)
    return Analysis(context, method, scores, results, skipped, options, settings, (), metric, prior)


def _options(tests: object) -> dict[str, Mapping[str, Any]]:
    """`tests` as each chosen test's own options."""
    if isinstance(tests, str) or not isinstance(tests, Iterable):
        tests = [tests]
    given: Any = tests.items() if isinstance(tests, Mapping) else ((name, {}) for name in tests)
    chosen = {choose("tests", name, TESTS): own for name, own in given}
    for name, own in chosen.items():
        allowed = [
            p
            for p in inspect.signature(TESTS[name].function).parameters
            if p not in _SET_FOR_ALL or p in TESTS[name].flags
        ]
        if not (isinstance(own, Mapping) and set(own) <= set(allowed)):
            raise InputError(
                f"tests gives {name} {own!r}. Give a dict of its own options: "
                f"{listing(allowed) or 'it has none'}."
            )
    return {name: chosen[name] for name in TESTS if name in chosen}
