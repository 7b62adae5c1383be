"""Running the tests that apply to a model, with their bootstraps sharing one set of refits."""

import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from irtkit._errors import InputError, choose, counted, listing
from irtkit.diagnostics.andersen_lr import andersen_lr
from irtkit.diagnostics.bootstrap.engine import Bootstrap
from irtkit.diagnostics.conditional_fit import conditional_fit
from irtkit.diagnostics.dif.api import dif
from irtkit.diagnostics.grouped_fit import grouped_fit
from irtkit.diagnostics.local_dependence import local_dependence
from irtkit.diagnostics.margins import Margins
from irtkit.diagnostics.martin_lof import martin_lof
from irtkit.diagnostics.model_fit import model_fit
from irtkit.diagnostics.person_fit import person_fit
from irtkit.diagnostics.pseudocount_fit import pseudocount_fit
from irtkit.diagnostics.residual_fit import residual_fit
from irtkit.diagnostics.sum_score_fit import sum_score_fit
from irtkit.diagnostics.threshold_order import threshold_order
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import Source, resolve
from irtkit.models.model import Model
from irtkit.responses.columns import as_frame
from irtkit.responses.rows import row_values
from irtkit.responses.subscales import read_subscales
from irtkit.scoring.methods import score_rows, scoring_method

# In the order of a report.
TESTS: dict[str, tuple[str, Callable[..., Any]]] = {
    "model_fit": ("Fit of the whole model", model_fit),
    "martin_lof": ("Martin-Löf test", martin_lof),
    "andersen_lr": ("Andersen's test", andersen_lr),
    "sum_score_fit": ("Item fit by sum score", sum_score_fit),
    "pseudocount_fit": ("Item fit along theta", pseudocount_fit),
    "grouped_fit": ("Item fit by groups of scores", grouped_fit),
    "conditional_fit": ("Conditional item fit", conditional_fit),
    "residual_fit": ("Infit and outfit", residual_fit),
    "threshold_order": ("Order of thresholds", threshold_order),
    "local_dependence": ("Local dependence", local_dependence),
    "dif": ("Differential item functioning", dif),
    "person_fit": ("Person fit", person_fit),
}
REPLICATES, MARTIN_LOF_REPLICATES = 200, 1000
_SHARING = (
    *("model_fit", "sum_score_fit", "pseudocount_fit", "grouped_fit"),
    *("conditional_fit", "residual_fit", "local_dependence"),
)
# Beyond this a replicate of M2 costs more than all the other tests together.
_MOST_MARGINS_TO_BOOTSTRAP = 600
_SET_FOR_ALL = (
    *("source", "fit", "data", "scales", "group", "bootstrap", "seed", "refit", "executor"),
    *("progress", "items", "levels", "missing", "reverse", "freq"),
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model on its data. By test there is a result, or else the reason why there is none."""

    source: Source
    method: str
    scores: pd.DataFrame
    results: Mapping[str, Any]
    skipped: Mapping[str, str]
    options: Mapping[str, Mapping[str, Any]]
    plan: Bootstrap
    scales: Mapping[Any, list[Any]]
    settings: Mapping[str, str]
    # Warnings from before the analysis, such as those about its files.
    notices: Sequence[str] = ()

    def in_order(self) -> list[tuple[str, str]]:
        """The name and the title of each test that was asked for."""
        return [(name, title) for name, (title, _) in TESTS.items() if name in self.options]


def analyse(
    source: Fit | Model,
    data: Any,
    reading: dict[str, Any],
    *,
    tests: Any,
    group: Any,
    scales: Any,
    method: str | None,
    bootstrap: int | None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    **running: Any,
) -> Analysis:
    """`reading` holds the response keywords, and `running` the rest of `Bootstrap.of`.

    `options` apply to whichever of their tests are run.
    """
    plan = Bootstrap.of(REPLICATES if bootstrap is None else bootstrap, **running)
    model = source.model if isinstance(source, Fit) else source
    if isinstance(model, Model) and len(model._parts.groups) > 1:
        reading, group = reading | {"group": group}, None
    resolved = resolve(source, data, **reading)
    method = scoring_method(resolved.model, method)
    scores = score_rows(resolved, method).table(resolved.responses.index, resolved.model._parts)
    group, names = _rows_groups(resolved, data, group), list(resolved.item_notes)
    named = {} if scales is None else read_subscales(scales, names, among="model's items")
    chosen = _options(_usual_tests(resolved, group, named) if tests is None else tests)
    options = {name: {**(options or {}).get(name, {}), **own} for name, own in chosen.items()}
    settings = {f"{k}=": reprlib.repr(v) for k, v in reading.items() if v is not None}
    if group is not None and group.name is not None:
        settings["Groups for DIF"] = str(group.name)
    calls = _Calls(resolved, data, reading, group, named, plan, bootstrap is None)
    results, skipped = {}, {}
    for name, own in options.items():
        try:
            results[name] = calls.run(name, own)
        except InputError as error:
            skipped[name] = str(error)
    results |= _bootstrapped(results, plan, Margins(resolved.items.top).size)
    return Analysis(resolved, method, scores, results, skipped, options, plan, named, settings)


def _usual_tests(source: Source, group: Any, scales: Mapping[Any, Any]) -> list[str]:
    parts, items = source.model._parts, source.items.items
    one_factor, plain = len(parts.factors) == 1, len(parts.factors) == len(parts.groups) == 1
    rasch = plain and source.items.is_rasch
    has_population = isinstance(source.given, Fit) or parts.groups[0].population is not None
    applies = {
        "model_fit": source.fit is not None,
        "martin_lof": bool(scales),
        "andersen_lr": rasch and source.fit is not None,
        "sum_score_fit": True,
        "pseudocount_fit": plain and parts.groups[0].population is not None,
        "conditional_fit": rasch,
        "residual_fit": rasch,
        "threshold_order": any(i.top > 1 and i.model not in ("grm", "nominal") for i in items),
        "local_dependence": has_population,
        "dif": group is not None,
        "person_fit": one_factor,
    }
    return [name for name, holds in applies.items() if holds]


def _options(tests: Any) -> dict[str, Mapping[str, Any]]:
    """`tests` as each chosen test's own options."""
    if isinstance(tests, str) or not isinstance(tests, Iterable):
        tests = [tests]
    given: Any = tests.items() if isinstance(tests, Mapping) else ((name, {}) for name in tests)
    chosen = {choose("tests", name, TESTS): own for name, own in given}
    for name, own in chosen.items():
        allowed = [p for p in inspect.signature(TESTS[name][1]).parameters if p not in _SET_FOR_ALL]
        if not (isinstance(own, Mapping) and set(own) <= set(allowed)):
            raise InputError(
                f"tests gives {name} {own!r}. Give a dict of its own options: "
                f"{listing(allowed) or 'it has none'}."
            )
    return {name: chosen[name] for name in TESTS if name in chosen}


def _rows_groups(source: Source, data: Any, group: Any) -> Any:
    if group is None:
        return None
    if data is None and pd.api.types.is_scalar(group):
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as group=data[{group!r}]."
        )
    frame = pd.DataFrame(index=source.responses.index) if data is None else as_frame(data)
    return row_values("group", group, frame)[0].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class _Calls:
    """Each test, with the arguments in the form that it takes."""

    source: Source
    data: Any
    reading: dict[str, Any]
    group: Any
    scales: Mapping[Any, list[Any]]
    plan: Bootstrap
    usual_replicates: bool

    def run(self, name: str, options: Mapping[str, Any]) -> Any:
        test, plan, given = TESTS[name][1], self.plan, self.source.given
        running = {"seed": plan.seed, "executor": plan.executor, "progress": plan.progress}
        if name in ("threshold_order", "model_fit"):
            return test(self.source.fit or self.source.model)
        if name == "martin_lof":
            return self._martin_lof(**running, **options)
        if name == "andersen_lr":
            fit = self.source.fit
            data, reading = (fit, {}) if fit else self.source.responses.as_data()
            return test(data, bootstrap=plan.n, **reading, **running, **options)
        if name == "dif":
            return self._dif(options)
        takes = inspect.signature(test).parameters
        return test(
            given,
            self.data,
            **{k: v for k, v in (self.reading | running).items() if k in takes},
            **options,
        )

    def _dif(self, options: Mapping[str, Any]) -> Any:
        """People without a group count in every test but this one."""
        if self.group is None:
            raise InputError("It needs each row's group. Give it with group=.")
        if not (known := self.group.notna().to_numpy()).any():
            raise InputError("The group is missing in every row. Check group=.")
        responses, fit = self.source.responses, self.source.fit
        responses = replace(responses, freq=responses.freq * known)
        if left_out := self.source.responses.n - responses.n:
            note = f"Left out: {counted(left_out, 'person', 'people')} with no group."
            responses = replace(responses, notes=(*responses.notes, note))
        group = self.group.fillna(self.group[known].iloc[0]).array
        if fit:
            result = dif(replace(fit, _responses=responses), group, **options)
        else:
            data, reading = responses.as_data()
            usual: dict[str, Any] = {} if self.source.items.is_rasch else {"method": "mh"}
            result = dif(data, group, **reading, **(usual | dict(options)))
        return replace(result, _notes=tuple(dict.fromkeys([*responses.notes, *result._notes])))

    def _martin_lof(self, **options: Any) -> Any:
        if not self.scales:
            raise InputError("It needs subscales. Give them with scales=.")
        data, reading = self.source.responses.as_data(
            [k for own in self.scales.values() for k in own]
        )
        n = MARTIN_LOF_REPLICATES if self.usual_replicates else self.plan.n
        return martin_lof(data, self.scales, bootstrap=n, **reading, **options)


def _bootstrapped(results: Mapping[str, Any], plan: Bootstrap, n_margins: int) -> dict[str, Any]:
    """Tests of the same items share their replicates."""
    together: dict[tuple[Any, ...], list[str]] = {}
    for name in _SHARING:
        if name in results and (name != "model_fit" or n_margins <= _MOST_MARGINS_TO_BOOTSTRAP):
            together.setdefault(results[name]._source.responses.names, []).append(name)
    done: dict[str, Any] = {}
    for names in together.values():
        own = [results[name] for name in names]
        try:
            own = plan.apply_to_all(own)
        except InputError as error:
            own = [replace(r, _notes=(*r._notes, f"No bootstrap. {error}")) for r in own]
        done |= dict(zip(names, own, strict=True))
    return done
