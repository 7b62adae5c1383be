"""Refusing marginal models that can be seen, before fitting, to have no unique finite estimates.

There are four checks: for categories that nobody chose, for more parameters than the response
patterns can determine, for a scale that nothing sets, and for confirmatory factors that are not
identified. A parameter with a prior is taken to be determined by that prior.
"""

import math

import numpy as np

from irtkit.estimation.marginal.specification.constraints import LOCATIONS, FreeParameters, kind_of
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.support.arrays import Floats
from irtkit.support.errors import EstimationError, listing

# The rank condition is not checked for more parameters than this, since it would take too long.
_MAX_PARAMETERS_FOR_RANK_CHECK = 1500


def refuse_unestimable(free: FreeParameters, priors: Priors, counts: Floats, x: Floats) -> None:
    """Raise an `EstimationError` if the model fails one of the checks.

    `counts` has the people by [unit, category], where a unit is an item in one group. x is the
    vector of start values.
    """
    structure = free.structure
    with_prior = {j for prior in priors.components for j in prior.elements}
    without_prior = [j for j in range(len(free.names)) if j not in with_prior]
    _refuse_empty_categories(free, without_prior, counts)
    n_patterns = math.prod((structure.bank.max_score + 1).tolist())
    available = (n_patterns - 1) * len(structure.labels)
    if len(without_prior) > available:
        raise EstimationError(
            f"The model is not identified: it has {len(without_prior)} free parameters, and the "
            f"response patterns of {listing(structure.bank.names)} can determine only {available}. "
            "Add items, or use a simpler model such as 'rasch' or 'pcm'."
        )
    _refuse_unset_scale(free, with_prior, "mean", LOCATIONS)
    _refuse_unset_scale(free, with_prior, "sd", ("slope", "threshold", "location"))
    confirmatory = len(structure.factors.names) > 1 and not structure.factors.exploratory
    if confirmatory and 0 < len(without_prior) <= _MAX_PARAMETERS_FOR_RANK_CHECK:
        _refuse_deficient_rank(free, without_prior, x)


def _refuse_unset_scale(
    free: FreeParameters, with_prior: set[int], moment: str, kinds: tuple[str, ...]
) -> None:
    """Refuse a free mean or SD in the reference group, unless something else sets the scale.

    `moment` is "mean" or "sd". `kinds` are the kinds of item parameter that can set it, by being
    fixed or by having a prior.
    """
    structure = free.structure
    free_units = [free.names[j][0][0] for j in free.of_kind(moment)]
    if structure.population(0) not in free_units:
        return
    elements = free.of_kind(*kinds)
    by_fixed_items = any(unit >= 0 and kind_of(name) in kinds for unit, name in free.fixed)
    by_priors = not with_prior.isdisjoint(elements)
    # Another group's population can set the scale too, or that of a factor with tied items.
    one_factor = len(structure.factors.names) == 1
    connected = one_factor or any(len(free.items_of([j])) > 1 for j in elements)
    fixed_elsewhere = any(unit < 0 and kind_of(name) == moment for unit, name in free.fixed)
    if not (by_fixed_items or by_priors or (connected and fixed_elsewhere)):
        raise EstimationError(
            f"The model is not identified: with {moment}='free', some item parameters must set "
            f"the scale. Pass anchors as fixed=, or leave out {moment}=."
        )


def _refuse_empty_categories(free: FreeParameters, elements: list[int], counts: Floats) -> None:
    """Refuse the model if an empty category leaves one of these elements of x without an estimate.

    The counts are summed over all the items and groups that share the element.
    """
    structure = free.structure
    max_scores = np.tile(structure.bank.max_score, len(structure.labels))
    if ((counts > 0).sum(axis=1) > max_scores).all():
        return
    several_groups = len(structure.labels) > 1
    problems = {}
    for j in elements:
        units = [unit for unit, _ in free.names[j]]
        if units[0] < 0:
            continue
        item = structure.bank.items[units[0] % structure.n_items]
        by_category = counts[units, : item.max_score + 1].sum(axis=0)
        if by_category.all():
            continue
        kind = kind_of(free.names[j][0][1])
        most_answered = units[int(counts[units].sum(axis=1).argmax())]
        where = structure.describe(most_answered)
        all_in_one_extreme = by_category.sum() in by_category[[0, -1]]
        if not by_category.any():
            problems[where] = f"nobody answered {where}"
        elif kind in LOCATIONS and all_in_one_extreme:
            code = item.coding.codes[by_category.argmax()]
            problems[where] = f"everyone who answered {where} gave {code!r}"
        elif kind in ("intercept", "threshold", "category") and several_groups:
            code = item.coding.codes[by_category.argmin()]
            problems[where] = f"nobody gave {code!r} to {where}"
    if problems:
        sharing = ", hold them equal across the groups" if several_groups else ""
        raise EstimationError(
            f"There is no finite estimate: {listing(problems.values(), 6)}. Leave such items out "
            f"with items={sharing}, merge that category with its neighbour, or fix their "
            "parameters."
        )


def _refuse_deficient_rank(free: FreeParameters, elements: list[int], x: Floats) -> None:
    """Refuse a confirmatory model that fails the rank condition of factor analysis.

    The model implies correlations and thresholds for the continuous responses that underlie the
    items. It is identified only if their Jacobian in these elements of x has full rank.
    """
    mapping = free.mapping
    layout = mapping.layout
    # The condition is one for almost all values, and a start may be special, with correlations of
    # zero. So it is checked at a random point nearby.
    x = x + np.random.default_rng(0).uniform(0.05, 0.15, len(x))
    phi = mapping.standard(x)
    if np.isnan(phi).any():
        return
    item_pairs = np.tril_indices(len(layout.max_score), -1)
    not_slopes = np.delete(np.arange(layout.size), layout.slope_positions)

    def implied_moments(all_groups: Floats) -> Floats:
        parts = []
        for vector in all_groups.reshape(-1, layout.size):
            # The SD of each underlying response, whose logistic error has a variance of about 3.
            sd = np.sqrt(3 + (vector[layout.slope_positions] ** 2).sum(axis=1))
            loadings = vector[layout.slope_positions] / sd[:, None]
            parts.append((loadings @ loadings.T)[item_pairs])
            parts.append((vector / sd[layout.item_of])[not_slopes])
        return np.concatenate(parts)

    # [element, moment], by complex steps along each element's direction in φ.
    directions = mapping.jacobian(x).toarray()[:, elements].T
    jacobian = np.array([implied_moments(phi + 1e-20j * d).imag for d in directions]) / 1e-20
    jacobian /= np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-12)
    eigenvalues, eigenvectors = np.linalg.eigh(jacobian @ jacobian.T)
    null_space = eigenvectors[:, eigenvalues < 1e-12]
    undetermined = np.flatnonzero((null_space**2).sum(axis=1) > 1e-6)
    if len(undetermined):
        names = free.name_items(np.array(elements)[undetermined])
        raise EstimationError(
            f"The model is not identified: parameters of {names} can change without changing any "
            "correlation between the items. Give each factor three items of its own, or two if it "
            "correlates with another factor; or constrain their slopes to be equal with equal=."
        )
