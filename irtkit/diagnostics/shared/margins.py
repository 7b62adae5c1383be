"""The low-order margins of the response table, and their distribution under a model.

The margins are the share of people in each category above zero of each item, and then the mean
product of each pair's categories, measured from the items' observed means. Each is taken over the
people who answered its items. With missing responses, products measured from zero would make the
result depend on which end of an item is called zero.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.diagnostics.shared.pairs import count_pairs
from irtkit.estimation.marginal.specification.shapes import DensityFamily
from irtkit.fits.source import Source
from irtkit.models.shape import off_scale_responses
from irtkit.models.stacked import StackedItems
from irtkit.quadrature.derivatives import score_table
from irtkit.quadrature.given_totals import Mixture, real_products
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints, Numbers
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**21


@dataclass(frozen=True, eq=False)
class Margins:
    """Where each margin stands, for items with these top categories."""

    max_score: Ints

    @cached_property
    def singles(self) -> tuple[Ints, Ints]:
        """Item and category."""
        item, step = np.nonzero(np.arange(self.max_score.max()) < self.max_score[:, None])
        return item, step + 1

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(len(self.max_score), 1)
        return first, second

    @property
    def size(self) -> int:
        return int(self.max_score.sum()) + len(self.max_score) * (len(self.max_score) - 1) // 2

    @cached_property
    def _pair_places(self) -> tuple[Ints, Ints]:
        """[item, other]: the other items, and where their pairs with it stand."""
        n = len(self.max_score)
        place = np.zeros((n, n), np.int64)
        place[self.pairs] = self.max_score.sum() + np.arange(len(self.pairs[0]))
        off = ~np.eye(n, dtype=bool)
        return np.nonzero(off)[1].reshape(n, -1), (place + place.T)[off].reshape(n, -1)

    def observed(
        self, responses: Responses, centre: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The margins, the people behind each, each pair's correlation, and the items' means."""
        counts = responses.category_counts(responses.freq)
        return self.from_counts(counts, count_pairs(responses, responses.freq, *self.pairs), centre)

    def from_counts(
        self, counts: Floats, tables: Floats, centre: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """`observed`, from people by [item, category] and [pair, a, b], with any leading axes."""
        x, n = np.arange(tables.shape[-1], dtype=float), tables.sum(axis=(-2, -1))
        sums = _pair_moments(tables)
        people = counts.sum(axis=-1)[..., self.singles[0]]
        shares = counts[..., *self.singles] / np.maximum(people, 1)
        if centre is None:
            centre = counts @ x[: counts.shape[-1]] / np.maximum(counts.sum(axis=-1), 1)
        first, second = (centre[..., own] for own in self.pairs)
        products = sums[0] + first * second - first * sums[3] - second * sums[1]
        return (
            np.concatenate([shares, products], axis=-1),
            np.concatenate([people, n], axis=-1),
            _correlations(sums[0], (sums[1], sums[2]), (sums[3], sums[4])),
            centre,
        )

    def overlap(self, responses: Responses) -> Floats | float:
        """The people whom each two margins have in common."""
        if responses.categories.min() >= 0:
            return float(responses.freq.sum())
        groups, total = score_groups(responses), np.zeros((self.size, self.size))
        sizes = np.sqrt(np.bincount(groups.booklet, groups.people))
        for chunk in split(len(sizes), _CELLS_PER_CHUNK // self.size):
            rows = self._answered(groups.booklets[chunk]) * sizes[chunk, None]
            total += rows.T @ rows
        return total

    def expected(self, source: Source, centre: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """One person's mean and covariance, and the mean's derivatives.

        Those are by the standardised item parameters, and by the values of the population's shape.
        """
        grid, layout = source.grid(None, "model_fit"), source.items.layout
        phi = source.items.standardised(source.population("model_fit"))
        mean, second = np.zeros(self.size), np.zeros((self.size, self.size))
        form, mass = DensityFamily.of(grid.shape), np.append(grid.mass, grid.shape.off_scale)
        by_point = form.rates(form.values(grid.shape, 0), np.atleast_2d(grid.standard)[0], mass)
        rates, by_shape = np.zeros((self.size, layout.size)), np.zeros((self.size, len(form.names)))

        def add(p: Floats, points: slice) -> Floats:
            given, score = self._given(p, centre[:, None])
            mean[:] += given @ (w := mass[points])
            by_shape[:] += given @ (by_point[points] * w[:, None])
            given *= np.sqrt(w)
            second[:] += given @ given.T
            self._add_shared_items(second, p, score, w)
            return score

        for chunk in split(len(grid.mass), _CELLS_PER_CHUNK // self.size):
            batches = layout.batches(phi, grid.standard[..., chunk])
            score = add(p := np.exp(layout.log_probabilities(batches)), chunk)
            rise = score_table(layout, batches) * p[layout.item_of]
            self._add_rates(rates, layout.item_of, rise, score * mass[chunk], mass[chunk])
        if grid.shape.inflated:
            add(off_scale_responses(self.max_score), slice(-2, None))
        return mean, second - np.outer(mean, mean), rates, by_shape

    def expected_of_each(
        self, items: StackedItems, mass: Floats, centre: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The first three of `expected`, for a normal population."""
        given, score = self._given(items.p, centre[..., None])
        mean, owner = given @ mass, items.layout.item_of
        given -= mean[..., None]
        covariance, rates = (
            (given * mass) @ given.swapaxes(1, 2),
            np.zeros((*mean.shape, len(owner))),
        )
        self._add_shared_items(covariance, items.p, score, mass)
        self._add_rates(rates, owner, items.scores() * items.p[:, owner], score * mass, mass)
        return mean, covariance, rates

    def sums_given_totals(self, parts: Iterable[Mixture], centre: Floats) -> Floats:
        """The expectation of the margins' sums over the people, each with their own total."""
        sums = np.zeros((*centre.shape[:-1], self.size))
        for part in parts:
            expected = real_products(part.mass, self._given(part.p, centre[..., None])[0])
            sums += (expected * self._answered(part.booklets)).sum(axis=-2)
        return sums

    def covariance_given_totals(self, parts: Iterable[Mixture], centre: Floats) -> Floats:
        """Of the same sums."""
        covariance = np.zeros((*centre.shape[:-1], self.size, self.size))
        for part in parts:
            answered, w = self._answered(part.booklets), part.mass.reshape(*centre.shape[:-1], -1)
            given, score = whole = self._given(p := part.p, centre[..., None])
            means = real_products(part.weights, whole[0]) * answered[part.booklet]
            means *= np.sqrt(part.people)[:, None]
            if not answered.all():
                # The booklets become more points, at which an item that they lack is blank.
                blank = part.booklets.T[:, None, :, None]
                p = (p[..., None, :] * blank).reshape(*p.shape[:-1], -1)
                given, score = self._given(p, centre[..., None] * p.sum(axis=-2))
            self._add_shared_items(covariance, p, score, w)
            # The real part of Σ w g g', as products of tables with themselves, at half the cost.
            given *= np.sqrt(w)[..., None, :]
            real = np.ascontiguousarray(given.real)
            rest = np.concatenate([given.imag, means.swapaxes(-1, -2)], axis=-1)
            covariance += real @ real.swapaxes(-1, -2)
            covariance -= rest @ rest.swapaxes(-1, -2)
        return covariance

    def _given(self, p: Numbers, centre: Numbers) -> tuple[Any, Any]:
        """The margins by [margin, point], and the items' means less `centre` by [item, point]."""
        score = _moment(p, 1) - centre
        products = score[..., self.pairs[0], :] * score[..., self.pairs[1], :]
        return np.concatenate([p[..., *self.singles, :], products], axis=-2), score

    def _answered(self, booklets: Flags) -> Flags:
        """[booklet, margin]"""
        both = booklets[:, self.pairs[0]] & booklets[:, self.pairs[1]]
        return np.hstack([booklets[:, self.singles[0]], both])

    def correlations(self, mean: Floats, centre: Floats) -> Floats:
        """Of the pairs, from expected margins."""
        item, category = self.singles
        sums = np.array([np.bincount(item, mean[: len(item)] * category**k) for k in (1, 2)])
        sums += np.array([-centre, centre**2 - 2 * centre * sums[0]])
        first, second = (sums[:, own] for own in self.pairs)
        return _correlations(mean[len(item) :], (first[0], first[1]), (second[0], second[1]))

    def _add_shared_items(self, second: Floats, p: Numbers, score: Numbers, w: Numbers) -> None:
        """Given theta, two margins covary only through an item that is in both."""
        (item, category), (others, places) = self.singles, self._pair_places
        mean, w, n = _moment(p, 1), w[..., None, :], len(item)
        variance, own = _moment(p, 2) - mean**2, p[..., item, category, :]
        weighted, first = own * w, np.arange(n)
        second[..., :n, :n] -= (item[:, None] == item) * real_products(weighted, own)
        second[..., first, first] += weighted.sum(axis=-1).real
        mixed = real_products(weighted * (category[:, None] - mean[..., item, :]), score)
        mixed = mixed[..., first[:, None], others[item]]
        second[..., first[:, None], places[item]] += mixed
        second[..., places[item], first[:, None]] += mixed
        for i, (partners, place) in enumerate(zip(others, places, strict=True)):
            theirs = score[..., partners, :]
            second[..., place[:, None], place] += real_products(
                theirs * (variance[..., i, None, :] * w), theirs
            )
        diagonal = np.arange(n, self.size)
        second[..., diagonal, diagonal] += real_products(variance * w, variance)[..., *self.pairs]

    def _add_rates(
        self, rates: Floats, owner: Ints, rise: Floats, weighted_score: Floats, w: Floats
    ) -> None:
        """rise[j] is dP / d(parameter j) by [category, point], for the item owner[j]."""
        (item, category), (others, places) = self.singles, self._pair_places
        by_category = (rise @ w).swapaxes(-1, -2)[..., category, :]
        rates[..., : len(item), :] += (item[:, None] == owner) * by_category
        with_partner = real_products(_moment(rise, 1), weighted_score)
        parameter = np.arange(len(owner))[:, None]
        rates[..., places[owner], parameter] += with_partner[..., parameter, others[owner]]


def _moment(p: Numbers, power: int) -> Numbers:
    """Of the category, from [category, point] on the last two axes."""
    return sum((k**power * p[..., k, :] for k in range(2, p.shape[-2])), p[..., 1, :])


def _pair_moments(tables: Floats) -> Floats:
    """The means of a b, a, a², b and b² in tables whose last two axes are a and b."""
    a, b = np.indices(tables.shape[-2:]).reshape(2, -1)
    sums = tables.reshape(-1, len(a)) @ np.array([a * b, a, a * a, b, b * b, 0 * a + 1], float).T
    return (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)).T.reshape(5, *tables.shape[:-2])


def pearson(tables: Floats) -> Floats:
    """The correlation of each table [pair, category, category]."""
    sums = _pair_moments(tables)
    return _correlations(sums[0], (sums[1], sums[2]), (sums[3], sums[4]))


def _correlations(
    products: Floats, first: tuple[Floats, Floats], second: tuple[Floats, Floats]
) -> Floats:
    """From the mean product, and each side's mean and mean square."""
    spread = (first[1] - first[0] ** 2) * (second[1] - second[0] ** 2)
    return (products - first[0] * second[0]) / np.sqrt(np.where(spread > 1e-14, spread, np.nan))
