"""The Martin-Löf test of one Rasch dimension against one for each subscale."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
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
from irtkit.diagnostics.shared.findings import about_the_model
from irtkit.diagnostics.shared.rasch_sample import sample_of, with_groups
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord
from irtkit.diagnostics.shared.subscores import ByClass, n_log_n
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.conditional.fit_cml import ENGINES, estimate_cml
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.kernels.given_score import cumulative_steps, score_steps
from irtkit.kernels.jit import bound
from irtkit.kernels.martin_lof import draw_tables
from irtkit.kernels.refit import max_logliks
from irtkit.responses.columns import as_frame, complete_cases_note, read_columns
from irtkit.responses.derive import class_labels
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.score_groups import score_groups
from irtkit.responses.subscales import Scales, Subscales, read_subscales, refuse_incomparable
from irtkit.support.arrays import Floats, Ints, Seeds
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import (
    EstimationError,
    InputError,
    choose,
    listing,
)
from irtkit.support.limits import DRAWS, THRESHOLDS
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed, map_chunks, split
from irtkit.support.replicates import Executor

_USUAL_REPLICATES = 1000
_RESPONSES_PER_CHUNK = 250_000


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
        caution = (
            "A small p speaks against one dimension. The asymptotic p is too large unless every "
            "combination of subscores is well filled, so report the bootstrap p."
        )
        tables = {"Conditional fits": self.scales}
        return Summary("Martin-Löf test", facts, tables, [*self._record.notes, caution])


@one_blas_thread
@without_regression
@with_shared_keywords
def martin_lof(
    data: Data | Fit,
    scales: Scales,
    *,
    bootstrap: int = _USUAL_REPLICATES,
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
    if isinstance(sample, FitRecord) and class_labels(sample.responses.codings):
        if resample_scores or engine == "glm":
            raise InputError("With split items, leave out resample_scores= and engine=.")
        refuse_incomparable(named := read_subscales(scales, sample.responses.names))
        return _with_split_items(with_groups(sample, keywords), named, plan)
    responses, named = _complete_cases(sample, scales, keywords)
    THRESHOLDS.check(responses.max_score.sum())
    bounds = np.cumsum([0, *map(len, named.values())])
    whole = estimate_cml(responses, RaschDesign.untied(responses.max_score), engine)
    responses = whole.responses  # without the categories that only extreme scorers used
    parts = [responses.take(range(bounds[g], bounds[g + 1])) for g in range(len(named))]
    eta = whole.model.bank.rasch_eta()
    starts = [_Start.of(part, eta[bounds[g] : bounds[g + 1]]) for g, part in enumerate(parts)]
    each = split(len(parts), 1)
    fits = list(map_chunks(lambda g: _fit_scale(parts[g.start], starts[g.start], engine), each))
    fits.append((whole.loglik, whole.facts["Engine"]))
    rows = [
        (len(part.names), int(part.max_score.sum()), *fit)
        for part, fit in zip([*parts, responses], fits, strict=True)
    ]
    subscores = np.array([part.categories.sum(axis=0) for part in parts])
    statistic = 2 * (
        n_log_n(subscores, responses.freq)
        - n_log_n(subscores.sum(axis=0, keepdims=True), responses.freq)
        + sum(loglik for loglik, _ in fits[:-1])
        - whole.loglik
    )
    maxima = [int(part.max_score.sum()) for part in parts]
    df = math.prod(r + 1 for r in maxima) - (sum(maxima) + 1) - (len(parts) - 1)

    replicates = (
        plan.replicates(
            _replicator(whole, starts, bounds, bool(resample_scores)),
            chunk_size=_RESPONSES_PER_CHUNK // (whole.n * len(responses.names)),
            label="Martin-Löf",
        )
        if plan.n
        else ()
    )
    null, notes = np.concatenate([[], *replicates]), list(responses.notes)
    if resample_scores:
        notes.append("The total scores were resampled, which makes the bootstrap p too small.")
    notes += _summed_notes(sample.responses) if isinstance(sample, FitRecord) else []
    notes += [
        f"Subscale {name!r} has no finite estimates, so its likelihood's supremum is used."
        for name, (_, how) in zip(named, fits, strict=False)
        if how == "supremum"
    ]
    return _result(statistic, df, null, whole.n, named, rows, plan, notes)


def _complete_cases(
    data: Data | FitRecord, scales: Scales, keywords: Keywords
) -> tuple[Responses, Subscales]:
    """The subscales' items, one subscale after another."""
    on_offer = data.responses.names if isinstance(data, FitRecord) else list(as_frame(data).columns)
    refuse_incomparable(named := read_subscales(scales, on_offer))
    names = [name for scale in named.values() for name in scale]
    if isinstance(data, FitRecord):
        data, reading = with_groups(data, keywords).as_data(names)
        keywords = Keywords(**reading)
    table = read_columns(data, replace(keywords, items=names))
    if len(table.columns) < len(names):
        raise InputError("freq names an item of a subscale. Use another column.")
    table = table.complete_cases("the Martin-Löf test", "Use items that were answered together.")
    return encode(table, keywords)[0], named


def _with_split_items(responses: Responses, named: Subscales, plan: Bootstrap) -> MartinLof:
    own = responses.take(
        [responses.names.index(name) for scale in named.values() for name in scale]
    )
    base = [
        coding.origin.name if coding.origin else name for name, coding in own.coding_by_name.items()
    ]
    complete = (own.categories >= 0).sum(axis=0) == len(set(base))
    notes = (
        []
        if complete.all()
        else [
            complete_cases_note(
                own.freq, complete, "the Martin-Löf test", "Use items that were answered together."
            )
        ]
    )
    test = ByClass.of(
        own.rows(complete), [[*map(own.names.index, scale)] for scale in named.values()]
    )
    statistic, booklets = test.statistic(test.like), score_groups(test.like).booklets
    runs = plan.replicates(test, chunk_size=20, label="Martin-Löf", threaded=False)
    null = np.concatenate([[], *runs])
    rows = [
        (
            len({base[k] for k in items}),
            int((booklets[:, items] @ own.max_score[items]).max()),
            fit.loglik,
            "newton",
        )
        for items, fit in zip(test.scales, test.maxima, strict=True)
    ]
    return _result(
        statistic, test.df, null, test.like.n, named, rows, plan, [*notes, *_summed_notes(own)]
    )


def _summed_notes(responses: Responses) -> list[str]:
    sets = dict.fromkeys(
        own.origin.name for own in responses.codings if own.origin and own.origin.pairs
    )
    return [f"Dependent items count as one item, their sum: {listing(sets)}."] * bool(sets)


def _result(
    statistic: float,
    df: int,
    null: Floats,
    n: int,
    named: Subscales,
    rows: Sequence[tuple[object, ...]],
    plan: Bootstrap,
    notes: list[str],
) -> MartinLof:
    index = pd.Index([*named, "(all items)"], name="scale", tupleize_cols=False)
    return MartinLof(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, float(min(df, 10**300)))),
        history=history_of(null),
        n=n,
        scales=pd.DataFrame(rows, index, ["n_items", "max_score", "loglik", "engine"]),
        seed=plan.seed,
        _record=ResultRecord(
            notes=(*notes, *failure_notes(int(np.isnan(null).sum()), plan.n)),
            observed_extreme=statistic,
            statistic_name="Martin-Löf statistic",
        ),
    )


@dataclass(frozen=True, eq=False)
class _Start:
    """Where `max_logliks` begins: the intercepts under one dimension, and their covariance."""

    intercepts: Floats
    covariance: Floats

    @classmethod
    def of(cls, responses: Responses, eta: Floats) -> "_Start":
        design = RaschDesign.untied(responses.max_score)
        intercepts = eta[:, : design.max_score.max() + 1][design.above_zero]
        information = ConditionalLikelihood.of(responses, design).terms(intercepts).information
        # The likelihood is flat along a shift of all thresholds, and may be elsewhere too.
        shift = np.outer(design.category, design.category)
        return cls(intercepts, np.linalg.inv(information + shift + 0.01 * np.eye(len(shift))))

    def logliks(self, max_score: Ints, counts: Floats, people: Floats) -> Floats:
        """From people by [data set, item, category] and by [data set, score]."""
        scores, counts = np.arange(max_score.sum() + 1), np.ascontiguousarray(counts)
        groups = np.ones((1, len(max_score)), bool), np.array([0, len(scores)]), scores
        x, people = (
            np.tile(self.intercepts, (len(counts), 1)),
            people[:, : len(scores)].astype(float, "C"),
        )
        return max_logliks(x, self.covariance, max_score, counts, counts == 0, *groups, people)


def _fit_scale(responses: Responses, start: _Start, engine: str) -> tuple[float, str]:
    """A subscale's conditional log-likelihood, and the way it was found."""
    try:
        fit = estimate_cml(responses, RaschDesign.untied(responses.max_score), engine, trim=False)
    except EstimationError:
        max_score, counts = responses.max_score, responses.category_counts(responses.freq)
        people = np.bincount(responses.categories.sum(axis=0), responses.freq, max_score.sum() + 1)
        [loglik] = start.logliks(max_score, counts[None], people[None] * 1.0).tolist()
        if np.isnan(loglik):
            raise
        return loglik, "supremum"
    return fit.loglik, fit.facts["Engine"]


def _replicator(
    whole: FitRecord, starts: Sequence[_Start], item_bounds: Ints, resample: bool
) -> Callable[[Seeds], Floats]:
    """The function from seeds to the statistics of data simulated under `whole`."""
    responses, eta = whole.responses, whole.model.bank.rasch_eta()
    DRAWS.check(responses.n * len(eta))
    max_score, scores = responses.max_score, responses.categories.sum(axis=0, dtype=np.int64)
    draw = bound(
        draw_tables,
        # Sorted, so that neither the order of the rows nor `freq` changes the draws.
        observed_scores=np.sort(scores.repeat(responses.freq.astype(np.int64))),
        resample=resample,
        cumulative=cumulative_steps(score_steps(eta, max_score, np.arange(len(max_score)))[0]),
        item_bounds=item_bounds,
    )
    return partial(_statistics, draw, max_score, item_bounds, starts, _Start.of(responses, eta))


def _statistics(
    draw: Callable[[Seeds], tuple[Floats, Floats, Floats]],
    max_score: Ints,
    item_bounds: Ints,
    starts: Sequence[_Start],
    whole: _Start,
    seeds: Seeds,
) -> Floats:
    """NaN where a fit failed."""
    counts, people, half = draw(seeds)
    for g, start in enumerate(starts):
        own = slice(*item_bounds[g : g + 2])
        half += start.logliks(max_score[own], counts[:, own], people[:, g])
    return 2 * (half - whole.logliks(max_score, counts, people[:, -1]))


def _call(context: Context, **options: Any) -> MartinLof:
    if not (scales := context.scales):
        raise InputError("It needs subscales. Give them with scales=.")
    source, n = context.source, _USUAL_REPLICATES if context.usual_replicates else context.plan.n
    if source.fit and any(coding.origin for coding in source.responses.codings):
        return martin_lof(Fit(source.fit), scales, bootstrap=n, **context.running, **options)
    data, reading = source.responses.as_data([k for own in scales.values() for k in own])
    return martin_lof(data, scales, bootstrap=n, **reading, **context.running, **options)


HALVES = (
    "Nobody chose these subscales: they are the first and the second half of the items, so the "
    "test makes no finding. Choose them by content, with scales=."
)


def _finding(test: MartinLof, context: Context) -> list[str]:
    if context.halves:
        return []
    text = f"The sets of items ({listing(context.scales)}) do not measure one and the same thing"
    return about_the_model(test, context, text)


def _plots(test: MartinLof, view: View) -> Iterator[Plot]:
    if test.history["converged"].sum() > 1 and view.full:
        yield Plot("The bootstrap", "null_distribution")


def _page(test: MartinLof, view: View) -> Page:
    summary = usual_page(test, view).summary
    key = [f"{label}: {listing(items, 60)}." for label, items in view.context.scales.items()]
    return Page(replace(summary, notes=[*summary.notes, *key]), [HALVES] * view.context.halves)


DIAGNOSTIC = Diagnostic(
    function=martin_lof,
    title="Martin-Löf test",
    subject="model",
    statistics=[Statistic("Martin-Löf")],
    applies=lambda context: bool(context.scales),
    finding=_finding,
    plots=_plots,
    page=_page,
    call=_call,
    needs="scales",
    flags={"resample_scores": "resample_scores"},
    described=lambda _: (
        "the agreement of subscales with the Martin-Löf test (Christensen et al. 2002)"
    ),
)
