"""An item's observed and expected mean scores in classes of people with similar trait levels.

These are the points that a plot draws around an item's expected score curve. Observed means plotted
at estimated thetas would stray from the curve on short tests, even if the item fits. So people are
sorted by something given which the item's distribution is known exactly: for Rasch items the total
score, and otherwise the responses to the other items.

Each class is then placed at the theta where the curve equals the class's expected mean. Its
vertical distance from the curve is therefore the observed minus the expected mean.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.given_total import probabilities_given_total
from irtkit.diagnostics.shared.people import sample_population
from irtkit.fits.source import Source
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.score_groups import score_groups
from irtkit.scoring.grids import likelihood_grid
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Floats, Ints
from irtkit.support.parallel import split

# The default number of classes aims at this many people in each, up to a maximum.
_PEOPLE_PER_CLASS = 40
_MAX_CLASSES = 10
_CELLS_PER_CHUNK = 2**20
_COLUMNS = ["position", "theta", "n", "observed", "expected", "se"]


def class_intervals(source: Source, items: list[int], n_classes: int | None) -> pd.DataFrame:
    """Return a table with a row for each class of each of these items.

    `position` is the item's index in the model, and `n` the number of people in the class. `se` is
    the standard error of the observed mean under the model.
    """
    bank, responses = source.bank, source.responses
    theta = likelihood_grid(bank).theta
    # The expected scores, as [item, point].
    curves = np.arange(bank.max_score.max() + 1) @ np.exp(bank.log_probabilities(theta))
    if bank.is_rasch:
        moments = _moments_given_total(source, items)
    else:
        moments = _moments_given_other_items(source, items)
    rows = []
    for i, (row_theta, mean, variance) in zip(items, moments, strict=True):
        x = responses.categories[i]
        used = (x >= 0) & (variance > 1e-10) & np.isfinite(row_theta) & (responses.freq > 0)
        if not used.any():
            continue
        people = responses.freq[used]
        class_of_row = _equal_classes(row_theta[used], people, n_classes)
        sizes = np.bincount(class_of_row, people)
        averaged = (row_theta, x, mean, variance)
        sums = np.array([np.bincount(class_of_row, people * values[used]) for values in averaged])
        for k in np.flatnonzero(sizes > 0):
            mean_theta, observed, expected, mean_variance = sums[:, k] / sizes[k]
            class_theta = _nearest_root(theta, curves[i] - expected, mean_theta)
            se = np.sqrt(mean_variance / sizes[k])
            rows.append((i, class_theta, int(sizes[k]), observed, expected, se))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _equal_classes(theta: Floats, people: Floats, n_classes: int | None) -> Ints:
    """Return each row's class, for classes of about equal size in the order of theta.

    Rows with the same theta stay together, so some classes can be empty.
    """
    n_classes = n_classes or int(np.clip(people.sum() // _PEOPLE_PER_CLASS, 2, _MAX_CLASSES))
    _, value_of_row = np.unique(theta.round(9), return_inverse=True)
    counts = np.bincount(value_of_row, people)
    # The share of the people below each distinct value, counting half of those at it.
    share_below = (counts.cumsum() - counts / 2) / counts.sum()
    return (share_below * n_classes).astype(np.int64)[value_of_row]


def _nearest_root(theta: Floats, values: Floats, near: float) -> float:
    """Return the theta at which the tabulated `values` cross zero, by linear interpolation.

    A curve that is not monotone can cross several times, and the crossing closest to `near` is
    taken. With no crossing the result is `near` itself.
    """
    k = np.flatnonzero(np.sign(values[:-1]) != np.sign(values[1:]))
    if not len(k):
        return near
    roots = theta[k] + (theta[k + 1] - theta[k]) * values[k] / (values[k] - values[k + 1])
    return float(roots[np.abs(roots - near).argmin()])


def _moments_given_total(source: Source, items: list[int]) -> Iterator[Floats]:
    """Yield [3, row] for each item: the ML theta, E(score | total) and Var(score | total)."""
    groups = score_groups(source.responses)
    theta = score_rows(source, "ml").theta
    p = probabilities_given_total(source.bank, groups)
    powers = _categories_and_squares(p.shape[1])
    for i in items:
        mean, mean_square = powers @ p[i][:, groups.of_row]
        yield np.array([theta, mean, mean_square - mean**2])


def _moments_given_other_items(source: Source, items: list[int]) -> Iterator[Floats]:
    """Yield `_moments_in_group` item by item for all rows, each with its group's population."""
    moments = np.full((len(items), 3, len(source.responses.index)), np.nan)
    for _, rows, group in source.by_group():
        if group.responses.n:
            moments[:, :, rows] = _moments_in_group(group, items)
    yield from moments


def _moments_in_group(source: Source, items: list[int]) -> Floats:
    """Return [item, 3, row]: the mean of theta, and the mean and variance of the item's score.

    All three are taken over the posterior of theta given the row's responses to the other items.
    """
    bank, x = source.bank, source.responses.categories
    grid = PopulationGrid.of(bank, sample_population(source), None)
    log_p, log_mass = grid.log_table(bank)
    # A population with a floor or a ceiling has two more points, which take the grid's end values.
    theta = np.r_[grid.theta, grid.theta[[0, -1]]][: len(log_mass)]
    # E(x | theta) and E(x² | theta), as [item, 2, point].
    score_moments = _categories_and_squares(log_p.shape[1]) @ np.exp(log_p)
    # Add a last category with log P = 0. A missing response, which is coded -1, picks it.
    log_p = np.pad(log_p.clip(-300), [(0, 0), (0, 1), (0, 0)])

    moments = np.empty((len(items), 3, x.shape[1]))
    for rows in split(x.shape[1], _CELLS_PER_CHUNK // len(theta)):
        loglik = sum(log_p[i][x[i, rows]] for i in range(len(x)))
        log_posterior = log_mass + loglik  # [row, point], up to a constant
        for k, i in enumerate(items):
            without_item = log_posterior - log_p[i, x[i, rows]]
            posterior = np.exp(without_item - without_item.max(axis=1, keepdims=True))
            integrands = np.vstack([theta, score_moments[i]])
            moments[k, :, rows] = integrands @ posterior.T / posterior.sum(axis=1)
    moments[:, 2] -= moments[:, 1] ** 2  # from the mean square to the variance
    return moments


def _categories_and_squares(n_categories: int) -> Ints:
    """Return k and k² as two rows, which turn category probabilities into E(x) and E(x²)."""
    categories = np.arange(n_categories)
    return np.array([categories, categories**2])
