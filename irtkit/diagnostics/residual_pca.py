"""Principal components of the residuals, and Smith's comparison of the two sets of items."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.null import Null, bootstrap_p, critical_value, history_of
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import source_notes
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic, always
from irtkit.diagnostics.shared.findings import LEVEL, named
from irtkit.diagnostics.shared.q3 import correlations_in, pairwise_correlations
from irtkit.diagnostics.shared.results import Bootstrapped, ResultRecord, notes_of, with_bootstrap
from irtkit.diagnostics.shared.stacked import modes, residuals_in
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

FEWEST_ITEMS = 3
_CELLS_PER_CHUNK, _Z, _SHOWN = 2**18, 1.96, 5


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
        return float(
            bootstrap_p(self.eigenvalues.to_numpy()[0], self.history["statistic"].to_numpy())
        )

    def summary(self) -> Summary:
        """The first contrast in readable form."""
        smith = self.t_tests
        facts = {
            "Largest eigenvalues": ", ".join(f"{own:.2f}" for own in self.eigenvalues[:_SHOWN]),
            "People whose two scores differ": f"{smith['n_differ']:,.0f} of {smith['n']:,.0f}"
            + f" ({smith['share']:.1%})" * bool(smith["n"]),
        }
        if self.history["converged"].any():
            facts["Bootstrap"] = self._replicates()
            facts["Bootstrap p of the first eigenvalue"] = format_p(self.p_bootstrap)
            if np.isfinite(smith["p_bootstrap"]):
                facts["Bootstrap p of the share"] = format_p(smith["p_bootstrap"])
        if np.isfinite(self.critical_value + smith["critical_share"]):
            facts["Critical values at 5%"] = (
                f"{self.critical_value:.2f} and {smith['critical_share']:.1%}"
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
    resolved = resolve(
        source, data, Keywords(items, levels, missing, reverse, freq, group=group)
    ).for_testing()
    resolved.model.refuse_several_factors()
    if len(resolved.items.items) < FEWEST_ITEMS:
        raise InputError("residual_pca needs at least three items with responses.")
    correlations = _correlations(resolved)
    if np.isnan(correlations).all():
        raise InputError("Too few people have a finite score for residuals. Add people or items.")
    values, loadings = _components(correlations)
    n, n_differ = _smith(resolved, loadings)
    responses, notes = resolved.responses, list(source_notes("residual_pca", resolved))
    finite = np.isfinite(score_rows(resolved, "ml").theta)
    if extreme := responses.n - responses.freq[finite].sum():
        notes.append(f"Left out: {counted(extreme, 'person', 'people')} with no finite ML score.")
    if unknown := np.isnan(np.triu(correlations, 1)).sum():
        notes.append(f"Taken as 0: {counted(unknown, 'correlation')} that the data do not give.")
    caution = (
        "Rules such as 1.5 or 2 for the eigenvalue, or 5% for the share, do not hold: both depend "
        "on the numbers of items and people. Add bootstrap=1000."
    )
    smith = {"n": n, "n_differ": n_differ, "share": n_differ / n if n else np.nan}
    result = ResidualPca(
        eigenvalues=pd.Series(
            values, pd.RangeIndex(1, len(values) + 1, name="contrast"), name="eigenvalue"
        ),
        loadings=pd.Series(loadings, item_index(responses.names), name="loading"),
        t_tests=pd.Series(smith | {"critical_share": np.nan, "p_bootstrap": np.nan}),
        _record=ResultRecord(
            notes=notes,
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                _statistics,
                ["eigenvalue", "share"],
                ["eigenvalue"],
                at_scores=["eigenvalue", "share"],
                of_stack=_of_stack,
            ),
            statistic_name="First eigenvalue of the residuals",
            from_null=partial(_from_null, smith),
        ),
    )
    return with_bootstrap(result, plan)


def _from_null(smith: dict[str, float], null: Null) -> dict[str, Any]:
    replicates, (eigenvalue, share) = null.highest(), null.observed[:, 0]
    critical = critical_value(replicates, LEVEL)
    tested = {
        "critical_share": critical[1],
        "p_bootstrap": float(bootstrap_p(share, replicates[:, 1])),
    }
    return {
        "history": history_of(replicates[:, 0]),
        "observed_extreme": eigenvalue,
        "critical_value": float(critical[0]),
        "t_tests": pd.Series(smith | tested),
    }


def _statistics(source: Source) -> Floats:
    values, loadings = _components(_correlations(source))
    n, n_differ = _smith(source, loadings)
    return np.array([[values[0]], [n_differ / n if n else np.nan]])


def _of_stack(stack: Stack) -> Floats:
    residuals, variance, finite = residuals_in(stack, "ml")
    values, loadings = _components(correlations_in(stack, residuals / np.sqrt(variance), finite))
    x, scores = stack.categories.swapaxes(1, 2), []
    for side in (loadings > 0, loadings < 0):
        own = np.where(side[:, None], x, np.int8(-1))
        grid, position, information = modes(stack, own, "wle")
        scored = (own.max(axis=2) >= 0) & np.isfinite(position)
        scores.append(
            np.where(scored, [grid.at(position), 1 / np.maximum(information, 1e-300)], np.nan)
        )
    t = (scores[0][0] - scores[1][0]) / np.sqrt(scores[0][1] + scores[1][1])
    people = stack.people * (finite & np.isfinite(t))
    n = np.where(people.any(axis=1), people.sum(axis=1), np.nan)
    return np.stack([values[:, 0], (people * (np.abs(t) > _Z)).sum(axis=1) / n], axis=1)[..., None]


def _correlations(source: Source) -> Floats:
    """Return the correlations [item, item] of the standardised residuals, over all the groups."""
    theta = score_rows(source, "ml").theta
    runs = (
        run
        for _, rows, part in source.by_parameters()
        for run in _standardised_residuals(part, theta[rows])
    )
    return pairwise_correlations(runs, len(source.items.items))


def _standardised_residuals(
    source: Source, theta: Floats
) -> Iterator[tuple[Floats, Flags, Floats]]:
    """Yield (x - E x) / SD x at the finite thetas, as the runs of `pairwise_correlations`."""
    bank, responses = source.bank, source.responses
    finite = np.flatnonzero(np.isfinite(theta))
    category = np.arange(bank.max_score.max() + 1.0)
    for chunk in split(len(finite), _CELLS_PER_CHUNK // (len(bank.items) * len(category))):
        rows = finite[chunk]
        points, point_of_row = np.unique(theta[rows], return_inverse=True)
        p, x = np.exp(bank.log_probabilities(points)), responses.categories[:, rows].T
        mean = category @ p
        variance = (p * (category[:, None] - mean[:, None]) ** 2).sum(axis=1)
        sd = np.sqrt(variance.clip(1e-12))
        yield (x - mean.T[point_of_row]) / sd.T[point_of_row], x >= 0, responses.freq[rows, None]


def _components(correlations: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues, and the loadings of the first."""
    diagonal = np.eye(correlations.shape[-1], dtype=bool)
    values, vectors = np.linalg.eigh(np.where(diagonal, 1, np.nan_to_num(correlations)))
    first = vectors[..., -1] * np.sqrt(values[..., -1:])
    largest = np.take_along_axis(first, np.abs(first).argmax(axis=-1, keepdims=True), axis=-1)
    return values[..., ::-1], first * np.sign(largest)


def _smith(source: Source, loadings: Floats) -> tuple[float, float]:
    """The people who can be compared, and those whose two scores differ."""
    sides = [np.flatnonzero(side).tolist() for side in (loadings > 0, loadings < 0)]
    if not all(sides):
        return 0.0, 0.0
    alone = Source(source.given, source.model, source.responses, None, source.item_notes)
    first, second = (score_rows(alone.take(side), "wle") for side in sides)
    t = (first.theta - second.theta) / np.hypot(first.se, second.se)
    people = source.responses.freq * (np.isfinite(t) & np.isfinite(score_rows(source, "ml").theta))
    return float(people.sum()), float(people @ (np.abs(t) > _Z))


def _finding(result: ResidualPca, context: Context) -> list[str]:
    if not (context.testable and result.p_bootstrap <= LEVEL):
        return []
    order = result.loadings[result.loadings.abs() >= result.loadings.max() / 2].sort_values()
    sides = [
        named(own) for own in (order.index[order > 0][::-1], order.index[order < 0]) if len(own)
    ]
    return [
        f"The residuals have a pattern, which sets {' against '.join(sides)}"
        f"{' apart' * (len(sides) == 1)} (eigenvalue {result.eigenvalues[1]:.2f}, bootstrap p "
        f"{format_p(result.p_bootstrap)})."
    ]


DIAGNOSTIC = Diagnostic(
    function=residual_pca,
    title="Residual components",
    subject="model",
    statistics=[Statistic("First residual eigenvalue", asymptotic=None)],
    applies=lambda c: c.plain and len(c.source.responses.names) >= FEWEST_ITEMS,
    finding=_finding,
    shares_replicates=always,
    late_sheet=True,
    described=lambda _: (
        "dimensionality by the principal components of the standardised residuals, with "
        "t-tests between the two sets of items (Smith 2002)"
    ),
)
