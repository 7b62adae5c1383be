"""An item's observed means by class of level, to draw beside its curves."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.kernels.posterior import posterior_table
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.parallel import split

_INTERVALS, _EM_STEPS, _PEOPLE_PER_CHUNK = 6, 15, 8192


def means_by_score(responses: Responses, item: int, theta: Floats, group: Ints) -> pd.DataFrame:
    """At the rows' estimated `theta`, within each `group`."""
    x = responses.categories[item]
    people = responses.freq * (x >= 0)
    return _in_intervals(
        (theta[rows], people[rows], (people * x)[rows])
        for rows in ((group == g) & (people > 0) for g in range(group.max() + 1))
    )


def means_along_theta(
    responses: Responses, name: Hashable, groups: Sequence[Group | None], merges: Merges
) -> pd.DataFrame:
    """Each response is spread over its person's posterior, under the group's own items.

    At estimated scores the means would be steeper than the curve of an item that fits.
    """
    parts: list[tuple[Floats, Floats, Floats]] = []
    for group, (_, own) in zip(groups, responses.by_group(), strict=True):
        if group is None:
            parts.append((np.empty(0),) * 3)
            continue
        own = merges.applied(own.take([*map(own.names.index, group.bank.names)]))
        x, item = own.categories, own.names.index(name)
        grid = PopulationGrid.of(
            group.bank, group.population or _normal(group.bank, own), (-5, 5, 0.05)
        )
        people = own.freq * (x[item] >= 0)
        n, total = _spread(x, np.array([people, people * x[item]]), *grid.log_table(group.bank))[
            :, : len(grid.theta)
        ]
        parts.append((grid.theta, n, total))
    return _in_intervals(parts)


def _spread(x: Categories, values: Floats, log_p: Floats, log_mass: Floats) -> Floats:
    """From [kind, row] to [kind, point]."""
    chunks = split(x.shape[1], _PEOPLE_PER_CHUNK)
    return np.sum(
        [
            values[:, c] @ posterior_table(np.ascontiguousarray(x[:, c].T), log_p, log_mass)
            for c in chunks
        ],
        axis=0,
    )


def _normal(bank: Bank, responses: Responses) -> Population:
    theta, mean, variance = np.linspace(-10, 10, 201), 0.0, 2.0
    log_p = bank.log_probabilities(theta)
    for _ in range(_EM_STEPS):
        [people] = _spread(
            responses.categories,
            responses.freq[None],
            log_p,
            -((theta - mean) ** 2) / (2 * variance),
        )
        mean = float(np.average(theta, weights=people))
        variance = float(np.average((theta - mean) ** 2, weights=people))
    return Population.of(mean, variance)


def _in_intervals(groups: Iterable[tuple[Floats, Floats, Floats]]) -> pd.DataFrame:
    """From each group's points of theta, with the people and their summed responses there."""
    rows = []
    for g, (theta, people, totals) in enumerate(groups):
        if len(theta):
            interval = rank_groups(theta, people, _INTERVALS)
            n, level, total = (np.bincount(interval, v) for v in (people, people * theta, totals))
            rows += [
                (g, level[k] / n[k], round(n[k]), total[k] / n[k]) for k in np.flatnonzero(n >= 1)
            ]
    return pd.DataFrame(rows, columns=["group", "theta", "n", "mean"])
