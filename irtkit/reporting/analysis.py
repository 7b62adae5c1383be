"""Running the tests that apply to a model, with their bootstraps sharing one set of refits."""

import inspect
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.registry import TESTS, run_tests
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, calibration_of, model_of, resolve
from irtkit.models.model import Model
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords
from irtkit.responses.rows import row_values
from irtkit.responses.subscales import Scales, read_subscales
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.support.errors import InputError, choose, listing

# Names, or each name with its own options.
Tests = Iterable[str] | Mapping[str, Mapping[str, Any]] | None

REPLICATES = 200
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
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Analysis:
    """The group is for DIF, unless the model has groups. `options` apply to the tests that run."""
    group = None
    if not model_of(calibration_of(source)).has_groups:
        keywords, group = replace(keywords, group=None), keywords.group
    resolved = resolve(source, data, keywords, groups=True)
    method = scoring_method(resolved.model, method)
    scores = score_rows(resolved, method).table(resolved.responses.index, resolved.model)
    by_row, names = _rows_groups(resolved, data, group), list(resolved.item_notes)
    named = {} if scales is None else read_subscales(scales, names, among="model's items")
    context = Context(resolved, plan, by_row, named, usual_replicates)
    usual = [name for name, test in TESTS.items() if test.applies(context)]
    chosen = _options(usual if tests is None else tests)
    if resolved.fit and resolved.fit.objection and chosen:
        refit = with_auto_population(resolved.fit)
        if refit.model != resolved.fit.model and "Population" in refit.facts:
            context = replace(context, source=Source.of(refit), as_given=resolved)
    options = {name: {**(options or {}).get(name, {}), **own} for name, own in chosen.items()}
    settings = {f"{name}=": reprlib.repr(value) for name, value in keywords.given().items()}
    if by_row is not None and by_row.name is not None:
        settings["Groups for DIF"] = str(by_row.name)
    return Analysis(context, method, scores, *run_tests(context, options), options, settings)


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


def _rows_groups(source: Source, data: Data | None, group: ByRow) -> pd.Series | None:
    if group is None:
        return None
    if data is None and pd.api.types.is_scalar(group):
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as group=data[{group!r}]."
        )
    frame = pd.DataFrame(index=source.responses.index) if data is None else as_frame(data)
    return row_values("group", group, frame)[0].reset_index(drop=True)
