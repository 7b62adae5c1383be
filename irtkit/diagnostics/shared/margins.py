"""The low-order margins of the response table, and their distribution under a model.

The margins are the share of people in each category above zero of each item, and then the mean
product of each pair's categories, measured from the items' observed means. Each is taken over the
people who answered its items. With missing responses, products measured from zero would make the
result depend on which end of an item is called zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.diagnostics.shared.pairs import count_pairs
from irtkit.fits.source import Source
from irtkit.quadrature.derivatives import score_table
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**21


@dataclass(frozen=True, eq=False)
class Margins:
    """Where each margin stands, for items with these top categories."""

    top: Ints

    @cached_property
    def singles(self) -> tuple[Ints, Ints]:
        """Item and category."""
        item, step = np.nonzero(np.arange(self.top.max()) < self.top[:, None])
        return item, step + 1

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(len(self.top), 1)
        return first, second

    @property
    def size(self) -> int:
        return int(self.top.sum()) + len(self.top) * (len(self.top) - 1) // 2

    @cached_property
    def _pair_places(self) -> tuple[Ints, Ints]:
        """[item, other]: the other items, and where their pairs with it stand."""
        n = len(self.top)
        place = np.zeros((n, n), np.int64)
        place[self.pairs] = self.top.sum() + np.arange(len(self.pairs[0]))
        off = ~np.eye(n, dtype=bool)
        return np.nonzero(off)[1].reshape(n, -1), (place + place.T)[off].reshape(n, -1)

    def observed(self, responses: Responses) -> tuple[Floats, Floats, Floats, Floats]:
        """The margins, the people behind each, each pair's correlation, and the items' means."""
        counts = responses.category_counts(responses.freq)
        tables = count_pairs(responses, responses.freq, *self.pairs)
        x, n = np.arange(tables.shape[1], dtype=float), tables.sum(axis=(1, 2))
        tables = tables / np.maximum(n, 1)[:, None, None]
        rows, columns, products = tables.sum(axis=2), tables.sum(axis=1), tables @ x @ x
        correlations = _correlations(
            products, (rows @ x, rows @ x**2), (columns @ x, columns @ x**2)
        )
        people = counts.sum(axis=1)[self.singles[0]]
        shares = counts[self.singles] / np.maximum(people, 1)
        centre = counts @ np.arange(counts.shape[1]) / np.maximum(counts.sum(axis=1), 1)
        first, second = (centre[own] for own in self.pairs)
        products += first * second - first * (columns @ x) - second * (rows @ x)
        return np.concatenate([shares, products]), np.concatenate([people, n]), correlations, centre

    def overlap(self, responses: Responses) -> Floats | float:
        """The people whom each two margins have in common."""
        if responses.categories.min() >= 0:
            return float(responses.freq.sum())
        groups, total = score_groups(responses), np.zeros((self.size, self.size))
        sizes = np.sqrt(np.bincount(groups.booklet, groups.people))
        for chunk in split(len(sizes), _CELLS_PER_CHUNK // self.size):
            given = groups.booklets[chunk]
            both = given[:, self.pairs[0]] & given[:, self.pairs[1]]
            rows = np.hstack([given[:, self.singles[0]], both]) * sizes[chunk, None]
            total += rows.T @ rows
        return total

    def expected(self, source: Source, centre: Floats) -> tuple[Floats, Floats, Floats]:
        """One person's mean and covariance, and d(mean) / d(standardised item parameters)."""
        grid, layout = source.grid(None, "model_fit"), source.items.layout
        phi, mass = source.items.standardised(source.population("model_fit")), grid.mass
        mean, second = np.zeros(self.size), np.zeros((self.size, self.size))
        rates = np.zeros((self.size, layout.size))
        for chunk in split(len(mass), _CELLS_PER_CHUNK // self.size):
            batches = layout.batches(phi, grid.standard[..., chunk])
            p, w = np.exp(layout.log_probabilities(batches)), mass[chunk]
            x = np.arange(p.shape[1], dtype=float)
            score = x @ p - centre[:, None]
            given = np.vstack([p[self.singles], score[self.pairs[0]] * score[self.pairs[1]]])
            mean += given @ w
            given *= np.sqrt(w)
            second += given @ given.T
            self._add_shared_items(second, p, score, w)
            rise = score_table(layout, batches) * p[layout.item_of]
            self._add_rates(rates, layout.item_of, rise, score * w, w)
        return mean, second - np.outer(mean, mean), rates

    def correlations(self, mean: Floats, centre: Floats) -> Floats:
        """Of the pairs, from expected margins."""
        item, category = self.singles
        sums = np.array([np.bincount(item, mean[: len(item)] * category**k) for k in (1, 2)])
        sums += np.array([-centre, centre**2 - 2 * centre * sums[0]])
        first, second = (sums[:, own] for own in self.pairs)
        return _correlations(mean[len(item) :], (first[0], first[1]), (second[0], second[1]))

    def _add_shared_items(self, second: Floats, p: Floats, score: Floats, w: Floats) -> None:
        """Given theta, two margins covary only through an item that is in both."""
        (item, category), (others, places) = self.singles, self._pair_places
        x = np.arange(p.shape[1], dtype=float)
        deviation = x[:, None] - (x @ p)[:, None]
        variance, own, n = (p * deviation**2).sum(axis=1), p[item, category], len(item)
        second[:n, :n] += np.diag(own @ w) - (item[:, None] == item) * ((own * w) @ own.T)
        mixed = np.take_along_axis((own * deviation[item, category] * w) @ score.T, others[item], 1)
        second[np.arange(n)[:, None], places[item]] += mixed
        second[places[item], np.arange(n)[:, None]] += mixed
        for i, (partners, place) in enumerate(zip(others, places, strict=True)):
            second[place[:, None], place] += (score[partners] * (variance[i] * w)) @ score[
                partners
            ].T
        diagonal = np.arange(n, self.size)
        second[diagonal, diagonal] += ((variance * w) @ variance.T)[self.pairs]

    def _add_rates(
        self, rates: Floats, owner: Ints, rise: Floats, weighted_score: Floats, w: Floats
    ) -> None:
        """rise[j] is dP / d(parameter j) by [category, point], for the item owner[j]."""
        (item, category), (others, places) = self.singles, self._pair_places
        rates[: len(item)] += (item[:, None] == owner) * (rise @ w).T[category]
        with_partner = (np.arange(rise.shape[1], dtype=float) @ rise) @ weighted_score.T
        parameter = np.arange(len(owner))[:, None]
        rates[places[owner], parameter] += with_partner[parameter, others[owner]]


def _correlations(
    products: Floats, first: tuple[Floats, Floats], second: tuple[Floats, Floats]
) -> Floats:
    """From the mean product, and each side's mean and mean square."""
    spread = (first[1] - first[0] ** 2) * (second[1] - second[0] ** 2)
    return (products - first[0] * second[0]) / np.sqrt(np.where(spread > 1e-14, spread, np.nan))
