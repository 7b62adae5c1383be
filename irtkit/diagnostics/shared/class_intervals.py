"""An item's observed and expected means among people of like level.

Means at estimated scores leave an item's curve on short tests, even if it fits. Here people are
sorted by something whose bearing on the item is known exactly: for Rasch items the total, and
otherwise the responses to the other items. Each class then stands where the curve has its expected
mean, so its distance from the curve is observed less expected.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.given_total import given_totals
from irtkit.diagnostics.shared.people import population_here
from irtkit.fits.source import Source
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.score_groups import score_groups
from irtkit.scoring.grids import likelihood_grid
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Floats
from irtkit.support.parallel import split

_PEOPLE_PER_CLASS, _MOST_CLASSES, _CELLS_PER_CHUNK = 40, 10, 2**20
_COLUMNS = ["position", "theta", "n", "observed", "expected", "se"]


def class_intervals(source: Source, items: list[int], n_classes: int | None) -> pd.DataFrame:
    """A row for each class of each of these items, by `position`."""
    bank, responses, rows = source.bank, source.responses, []
    theta = likelihood_grid(bank).theta
    curves = np.arange(bank.max_score.max() + 1) @ np.exp(bank.log_probabilities(theta))
    known = (_given_totals if bank.is_rasch else _given_the_rest)(source, items)
    for i, (level, mean, variance) in zip(items, known, strict=True):
        x = responses.categories[i]
        if not (
            used := (x >= 0) & (variance > 1e-10) & np.isfinite(level) & (responses.freq > 0)
        ).any():
            continue
        people = responses.freq[used]
        wanted = n_classes or int(np.clip(people.sum() // _PEOPLE_PER_CLASS, 2, _MOST_CLASSES))
        tied = np.unique(level[used].round(9), return_inverse=True)[1]
        sizes = np.bincount(tied, people)
        of_row = ((sizes.cumsum() - sizes / 2) / sizes.sum() * wanted).astype(np.int64)[tied]
        n, *sums = (
            np.bincount(of_row, people * own)
            for own in (1, *(v[used] for v in (level, x, mean, variance)))
        )
        for size, near, observed, expected, spread in zip(
            n[n > 0], *(np.array(sums)[:, n > 0] / n[n > 0]), strict=True
        ):
            at = _crossing(theta, curves[i] - expected, near)
            rows.append((i, at, int(size), observed, expected, np.sqrt(spread / size)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _crossing(theta: Floats, gap: Floats, near: float) -> float:
    """Where the gap is zero. A curve that is not monotone has several such places."""
    if not len(k := np.flatnonzero(np.sign(gap[:-1]) != np.sign(gap[1:]))):
        return near
    places = theta[k] + (theta[k + 1] - theta[k]) * gap[k] / (gap[k] - gap[k + 1])
    return float(places[np.abs(places - near).argmin()])


def _given_totals(source: Source, items: list[int]) -> Iterator[Floats]:
    """For each item, by row: the level, and the response's mean and variance."""
    groups, level = score_groups(source.responses), score_rows(source, "ml").theta
    p = given_totals(source.bank, groups)
    for i in items:
        mean, square = np.arange(p.shape[1]) ** np.array([[1], [2]]) @ p[i][:, groups.of_row]
        yield np.array([level, mean, square - mean**2])


def _given_the_rest(source: Source, items: list[int]) -> Iterator[Floats]:
    """As `_given_totals`, from the other responses and the population of each row's group."""
    by_row = np.full((len(items), 3, len(source.responses.index)), np.nan)
    for _, rows, group in source.by_group():
        if group.responses.n:
            by_row[:, :, rows] = _given_the_rest_in_group(group, items)
    yield from by_row


def _given_the_rest_in_group(source: Source, items: list[int]) -> Floats:
    bank, x, population = source.bank, source.responses.categories, population_here(source)
    grid = PopulationGrid.of(bank, population, None)
    log_p, log_mass = grid.log_table(bank)
    theta = np.r_[grid.theta, grid.theta[[0, -1]]][: len(log_mass)]  # with any floor and ceiling
    moments = np.arange(log_p.shape[1]) ** np.array([[1], [2]]) @ np.exp(log_p)
    # The last category, which -1 picks, is for no response.
    log_p = np.pad(log_p.clip(-300), [(0, 0), (0, 1), (0, 0)])
    found = np.empty((len(items), 3, x.shape[1]))
    for rows in split(x.shape[1], _CELLS_PER_CHUNK // len(theta)):
        whole = log_mass + sum(own[given] for own, given in zip(log_p, x[:, rows], strict=True))
        for k, i in enumerate(items):
            rest = whole - log_p[i, x[i, rows]]
            posterior = np.exp(rest - rest.max(axis=1, keepdims=True))
            found[k, :, rows] = np.vstack([theta, moments[i]]) @ posterior.T / posterior.sum(axis=1)
    found[:, 2] -= found[:, 1] ** 2
    return found
