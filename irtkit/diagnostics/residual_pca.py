"""Principal components of the residuals, and Smith's (2002) t-tests: a check of one dimension.

A response x has the standardised residual (x − E x) / SD x at its person's ML score. If one factor
explains the responses, the items' residuals share no pattern. The first statistic is the largest
eigenvalue of their correlation matrix. As in WINSTEPS, a component is called a contrast.

The items with positive and with negative loadings on the first contrast form two sets. Each person
gets a weighted likelihood estimate from each set, and

    t = (θ₁ − θ₂) / √(se₁² + se₂²).

The second statistic is the share of people with |t| > 1.96. Neither statistic has degrees of
freedom or a known distribution, so p-values and critical values come only from a bootstrap.

`_of_stack` computes both for many bootstrap replicates at once. `DIAGNOSTIC`, at the end, tells a
report when to run this test and how to present it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.null import NullDistribution, bootstrap_p, critical_value, history_of
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import source_notes
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic, always
from irtkit.diagnostics.shared.findings import ALPHA, short_listing
from irtkit.diagnostics.shared.q3 import pairwise_correlations, stack_correlations
from irtkit.diagnostics.shared.results import (
    Bootstrapped,
    ResultRecord,
    notes_of,
    usable_replicates,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import stack_residuals, stack_scores
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Flags, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted
from irtkit.support.parallel import Seed, split
from irtkit.support.replicates import Executor

_MIN_ITEMS = 3
_MAX_ITEMS_FOR_ALL_EIGENVALUES = 200  # in a replicate
_CELLS_PER_CHUNK = 2**18
_CRITICAL_T = 1.96
_N_EIGENVALUES_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ResidualPca(Bootstrapped):
    """The result of `residual_pca`.

    Attributes
    ----------
    eigenvalues : Series
        By contrast, the largest first.
    loadings : Series
        By item, on the first contrast. The largest is positive.
    t_tests : Series
        The `n` people with a score on both the positive and the negative items; `n_differ` and
        `share`, of those whose two scores differ by over 1.96 errors; and from a bootstrap, the
        `critical_share` and `p_bootstrap`.
    critical_value : float
        The first eigenvalue that 5% of the replicates exceed; NaN without a bootstrap.
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md.
    """

    eigenvalues: pd.Series
    loadings: pd.Series
    t_tests: pd.Series
    critical_value: float = np.nan

    @property
    def p_bootstrap(self) -> float:
        """Of the first eigenvalue; NaN without a bootstrap."""
        first_eigenvalue = self.eigenvalues.to_numpy()[0]
        return float(bootstrap_p(first_eigenvalue, self.history["statistic"].to_numpy()))

    def summary(self) -> Summary:
        """The first contrast in readable form."""
        t_tests = self.t_tests
        largest = self.eigenvalues[:_N_EIGENVALUES_SHOWN]
        people_who_differ = f"{t_tests['n_differ']:,.0f} of {t_tests['n']:,.0f}"
        if t_tests["n"]:
            people_who_differ += f" ({t_tests['share']:.1%})"
        facts = {
            "Largest eigenvalues": ", ".join(f"{eigenvalue:.2f}" for eigenvalue in largest),
            "People whose two scores differ": people_who_differ,
        }
        if self.history["converged"].any():
            facts["Bootstrap"] = self._replicates()
            n_replicates = usable_replicates(self)
            facts["Bootstrap p of the first eigenvalue"] = format_p(self.p_bootstrap, n_replicates)
            if np.isfinite(t_tests["p_bootstrap"]):
                facts["Bootstrap p of the share"] = format_p(t_tests["p_bootstrap"], n_replicates)
        if np.isfinite(self.critical_value) and np.isfinite(t_tests["critical_share"]):
            facts["Critical values at 5%"] = (
                f"{self.critical_value:.2f} and {t_tests['critical_share']:.1%}"
            )
        table = {"The first contrast": self.loadings.sort_values(ascending=False).to_frame()}
        return Summary("Principal components of residuals", facts, table, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def residual_pca(
    source: Fit | Model,
    data: Data | None = None,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> ResidualPca:
    """Look for a second dimension in the standardised residuals at the people's ML scores.

    Each correlation uses the people with a finite score who answered both items. A testlet or a
    dependent set counts as one item. One dependent pair also raises the first eigenvalue.

    Parameters
    ----------
    source : Fit or Model
        With one factor.
    data : optional
        Responses to test instead of those that were fitted.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    ResidualPca

    References
    ----------
    Smith (2002), Journal of Applied Measurement 3, 205-231.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.verbal_aggression().iloc[:, :12])
    >>> irt.residual_pca(fit, bootstrap=99, seed=1).p_bootstrap
    0.01
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    if len(resolved.items.items) < _MIN_ITEMS:
        raise InputError("residual_pca needs at least three items with responses.")
    correlations = _residual_correlations(resolved)
    if np.isnan(correlations).all():
        raise InputError("Too few people have a finite score for residuals. Add people or items.")
    eigenvalues, loadings = _principal_components(correlations)
    t_tests = _t_tests(resolved, loadings)

    responses = resolved.responses
    notes = list(source_notes("residual_pca", resolved))
    finite = np.isfinite(score_rows(resolved, "ml").theta)
    n_extreme = responses.n - responses.freq[finite].sum()
    if n_extreme:
        notes.append(f"Left out: {counted(n_extreme, 'person', 'people')} with no finite ML score.")
    n_unknown = np.isnan(np.triu(correlations, 1)).sum()
    if n_unknown:
        notes.append(
            f"Taken as 0: {counted(n_unknown, 'correlation')} of residuals that could not be "
            "computed from the data."
        )
    caution = (
        "Fixed cut-offs, such as 1.5 or 2 for the first eigenvalue or 5% for the share of people "
        "whose two scores differ, do not hold: what chance gives depends on the numbers of items "
        "and people. Add bootstrap=1000."
    )
    contrasts = pd.RangeIndex(1, len(eigenvalues) + 1, name="contrast")
    result = ResidualPca(
        eigenvalues=pd.Series(eigenvalues, contrasts, name="eigenvalue"),
        loadings=pd.Series(loadings, item_index(responses.names), name="loading"),
        t_tests=pd.Series(t_tests | {"critical_share": np.nan, "p_bootstrap": np.nan}),
        _record=ResultRecord(
            notes=notes,
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                _bootstrap_statistics,
                names=["eigenvalue", "share"],
                leading=["eigenvalue"],
                use_estimated_scores=["eigenvalue", "share"],
                of_stack=_of_stack,
            ),
            statistic_name="First eigenvalue of the residuals",
            from_null=partial(_fields_from_bootstrap, t_tests),
        ),
    )
    return with_bootstrap(result, plan)


def _residual_correlations(source: Source) -> Floats:
    """Return the correlations [item, item] of the standardised residuals, over all the groups."""
    theta = score_rows(source, "ml").theta
    chunks = chain.from_iterable(
        _standardised_residuals(part, theta[rows]) for _, rows, part in source.by_parameters()
    )
    return pairwise_correlations(chunks, len(source.items.items))


def _standardised_residuals(
    source: Source, theta: Floats
) -> Iterator[tuple[Floats, Flags, Floats]]:
    """Yield (x − E x) / SD x for the rows with a finite theta, a chunk of rows at a time.

    Each chunk has the residuals [row, item], which of them are answered, and the people [row, 1].
    """
    bank = source.bank
    responses = source.responses
    finite_rows = np.flatnonzero(np.isfinite(theta))
    category = np.arange(bank.max_score.max() + 1.0)
    rows_per_chunk = _CELLS_PER_CHUNK // (len(bank.items) * len(category))
    for chunk in split(len(finite_rows), rows_per_chunk):
        rows = finite_rows[chunk]
        # Many rows share a theta, so the moments [item, point] are computed once for each.
        points, point_of_row = np.unique(theta[rows], return_inverse=True)
        p = np.exp(bank.log_probabilities(points))
        mean = category @ p
        variance = (p * (category[:, None] - mean[:, None]) ** 2).sum(axis=1)
        sd = np.sqrt(variance.clip(1e-12))
        x = responses.categories[:, rows].T
        residuals = (x - mean.T[point_of_row]) / sd.T[point_of_row]
        yield residuals, x >= 0, responses.freq[rows, None]


def _principal_components(
    correlations: Floats, *, only_first: bool = False
) -> tuple[Floats, Floats]:
    """Return the eigenvalues, largest first, and the items' loadings on the first component.

    Unknown correlations count as 0. The sign is chosen so that the loading of the largest size is
    positive. `correlations` may have a first axis for data sets, and then the results have too.
    With `only_first`, the other eigenvalues may be left out.
    """
    diagonal = np.eye(correlations.shape[-1], dtype=bool)
    matrices = np.where(diagonal, 1, np.nan_to_num(correlations))
    if only_first and len(diagonal) > _MAX_ITEMS_FOR_ALL_EIGENVALUES:
        ascending, vectors = _largest_eigenpairs(matrices)
    else:
        ascending, vectors = np.linalg.eigh(matrices)
    loadings = vectors[..., -1] * np.sqrt(ascending[..., -1:])
    position_of_largest = np.abs(loadings).argmax(axis=-1, keepdims=True)
    largest = np.take_along_axis(loadings, position_of_largest, axis=-1)
    return ascending[..., ::-1], loadings * np.sign(largest)


def _largest_eigenpairs(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the last column of each result of `np.linalg.eigh`, by Lanczos's method."""
    from scipy.sparse.linalg import eigsh

    *set_axis, n, _ = matrices.shape
    start = np.random.default_rng(0).standard_normal(n)
    pairs = [eigsh(matrix, 1, which="LA", v0=start) for matrix in matrices.reshape(-1, n, n)]
    values, vectors = zip(*pairs, strict=True)
    return np.reshape(values, (*set_axis, 1)), np.reshape(vectors, (*set_axis, n, 1))


def _t_tests(source: Source, loadings: Floats) -> dict[str, float]:
    """Compare each person's scores from the items with positive and with negative loadings.

    Return the `n` people who have both scores and a finite ML score on the whole test, the
    `n_differ` among them whose two scores differ significantly, and their `share`.
    """
    positive_items = np.flatnonzero(loadings > 0).tolist()
    negative_items = np.flatnonzero(loadings < 0).tolist()
    if not (positive_items and negative_items):
        return {"n": 0.0, "n_differ": 0.0, "share": np.nan}
    # A subset of the items is not the data that were fitted, so the source must have no fit.
    without_fit = Source(
        source.calibration, source.model, source.responses, None, source.item_notes
    )
    first = score_rows(without_fit.take(positive_items), "wle")
    second = score_rows(without_fit.take(negative_items), "wle")
    t = (first.theta - second.theta) / np.hypot(first.se, second.se)
    comparable = np.isfinite(t) & np.isfinite(score_rows(source, "ml").theta)
    people = source.responses.freq * comparable
    n = float(people.sum())
    n_differ = float(people @ (np.abs(t) > _CRITICAL_T))
    return {"n": n, "n_differ": n_differ, "share": n_differ / n if n else np.nan}


def _bootstrap_statistics(source: Source) -> Floats:
    """Return one data set's first eigenvalue and its share of significant t-tests, as [2, 1]."""
    eigenvalues, loadings = _principal_components(_residual_correlations(source), only_first=True)
    return np.array([[eigenvalues[0]], [_t_tests(source, loadings)["share"]]])


def _of_stack(stack: Stack) -> Floats:
    """Return `_bootstrap_statistics` for each data set in a stack, as [data set, 2, 1]."""
    residuals, variance, finite = stack_residuals(stack, "ml")
    correlations = stack_correlations(stack, residuals / np.sqrt(variance), finite)
    eigenvalues, loadings = _principal_components(correlations, only_first=True)
    first_theta, first_variance = _subset_scores_of_stack(stack, loadings > 0)
    second_theta, second_variance = _subset_scores_of_stack(stack, loadings < 0)
    t = (first_theta - second_theta) / np.sqrt(first_variance + second_variance)
    people = stack.people * (finite & np.isfinite(t))
    n = np.where(people.any(axis=1), people.sum(axis=1), np.nan)
    share = (people * (np.abs(t) > _CRITICAL_T)).sum(axis=1) / n
    return np.stack([eigenvalues[:, 0], share], axis=1)[..., None]


def _subset_scores_of_stack(stack: Stack, in_subset: Flags) -> Floats:
    """Return the weighted likelihood estimates and their error variances, as [2, data set, row].

    Only the items flagged in in_subset[data set, item] are scored. A row without a score has NaN.
    """
    responses = np.where(in_subset[:, None], stack.categories.swapaxes(1, 2), np.int8(-1))
    grid, position, information = stack_scores(stack, responses, "wle")
    has_score = (responses.max(axis=2) >= 0) & np.isfinite(position)
    return np.where(has_score, [grid.at(position), 1 / np.maximum(information, 1e-300)], np.nan)


def _fields_from_bootstrap(t_tests: dict[str, float], null: NullDistribution) -> dict[str, Any]:
    """Return the fields of the result that a bootstrap fills in."""
    replicates = null.largest_values()  # [replicate, eigenvalue or share]
    eigenvalue, share = null.observed[:, 0]
    critical_eigenvalue, critical_share = critical_value(replicates, ALPHA)
    test_of_share = {
        "critical_share": critical_share,
        "p_bootstrap": float(bootstrap_p(share, replicates[:, 1])),
    }
    return {
        "history": history_of(replicates[:, 0]),
        "observed_extreme": eigenvalue,
        "critical_value": float(critical_eigenvalue),
        "t_tests": pd.Series(t_tests | test_of_share),
    }


def _finding(result: ResidualPca, context: Context) -> list[str]:
    """Return a sentence for the report if the first eigenvalue is significant.

    It names the items whose loading is at least half as large as the largest, the largest first.
    """
    if not (context.testable and result.p_bootstrap <= ALPHA):
        return []
    large = result.loadings[result.loadings.abs() >= result.loadings.max() / 2].sort_values()
    positive_items = large.index[large > 0][::-1]
    negative_items = large.index[large < 0]
    if len(negative_items):
        contrast = f"{short_listing(positive_items)} against {short_listing(negative_items)}"
    else:
        contrast = f"{short_listing(positive_items)} apart"
    p = format_p(result.p_bootstrap, usable_replicates(result))
    return [
        f"The residuals suggest a second dimension, which sets {contrast} (eigenvalue "
        f"{result.eigenvalues[1]:.2f}, bootstrap p {p})."
    ]


DIAGNOSTIC = Diagnostic(
    function=residual_pca,
    title="Residual components",
    subject="model",
    statistics=[Statistic("First residual eigenvalue", asymptotic=None)],
    applies=lambda context: (
        context.has_one_set_of_items and len(context.source.responses.names) >= _MIN_ITEMS
    ),
    finding=_finding,
    shares_replicates=always,
    late_sheet=True,
    described=lambda _: (
        "Dimensionality was examined by the principal components of the standardised residuals, "
        "with t-tests between the two sets of items on the first one (Smith 2002)."
    ),
)
