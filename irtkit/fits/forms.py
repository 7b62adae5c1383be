"""A fit's estimates and their covariance, in the parameterisation that the user asks for.

Items are stored in slope-intercept form, a θ + d_k. A "form" is one of three ways to report them:

    "intercept"     the stored intercepts d_k
    "threshold"     b_k, the θ at which step k has even odds; for a 2PL item, b = −d / a
    "location"      location = the mean of the b_k, and category_k = location − b_k

The covariance follows by the delta method. If V is that of the stored parameters, and J is the
Jacobian of the reported parameters by the stored ones, then the reported ones have J V J'.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.family import Family
from irtkit.models.loglinear import apply_contrasts, cell_weights, contrasts_of, terms_of
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.support.arrays import Floats, Sparse

# Each form, with the name of an item's first parameter after the slope.
FORMS = {"threshold": "threshold1", "intercept": "intercept1", "location": "location"}
# This stands in the `item` column for the parameters of a population.
POPULATION_LABEL = "(population)"

# Some reported parameters: their names, their values, and their Jacobian by the stored parameters.
_Block = tuple[list[str], Floats, Floats]


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of a fit's stored parameters, with zeros for those that are fixed.

    The rows of `matrix` are, in this order:

    1. For each group and item: the slopes, the intercepts, and the asymptotes as probabilities.
    2. For each group: its population's means and covariances, as in `Population.moments`.
    3. The estimated shares of people at a floor or a ceiling, as listed in `shares`.
    """

    matrix: Floats
    # The rows that have no standard error, each with the reason.
    unknown: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # For each row of the populations' moments, whether it was estimated.
    estimated_moments: tuple[bool, ...] = (False, False)
    # For each estimated share: the group's number, and "floor" or "ceiling".
    shares: tuple[tuple[int, str], ...] = ()
    # With dependent items: a matrix R such that R R' is the covariance of the `cell_weights`.
    cell_root: Floats | None = None

    @classmethod
    def of_intercepts(cls, matrix: Floats, max_score: Sequence[int]) -> "Covariance":
        """Build the covariance of Rasch items from `matrix`, that of their intercepts alone.

        Rows of zeros are added for each item's fixed slope, and for the mean and the variance.
        """
        n_items = len(max_score)
        slopes_before = np.repeat(np.arange(1, n_items + 1), max_score)
        intercept_rows = np.arange(len(matrix)) + slopes_before
        size = len(matrix) + n_items + 2
        full = np.zeros((size, size))
        full[np.ix_(intercept_rows, intercept_rows)] = matrix
        return cls(full)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The reported estimates, labelled by (group, item, parameter), with their covariance.

    A parameter's note is empty, or says why it has no standard error.
    """

    labels: list[tuple[Hashable, Hashable, str]]
    estimates: Floats
    covariance: Floats
    notes: list[str]


def _family_in_form(family: Family, stored: Floats, n_slopes: int, form: str) -> _Block:
    """Convert the parameters stored[item, parameter] of the items of one family to `form`.

    Return the names of the parameters that follow the slopes, all the values as [item, parameter],
    and their Jacobian as [item, parameter, stored parameter]. Slopes and asymptotes do not change.
    """
    steps = range(1, family.max_score + 1)
    first_asymptote = n_slopes + family.max_score
    identity = np.tile(np.eye(stored.shape[1]), (len(stored), 1, 1))
    names = [f"intercept{k}" for k in steps]
    values = stored[:, n_slopes:first_asymptote]
    jacobian = identity[:, n_slopes:first_asymptote]
    if form != "intercept":
        # A step with the slope a and the intercept d has the threshold b = −d / a. So its
        # derivatives are b' = −(d' + b a') / a.
        to_step_slopes = (
            family.steps @ family.slope_map[: family.max_score] @ identity[0, :n_slopes]
        )
        step_slopes = stored @ to_step_slopes.T
        step_slopes = np.where(step_slopes == 0, np.nan, step_slopes)
        names = [f"threshold{k}" for k in steps]
        values = values @ -family.steps.T / step_slopes
        numerator = family.steps @ jacobian + values[:, :, None] * to_step_slopes
        jacobian = -numerator / step_slopes[:, :, None]
        jacobian[np.isnan(step_slopes)] = 0
    if form == "location":
        # The location and the category parameters are linear in the thresholds.
        mean = np.full((1, family.max_score), 1 / family.max_score)
        contrasts = mean
        names = ["location"]
        if family.max_score > 1:
            contrasts = np.vstack([mean, mean - np.eye(family.max_score)])
            names += [f"category{k}" for k in steps]
        values = values @ contrasts.T
        jacobian = contrasts @ jacobian
    return (
        [*names, *family.asymptotes],
        np.hstack([stored[:, :n_slopes], values, stored[:, first_asymptote:]]),
        np.hstack([identity[:, :n_slopes], jacobian, identity[:, first_asymptote:]]),
    )


def _items_in_form(bank: Bank, form: str, slope_names: list[str]) -> list[_Block]:
    """Return, for each item, the names, values and Jacobian of the parameters to report."""
    blocks = {}
    for family, positions, _ in bank.layout.by_family:
        items = [bank.items[i] for i in positions]
        n_slopes = bank.layout.n_slopes(family)
        stored = np.array([(*item.slopes, *item.intercepts, *item.asymptotes) for item in items])
        later_names, values, jacobians = _family_in_form(family, stored, n_slopes, form)
        first_names = family.slope_names if items[0].model == "nominal" else slope_names
        names = [*first_names, *later_names]

        # A Rasch item's slope of 1 is not reported, nor is a slope of 0 on one of several factors.
        slopes = stored[:, :n_slopes]
        has_unit_slope = np.array([[item.model in UNIT_SLOPE] for item in items])
        is_rasch_slope = has_unit_slope & (slopes == 1)
        is_other_factor = (slopes == 0) & (len(slope_names) > 1)
        reported = np.ones(values.shape, bool)
        reported[:, :n_slopes] = ~(is_rasch_slope | is_other_factor)
        for i, keep, row, jacobian in zip(
            positions.tolist(), reported, values, jacobians, strict=True
        ):
            blocks[i] = list(compress(names, keep.tolist())), row[keep], jacobian[keep]
    return [blocks[i] for i in range(len(blocks))]


def _block_diagonal(blocks: Sequence[Floats]) -> Sparse:
    """Return a sparse block-diagonal matrix. For small blocks SciPy's is many times slower."""
    from scipy.sparse import csr_array

    heights, widths = np.array([block.shape for block in blocks]).T
    # Each row of the result stores one row of its block, from the block's first column on.
    row_lengths = widths.repeat(heights)
    first_columns = (widths.cumsum() - widths).repeat(heights)
    row_bounds = np.append(0, row_lengths.cumsum())
    columns = np.arange(row_bounds[-1]) + (first_columns - row_bounds[:-1]).repeat(row_lengths)
    values = np.concatenate(blocks, axis=None)
    return csr_array((values, columns, row_bounds), shape=(heights.sum(), widths.sum()))


def _moment_names(model: ModelRecord) -> list[str]:
    """Return the names of a population's moments, in the order of `Population.moments`."""
    factors = model.factors
    variance_names = model.named("variance")
    names = model.named("mean")
    for a, b in zip(*np.tril_indices(len(factors)), strict=True):
        names.append(variance_names[a] if a == b else f"covariance_{factors[b]}_{factors[a]}")
    return names


def _loglinear_parameters(bank: Bank, cell_root: Floats, form: str) -> Parameters:
    """Return the main effects and interactions of a log-linear Rasch model.

    They are contrasts C w of the cells' log weights w (see `models.loglinear`). As w has the
    covariance R R' for R = `cell_root`, they have (C R) (C R)'.
    """
    weights = cell_weights(bank)
    labels: list[tuple[Hashable, Hashable, str]] = []
    values, roots = [], []
    for term in terms_of(bank):
        names, contrasts = contrasts_of(term, form)
        cells = term.cells.ravel()
        labels += [(None, term.name, name) for name in names]
        values.append(apply_contrasts(contrasts, weights[cells]))
        roots.append(contrasts @ cell_root[cells])
    estimates = np.concatenate(values)
    root = np.vstack(roots)
    unknown = ~np.isfinite(estimates) | np.isnan(root).any(axis=1)
    root[unknown] = np.nan
    notes = np.where(unknown, "no finite estimate: it rests on a cell that nobody has", "")
    return Parameters(labels, estimates, root @ root.T, notes.tolist())


def _labelled_blocks(
    model: ModelRecord, stored: Covariance, form: str
) -> Iterator[tuple[Hashable, Hashable, _Block]]:
    """Yield (group, item, block) for all the stored parameters, in the order of `Covariance`."""
    for group in model.groups:
        blocks = _items_in_form(group.bank, form, model.named("slope"))
        for item, block in zip(group.bank.names, blocks, strict=True):
            yield group.label, item, block
    estimated_by_group = np.reshape(stored.estimated_moments, (len(model.groups), -1))
    for group, estimated in zip(model.groups, estimated_by_group, strict=True):
        names = list(compress(_moment_names(model), estimated))
        moments = (group.population or Population()).moments()[estimated]
        yield group.label, POPULATION_LABEL, (names, moments, np.eye(len(estimated))[estimated])
    for g, floor_or_ceiling in stored.shares:
        group = model.groups[g]
        shape = (group.population or Population()).shape
        share = np.array([getattr(shape, floor_or_ceiling)])
        yield group.label, POPULATION_LABEL, ([floor_or_ceiling], share, np.eye(1))


def in_form(model: ModelRecord, stored: Covariance, form: str) -> Parameters:
    """Return every item's parameters in `form`, and the estimated ones of the populations."""
    if stored.cell_root is not None:
        return _loglinear_parameters(model.bank, stored.cell_root, form)
    labels: list[tuple[Hashable, Hashable, str]] = []
    values, jacobians = [], []
    for label, item, (names, block_values, block_jacobian) in _labelled_blocks(model, stored, form):
        labels += [(label, item, name) for name in names]
        values.append(block_values)
        jacobians.append(block_jacobian)
    estimates = np.concatenate(values)
    jacobian = _block_diagonal(jacobians)
    covariance = jacobian @ (jacobian @ stored.matrix).T

    # A fixed threshold is a difference of terms that vary, so its variance is zero only up to
    # rounding. It is therefore compared with the largest error that those terms could give.
    largest_se = abs(jacobian) @ np.sqrt(np.maximum(stored.matrix.diagonal(), 0))
    notes = np.where(covariance.diagonal() <= 1e-12 * largest_se**2, "fixed", "").astype(object)

    # A parameter has no standard error if it depends on a stored one that has none.
    for reason in set(stored.unknown.values()):
        rows = [row for row, why in stored.unknown.items() if why == reason]
        affected = abs(jacobian) @ np.isin(np.arange(jacobian.shape[1]), rows) > 0
        notes[affected] = reason
        covariance[affected] = covariance[:, affected] = np.nan
    notes[np.isnan(estimates)] = "undefined with a slope of 0"

    unanswered = {(group.label, item) for group in model.groups for item in group.placeholders}
    if unanswered:
        absent = np.array([label[:2] in unanswered for label in labels])
        estimates[absent] = covariance[absent] = covariance[:, absent] = np.nan
        notes[absent] = "not answered in this group"
    return Parameters(labels, estimates, covariance, notes.tolist())
