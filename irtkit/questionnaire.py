"""The public function `analyze`: a whole questionnaire in one call, and its result.

`diagnostics/verdict/` finds the scales, repairs them and judges them, and `reporting/paper.py`
writes that up. This file reads the arguments and presents the outcome.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.verdict.consequences import Limits, LimitSpec
from irtkit.diagnostics.verdict.recipe import (
    Recipe,
    design_arguments,
    estimator_for,
    fixes_the_model,
)
from irtkit.diagnostics.verdict.scale import ScaleVerdict
from irtkit.diagnostics.verdict.steps import Settings
from irtkit.diagnostics.verdict.study import Study, study_of
from irtkit.fits.call import argument_as_code, non_default_arguments
from irtkit.fits.fit import Fit
from irtkit.io.distractors import options_of_people
from irtkit.io.key import Key, apply_key, keyed_columns, missing_after_key
from irtkit.regression.formula import ParsedFormula
from irtkit.regression.result import LatentRegression
from irtkit.reporting.analysis import DEFAULT_REPLICATES, ModelAnalysis, Tests
from irtkit.reporting.api import DEFAULT_TITLE, checked_path, write_reports
from irtkit.reporting.covariates import Groups, as_table, covariates_of_rows
from irtkit.reporting.exam import Exam
from irtkit.reporting.first_screen import verdict_frame
from irtkit.reporting.paper import (
    Paper,
    analyse_final_fits,
    describe_final_fits,
    scores_side_by_side,
)
from irtkit.reporting.regression import regressions_of_scales
from irtkit.reporting.screen import study_summary
from irtkit.reporting.study_tables import findings_frame, steps_frame
from irtkit.responses.columns import as_frame
from irtkit.responses.covariates import missing_codes_among
from irtkit.responses.keywords import ByRow, Data, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.repairs import Recode
from irtkit.responses.rows import row_values
from irtkit.responses.subscales import Scales, Subscales, read_subscales
from irtkit.scoring.api import score
from irtkit.scoring.classification import Classification, Cuts, classification
from irtkit.scoring.metric import MetricSpec
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, listing, silenced, warn, whole_number
from irtkit.support.faces import Face
from irtkit.support.files import FilePath
from irtkit.support.notes import POSSIBLY_REVERSED
from irtkit.support.parallel import Seed
from irtkit.support.progress import obeys_progress
from irtkit.support.replicates import Executor


@dataclass(frozen=True, eq=False)
class _AnalysisRecord:
    study: Study
    regressions: Mapping[Hashable, LatentRegression]
    # How raw data become responses: each item's right answer, if any, and the missing codes.
    key: Mapping[Hashable, object]
    omitted: str
    missing: MissingCodes
    # The call of `analyze`, as code.
    call: str
    exam: Exam


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Face[_AnalysisRecord]):
    """The result of `analyze`. A notebook shows its first screen."""

    _record: _AnalysisRecord

    @property
    def _scales(self) -> Mapping[Hashable, ScaleVerdict]:
        return self._record.study.scales

    @property
    def verdict(self) -> pd.DataFrame:
        """By scale, after its repair: `n_items`, `model`, `verdict`, `reliability` and `note`.

        The verdict is "fit" if no misfit matters, "usable" if the scale needs a repair, and "not
        fit" if no repair leaves one reliable score. The note has the numbers that decided it.
        """
        return verdict_frame(list(self._scales.values()))

    @property
    def scales(self) -> dict[Hashable, list[Hashable]]:
        """By scale, the original columns that it keeps."""
        return {name: scale.items for name, scale in self._scales.items()}

    @property
    def initial(self) -> dict[Hashable, Fit]:
        """By scale, the first Fit."""
        return {name: Fit(scale.initial.record) for name, scale in self._scales.items()}

    @property
    def fits(self) -> dict[Hashable, Fit]:
        """By scale, the final Fit, with all the repairs."""
        return {name: Fit(scale.final.record) for name, scale in self._scales.items()}

    @property
    def findings(self) -> pd.DataFrame:
        """The table of `locate_misfit`, with a first column `scale`."""
        return findings_frame(self._record.study)

    @property
    @one_blas_thread
    def steps(self) -> pd.DataFrame:
        """A row for each change: its `scale`, `step`, the `kind` of cause, `items` and `change`.

        `n_items`, `model`, `rmsea`, `srmsr` and `reliability` are those after it. Against the step
        before, `correlation` is that of the scores, `share_moved` the share who move by over one
        standard error, and `group_change` the largest change in a group difference, in SDs.
        """
        return steps_frame(self._record.study)

    @property
    def correlations(self) -> pd.DataFrame:
        """The latent correlations of the scales."""
        return self._record.study.correlations

    @one_blas_thread
    def scores(
        self, data: Data | None = None, *, metric: MetricSpec = None, method: str | None = None
    ) -> pd.DataFrame:
        """Score people on every scale, in the columns (scale, "theta") and (scale, "se").

        Parameters
        ----------
        data : optional
            New people's raw answers, in the columns and codes that `analyze` was given, with any
            covariate that an item was split by. By default the people who were analysed, of whom
            any that were set aside get NaN.
        metric, method : optional
            As in `score`.
        """
        record = self._record
        if data is None:
            tables = {}
            for name, scale in self._scales.items():
                table = score(Fit(scale.final.record), metric=metric, method=method)
                is_set_aside = (
                    scale.final.record.responses.freq < scale.initial.record.responses.freq
                )
                tables[name] = table.mask(np.broadcast_to(is_set_aside[:, None], table.shape))
            return scores_side_by_side(tables)
        frame = as_frame(data)
        missing = missing_codes_among(record.missing, frame.columns)
        if record.key:
            key = {item: record.key[item] for items in self.scales.values() for item in items}
            with silenced():  # a few new people need not include a right answer to every item
                frame = _keyed(frame, key, list(key), record.omitted, missing)
            missing = missing_after_key(missing, list(key))
        return scores_side_by_side(
            {
                name: score(fit, frame, metric=metric, method=method, missing=missing)
                for name, fit in self.fits.items()
            }
        )

    @one_blas_thread
    def report(
        self,
        path: FilePath,
        *,
        form: str = "short",
        title: str = DEFAULT_TITLE,
        tests: Tests = None,
        metric: MetricSpec = None,
        method: str | None = None,
    ) -> Path:
        """Write methods, results, tables and figures, in any of the formats of `report`.

        The arguments are as in `report`. `tests` are those of each final scale in the appendix;
        ``tests=[]`` leaves them out, and saves most of the time.
        """
        arguments = non_default_arguments(Analysis.report, dict(locals()), ("self", "path"))
        path = checked_path(path)
        form = choose("form", form, ("short", "full"))
        record = self._record
        if tests is None and metric is None and method is None:
            finals = self._tested_finals
        else:
            finals = analyse_final_fits(record.study, tests, method=method, metric=metric)
        call = _as_call("study.report", repr(path.name), arguments)
        code = f"import irtkit as irt\n\nstudy = {record.call}\n{call}"
        paper = Paper(record.study, finals, record.regressions, code=code, exam=record.exam)
        write_reports(paper.document, [path], form, str(title))
        return path

    @cached_property
    def _tested_finals(self) -> dict[Hashable, ModelAnalysis]:
        return analyse_final_fits(self._record.study, None)

    @one_blas_thread
    def summary(self) -> Summary:
        """The first screen: the verdicts, and at most five things to do."""
        record = self._record
        with silenced():
            return study_summary(
                Paper(
                    record.study,
                    describe_final_fits(record.study),
                    record.regressions,
                    exam=record.exam,
                )
            )


@one_blas_thread
@obeys_progress
@with_shared_keywords
def analyze(
    data: Data,
    *,
    scales: Scales | None = None,
    group: Groups = None,
    model: str | None = None,
    estimator: str | None = None,
    key: Key | None = None,
    omitted: str = "missing",
    cuts: Cuts | None = None,
    regression: str | None = None,
    person: ByRow = None,
    limits: LimitSpec = None,
    drop_careless: bool = False,
    recode: Recode = None,
    bootstrap: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
    cluster: ByRow = None,
    strata: ByRow = None,
) -> Analysis:
    """Analyse a whole questionnaire: find its scales, repair them, and say if they can be used.

    Each scale is fitted and searched by `locate_misfit`. What is found is repaired without dropping
    items, unless one measures nothing. The verdict goes by what the repair changes.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person, with the items and any covariates.
    scales : dict from name to items, optional
        The questionnaire's scales. By default they are proposed from the data.
    group : column name, list of them, array or DataFrame, optional
        One or more covariates to test for DIF.
    model : str, optional
        A model of `fit_mml`, which is then kept. By default the analysis starts with the Rasch or
        partial credit model, and changes it if the data ask for another.
    estimator : {"cml", "mml", "jml"}, optional
        By default "cml" for Rasch models and "mml" for the rest. "cml" and "jml" keep the model.
    key, omitted : optional
        The right answers of a multiple-choice test, and what no answer counts as; see `apply_key`.
        The key is checked by `distractors`, and never changed.
    cuts : number or list of them, optional
        Pass marks on the sum of all the items, for their `classification` under the first model.
    regression : str, optional
        A formula such as "~ arm * time", for a `latent_regression` of every final scale.
    person : column name or array, optional
        For that regression, if people have several rows: whose each row is. Unless `cluster` is
        given, the items' errors and tests are then clustered on the person too.
    {limits}
    drop_careless : bool
        Set aside the people who seem to have answered at random or ticked one box throughout.
    recode : dict from items to a dict from code to code, optional
        Merge or renumber codes, as in `fit_cml`.
    bootstrap : int, optional
        The replicates of each search, as in `locate_misfit`, and of the report's tests.
    {seed, executor, progress}
    items : str or list, optional
        The item columns. By default those of `scales`, or else all but the covariates.
    {levels, missing, reverse, freq, weights, cluster, strata}

    Returns
    -------
    Analysis

    References
    ----------
    Sinharay and Haberman (2014), Educational Measurement: Issues and Practice 33, 23-35.

    Examples
    --------
    >>> import irtkit as irt
    >>> study = irt.analyze(irt.datasets.lsat6(), seed=1)
    >>> study.verdict["verdict"].tolist()  # five items are too few
    ['not fit']
    """
    # This must come first, while the only local names are the arguments.
    arguments = non_default_arguments(analyze, dict(locals()), ("data", "executor", "progress"))
    if isinstance(data, Fit):
        raise InputError("analyze takes the table of responses, not a Fit. For a Fit, use report.")
    n_replicates = (
        DEFAULT_REPLICATES if bootstrap is None else whole_number("bootstrap", bootstrap, 19)
    )
    plan = Bootstrap.of(n_replicates, seed, None, executor, progress)
    function, model_options = estimator_for(model, estimator)
    design = design_arguments(function, weights, cluster, strata, person)
    if person is not None and regression is None:
        raise InputError("person= is for a regression. Add regression=, such as '~ time'.")
    if key is None and omitted != "missing":
        raise InputError("omitted= is for multiple-choice answers. Add key=.")

    frame = as_frame(data).copy()
    covariates = as_table(covariates_of_rows(group, frame, frame.index, missing), frame.index)
    not_items = _covariate_columns(
        frame, covariates, regression, {"person": person, "freq": freq, **design}
    )
    if items is None and scales is None and isinstance(key, Mapping | pd.Series):
        items = list(keyed_columns(key, list(frame.columns), None))
    columns, subscales = _items_and_scales(frame, items, scales, not_items)
    for name, column in ({} if covariates is None else covariates).items():
        if name not in frame:
            frame[name] = column

    key_by_item: dict[Hashable, object] = {}
    missing_in_fit, options = missing, None
    if key is not None:
        key_by_item = keyed_columns(key, list(frame.columns), columns)
        codes = missing_codes_among(missing, columns)
        options = options_of_people(frame, key_by_item, omitted, codes, freq)
        frame = _keyed(frame, key_by_item, columns, omitted, missing)
        missing_in_fit = missing_after_key(missing_codes_among(missing, frame.columns), columns)
    reading = {
        "levels": levels,
        "missing": missing_in_fit,
        "reverse": reverse,
        "freq": freq,
        **design,
    }
    recipe = Recipe.read(function, frame, columns, {**model_options, **reading, "recode": recode})
    if subscales:
        recipe = recipe.only(
            [name for name in columns if any(name in s for s in subscales.values())]
        )
    exam = Exam(options, None if cuts is None else _classified(recipe, cuts))
    settings = Settings(
        plan,
        bootstrap is None,
        covariates,
        Limits.read(limits),
        keep_model=fixes_the_model(model, estimator),
        drop_careless=bool(drop_careless),
        keyed=key is not None,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", POSSIBLY_REVERSED)
        study = study_of(recipe, subscales, settings)
    regressions = regressions_of_scales(study, frame, regression, person) if regression else {}
    call = _as_call("irt.analyze", "data", {**arguments, "seed": plan.seed})
    return Analysis(_AnalysisRecord(study, regressions, key_by_item, omitted, missing, call, exam))


def _classified(recipe: Recipe, cuts: Cuts) -> Classification:
    with silenced():  # The analysis makes the same fit, and gives its warnings.
        return classification(Fit(recipe.fit()), cuts)


def _covariate_columns(
    frame: pd.DataFrame,
    covariates: pd.DataFrame | None,
    regression: str | None,
    by_row: Mapping[str, ByRow],
) -> set[Hashable]:
    """Return the columns that describe the people. A formula's must exist, which is checked now."""
    names = list(frame.columns)
    used: set[Hashable] = set() if covariates is None else set(covariates.columns)
    if regression is not None:
        available = [*names, *(used - set(names))]
        finder = Names(available, "regression", "columns")
        used.update(
            available[finder.one(n)] for n in ParsedFormula.of(regression, available).columns
        )
    for argument, value in by_row.items():
        position = None if value is None else row_values(argument, value, frame)[1]
        if position is not None:
            used.add(names[position])
    return used


def _items_and_scales(
    frame: pd.DataFrame, items: ItemSpec, scales: Scales | None, not_items: set[Hashable]
) -> tuple[list[Hashable], Subscales]:
    """Return the item columns, and the user's scales or else an empty dict."""
    names = list(frame.columns)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"Several columns are called {listing(repeated)}. Rename them.")
    columns = [names[k] for k in Names(names, "items", "columns").select(items)]
    columns = [name for name in columns if name not in not_items]
    if scales is None:
        return columns, {}
    subscales = read_subscales(scales, names)
    in_scales = [name for members in subscales.values() for name in members]
    if not subscales or min(map(len, subscales.values())) < 2:
        raise InputError("Each of the scales needs two or more items, as in {'pain': 'P1-P5'}.")
    Names(names, "scales").refuse_repeats([names.index(name) for name in in_scales])
    outside = [name for name in in_scales if name not in columns]
    if outside:
        raise InputError(
            f"scales names {listing(outside)}, but only items can be in a scale. Add them to "
            "items=, and use none of them as a covariate."
        )
    if items is None:
        return [name for name in columns if name in in_scales], subscales
    unused = [name for name in columns if name not in in_scales]
    if unused:
        warn(f"Not analysed, because they are in none of the scales: {listing(unused)}.")
    return columns, subscales


def _keyed(
    frame: pd.DataFrame,
    key: Mapping[Hashable, object],
    items: Sequence[Hashable],
    omitted: str,
    missing: MissingCodes,
) -> pd.DataFrame:
    codes = missing_codes_among(missing, items)
    return apply_key(frame, key, items=list(items), omitted=omitted, missing=codes)


def _as_call(function: str, first: str, arguments: Mapping[str, object]) -> str:
    keywords = [f"{name}={argument_as_code(value)}" for name, value in arguments.items()]
    return f"{function}({', '.join([first, *keywords])})"
