"""The Martin-Löf test of one Rasch dimension against one for each subscale."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats, Ints, Seeds
from irtkit._blas import one_blas_thread
from irtkit._display import Summary
from irtkit._errors import (
    EstimationError,
    InputError,
    choose,
)
from irtkit._limits import DRAWS, THRESHOLDS
from irtkit._p_values import chi_square_p
from irtkit._parallel import Seed, map_chunks, split
from irtkit._replicates import run_replicates
from irtkit.diagnostics.bootstrap.engine import Bootstrap, failure_notes
from irtkit.diagnostics.bootstrap.null import history_of
from irtkit.diagnostics.bootstrap.results import GlobalTest
from irtkit.diagnostics.conditional_maximum import with_groups
from irtkit.estimation.cml import ENGINES, estimate_cml
from irtkit.estimation.conditional import ConditionalLikelihood
from irtkit.estimation.fit import Fit
from irtkit.estimation.rasch_design import RaschDesign
from irtkit.kernels.given_score import cumulative_steps, score_steps
from irtkit.kernels.jit import bound
from irtkit.kernels.martin_lof import replicate_statistics
from irtkit.kernels.refit import supremum
from irtkit.responses.columns import as_frame, read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.names import ItemSpec
from irtkit.responses.subscales import read_subscales, refuse_incomparable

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

    _NAME = "Martin-Löf statistic"

    def summary(self) -> Summary:
        """The test in readable form, with the bootstrap first."""
        facts = self._facts() | {"People": f"{self.n:,}"}
        caution = (
            "A small p speaks against one dimension. The asymptotic p is too large unless every "
            "combination of subscores is well filled, so report the bootstrap p."
        )
        tables = {"Conditional fits": self.scales}
        return Summary("Martin-Löf test", facts, tables, [*self._notes, caution])


@one_blas_thread
def martin_lof(
    data: Any,
    scales: Mapping[Hashable, ItemSpec] | Iterable[ItemSpec],
    *,
    bootstrap: int = 1000,
    seed: Seed = None,
    resample_scores: bool = False,
    engine: str = "auto",
    executor: Any = None,
    progress: bool = True,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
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
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result on any number of threads.
    resample_scores : bool
        Draw each data set's total scores from the observed ones, as the %pml macro does,
        instead of keeping them. That rejects too often unless the sample is large; use it only
        to reproduce the macro.
    engine : {"auto", "glm", "newton"}
        For the fits to the observed data, as in `fit_cml`.
    executor, progress : optional
        How to run the bootstrap; see docs/bootstrap.md.
    levels, missing, reverse, freq : optional
        How to read the data; see docs/responses.md.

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
    data = data if isinstance(data, Fit) else as_frame(data)
    on_offer = data._responses.names if isinstance(data, Fit) else list(data.columns)
    refuse_incomparable(named := read_subscales(scales, on_offer))
    names = [name for scale in named.values() for name in scale]
    if isinstance(data, Fit):
        reading = {"levels": levels, "missing": missing, "reverse": reverse, "freq": freq}
        data, reading = with_groups(data, None, reading).as_data(names)
        levels, reverse, freq = reading["levels"], reading["reverse"], reading["freq"]
    table = read_columns(data, items=names, missing=missing, freq=freq)
    if len(table.columns) < len(names):
        raise InputError("freq names an item of a subscale. Use another column.")
    table = table.complete_cases("the Martin-Löf test", "Use items that were answered together.")
    responses, _ = encode(table, levels=levels, reverse=reverse)
    THRESHOLDS.check(responses.top.sum())
    bounds = np.cumsum([0, *map(len, named.values())])
    parts = [responses.take(range(bounds[g], bounds[g + 1])) for g in range(len(named))]

    whole = estimate_cml(responses, RaschDesign.untied(responses.top), engine)
    eta = whole.model._bank.rasch_eta()
    starts = [_Start.of(part, eta[bounds[g] : bounds[g + 1]]) for g, part in enumerate(parts)]
    each = split(len(parts), 1)
    fits = list(map_chunks(lambda g: _fit_scale(parts[g.start], starts[g.start], engine), each))
    fits.append((whole.loglik, whole._facts["Engine"]))
    rows = [
        (len(part.names), int(part.top.sum()), *fit)
        for part, fit in zip([*parts, responses], fits, strict=True)
    ]
    scale_table = pd.DataFrame(
        rows,
        index=pd.Index([*named, "(all items)"], name="scale", tupleize_cols=False),
        columns=["n_items", "max_score", "loglik", "engine"],
    )
    subscores = np.array([part.categories.sum(axis=0) for part in parts])
    statistic = 2 * (
        _n_log_n(subscores, responses.freq)
        - _n_log_n(subscores.sum(axis=0, keepdims=True), responses.freq)
        + sum(loglik for loglik, _ in fits[:-1])
        - whole.loglik
    )
    maxima = [int(part.top.sum()) for part in parts]
    df = math.prod(r + 1 for r in maxima) - (sum(maxima) + 1) - (len(parts) - 1)

    replicates = (
        run_replicates(
            _replicator(whole, starts, bounds, bool(resample_scores)),
            plan.n,
            seed=plan.seed,
            chunk_size=_RESPONSES_PER_CHUNK // (whole.n * len(names)),
            label="Martin-Löf",
            progress=plan.progress,
            executor=plan.executor,
        )
        if plan.n
        else ()
    )
    null, notes = np.concatenate([[], *replicates]), list(responses.notes)
    if resample_scores:
        notes.append("The total scores were resampled, which makes the bootstrap p too small.")
    notes += failure_notes(int(np.isnan(null).sum()), plan.n)
    notes += [
        f"Subscale {name!r} has no finite estimates, so its likelihood's supremum is used."
        for name, (_, how) in zip(named, fits, strict=False)
        if how == "supremum"
    ]
    return MartinLof(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, float(min(df, 10**300)))),
        history=history_of(null),
        n=whole.n,
        scales=scale_table,
        seed=plan.seed,
        _notes=tuple(notes),
        _observed_extreme=statistic,
    )


def _n_log_n(scores: Any, people: Floats) -> float:
    """Σ n log n over the distinct columns of `scores`."""
    n = np.bincount(np.unique(scores, axis=1, return_inverse=True)[1].ravel(), people)
    return float(n[n > 0] @ np.log(n[n > 0]))


@dataclass(frozen=True, eq=False)
class _Start:
    """Where `supremum` begins: the intercepts under one dimension, and their covariance."""

    intercepts: Floats
    covariance: Floats

    @classmethod
    def of(cls, responses: Responses, eta: Floats) -> "_Start":
        design = RaschDesign.untied(responses.top)
        intercepts = eta[:, : design.top.max() + 1][design.above_zero]
        information = ConditionalLikelihood.of(responses, design)(intercepts).information
        # The likelihood is flat along a shift of all thresholds, and may be elsewhere too.
        shift = np.outer(design.category, design.category)
        return cls(intercepts, np.linalg.inv(information + shift + 0.01 * np.eye(len(shift))))


def _fit_scale(responses: Responses, start: _Start, engine: str) -> tuple[float, str]:
    """A subscale's conditional log-likelihood, and the way it was found."""
    try:
        fit = estimate_cml(responses, RaschDesign.untied(responses.top), engine)
    except EstimationError:
        top, counts = responses.top, responses.category_counts(responses.freq)
        people = np.bincount(responses.categories.sum(axis=0), responses.freq, top.sum() + 1)
        loglik = supremum(start.intercepts, start.covariance, top, counts, people.astype(float))
        if np.isnan(loglik):
            raise
        return loglik, "supremum"
    return fit.loglik, fit._facts["Engine"]


def _replicator(
    whole: Fit, starts: Sequence[_Start], item_bounds: Ints, resample: bool
) -> Callable[[Seeds], Floats]:
    """The function from seeds to the statistics of data simulated under `whole`."""
    responses, eta = whole._responses, whole.model._bank.rasch_eta()
    DRAWS.check(responses.n * len(eta))
    top, start = responses.top, _Start.of(responses, eta)
    covariances = np.zeros((len(starts), max(part.covariance.size for part in starts)))
    for row, part in zip(covariances, starts, strict=True):
        row[: part.covariance.size] = part.covariance.ravel()
    scores = responses.categories.sum(axis=0, dtype=np.int64)
    return bound(
        replicate_statistics,
        # Sorted, so that neither the order of the rows nor `freq` changes the draws.
        observed_scores=np.sort(scores.repeat(responses.freq.astype(np.int64))),
        resample=resample,
        cumulative=cumulative_steps(score_steps(eta, top, np.arange(len(top)))[0]),
        top=top,
        item_bounds=item_bounds,
        parameter_bounds=np.cumsum([0, *top])[item_bounds],
        intercepts=start.intercepts,
        covariance=start.covariance,
        scale_covariances=covariances,
    )
