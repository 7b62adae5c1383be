"""Start values, from the data or from an earlier model."""

from collections.abc import Mapping

import numpy as np

from irtkit.estimation.marginal.specification.constraints import FreeParameters, Name
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.estimation.shared.existence import connected_parts
from irtkit.models.bank import Bank, Item
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing, warn

_MOST_ROWS = 20_000
# Correlations of categories fall short of those of what underlies them by about this.
_ATTENUATION = 0.85


def first_guess(
    structure: Structure, responses: Responses, counts: Floats, fixed: Mapping[Name, float]
) -> Floats:
    """φ of one group, from everybody's margins `counts` [item, category]."""
    layout = structure.bank.layout
    one, places = layout.one_factor if layout.n_factors > 1 else (layout, np.arange(layout.size))
    single, phi = np.empty(one.size), np.zeros(layout.size)
    for family, items, index in one.groups:
        single[index] = np.hstack(family.start(counts[items, : family.max_score + 1]))
    phi[places] = single
    if layout.n_factors > 1:
        loadings = _loadings(structure, _correlations(responses))
        uniqueness = np.maximum(1 - (loadings**2).sum(axis=1, keepdims=True), 0.25)
        # The families' own first slopes stand for a loading of 0.64.
        phi[layout.slopes] = single[one.slopes] * 1.2 * loadings / np.sqrt(uniqueness)
    return _facing_the_data(structure, responses, phi, fixed)


def _facing_the_data(
    structure: Structure, responses: Responses, phi: Floats, fixed: Mapping[Name, float]
) -> Floats:
    """Give each slope the sign that the data and the fixed slopes imply.

    Free slopes find their signs by themselves, but a fit cannot turn a factor through a fixed
    slope, nor a slope through zero while it multiplies a rating scale's thresholds.
    """
    layout, items, names = (
        structure.bank.layout,
        structure.bank.items,
        structure.factors.named("slope"),
    )
    held = np.array([[fixed.get((i, name), 0) for name in names] for i in range(len(items))])
    if held.all() or not (held.any() or any(item.model == "grsm" for item in items)):
        return phi
    loadings = _loadings(structure, correlations := _correlations(responses))
    # Items that nobody answered together tell nothing of each other's direction.
    part = connected_parts(responses.categories >= 0, np.arange(len(items)))
    for own in (np.flatnonzero(part == label) for label in np.unique(part)):
        if layout.n_factors == 1:
            loadings[own] = _principal_axes(correlations[np.ix_(own, own)], 1)
        loadings[own] *= np.copysign(1, (held * loadings)[own].sum(axis=0) + 1e-9)
    signs = np.copysign(1, loadings)[layout.item_of[layout.slopes[:, 0]]]
    phi[layout.slopes] = np.abs(phi[layout.slopes]) * signs
    return phi


def _correlations(responses: Responses) -> Floats:
    rows = slice(None, None, 1 + len(responses.freq) // _MOST_ROWS)
    x, people = responses.categories[:, rows], responses.weighted[rows]
    answered = (x >= 0) * np.sqrt(people)
    mean = (x * answered**2).sum(axis=1) / np.maximum((answered**2).sum(axis=1), 1e-9)
    centred = (x - mean[:, None]) * answered
    covariance = centred @ centred.T / np.maximum(answered @ answered.T, 1e-9)
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-9))
    return (covariance / np.outer(sd, sd) / _ATTENUATION).clip(-0.95, 0.95)


def _principal_axes(correlations: Floats, m: int) -> Floats:
    reduced, communality = correlations.copy(), np.full(len(correlations), 0.4)
    for _ in range(10):
        np.fill_diagonal(reduced, communality)
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, -m:] * np.sqrt(np.maximum(values[-m:], 0.05))
        communality = np.minimum((loadings**2).sum(axis=1), 0.9)
    return loadings * np.copysign(1, loadings.sum(axis=0))


def _loadings(structure: Structure, correlations: Floats) -> Floats:
    loads = structure.factors.loads
    if structure.factors.exploratory:
        return _principal_axes(correlations, loads.shape[1])
    # Each factor takes the first axis of what the larger ones leave of its items' correlations.
    loadings = np.zeros(loads.shape)
    for f in np.argsort(-loads.sum(axis=0), kind="stable"):
        own = np.flatnonzero(loads[:, f])
        share = 0.9 if (loads[own].sum(axis=1) > 1).any() else 1
        left = (correlations - loadings @ loadings.T)[np.ix_(own, own)]
        axis = _principal_axes(left, 1)[:, 0] * share
        loadings[own, f] = np.copysign(np.maximum(np.abs(axis), 0.15), axis)
    return loadings


def to_echelon(
    structure: Structure, phis: Floats, populations: list[Population | None]
) -> tuple[Floats, list[Population | None], Ints]:
    """All groups on factors that are standard in the first, where marker item k has no slopes
    beyond the k-th; and the markers."""
    from scipy.linalg import qr

    layout, m = structure.bank.layout, structure.bank.layout.n_factors
    turn, _, order = qr(phis[0, layout.slopes].T, pivoting=True)
    normals = [given or Population.of(np.zeros(m), np.eye(m)) for given in populations]
    to_new = turn.T @ np.linalg.inv(normals[0].root)
    turned, moved = [], []
    for phi, old in zip(phis, normals, strict=True):
        root = to_new @ old.root
        new = Population.of(to_new @ np.subtract(old.means, normals[0].means), root @ root.T)
        turned.append(layout.rescale(phi, np.zeros(m), np.linalg.solve(root, new.root)))
        moved.append(new)
    return np.array(turned), [*moved] if any(populations) else populations, order[:m]


def from_earlier(
    structure: Structure, phi: Floats, earlier: Mapping[int, Item], group: Group
) -> Floats:
    """φ with an earlier model's items, standardised by its population, in place of the guesses."""
    bank, phi, unusable = structure.bank, phi.copy(), []
    by_name = dict(zip(group.bank.names, group.bank.items, strict=True))
    for i, named in earlier.items():
        old, new = by_name[named.name], bank.items[i]
        if old.max_score != new.max_score:
            unusable.append(new.name)
            continue
        values = _carry_over(old, new, group.population or Population())
        own = phi[bank.layout.bounds[i] : bank.layout.bounds[i + 1]]
        own[: len(values)] = values[: len(own)]
    if unusable:
        warn(
            f"start has other categories for {listing(unusable)}, which begin from default values."
        )
    return phi


def _carry_over(old: Item, new: Item, population: Population) -> Floats:
    """An earlier item's part of φ, in the new item's family."""
    single = Bank((old,))
    vector, m = single.standardised(population), len(population.means)
    if old.family == new.family:
        return vector
    # Across families, keep where the steps lie and the mean slope.
    ratio = LOGITS_PER_UNIT[old.link] / LOGITS_PER_UNIT[new.link]
    steps = -np.sort(-old.family.steps @ vector[len(old.slopes) :][: old.max_score]) * ratio
    slopes = vector[:m] if m > 1 else single.layout.step_slopes(vector).mean(axis=1)
    slopes = np.outer(np.arange(1, len(new.family.slope_names) + 1), slopes * ratio).ravel()
    return np.r_[slopes, np.linalg.solve(new.family.steps, steps)]


def start_values(free: FreeParameters, phis: Floats, earlier: list[Population | None]) -> Floats:
    """The first x, from each group's φ and any earlier population."""
    layout, mapping, m = free.mapping.layout, free.mapping, free.mapping.layout.n_factors
    guesses = [known or _population(free, phi) for phi, known in zip(phis, earlier, strict=True)]
    # Going through x puts in what is fixed.
    natural = mapping.natural(mapping.nearest(phis, guesses))
    if np.isnan(natural).any():
        raise InputError("The values in covariance= and sd= do not form a covariance matrix.")
    populations, vectors = mapping.split(natural)[1], []
    for phi, population in zip(phis, populations, strict=True):
        # Fixed correlations aside, a guess in φ is a guess at the slopes on the factors themselves.
        root = population.root if any(earlier) or m == 1 else np.diag(population.sds)
        inverse = np.linalg.inv(root)
        vectors.append(layout.rescale(phi, -inverse @ population.means, inverse))
    return _in_order(free, mapping.nearest(np.array(vectors), populations))


def _population(free: FreeParameters, phi: Floats) -> Population:
    """The means and SDs that bring the fixed parameters closest to the guess φ."""
    layout, mapping, m = free.mapping.layout, free.mapping, free.mapping.layout.n_factors
    standard, n_groups = Population.of(np.zeros(m), np.eye(m)), len(mapping.normals)
    held = np.diff(mapping.linear.indptr)[: layout.size] == 0
    if not held.any():
        return standard
    natural = mapping.natural(mapping.nearest(np.tile(phi, (n_groups, 1)), [standard] * n_groups))
    given = np.abs(natural[layout.slopes]) * held[layout.slopes]
    guessed = (np.abs(phi[layout.slopes]) * (given > 0)).sum(axis=0)
    sd = np.where(guessed > 0, guessed / np.maximum(given.sum(axis=0), 1e-9), 1)
    offset, slope, multiple = (part[held[layout.shift[0]]] for part in layout.shift)
    rise = multiple[:, None] * natural[slope[:, None] + np.arange(m)]
    mean = np.linalg.lstsq(rise, phi[offset] - natural[offset])[0] if rise.any() else np.zeros(m)
    return Population.of(mean, np.diag(sd**2))


def _in_order(free: FreeParameters, x: Floats) -> Floats:
    """Move free intercepts of graded items out of the way of fixed ones."""
    mapping, bank, layout = free.mapping, free.structure.bank, free.mapping.layout
    graded = [i for i, item in enumerate(bank.items) if item.model == "grm" and item.max_score > 1]
    own = [
        k
        for i in graded
        for k in range(layout.bounds[i] + layout.n_factors, layout.bounds[i + 1] - 1)
    ]
    above = (
        np.add.outer(np.arange(0, mapping.n_item_parameters, layout.size), own)
        .ravel()
        .astype(np.int64)
    )
    for _ in range(200):
        natural = mapping.natural(x)
        wrong = above[natural[above] <= natural[above + 1]]
        if len(wrong) == 0:
            return x
        push = np.bincount(wrong, minlength=len(natural)) - np.bincount(
            wrong + 1, minlength=len(natural)
        )
        x = x + 0.2 * np.sign(push @ mapping.natural_jacobian(x))
    names = [bank.items[i].name for i in np.unique(layout.item_of[wrong % layout.size])]
    raise InputError(
        f"The thresholds of the graded items {listing(names)} must rise, and their intercepts "
        "fall. Change fixed= or equal= so that they can."
    )
