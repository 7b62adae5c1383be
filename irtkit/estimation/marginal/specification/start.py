"""Start values for marginal ML, from the data or from an earlier model.

The items are first guessed as φ, their parameters for a standard normal population (see `mapping`):

1. `first_guess` takes each item's parameters from its category counts. With several factors the
   slopes come from a principal axis analysis of the items' correlations.
2. `with_earlier_items` replaces the guesses for the items that the user's `start` has.
3. `rotate_to_echelon` rotates exploratory factors to the form in which they are estimated.

`start_values` then turns φ into the free parameters x, which respect the fixed values and the ties.
"""

from collections.abc import Mapping

import numpy as np

from irtkit.estimation.marginal.specification.constraints import FreeParameters, Name
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.estimation.shared.existence import connected_components
from irtkit.models.bank import Bank, Item
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing, warn

# The correlations are computed from at most about this many rows.
_MAX_ROWS = 20_000
# Roughly the ratio of the correlation of two items to that of the continuous responses behind them.
_ATTENUATION = 0.85


def first_guess(
    structure: Structure, responses: Responses, counts: Floats, fixed: Mapping[Name, float]
) -> Floats:
    """Return a guess at one group's φ, from everybody's `counts` [item, category].

    With several factors, loadings λ become slopes in proportion to λ / √(1 − Σ λ²).
    """
    layout = structure.bank.layout
    # The same items with one slope each, and the positions of their parameters in φ.
    if layout.n_factors > 1:
        one_factor_layout, places = layout.one_factor
    else:
        one_factor_layout, places = layout, np.arange(layout.size)
    one_factor_phi = np.empty(one_factor_layout.size)
    for family, items, index in one_factor_layout.by_family:
        one_factor_phi[index] = np.hstack(family.start(counts[items, : family.max_score + 1]))
    phi = np.zeros(layout.size)
    phi[places] = one_factor_phi
    if layout.n_factors > 1:
        loadings = _loadings(structure, _correlations(responses))
        uniqueness = np.maximum(1 - (loadings**2).sum(axis=1, keepdims=True), 0.25)
        # A family's start slope stands for a loading of 0.64, where λ / √(1 − λ²) is 1 / 1.2.
        start_slopes = one_factor_phi[one_factor_layout.slope_positions]
        phi[layout.slope_positions] = start_slopes * 1.2 * loadings / np.sqrt(uniqueness)
    return _set_slope_signs(structure, responses, phi, fixed)


def _set_slope_signs(
    structure: Structure, responses: Responses, phi: Floats, fixed: Mapping[Name, float]
) -> Floats:
    """Give each slope in φ, in place, the sign that the data and the fixed slopes imply.

    Free slopes usually find their signs by themselves. But a fit cannot reverse a factor that has a
    fixed slope, nor move a slope through zero while it multiplies a rating scale's thresholds. So
    the signs are set only if some slopes are fixed and some are not, or there are grsm items.
    """
    layout = structure.bank.layout
    items = structure.bank.items
    names = structure.factors.named("slope")
    # [item, factor], with 0 for a slope that is free.
    fixed_slopes = np.array(
        [[fixed.get((i, name), 0) for name in names] for i in range(len(items))]
    )
    signs_matter = fixed_slopes.any() or any(item.model == "grsm" for item in items)
    if fixed_slopes.all() or not signs_matter:
        return phi
    correlations = _correlations(responses)
    loadings = _loadings(structure, correlations)
    # Items that nobody answered together tell nothing of each other's direction, so each connected
    # set of items is turned by itself to agree with its fixed slopes.
    part_of_item = connected_components(responses.categories >= 0, np.arange(len(items)))
    for part in np.unique(part_of_item):
        members = np.flatnonzero(part_of_item == part)
        if layout.n_factors == 1:
            loadings[members] = _principal_axes(correlations[np.ix_(members, members)], 1)
        agreement = (fixed_slopes * loadings)[members].sum(axis=0)
        loadings[members] *= np.copysign(1, agreement + 1e-9)
    signs = np.copysign(1, loadings)[layout.item_of[layout.slope_positions[:, 0]]]
    phi[layout.slope_positions] = np.abs(phi[layout.slope_positions]) * signs
    return phi


def _correlations(responses: Responses) -> Floats:
    """Return rough polychoric correlations: Pearson's on the available pairs, made a bit larger."""
    rows = slice(None, None, 1 + len(responses.freq) // _MAX_ROWS)
    x = responses.categories[:, rows]
    # [item, row], with 0 for a missing response.
    root_weight = (x >= 0) * np.sqrt(responses.weighted[rows])
    mean = (x * root_weight**2).sum(axis=1) / np.maximum((root_weight**2).sum(axis=1), 1e-9)
    centred = (x - mean[:, None]) * root_weight
    covariance = centred @ centred.T / np.maximum(root_weight @ root_weight.T, 1e-9)
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-9))
    return (covariance / np.outer(sd, sd) / _ATTENUATION).clip(-0.95, 0.95)


def _principal_axes(correlations: Floats, m: int) -> Floats:
    """Return the loadings [item, factor] of m factors, by iterated principal axis factoring.

    Each factor is turned so that its loadings have a positive sum.
    """
    reduced = correlations.copy()
    communality = np.full(len(correlations), 0.4)
    for _ in range(10):
        np.fill_diagonal(reduced, communality)
        eigenvalues, eigenvectors = np.linalg.eigh(reduced)
        loadings = eigenvectors[:, -m:] * np.sqrt(np.maximum(eigenvalues[-m:], 0.05))
        communality = np.minimum((loadings**2).sum(axis=1), 0.9)
    return loadings * np.copysign(1, loadings.sum(axis=0))


def _loadings(structure: Structure, correlations: Floats) -> Floats:
    """Return rough loadings [item, factor], which are zero where the model has no slope.

    Confirmatory factors are taken in turn, from the one with the most items. Each is the first
    principal axis of what the earlier ones leave unexplained of its items' correlations.
    """
    loads = structure.factors.loads
    if structure.factors.exploratory:
        return _principal_axes(correlations, loads.shape[1])
    loadings = np.zeros(loads.shape)
    for f in np.argsort(-loads.sum(axis=0), kind="stable"):
        members = np.flatnonzero(loads[:, f])
        # If some of the items load on other factors too, leave something for those.
        shrinkage = 0.9 if (loads[members].sum(axis=1) > 1).any() else 1
        unexplained = (correlations - loadings @ loadings.T)[np.ix_(members, members)]
        axis = _principal_axes(unexplained, 1)[:, 0] * shrinkage
        loadings[members, f] = np.copysign(np.maximum(np.abs(axis), 0.15), axis)
    return loadings


def rotate_to_echelon(
    structure: Structure, phis: Floats, populations: list[Population | None]
) -> tuple[Floats, list[Population | None], Ints]:
    """Rotate an exploratory start so that its slopes have the zeros that identify the factors.

    The new factors are standard normal in the first group. There, the marker item of factor k has
    no slopes on the later factors. A QR decomposition with pivoting gives both the rotation and the
    markers. Return each group's φ, the populations, and the markers. If no population was given,
    they all remain None.
    """
    from scipy.linalg import qr

    layout = structure.bank.layout
    m = layout.n_factors
    rotation, _, pivots = qr(phis[0, layout.slope_positions].T, pivoting=True)
    old_populations = [known or Population.of(np.zeros(m), np.eye(m)) for known in populations]
    reference = old_populations[0]
    # new θ = to_new @ (old θ − the reference's means)
    to_new = rotation.T @ np.linalg.inv(reference.root)
    new_phis = []
    new_populations: list[Population | None] = []
    for phi, old in zip(phis, old_populations, strict=True):
        # This is a root of the new covariance matrix, but not the triangular one that φ refers to.
        root = to_new @ old.root
        new = Population.of(to_new @ np.subtract(old.means, reference.means), root @ root.T)
        new_phis.append(layout.rescale(phi, np.zeros(m), np.linalg.solve(root, new.root)))
        new_populations.append(new)
    return np.array(new_phis), new_populations if any(populations) else populations, pivots[:m]


def with_earlier_items(
    structure: Structure, phi: Floats, earlier: Mapping[int, Item], group: Group
) -> Floats:
    """Return φ with the items of an earlier model's `group` in place of the guesses.

    `earlier` has that model's items by their position in this one. They are standardised by the
    group's population. An item whose number of categories has changed keeps its guess.
    """
    bank = structure.bank
    phi = phi.copy()
    by_name = dict(zip(group.bank.names, group.bank.items, strict=True))
    unusable = []
    for i, earlier_item in earlier.items():
        old, new = by_name[earlier_item.name], bank.items[i]
        if old.max_score != new.max_score:
            unusable.append(new.name)
            continue
        values = _convert_item(old, new, group.population or Population())
        item_phi = phi[bank.layout.bounds[i] : bank.layout.bounds[i + 1]]
        # Asymptotes come last, and keep their guesses if `values` has none.
        item_phi[: len(values)] = values[: len(item_phi)]
    if unusable:
        warn(
            f"start has different categories for {listing(unusable)}, so those items begin from "
            "the default start values."
        )
    return phi


def _convert_item(old: Item, new: Item, population: Population) -> Floats:
    """Return an earlier item's part of φ, converted to the new item's family if that differs.

    The conversion keeps the mean slope and where the steps lie, sorted and rescaled for the link.
    It leaves out any asymptotes.
    """
    old_bank = Bank((old,))
    vector = old_bank.standardised(population)
    if old.family == new.family:
        return vector
    m = len(population.means)
    link_ratio = LOGITS_PER_UNIT[old.link] / LOGITS_PER_UNIT[new.link]
    intercepts = vector[len(old.slopes) :][: old.max_score]
    step_intercepts = -np.sort(-old.family.steps @ intercepts) * link_ratio  # in falling order
    slopes = vector[:m] if m > 1 else old_bank.layout.step_slopes(vector).mean(axis=1)
    # A nominal item has a slope for each category k above zero, and starts with k times the slope.
    multiples = np.arange(1, len(new.family.slope_names) + 1)
    new_slopes = np.outer(multiples, slopes * link_ratio).ravel()
    return np.r_[new_slopes, np.linalg.solve(new.family.steps, step_intercepts)]


def start_values(free: FreeParameters, phis: Floats, earlier: list[Population | None]) -> Floats:
    """Return the first x, from each group's φ and its population in an earlier model, if any.

    The populations are settled first. Each φ is then put on the scale of its population, and x is
    the closest that the constraints allow.
    """
    mapping = free.mapping
    layout = mapping.layout
    guesses = [
        known or _guess_population(free, phi) for phi, known in zip(phis, earlier, strict=True)
    ]
    # Going through x and back puts in whatever is fixed of the populations.
    natural = mapping.natural(mapping.nearest(phis, guesses))
    if np.isnan(natural).any():
        raise InputError("The values in covariance= and sd= do not form a covariance matrix.")
    _, populations = mapping.split(natural)
    vectors = []
    for phi, population in zip(phis, populations, strict=True):
        # Slopes that were guessed from the data are already those on the factors themselves, so
        # they are scaled by the SDs alone, whatever correlations are fixed.
        guessed_factors = layout.n_factors > 1 and not any(earlier)
        root = np.diag(population.sds) if guessed_factors else population.root
        inverse = np.linalg.inv(root)
        vectors.append(layout.rescale(phi, -inverse @ population.means, inverse))
    return _order_graded_intercepts(free, mapping.nearest(np.array(vectors), populations))


def _guess_population(free: FreeParameters, phi: Floats) -> Population:
    """Return the means and SDs under which the fixed item parameters come closest to the guess φ.

    In φ a slope is multiplied by the SD, and an intercept gains slopes @ means. So each SD is the
    ratio of the guessed slopes to the fixed ones, and the means are fitted to the fixed intercepts
    by least squares. If nothing is fixed, the population is standard normal.
    """
    mapping = free.mapping
    layout = mapping.layout
    m = layout.n_factors
    standard = Population.of(np.zeros(m), np.eye(m))
    is_fixed = ~mapping.depends_on_x[: layout.size]  # in the first group
    if not is_fixed.any():
        return standard
    # The guess, with the fixed values put in.
    n_groups = len(mapping.normals)
    natural = mapping.natural(mapping.nearest(np.tile(phi, (n_groups, 1)), [standard] * n_groups))

    fixed_slopes = np.abs(natural[layout.slope_positions]) * is_fixed[layout.slope_positions]
    guessed_sum = (np.abs(phi[layout.slope_positions]) * (fixed_slopes > 0)).sum(axis=0)
    sd = np.where(guessed_sum > 0, guessed_sum / np.maximum(fixed_slopes.sum(axis=0), 1e-9), 1)

    intercepts, first_slopes, coefficients = layout.shift
    kept = is_fixed[intercepts]
    intercepts, first_slopes, coefficients = (
        intercepts[kept],
        first_slopes[kept],
        coefficients[kept],
    )
    # [fixed intercept, factor]: what the intercept gains in φ for each unit of the factor's mean.
    gains = coefficients[:, None] * natural[first_slopes[:, None] + np.arange(m)]
    gaps = phi[intercepts] - natural[intercepts]
    mean = np.linalg.lstsq(gains, gaps)[0] if gains.any() else np.zeros(m)
    return Population.of(mean, np.diag(sd**2))


def _order_graded_intercepts(free: FreeParameters, x: Floats) -> Floats:
    """Return x, moved if necessary so that the intercepts of each graded item fall.

    Fixed or tied values can leave the guesses out of order, which gives negative probabilities.
    Each pair that is out of order is pushed the right way in small steps.
    """
    mapping = free.mapping
    bank = free.structure.bank
    layout = mapping.layout
    # The positions of the intercepts that must exceed the next one: in one group, and then in all.
    in_group: list[int] = []
    for i, item in enumerate(bank.items):
        if item.model == "grm" and item.max_score > 1:
            in_group.extend(range(layout.bounds[i] + layout.n_factors, layout.bounds[i + 1] - 1))
    group_starts = np.arange(0, mapping.n_item_parameters, layout.size)
    upper = np.add.outer(group_starts, in_group).ravel().astype(np.int64)
    for _ in range(200):
        natural = mapping.natural(x)
        disordered = upper[natural[upper] <= natural[upper + 1]]
        if len(disordered) == 0:
            return x
        push_up = np.bincount(disordered, minlength=len(natural))
        push_down = np.bincount(disordered + 1, minlength=len(natural))
        x = x + 0.2 * np.sign((push_up - push_down) @ mapping.natural_jacobian(x))
    names = [bank.items[i].name for i in np.unique(layout.item_of[disordered % layout.size])]
    raise InputError(
        f"The thresholds of the graded items {listing(names)} must rise, and their intercepts "
        "fall. Change fixed= or equal= so that they can."
    )
