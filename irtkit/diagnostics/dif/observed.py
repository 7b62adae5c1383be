"""An item's observed mean response along theta in each group, to plot beside its model curves.

Each group's people are divided into a few intervals of theta of about equal size. The result is a
table with a row for each group and interval: the `group` (its number), the mean `theta`, the number
of people `n`, and their `mean` response.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.kernels.posterior import posterior_table
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.parallel import split

_N_INTERVALS = 6
_EM_STEPS = 15
_PEOPLE_PER_CHUNK = 8192


def means_by_score(responses: Responses, item: int, theta: Floats, group: Ints) -> pd.DataFrame:
    """Return the observed means, with each row placed at its estimated `theta` in its `group`."""
    x = responses.categories[item]
    freq = responses.freq * (x >= 0)
    response_sums = freq * x
    by_group = []
    for g in range(group.max() + 1):
        rows = (group == g) & (freq > 0)
        by_group.append((theta[rows], freq[rows], response_sums[rows]))
    return _interval_means(by_group)


def means_along_theta(
    responses: Responses, name: Hashable, groups: Sequence[Group | None], merges: CategoryMerges
) -> pd.DataFrame:
    """Return the observed means, with each response spread over its person's posterior of theta.

    The posterior is that under the group's own items. If people were placed at their estimated
    scores instead, the means would be steeper than the curve even for an item that fits. A group
    that is None gets no rows.
    """
    by_group: list[tuple[Floats, Floats, Floats]] = []
    for group, (_, in_group) in zip(groups, responses.by_group(), strict=True):
        if group is None:
            by_group.append((np.empty(0), np.empty(0), np.empty(0)))
            continue
        in_bank_order = [in_group.names.index(item_name) for item_name in group.bank.names]
        merged = merges.apply(in_group.take(in_bank_order))
        x = merged.categories[merged.names.index(name)]
        population = group.population or _fit_normal(group.bank, merged)
        grid = PopulationGrid.of(group.bank, population, (-5, 5, 0.05))
        freq = merged.freq * (x >= 0)
        values = np.array([freq, freq * x])
        sums = _posterior_sums(merged.categories, values, *grid.log_table(group.bank))
        n, response_sums = sums[:, : len(grid.theta)]  # without any floor or ceiling
        by_group.append((grid.theta, n, response_sums))
    return _interval_means(by_group)


def _posterior_sums(
    categories: Categories, values: Floats, log_p: Floats, log_mass: Floats
) -> Floats:
    """Spread each row's values over its posterior, and return their sums at each point of theta.

    `values` is [quantity, row] and the result is [quantity, point]. `log_p` holds the items' log
    probabilities at the points, and `log_mass` the log prior.
    """
    sums = []
    for rows in split(categories.shape[1], _PEOPLE_PER_CHUNK):
        posterior = posterior_table(np.ascontiguousarray(categories[:, rows].T), log_p, log_mass)
        sums.append(values[:, rows] @ posterior)
    return np.sum(sums, axis=0)


def _fit_normal(bank: Bank, responses: Responses) -> Population:
    """Estimate a normal population by a few steps of EM, for items fitted without a population."""
    theta = np.linspace(-10, 10, 201)
    mean, variance = 0.0, 2.0
    log_p = bank.log_probabilities(theta)
    for _ in range(_EM_STEPS):
        log_mass = -((theta - mean) ** 2) / (2 * variance)
        [people] = _posterior_sums(responses.categories, responses.freq[None], log_p, log_mass)
        mean = float(np.average(theta, weights=people))
        variance = float(np.average((theta - mean) ** 2, weights=people))
    return Population.of(mean, variance)


def _interval_means(groups: Iterable[tuple[Floats, Floats, Floats]]) -> pd.DataFrame:
    """Pool each group's points of theta in intervals, and return the table of their means.

    A group is given as its points, the people at each, and the sum of those people's responses.
    """
    rows = []
    for g, (theta, people, response_sums) in enumerate(groups):
        if len(theta) == 0:
            continue
        interval = rank_groups(theta, people, _N_INTERVALS)
        n = np.bincount(interval, people)
        theta_sum = np.bincount(interval, people * theta)
        response_sum = np.bincount(interval, response_sums)
        for k in np.flatnonzero(n >= 1):
            rows.append((g, theta_sum[k] / n[k], round(n[k]), response_sum[k] / n[k]))
    return pd.DataFrame(rows, columns=["group", "theta", "n", "mean"])
