"""Refusing models that can be seen, before fitting, to have no estimate."""

import math

import numpy as np

from irtkit.estimation.marginal.specification.constraints import LOCATIONS, FreeParameters, kind_of
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.support.arrays import Floats
from irtkit.support.errors import EstimationError, listing

_MOST_PARAMETERS_FOR_RANK = 1500


def refuse_unestimable(free: FreeParameters, priors: Priors, counts: Floats, x: Floats) -> None:
    """`counts` is [unit, category], and x the start."""
    with_prior = {j for prior in priors.each for j in prior.elements}
    unaided = [j for j in range(len(free.names)) if j not in with_prior]
    _refuse_empty_cells(free, unaided, counts)
    structure = free.structure
    available = (math.prod((structure.bank.max_score + 1).tolist()) - 1) * len(structure.labels)
    if len(unaided) > available:
        raise EstimationError(
            f"The model is not identified: it has {len(unaided)} free parameters, and the response "
            f"patterns of {listing(structure.bank.names)} can determine only {available}. Add "
            "items, or use a simpler model such as 'rasch' or 'pcm'."
        )
    anchored = {kind_of(name) for unit, name in free.fixed if unit >= 0}
    for name, kinds in (("mean", LOCATIONS), ("sd", ("slope", *LOCATIONS[1:]))):
        in_reference = any(
            free.names[j][0][0] == structure.population(0) for j in free.of_kind(name)
        )
        # Another group's population can set the scale too, or that of a factor with tied items.
        tied = len(structure.factors.names) == 1 or any(
            free.items_of([j])[1:] for j in free.of_kind(*kinds)
        )
        elsewhere = tied and any(unit < 0 and kind_of(own) == name for unit, own in free.fixed)
        if in_reference and not (
            elsewhere or anchored & {*kinds} or with_prior & {*free.of_kind(*kinds)}
        ):
            raise EstimationError(
                f"The model is not identified: with {name}='free', some item parameters must set "
                f"the scale. Pass anchors as fixed=, or leave out {name}=."
            )
    confirmatory = len(structure.factors.names) > 1 and not structure.factors.exploratory
    if confirmatory and 0 < len(unaided) <= _MOST_PARAMETERS_FOR_RANK:
        _refuse_deficient_rank(free, unaided, x)


def _refuse_empty_cells(free: FreeParameters, elements: list[int], counts: Floats) -> None:
    structure, problems = free.structure, {}
    max_score = np.tile(structure.bank.max_score, len(structure.labels))
    if ((counts > 0).sum(axis=1) > max_score).all():
        return
    for j in elements:
        units, name = [unit for unit, _ in free.names[j]], free.names[j][0][1]
        if units[0] < 0:
            continue
        item = structure.bank.items[units[0] % structure.n_items]
        seen = counts[units, : item.max_score + 1].sum(axis=0)
        if seen.all():
            continue
        where = structure.describe(units[int(counts[units].sum(axis=1).argmax())])
        if not seen.any():
            problems[where] = f"nobody answered {where}"
        elif kind_of(name) in LOCATIONS and seen.sum() in seen[[0, -1]]:
            problems[where] = (
                f"everyone who answered {where} gave {item.coding.codes[seen.argmax()]!r}"
            )
        elif kind_of(name) in (*LOCATIONS[:2], "category") and len(structure.labels) > 1:
            problems[where] = f"nobody gave {item.coding.codes[seen.argmin()]!r} to {where}"
    if problems:
        shared = ", hold them equal across the groups" if len(structure.labels) > 1 else ""
        raise EstimationError(
            f"There is no finite estimate: {listing(problems.values(), 6)}. Leave such items out "
            f"with items={shared}, merge that category with its neighbour, or fix their parameters."
        )


def _refuse_deficient_rank(free: FreeParameters, elements: list[int], x: Floats) -> None:
    """The rank condition of factor analysis, on the implied correlations and thresholds."""
    mapping, layout = free.mapping, free.mapping.layout
    # A start may be special, with correlations of zero; the condition is one for most values.
    x = x + np.random.default_rng(0).uniform(0.05, 0.15, len(x))
    if np.isnan(phi := mapping.standard(x)).any():
        return
    below, offsets = (
        np.tril_indices(len(layout.max_score), -1),
        np.delete(np.arange(layout.size), layout.slopes),
    )

    def moments(vector: Floats) -> Floats:
        parts = []
        for own in vector.reshape(-1, layout.size):
            scale = np.sqrt(3 + (own[layout.slopes] ** 2).sum(axis=1))
            loadings = own[layout.slopes] / scale[:, None]
            parts += [(loadings @ loadings.T)[below], (own / scale[layout.item_of])[offsets]]
        return np.concatenate(parts)

    moves = mapping.jacobian(x).toarray()[:, elements].T
    jacobian = np.array([moments(phi + 1e-20j * move).imag for move in moves]) / 1e-20
    jacobian /= np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-12)
    values, vectors = np.linalg.eigh(jacobian @ jacobian.T)
    if len(loose := np.flatnonzero((vectors[:, values < 1e-12] ** 2).sum(axis=1) > 1e-6)):
        names = free.name_items(np.array(elements)[loose])
        raise EstimationError(
            f"The model is not identified: parameters of {names} can change without changing any "
            "correlation. Give each factor three items of its own, or two if it correlates with "
            "another; or tie their slopes with equal=."
        )
