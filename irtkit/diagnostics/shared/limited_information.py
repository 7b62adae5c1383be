"""The limited-information statistics of `model_fit`: M2, and C2 for polytomous items.

The margins (`margins.py`) are the share of people in each category of each item, and one mean
product for each pair of items. For binary items the statistic is called M2, and otherwise C2.

Let e be the observed minus the expected margins, Σ their covariance under the model, and Δ their
derivatives by the free parameters. Then (Maydeu-Olivares and Joe 2005; Cai and Monroe 2014)

    statistic = e' [Σ⁻¹ − Σ⁻¹ Δ (Δ' Σ⁻¹ Δ)⁻¹ Δ' Σ⁻¹] e        df = margins − rank of Δ

This is computed as a least squares problem. With the Cholesky factor Σ = L L', multiplying by L⁻¹
"whitens" the margins: it makes them uncorrelated, with variance 1. The statistic is the residual
sum of squares of the regression of L⁻¹ e on L⁻¹ Δ. The code works with sums over people in place of
means, which gives the same statistic.

After marginal ML the moments are taken over the population. After conditional or joint ML they are
given each person's total score. They are then sums over "mixtures", which play the part of a
population's points (`quadrature/given_totals.py`). Each of the two has a second version for a
`Stack`, which holds many bootstrap replicates along a first axis. A stack's data sets share their
rows and gaps, and differ in their item parameters, the `vectors`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.diagnostics.shared.margins import Margins, pearson
from irtkit.diagnostics.shared.stacked import stack_pair_counts
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.specification.shapes import VALUE_PENALTY
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_class
from irtkit.models.bank import Bank
from irtkit.quadrature.given_totals import merge_complete_mixtures, mixtures, pair_counts
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints

# A direction of a smooth density with less information than this hardly moves the margins, and so
# costs no degree of freedom. The density is penalised by VALUE_PENALTY × its squared parameters, so
# along such a direction the penalty and not the data decides the estimate.
_MIN_SHAPE_INFORMATION = 0.1 * VALUE_PENALTY
# A margin counts as constant if its variance is no more than this.
_NEGLIGIBLE_VARIANCE = 1e-7
# A margin counts as determined by others if they leave no more than this share of its variance.
_RANK_TOLERANCE = 1e-8
# A limit on margins² × sets of answered items, which measures the cost of Σ given the totals.
# Beyond it, replicates borrow the Σ and Δ of the observed data.
_MAX_COVARIANCE_COST = 2e6
# With a population, replicates are stacked only if there are at most this many margins.
_MAX_MARGINS_TO_STACK = 600
# The cells of all the covariance matrices that one part of a stack holds at once.
_CELLS_PER_STACK = 2**18
# The share by which a diagonal is raised, so that a singular matrix can be factored.
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class MarginTest:
    """The statistic, what its effect sizes need, and how to compute it for bootstrap replicates."""

    statistic: float  # NaN if Σ over the population is singular; the other fields then mean nothing
    df: int
    residual_correlations: Floats  # observed minus expected, for each pair in each group
    sizes: list[float]  # each group's mean number of people per margin
    # These return the statistic as [1, 1] and as [data set, 1, 1], as the bootstrap expects.
    of_replicate: Callable[[Source], Floats]
    of_stack: Callable[[Stack], Floats] | None = None


def margin_test(source: Source) -> MarginTest:
    """Compute M2 or C2 over the fit's population, or given the total scores if it has none."""
    if source.model.groups[0].population:
        return _test_over_population(source)
    return _test_given_totals(source)


def independence_test(source: Source) -> tuple[float, int]:
    """Return the statistic and df for the model of independent items, the baseline of CFI and TLI.

    It comes to Σ n r² over the pairs of every group, where n people give the correlation r. For
    independent items the single margins fit exactly, and the √n r are independent standard normals.
    """
    margins = _margins_of(source.items)
    statistic = 0.0
    df = 0
    for _, responses in source.responses.by_group():
        _, people, correlations, _ = margins.observed(responses)
        pair_people = people[-len(correlations) :]
        statistic += float(np.nansum(pair_people * correlations**2))
        df += int(np.isfinite(correlations).sum())
    return statistic, df


def _margins_of(bank: Bank) -> Margins:
    return _cached_margins(tuple(bank.max_score.tolist()))


@lru_cache(maxsize=1)
def _cached_margins(max_scores: tuple[int, ...]) -> Margins:
    """Return one Margins for all the replicates, so that its index arrays are built only once."""
    return Margins(np.array(max_scores))


def _regression_residuals(columns: Floats, regressors: Floats) -> tuple[Floats, int]:
    """Return the least squares residuals of `columns` on `regressors`, and the regressors' rank."""
    from scipy.linalg import lstsq

    if not regressors.size:
        return columns, 0
    # With unit lengths, the rank does not depend on the scales of the parameters.
    regressors = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    coefficients, _, rank, _ = lstsq(regressors, columns, cond=1e-9, lapack_driver="gelsy")
    return columns - regressors @ coefficients, int(rank)


def _test_over_population(source: Source) -> MarginTest:
    """Compute the test of a marginal ML fit.

    Groups are independent, so each is whitened alone. They can share parameters, so the regression
    takes them all together.
    """
    from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

    assert isinstance(source.calibration, FitRecord)
    estimator = source.calibration.estimator
    assert isinstance(estimator, MarginalEstimator)
    margins = _margins_of(source.items)
    # Only a refitted bootstrap replicate has estimates of its own.
    estimates = estimator.estimates if source.estimates is None else source.estimates
    if source.estimates is None and len(source.model.factors) > 1:
        # Take the model as it was before any rotation, since the tangent refers to that.
        source = replace(source, model=estimator.model(estimates))
    # A tangent holds the derivatives of a group's item parameters by the free parameters. The items
    # are rescaled for a population of mean 0 and SD 1, so a free mean or SD moves them too.
    tangents = np.split(estimator.tangent(estimates), len(source.model.groups))

    blocks = []  # for each group, the whitened e and then the columns of the whitened Δ
    shape_blocks = []  # the further columns of Δ, for the shape of the group's population
    residual_correlations, sizes = [], []
    for (_, _, group), tangent in zip(source.by_group(), tangents, strict=True):
        observed, people, correlations, centre = margins.observed(group.responses)
        mean, covariance, item_jacobian, shape_jacobian = margins.expected(group, centre)
        # From one person's terms to their sums. `overlap` counts the people behind both margins.
        covariance *= margins.overlap(group.responses)
        columns = np.column_stack([observed - mean, item_jacobian @ tangent, shape_jacobian])
        columns = columns * people[:, None]
        answered = people > 0
        if not answered.all():
            covariance = covariance[np.ix_(answered, answered)]
            columns = columns[answered]
        try:
            # The transpose is in Fortran order, which LAPACK can factor without a copy.
            factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return MarginTest(math.nan, 1, correlations, [], _replicate_statistic)
        whitened = solve_triangular(factor, columns, lower=True, check_finite=False)
        first_shape_column = 1 + tangent.shape[1]
        blocks.append(whitened[:, :first_shape_column])
        shape_blocks.append(whitened[:, first_shape_column:])
        residual_correlations.append(correlations - margins.correlations(mean, centre))
        sizes.append(float(people[answered].mean()))

    stacked = np.vstack(blocks)
    statistic, df = _statistic_and_df(stacked[:, 0], stacked[:, 1:], block_diag(*shape_blocks))
    of_stack = None
    if margins.size <= _MAX_MARGINS_TO_STACK:
        of_stack = partial(_stack_statistics_over_population, estimator)
    return MarginTest(
        statistic, df, np.concatenate(residual_correlations), sizes, _replicate_statistic, of_stack
    )


def _statistic_and_df(
    residuals: Floats, jacobian: Floats, shape_jacobian: Floats
) -> tuple[float, int]:
    """Return the statistic and its df from the whitened e and the two parts of the whitened Δ.

    `jacobian` is regressed out first. Of what then remains of `shape_jacobian`, only the singular
    directions with enough information are regressed out too.
    """
    remaining, rank = _regression_residuals(np.column_stack([residuals, shape_jacobian]), jacobian)
    residuals, shape_jacobian = remaining[:, 0], remaining[:, 1:]
    directions, singular_values, _ = np.linalg.svd(shape_jacobian, full_matrices=False)
    informative = singular_values**2 > _MIN_SHAPE_INFORMATION
    along_shape = residuals @ directions[:, informative]
    statistic = float(residuals @ residuals - along_shape @ along_shape)
    return statistic, len(residuals) - rank - len(along_shape)


def _replicate_statistic(source: Source) -> Floats:
    """Return one replicate's statistic as [1, 1]."""
    return np.array([[margin_test(source).statistic]])


def _test_given_totals(source: Source) -> MarginTest:
    """Compute the test of a conditional or joint ML fit, given each person's total score."""
    responses = source.responses
    margins = _margins_of(source.items)
    _, people, correlations, centre = margins.observed(responses)
    form = _ConditionalQuadraticForm.of(source, margins, centre)
    expected_correlations = pearson(pair_counts(source.bank, responses)[margins.pairs])
    residual_correlations = correlations - expected_correlations
    sizes = [float(people[people > 0].mean())]
    statistic, df = form.test(source)

    n_booklets = len(score_groups(responses).booklets)
    if margins.size**2 * n_booklets > _MAX_COVARIANCE_COST:
        return MarginTest(statistic, df, residual_correlations, sizes, form, form.of_stack)
    of_stack = partial(_stack_statistics_given_totals, form.kept)
    return MarginTest(
        statistic, df, residual_correlations, sizes, _replicate_statistic_given_totals, of_stack
    )


@dataclass(frozen=True, eq=False)
class _ConditionalQuadraticForm:
    """The Σ and Δ of one data set given its totals, ready to be applied to the e of any data set.

    The totals fix some combinations of margins, so Σ is singular. Only a linearly independent
    subset of the margins is kept.
    """

    centre: Floats  # the items' means, from which the pairs' products are measured
    kept: Ints  # the positions of the kept margins, in the order of `factor`
    factor: Floats  # the lower Cholesky factor of their covariance
    whitened_jacobian: Floats  # [kept margin, parameter]

    @classmethod
    def of(cls, source: Source, margins: Margins, centre: Floats) -> "_ConditionalQuadraticForm":
        """Compute Σ and Δ at the source's item parameters and totals."""
        from scipy.linalg import lapack, solve_triangular

        assert isinstance(source.calibration, FitRecord)
        assert isinstance(source.calibration.estimator, RaschEstimator)
        # The last argument only limits memory, of which a covariance needs more than a sum.
        parts = mixtures(source.bank, source.responses, 16 * margins.size)
        covariance = margins.covariance_given_totals(parts, centre)

        # A Cholesky factorisation with pivoting takes margins until they determine the others.
        varying = np.flatnonzero(covariance.diagonal() > _NEGLIGIBLE_VARIANCE)
        sd = np.sqrt(covariance.diagonal()[varying])
        correlations = covariance[np.ix_(varying, varying)] / sd / sd[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(correlations, _RANK_TOLERANCE, lower=True)
        order = pivots[:rank] - 1  # LAPACK counts from 1
        kept = varying[order]
        factor = np.tril(factor[:rank, :rank]) * sd[order, None]

        # The single margins are the sufficient statistics of the intercepts. In an exponential
        # family, a mean's derivative by a parameter is its covariance with that statistic. The
        # basis leads from the free parameters to the intercepts.
        basis = source.calibration.estimator.basis
        jacobian = covariance[kept, : len(basis)] @ basis
        return cls(centre, kept, factor, solve_triangular(factor, jacobian, lower=True))

    def test(self, source: Source) -> tuple[float, int]:
        """Return the statistic and its df, with e from this source's responses and parameters."""
        from scipy.linalg import solve_triangular

        margins = _margins_of(source.items)
        observed, people, _, _ = margins.observed(source.responses, self.centre)
        parts = mixtures(source.bank, source.responses, margins.size)
        residuals = observed * people - margins.sums_given_totals(parts, self.centre)
        whitened = solve_triangular(self.factor, residuals[self.kept], lower=True)
        remaining, rank = _regression_residuals(whitened, self.whitened_jacobian)
        return float(remaining @ remaining), len(remaining) - rank

    def __call__(self, source: Source) -> Floats:
        """Return one replicate's statistic as [1, 1]."""
        statistic, _ = self.test(source)
        return np.array([[statistic]])

    def of_stack(self, stack: Stack) -> Floats:
        """Return the statistics of a stack of replicates, as [data set, 1, 1]."""
        from scipy.linalg import solve_triangular

        design = stack.design
        margins = _margins_of(design.bank)
        observed, people, centre = _observed_in_stack(stack, margins, self.centre)
        parts = mixtures(design.bank, design.responses, margins.size, stack.vectors)
        residuals = observed * people - margins.sums_given_totals(parts, centre)
        whitened = solve_triangular(self.factor, residuals[:, self.kept].T, lower=True)
        remaining, _ = _regression_residuals(whitened, self.whitened_jacobian)
        return (remaining**2).sum(axis=0)[:, None, None]


def _replicate_statistic_given_totals(source: Source) -> Floats:
    """Return one replicate's statistic as [1, 1], with the replicate's own Σ and Δ."""
    margins = _margins_of(source.items)
    _, _, _, centre = margins.observed(source.responses)
    form = _ConditionalQuadraticForm.of(source, margins, centre)
    return form(source)


def _observed_in_stack(
    stack: Stack, margins: Margins, centre: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return each data set's margins, the people behind each margin, and the items' centres.

    The centres are each data set's own item means, unless `centre` gives one set for them all.
    """
    n_sets, n_items, n_rows = stack.categories.shape
    tables = stack_pair_counts(stack)
    n_categories = tables.shape[-1]
    # Count the categories of all the data sets' items in one call, with every row in class 0.
    categories = stack.categories.reshape(-1, n_rows)
    freq = np.array(stack.people[0], float)
    counts = count_by_class(categories, freq, np.zeros(len(freq), np.int64), n_categories, 1)
    counts = counts.reshape(n_sets, n_items, n_categories)
    observed, people, _, centre = margins.from_counts(counts, tables, centre)
    return observed, people, np.broadcast_to(centre, (n_sets, n_items))


def _stack_statistics_over_population(estimator: MarginalEstimator, stack: Stack) -> Floats:
    """Return the statistics [data set, 1, 1] of replicates with one normal population.

    Other models form no stacks; see `StackDesign.of`.
    """
    grid = stack.design.grid(None)
    margins = _margins_of(stack.design.bank)
    # If the item parameters are linear in the free ones, one tangent serves every data set.
    tangent_is_constant = estimator.objective.free.mapping.is_affine
    statistics = []
    for part in stack.parts(_CELLS_PER_STACK // margins.size**2):
        assert part.estimates is not None
        observed, people, centre = _observed_in_stack(part, margins)
        items = part.items(grid.theta)
        mean, covariance, jacobian = margins.expected_in_stack(items, grid.mass, centre)
        covariance *= margins.overlap(part.design.responses)
        estimates = part.estimates[:1] if tangent_is_constant else part.estimates
        tangents = np.array([estimator.tangent(x) for x in estimates])
        columns = np.dstack([jacobian @ tangents, observed - mean]) * people[..., None]
        whitened = _whiten_stack(covariance, columns, people[0] > 0)
        statistics.append(_residual_sums_of_squares(whitened))
    return np.concatenate(statistics)[:, None, None]


def _residual_sums_of_squares(columns: Floats) -> Floats:
    """Regress the last of columns[data set, margin, column] on the others, in each data set.

    For a matrix A, the residual sum of squares is 1 over the last diagonal entry of (A'A)⁻¹. The
    columns are scaled to unit length first, so that one ridge suits them all.
    """
    lengths = np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
    products = (columns / lengths).swapaxes(1, 2) @ (columns / lengths)
    identity = np.eye(columns.shape[2])
    last_of_inverse = np.linalg.solve(products + _RIDGE * identity, identity[None, :, -1:])
    unexplained_share = 1 / last_of_inverse[:, -1, 0]
    return unexplained_share * lengths[:, 0, -1] ** 2


def _stack_statistics_given_totals(kept: Ints, stack: Stack) -> Floats:
    """Return the statistics [data set, 1, 1] given the totals, each with its replicate's own Σ.

    `kept` are the margins that were kept for the observed data. No regression is needed: at the
    conditional ML estimates Δ' Σ⁻¹ e = 0, so the statistic is e' Σ⁻¹ e. Joint fits never come here,
    since their replicates are refitted one at a time.
    """
    design = stack.design
    margins = _margins_of(design.bank)
    statistics = []
    for part in stack.parts(_CELLS_PER_STACK // margins.size**2):
        observed, people, centre = _observed_in_stack(part, margins)
        # Joining saves time here, because the covariance is computed for every data set.
        joined = list(
            merge_complete_mixtures(
                mixtures(design.bank, design.responses, margins.size, part.vectors)
            )
        )
        residuals = observed * people - margins.sums_given_totals(joined, centre)
        covariance = margins.covariance_given_totals(joined, centre)
        whitened = _whiten_stack(covariance, residuals[..., None], kept)
        statistics.append((whitened**2).sum(axis=(1, 2)))
    return np.concatenate(statistics)[:, None, None]


def _whiten_stack(covariance: Floats, columns: Floats, kept: Ints | Flags) -> Floats:
    """Return L⁻¹ columns for the `kept` margins of each data set, as [data set, margin, column].

    A data set gets NaN if its covariance is not positive definite. The diagonal is raised a little,
    so that a margin that is empty in one replicate counts as 0 there.
    """
    from scipy.linalg import lapack

    kept = np.arange(covariance.shape[1])[kept]  # as positions, if they came as flags
    covariance = covariance.take(kept, axis=1).take(kept, axis=2)
    whitened = columns[:, kept]  # a copy, which the loop overwrites
    diagonal = np.arange(len(kept))
    covariance[:, diagonal, diagonal] *= 1 + _RIDGE
    covariance[:, diagonal, diagonal] += _NEGLIGIBLE_VARIANCE
    for matrix, set_columns in zip(covariance, whitened, strict=True):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            set_columns[:] = np.nan
        else:
            set_columns[:] = lapack.dtrtrs(factor, set_columns, lower=True)[0]
    return whitened
