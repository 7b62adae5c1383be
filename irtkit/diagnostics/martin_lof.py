"""The Martin-Löf test of one Rasch dimension against one dimension for each subscale.

It is a likelihood-ratio test. The null model has a free distribution of the total score, and a
partial credit model for the responses given that total. The alternative has a free joint
distribution of the subscores, and a partial credit model for each subscale given its subscore.
With n_c people in each combination c of subscores, n_t at each total t, and conditional
log-likelihoods,

    statistic = 2 [Σ n_c log n_c − Σ n_t log n_t + Σ_g loglik_g − loglik_all]
    df = Π_g (R_g + 1) − (R + 1) − (G − 1)

for G subscales whose maximum scores R_g sum to R. The sources are Martin-Löf (1970) and, for
polytomous items, Christensen, Bjorner, Kreiner and Petersen (2002).

The table of subscores is usually sparse, which makes the chi-square p-value far too large. So the
test has a parametric bootstrap by default. Each replicate keeps the observed total scores, and
draws the responses given them. Where a subscale or a replicate has no finite estimates, the
supremum of its likelihood is used, because dropping such replicates would bias the null
distribution.

The statistic needs only counts, so this test makes its own replicates, in `kernels/martin_lof.py`,
and does not use the bootstrap that the other tests share. A fit with items that are split by a
covariate takes another route, through `shared/subscores.py`.

`DIAGNOSTIC` is the test's entry in the registry, which tells a report when to run it and how to
word its finding.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.null import history_of
from irtkit.bootstrap.plan import Bootstrap, failure_notes
from irtkit.diagnostics.shared.diagnostic import (
    Context,
    Diagnostic,
    Page,
    Plot,
    Statistic,
    View,
    usual_page,
)
from irtkit.diagnostics.shared.findings import if_rejected, model_finding
from irtkit.diagnostics.shared.rasch_sample import sample_of, with_groups
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord
from irtkit.diagnostics.shared.subscores import MartinLofByClass, n_log_n
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.conditional.fit_cml import ENGINES, estimate_cml
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.kernels.given_score import cumulative_steps, score_steps
from irtkit.kernels.jit import picklable_partial
from irtkit.kernels.martin_lof import draw_tables
from irtkit.kernels.refit import max_logliks
from irtkit.responses.columns import as_frame, complete_cases_note, read_columns
from irtkit.responses.derive import class_shares
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.score_groups import score_groups
from irtkit.responses.subscales import Scales, Subscales, check_subscales, read_subscales
from irtkit.support.arrays import Floats, Ints, Seeds
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import EstimationError, InputError, choose, listing
from irtkit.support.limits import DRAWS, THRESHOLDS
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed, map_chunks, split
from irtkit.support.replicates import Executor

_DEFAULT_REPLICATES = 1000
# The replicates are handed to the workers in chunks of about this many simulated responses.
_RESPONSES_PER_CHUNK = 250_000
# The first sentence of a report's section, if the report chose the subscales itself.
_HALVES_NOTE = (
    "No subscales were given, so the test compares the first half of the items with the second. "
    "That division is arbitrary, so the test makes no finding. Choose subscales by content, with "
    "scales=."
)


@dataclass(frozen=True, repr=False, eq=False)
class MartinLof(GlobalTest):
    """The result of `martin_lof`.

    Attributes
    ----------
    statistic : float
    df : int
    p_value : float
        From the chi-square distribution, which is far too large in all but huge samples.
    p_bootstrap : float
        The p to report. NaN with ``bootstrap=0``.
    history : DataFrame
        By replicate: its `statistic`, and whether its fits `converged`.
    n_failed : int
        The replicates that did not converge, which `p_bootstrap` leaves out.
    n : int
        The people who answered every item.
    scales : DataFrame
        By subscale and for all items: `n_items`, `max_score`, `loglik` and `engine`.
    seed : int
        Repeats the bootstrap.
    """

    n: int
    scales: pd.DataFrame

    def summary(self) -> Summary:
        """The test in readable form, with the bootstrap first."""
        facts = self._facts() | {"People": f"{self.n:,}"}
        notes = [
            *self._record.notes,
            *if_rejected(
                self, "The small p-value is evidence that the subscales measure different traits."
            ),
            "The asymptotic p is too large unless every combination of subscores occurs in many "
            "people, so report the bootstrap p.",
        ]
        return Summary("Martin-Löf test", facts, {"Conditional fits": self.scales}, notes)


@one_blas_thread
@without_regression
@with_shared_keywords
def martin_lof(
    data: Data | Fit,
    scales: Scales,
    *,
    bootstrap: int = _DEFAULT_REPLICATES,
    seed: Seed = None,
    resample_scores: bool = False,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool = True,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> MartinLof:
    """Test whether subscales measure one dimension, under the partial credit model.

    Uses the people who answered every item, and counts the others.

    Parameters
    ----------
    data : DataFrame, array, an object with ``to_pandas()``, or a Fit
        A Fit brings only its responses.
    scales : dict from name to items, or list of items
        Two or more subscales of two or more items, chosen before looking at the data.
    bootstrap : int
        The number of data sets to simulate under one dimension and refit; 0 for none.
    {seed}
    resample_scores : bool
        Draw each data set's total scores from the observed ones, as the %pml macro does,
        instead of keeping them. That rejects too often unless the sample is large; use it only
        to reproduce the macro.
    engine : {"auto", "glm", "newton"}
        For the fits to the observed data, as in `fit_cml`.
    {executor, progress}
    {levels, missing, reverse, freq}

    Returns
    -------
    MartinLof

    References
    ----------
    Martin-Löf (1970), and the note on the %pml macro. See docs/methods.md for the bootstrap.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> scales = {mode: verbal.filter(like=mode).columns for mode in ("Want", "Do")}
    >>> test = irt.martin_lof(verbal, scales, seed=1)
    >>> round(test.statistic, 2), test.df
    (506.59, 575)
    """
    plan = Bootstrap.of(bootstrap, seed, True, executor, progress)
    engine = choose("engine", engine, ENGINES)
    keywords = Keywords(None, levels, missing, reverse, freq)
    sample = sample_of(data, "martin_lof")
    # Responses have class labels only if some items are split by a covariate.
    if isinstance(sample, FitRecord) and class_shares(sample.responses.codings):
        if resample_scores or engine == "glm":
            raise InputError(
                "These options do not work with items that are split for DIF. Leave out "
                "resample_scores= and engine=."
            )
        subscales = read_subscales(scales, sample.responses.names)
        check_subscales(subscales)
        return _test_with_split_items(with_groups(sample, keywords), subscales, plan)

    responses, subscales = _complete_cases(sample, scales, keywords)
    THRESHOLDS.check(responses.max_score.sum())
    overall_fit = estimate_cml(responses, RaschDesign.untied(responses.max_score), engine)
    responses = overall_fit.responses  # without the categories that only extreme scorers used

    # Subscale g has the items from item_bounds[g] up to item_bounds[g + 1].
    item_bounds = np.cumsum([0, *map(len, subscales.values())])
    eta = overall_fit.model.bank.rasch_eta()
    by_subscale = []
    starts = []
    for first, stop in pairwise(item_bounds):
        by_subscale.append(responses.take(range(first, stop)))
        starts.append(_BfgsStart.of(by_subscale[-1], eta[first:stop]))

    def fit_chunk(chunk: slice) -> tuple[float, str]:
        g = chunk.start  # Each chunk is one subscale.
        return _fit_subscale(by_subscale[g], starts[g], engine)

    subscale_fits = list(map_chunks(fit_chunk, split(len(subscales), 1)))

    subscores = np.array([part.categories.sum(axis=0) for part in by_subscale])
    statistic = 2 * (
        n_log_n(subscores, responses.freq)
        - n_log_n(subscores.sum(axis=0, keepdims=True), responses.freq)
        + sum(loglik for loglik, _ in subscale_fits)
        - overall_fit.loglik
    )
    max_subscores = [int(part.max_score.sum()) for part in by_subscale]
    n_combinations = math.prod(max_subscore + 1 for max_subscore in max_subscores)
    n_totals = sum(max_subscores) + 1
    df = n_combinations - n_totals - (len(subscales) - 1)

    null_statistics = np.empty(0)
    if plan.n:
        chunks = plan.replicates(
            _replicate_function(overall_fit, starts, item_bounds, bool(resample_scores)),
            chunk_size=_RESPONSES_PER_CHUNK // (overall_fit.n * len(responses.names)),
            label="Martin-Löf",
        )
        null_statistics = np.concatenate([[], *chunks])

    notes = list(responses.notes)
    if resample_scores:
        notes.append("The total scores were resampled, which makes the bootstrap p too small.")
    if isinstance(sample, FitRecord):
        notes += _notes_on_dependent_items(sample.responses)
    notes += [
        f"Subscale {name!r} has no finite estimates, so the test uses the upper limit (supremum) "
        "of its likelihood."
        for name, (_, engine_used) in zip(subscales, subscale_fits, strict=True)
        if engine_used == "supremum"
    ]
    all_fits = [*subscale_fits, (overall_fit.loglik, overall_fit.facts["Engine"])]
    rows = [
        (len(part.names), int(part.max_score.sum()), loglik, engine_used)
        for part, (loglik, engine_used) in zip([*by_subscale, responses], all_fits, strict=True)
    ]
    return _result(statistic, df, null_statistics, overall_fit.n, subscales, rows, plan, notes)


def _complete_cases(
    data: Data | FitRecord, scales: Scales, keywords: Keywords
) -> tuple[Responses, Subscales]:
    """Return the responses of those who answered all the subscales' items, and the subscales.

    The items of the responses are in the order of the subscales.
    """
    if isinstance(data, FitRecord):
        subscales = read_subscales(scales, data.responses.names)
    else:
        subscales = read_subscales(scales, list(as_frame(data).columns))
    check_subscales(subscales)
    names = [name for items in subscales.values() for name in items]
    if isinstance(data, FitRecord):
        data, fit_keywords = with_groups(data, keywords).as_data(names)
        keywords = Keywords(**fit_keywords)
    table = read_columns(data, replace(keywords, items=names))
    if len(table.columns) < len(names):
        raise InputError("freq names an item of a subscale. Use another column.")
    table = table.complete_cases("the Martin-Löf test", "Use items that were answered together.")
    responses, _ = encode(table, keywords)
    return responses, subscales


def _test_with_split_items(
    all_responses: Responses, subscales: Subscales, plan: Bootstrap
) -> MartinLof:
    """Run the test on responses in which some items are split by a covariate.

    A split item has a copy for each class of the covariate, and a person answers only one of them.
    So a complete row has one response to each original item, and each class has its own table of
    subscores. `MartinLofByClass` computes the statistic and its replicates.
    """
    names = [name for items in subscales.values() for name in items]
    responses = all_responses.take([all_responses.names.index(name) for name in names])
    original_names = [
        coding.origin.name if coding.origin else name
        for name, coding in responses.coding_by_name.items()
    ]
    complete = (responses.categories >= 0).sum(axis=0) == len(set(original_names))
    notes = []
    if not complete.all():
        remedy = "Use items that were answered together."
        notes.append(complete_cases_note(responses.freq, complete, "the Martin-Löf test", remedy))
    notes += _notes_on_dependent_items(responses)

    positions = [[responses.names.index(name) for name in items] for items in subscales.values()]
    test = MartinLofByClass.of(responses.rows(complete), positions)
    observed = test.observed  # the complete cases, with a row for each person
    statistic = test.statistic(observed)
    chunks = plan.replicates(test, chunk_size=20, label="Martin-Löf", threaded=False)
    null_statistics = np.concatenate([[], *chunks])

    items_of_class = score_groups(observed).booklets  # [class, item]
    rows = []
    for items, maximum in zip(test.scales, test.maxima, strict=True):
        n_items = len({original_names[i] for i in items})
        max_score_by_class = items_of_class[:, items] @ responses.max_score[items]
        rows.append((n_items, int(max_score_by_class.max()), maximum.loglik, "newton"))
    return _result(statistic, test.df, null_statistics, observed.n, subscales, rows, plan, notes)


def _notes_on_dependent_items(responses: Responses) -> list[str]:
    """Return a note that names any sets of dependent items, which enter the test as their sums."""
    origins = [coding.origin for coding in responses.codings]
    sums = dict.fromkeys(origin.name for origin in origins if origin and origin.pairs)
    if not sums:
        return []
    return [f"Dependent items count as one item, their sum: {listing(sums)}."]


def _result(
    statistic: float,
    df: int,
    null_statistics: Floats,
    n: int,
    subscales: Subscales,
    rows: Sequence[tuple[object, ...]],
    plan: Bootstrap,
    notes: list[str],
) -> MartinLof:
    """Assemble the result. `rows` has one for each subscale, and a last one for all items."""
    index = pd.Index([*subscales, "(all items)"], name="scale", tupleize_cols=False)
    # With many subscales, df can be too large an integer to become a float.
    float_df = float(min(df, 10**300))
    n_failed = int(np.isnan(null_statistics).sum())
    return MartinLof(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, float_df)),
        history=history_of(null_statistics),
        n=n,
        scales=pd.DataFrame(rows, index, ["n_items", "max_score", "loglik", "engine"]),
        seed=plan.seed,
        _record=ResultRecord(
            notes=(*notes, *failure_notes(n_failed, plan.n)),
            observed_extreme=statistic,
            statistic_name="Martin-Löf statistic",
        ),
    )


@dataclass(frozen=True, eq=False)
class _BfgsStart:
    """The start of BFGS, for refitting one subscale, or all items, to many data sets.

    `intercepts` are those of the fit of all items under one dimension. `covariance` is roughly the
    inverse information of the observed data there, and is BFGS's first inverse Hessian.
    """

    intercepts: Floats
    covariance: Floats

    @classmethod
    def of(cls, responses: Responses, eta: Floats) -> "_BfgsStart":
        """Build it from these items' responses and their intercepts `eta` [item, category]."""
        design = RaschDesign.untied(responses.max_score)
        n_categories = design.max_score.max() + 1
        intercepts = eta[:, :n_categories][design.above_zero]
        information = ConditionalLikelihood.of(responses, design).terms(intercepts).information
        # The information is singular. The likelihood is flat along a shift of all thresholds,
        # which moves each intercept in proportion to its category, and it may be flat elsewhere
        # too. So curvature is added in that direction, and a small ridge in all.
        shift = np.outer(design.category, design.category)
        ridge = 0.01 * np.eye(len(shift))
        return cls(intercepts, np.linalg.inv(information + shift + ridge))

    def maximised_logliks(self, max_scores: Ints, counts: Floats, people: Floats) -> Floats:
        """Return the supremum of each complete data set's conditional log-likelihood, or NaN.

        `counts` is the people by [data set, item, category], and `people` is those by [data set,
        sum score]. NaN means that BFGS failed.
        """
        scores = np.arange(max_scores.sum() + 1)
        counts = np.ascontiguousarray(counts)
        return max_logliks(
            np.tile(self.intercepts, (len(counts), 1)),
            self.covariance,
            max_scores,
            counts,
            counts == 0,  # An empty category gets probability zero.
            np.ones((1, len(max_scores)), bool),  # There is one booklet, with all the items
            np.array([0, len(scores)]),  # and all the scores.
            scores,
            people[:, : len(scores)].astype(float, "C"),
        )


def _fit_subscale(responses: Responses, start: _BfgsStart, engine: str) -> tuple[float, str]:
    """Return a subscale's maximum conditional log-likelihood, and the engine that found it.

    If there are no finite estimates, it is the likelihood's supremum, and the engine "supremum".
    """
    max_scores = responses.max_score
    try:
        # The subscale must keep the categories of the fit of all items, so none is trimmed.
        fit = estimate_cml(responses, RaschDesign.untied(max_scores), engine, trim=False)
    except EstimationError:
        counts = responses.category_counts(responses.freq)
        subscores = responses.categories.sum(axis=0)
        people = np.bincount(subscores, responses.freq, max_scores.sum() + 1).astype(float)
        loglik = float(start.maximised_logliks(max_scores, counts[None], people[None])[0])
        if np.isnan(loglik):
            raise
        return loglik, "supremum"
    return fit.loglik, fit.facts["Engine"]


def _replicate_function(
    overall_fit: FitRecord, starts: Sequence[_BfgsStart], item_bounds: Ints, resample_scores: bool
) -> Callable[[Seeds], Floats]:
    """Return a picklable function from seeds to the statistics of data drawn under one dimension.

    `overall_fit` is the fit of all items, and `starts` has an entry for each subscale.
    """
    responses = overall_fit.responses
    eta = overall_fit.model.bank.rasch_eta()
    DRAWS.check(responses.n * len(eta))
    max_scores = responses.max_score
    totals = responses.categories.sum(axis=0, dtype=np.int64)
    # The probabilities of each item's categories, given the sum of it and the items before it.
    steps = score_steps(eta, max_scores, np.arange(len(max_scores)))[0]
    draw = picklable_partial(
        draw_tables,
        # Sorted, so that neither the order of the rows nor `freq` changes the draws.
        observed_scores=np.sort(totals.repeat(responses.freq.astype(np.int64))),
        resample=resample_scores,
        cumulative=cumulative_steps(steps),
        item_bounds=item_bounds,
    )
    return partial(
        _statistics, draw, max_scores, item_bounds, starts, _BfgsStart.of(responses, eta)
    )


def _statistics(
    draw: Callable[[Seeds], tuple[Floats, Floats, Floats]],
    max_scores: Ints,
    item_bounds: Ints,
    subscale_starts: Sequence[_BfgsStart],
    all_items_start: _BfgsStart,
    seeds: Seeds,
) -> Floats:
    """Simulate a data set from each seed, and return its statistic, or NaN if a fit fails."""
    # `counts` is [replicate, item, category]. `people` is [replicate, subscale, score], with the
    # total score as a last subscale. `log_ratio` starts as Σ n_c log n_c − Σ n_t log n_t.
    counts, people, log_ratio = draw(seeds)
    for g, start in enumerate(subscale_starts):
        items = slice(item_bounds[g], item_bounds[g + 1])
        log_ratio += start.maximised_logliks(max_scores[items], counts[:, items], people[:, g])
    return 2 * (log_ratio - all_items_start.maximised_logliks(max_scores, counts, people[:, -1]))


def _run_for_report(context: Context, **options: Any) -> MartinLof:
    """Run the test on the subscales of a report."""
    scales = context.scales
    if not scales:
        raise InputError("The test needs subscales. Give them with scales=.")
    source = context.source
    bootstrap = _DEFAULT_REPLICATES if context.usual_replicates else context.plan.n
    # Only a Fit knows how its repaired items were made from the user's columns.
    if source.fit and any(coding.origin for coding in source.responses.codings):
        return martin_lof(
            Fit(source.fit), scales, bootstrap=bootstrap, **context.running, **options
        )
    names = [name for items in scales.values() for name in items]
    data, keywords = source.responses.as_data(names)
    return martin_lof(data, scales, bootstrap=bootstrap, **keywords, **context.running, **options)


def _finding(test: MartinLof, context: Context) -> list[str]:
    """Return a report's sentence if the test rejects, unless the subscales are mere halves."""
    if context.halves:
        return []
    text = f"The sets of items ({listing(context.scales)}) do not measure one and the same thing"
    return model_finding(test, context, text)


def _plots(test: MartinLof, view: View) -> Iterator[Plot]:
    if test.history["converged"].sum() > 1 and view.full:
        yield Plot("The bootstrap", "null_distribution")


def _page(test: MartinLof, view: View) -> Page:
    """Return the test's section of a report, with a note that lists each subscale's items."""
    summary = usual_page(test, view).summary
    item_lists = [f"{label}: {listing(items, 60)}." for label, items in view.context.scales.items()]
    sentences = [_HALVES_NOTE] if view.context.halves else []
    return Page(replace(summary, notes=[*summary.notes, *item_lists]), sentences)


DIAGNOSTIC = Diagnostic(
    function=martin_lof,
    title="Martin-Löf test",
    subject="model",
    statistics=[Statistic("Martin-Löf")],
    applies=lambda context: bool(context.scales),
    finding=_finding,
    plots=_plots,
    page=_page,
    call=_run_for_report,
    needs="scales",
    flags={"resample_scores": "resample_scores"},
    described=lambda _: (
        "The Martin-Löf test (Christensen et al. 2002) was used to check that the subscales "
        "measure the same trait."
    ),
)
