"""M2 and C2: what is left of the margins' residuals once the parameters' directions are out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.diagnostics.shared.margins import Margins, pearson
from irtkit.diagnostics.shared.stacked import pairs_in
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.specification.shapes import VALUE_PENALTY
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_level
from irtkit.quadrature.given_totals import merged, mixtures, pair_counts
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints

# A direction of a smooth density with less information than this hardly moves the margins.
_LEAST_SHAPE_INFORMATION = 0.1 * VALUE_PENALTY
_NO_VARIANCE, _DEPENDENT = 1e-7, 1e-8
# In margins² × sets of answered items. Beyond this, replicates borrow the observed weights.
_COSTLY = 2e6
_MOST_IN_A_STACK, _CELLS_PER_STACK, _RIDGE = 600, 2**18, 1e-11


@dataclass(frozen=True, eq=False)
class MarginTest:
    """The statistic is NaN if some margins cannot vary."""

    statistic: float
    df: int
    residual_correlations: Floats
    sizes: list[float]  # each group's people per margin
    of_replicate: Callable[[Source], Floats]
    of_stack: Callable[[Stack], Floats] | None = None


def margin_test(source: Source) -> MarginTest:
    """Under the fit's population, or given the totals if it has none."""
    return _over_population(source) if source.model.groups[0].population else _given_totals(source)


def _statistic(source: Source) -> Floats:
    return np.array([[margin_test(source).statistic]])


@lru_cache(maxsize=1)
def _margins(max_score: tuple[int, ...]) -> Margins:
    """Every replicate has the same."""
    return Margins(np.array(max_score))


def _over_population(source: Source) -> MarginTest:
    from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

    assert isinstance(source.given, FitRecord)
    estimator, margins = source.given.estimator, _margins(tuple(source.items.max_score.tolist()))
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
    of_stack = (
        partial(_each_over_population, estimator) if margins.size <= _MOST_IN_A_STACK else None
    )
    return MarginTest(statistic, df, np.concatenate(residuals), sizes, _statistic, of_stack)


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
            margins.covariance_given_totals(
                mixtures(source.bank, source.responses, 16 * margins.size), centre
            ),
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

        margins = _margins(tuple(source.items.max_score.tolist()))
        observed, people, _, _ = margins.observed(source.responses, self.centre)
        parts = mixtures(source.bank, source.responses, margins.size)
        residuals = observed * people - margins.sums_given_totals(parts, self.centre)
        whitened = solve_triangular(self.root, residuals[self.kept], lower=True)
        left, rank = _without(whitened, self.directions)
        return float(left @ left), len(left) - rank

    def __call__(self, source: Source) -> Floats:
        return np.array([[self.test(source)[0]]])

    def of_stack(self, stack: Stack) -> Floats:
        from scipy.linalg import solve_triangular

        design, (margins, observed, people, centre) = stack.design, _observed_in(stack, self.centre)
        parts = mixtures(design.bank, design.responses, margins.size, stack.vectors)
        residuals = observed * people - margins.sums_given_totals(parts, centre)
        whitened = solve_triangular(self.root, residuals[:, self.kept].T, lower=True)
        return (_without(whitened, self.directions)[0] ** 2).sum(axis=0)[:, None, None]


def _own_weights(source: Source) -> Floats:
    margins = _margins(tuple(source.items.max_score.tolist()))
    return _Weights.of(source, margins, margins.observed(source.responses)[3])(source)


def _given_totals(source: Source) -> MarginTest:
    margins, responses = _margins(tuple(source.items.max_score.tolist())), source.responses
    _, people, correlations, centre = margins.observed(responses)
    weights = _Weights.of(source, margins, centre)
    residuals = correlations - pearson(pair_counts(source.bank, responses)[margins.pairs])
    costly = margins.size**2 * len(score_groups(responses).booklets) > _COSTLY
    size = float(people[people > 0].mean())
    routes = (
        (weights, weights.of_stack)
        if costly
        else (_own_weights, partial(_each_given_totals, weights.kept))
    )
    return MarginTest(*weights.test(source), residuals, [size], *routes)


def _observed_in(
    stack: Stack, centre: Floats | None = None
) -> tuple[Margins, Floats, Floats, Floats]:
    """The margins' places, and by data set their values, their people and the items' means."""
    margins, tables = _margins(tuple(stack.design.bank.max_score.tolist())), pairs_in(stack)
    rows, people = (
        stack.categories.reshape(-1, stack.categories.shape[2]),
        np.array(stack.people[0], float),
    )
    counts = count_by_level(rows, people, np.zeros(len(people), np.int64), tables.shape[-1], 1)
    observed, people, _, centre = margins.from_counts(
        counts.reshape(len(stack), -1, tables.shape[-1]), tables, centre
    )
    return margins, observed, people, np.broadcast_to(centre, stack.categories.shape[:2])


def _each_over_population(estimator: MarginalEstimator, stack: Stack) -> Floats:
    grid, mapping, found = stack.design.grid(None), estimator.objective.free.mapping, []
    size = _margins(tuple(stack.design.bank.max_score.tolist())).size
    for own in stack.parts(_CELLS_PER_STACK // size**2):
        assert own.estimates is not None
        margins, observed, people, centre = _observed_in(own)
        mean, covariance, rates = margins.expected_of_each(own.items(grid.theta), grid.mass, centre)
        covariance *= margins.overlap(own.design.responses)
        tangents = np.array(
            [estimator.tangent(x) for x in own.estimates[: 1 if mapping.is_affine else None]]
        )
        system = np.dstack([rates @ tangents, observed - mean]) * people[..., None]
        whitened = _whitened(covariance, system, people[0] > 0)
        lengths = np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
        products = (whitened / lengths).swapaxes(1, 2) @ (whitened / lengths)
        # What the directions leave of the residuals is the last pivot.
        left = (
            1
            / np.linalg.solve(
                products + _RIDGE * np.eye(system.shape[2]), np.eye(system.shape[2])[None, :, -1:]
            )[:, -1, 0]
        )
        found.append(left * lengths[:, 0, -1] ** 2)
    return np.concatenate(found)[:, None, None]


def _each_given_totals(kept: Ints, stack: Stack) -> Floats:
    """At the conditional maximum the parameters' directions take nothing from the residuals."""
    design, found = stack.design, []
    size = _margins(tuple(design.bank.max_score.tolist())).size
    for own in stack.parts(_CELLS_PER_STACK // size**2):
        margins, observed, people, centre = _observed_in(own)
        parts = list(merged(mixtures(design.bank, design.responses, size, own.vectors)))
        residuals = observed * people - margins.sums_given_totals(parts, centre)
        covariance = margins.covariance_given_totals(parts, centre)
        found.append((_whitened(covariance, residuals[..., None], kept) ** 2).sum(axis=(1, 2)))
    return np.concatenate(found)[:, None, None]


def _whitened(covariance: Floats, columns: Floats, kept: Ints | Flags) -> Floats:
    """By data set; NaN if its margins have no covariance matrix. One that is empty counts as 0."""
    from scipy.linalg import lapack

    kept = np.arange(covariance.shape[1])[kept]
    covariance, columns = covariance.take(kept, 1).take(kept, 2), columns[:, kept]
    diagonal = np.arange(len(kept))
    covariance[:, diagonal, diagonal] *= 1 + _RIDGE
    covariance[:, diagonal, diagonal] += _NO_VARIANCE
    for matrix, own in zip(covariance, columns, strict=True):
        root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        own[:] = np.nan if failed else lapack.dtrtrs(root, own, lower=True)[0]
    return columns


def independence_test(source: Source) -> tuple[float, int]:
    """The same statistic for independent items, where it comes to Σ n r² over the pairs."""
    margins, statistic, df = _margins(tuple(source.items.max_score.tolist())), 0.0, 0
    for _, own in source.responses.by_group():
        _, people, correlations, _ = margins.observed(own)
        statistic += float(np.nansum(people[-len(correlations) :] * correlations**2))
        df += int(np.isfinite(correlations).sum())
    return statistic, df
