"""M2 and C2: what is left of the margins' residuals once the parameters' directions are out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from irtkit.diagnostics.shared.margins import Margins, pearson
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.specification.shapes import VALUE_PENALTY
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.quadrature.given_totals import pair_counts
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints

# A direction of a smooth density with less information than this hardly moves the margins.
_LEAST_SHAPE_INFORMATION = 0.1 * VALUE_PENALTY
_NO_VARIANCE, _DEPENDENT = 1e-7, 1e-8
# In margins² × sets of answered items. Beyond this, replicates borrow the observed weights.
_COSTLY = 2e6


@dataclass(frozen=True, eq=False)
class MarginTest:
    """The statistic is NaN if some margins cannot vary."""

    statistic: float
    df: int
    residual_correlations: Floats
    sizes: list[float]  # each group's people per margin
    of_replicate: Callable[[Source], Floats]


def margin_test(source: Source) -> MarginTest:
    """Under the fit's population, or given the totals if it has none."""
    return _over_population(source) if source.model.groups[0].population else _given_totals(source)


def _statistic(source: Source) -> Floats:
    return np.array([[margin_test(source).statistic]])


@lru_cache(maxsize=1)
def _margins(top: tuple[int, ...]) -> Margins:
    """Every replicate has the same."""
    return Margins(np.array(top))


def _over_population(source: Source) -> MarginTest:
    from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

    assert isinstance(source.given, FitRecord)
    estimator, margins = source.given.estimator, _margins(tuple(source.items.top.tolist()))
    assert isinstance(estimator, MarginalEstimator)
    x = estimator.estimates if source.estimates is None else source.estimates
    if source.estimates is None and len(source.model.factors) > 1:
        source = replace(source, model=estimator.model(x))  # before any rotation, as is the tangent
    tangents = np.split(estimator.tangent(x), len(source.model.groups))
    systems, shapes, residuals, sizes = [], [], [], []
    for (_, _, own), tangent in zip(source.by_group(), tangents, strict=True):
        observed, people, correlations, centre = margins.observed(own.responses)
        mean, covariance, rates, by_shape = margins.expected(own, centre)
        covariance *= margins.overlap(own.responses)
        system = np.column_stack([observed - mean, rates @ tangent, by_shape]) * people[:, None]
        if not (seen := people > 0).all():
            covariance, system = covariance[np.ix_(seen, seen)], system[seen]
        try:
            root = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return MarginTest(math.nan, 1, correlations, [], _statistic)
        whitened = solve_triangular(root, system, lower=True, check_finite=False)
        systems.append(whitened[:, : 1 + tangent.shape[1]])
        shapes.append(whitened[:, 1 + tangent.shape[1] :])
        residuals.append(correlations - margins.correlations(mean, centre))
        sizes.append(float(people[seen].mean()))
    whitened = np.vstack(systems)
    left, rank = _without(np.column_stack([whitened[:, 0], block_diag(*shapes)]), whitened[:, 1:])
    directions, lengths, _ = np.linalg.svd(left[:, 1:], full_matrices=False)
    along = left[:, 0] @ directions[:, lengths**2 > _LEAST_SHAPE_INFORMATION]
    statistic, df = float(left[:, 0] @ left[:, 0] - along @ along), len(left) - rank - len(along)
    return MarginTest(statistic, df, np.concatenate(residuals), sizes, _statistic)


def _without(columns: Floats, directions: Floats) -> tuple[Floats, int]:
    """What the directions leave of the columns, and their rank."""
    from scipy.linalg import lstsq

    if not directions.size:
        return columns, 0
    directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    weights, _, rank, _ = lstsq(directions, columns, 1e-9, lapack_driver="gelsy")
    return columns - directions @ weights, int(rank)


@dataclass(frozen=True, eq=False)
class _Weights:
    """The margins that the totals leave free, with the root of their covariance."""

    centre: Floats
    kept: Ints
    root: Floats
    directions: Floats  # whitened

    @classmethod
    def of(cls, source: Source, margins: Margins, centre: Floats) -> "_Weights":
        from scipy.linalg import lapack, solve_triangular

        assert isinstance(source.given, FitRecord)
        assert isinstance(source.given.estimator, RaschEstimator)
        covariance, basis = (
            margins.covariance_given_totals(source, centre),
            source.given.estimator.basis,
        )
        varies = np.flatnonzero(covariance.diagonal() > _NO_VARIANCE)
        sd = np.sqrt(covariance.diagonal()[varies])
        correlations = covariance[np.ix_(varies, varies)] / sd / sd[:, None]
        root, order, rank, _ = lapack.dpstrf(correlations, _DEPENDENT, lower=True)
        order = order[:rank] - 1
        kept, root = varies[order], np.tril(root[:rank, :rank]) * sd[order, None]
        # The single margins are the sufficient statistics, so covariances with them are rates.
        rates = covariance[kept, : len(basis)] @ basis
        return cls(centre, kept, root, solve_triangular(root, rates, lower=True))

    def test(self, source: Source) -> tuple[float, int]:
        from scipy.linalg import solve_triangular

        margins = _margins(tuple(source.items.top.tolist()))
        observed, people, _, _ = margins.observed(source.responses, self.centre)
        residuals = observed * people - margins.sums_given_totals(source, self.centre)
        whitened = solve_triangular(self.root, residuals[self.kept], lower=True)
        left, rank = _without(whitened, self.directions)
        return float(left @ left), len(left) - rank

    def __call__(self, source: Source) -> Floats:
        return np.array([[self.test(source)[0]]])


def _own_weights(source: Source) -> Floats:
    margins = _margins(tuple(source.items.top.tolist()))
    return _Weights.of(source, margins, margins.observed(source.responses)[3])(source)


def _given_totals(source: Source) -> MarginTest:
    margins, responses = _margins(tuple(source.items.top.tolist())), source.responses
    _, people, correlations, centre = margins.observed(responses)
    weights = _Weights.of(source, margins, centre)
    residuals = correlations - pearson(pair_counts(source.bank, responses)[margins.pairs])
    costly = margins.size**2 * len(score_groups(responses).booklets) > _COSTLY
    size = float(people[people > 0].mean())
    return MarginTest(*weights.test(source), residuals, [size], weights if costly else _own_weights)


def independence_test(source: Source) -> tuple[float, int]:
    """The same statistic for independent items, where it comes to Σ n r² over the pairs."""
    margins, statistic, df = _margins(tuple(source.items.top.tolist())), 0.0, 0
    for _, own in source.responses.by_group():
        _, people, correlations, _ = margins.observed(own)
        statistic += float(np.nansum(people[-len(correlations) :] * correlations**2))
        df += int(np.isfinite(correlations).sum())
    return statistic, df
