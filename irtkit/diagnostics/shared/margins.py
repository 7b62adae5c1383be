"""The low-order margins of the response table, and their means and covariances under a model.

These are the ingredients of M2 and C2, which `limited_information.py` computes. The vector of
margins has two parts:

1. The "singles": the share of people in each category above zero of each item.
2. The "pairs": for each pair of items, the mean of (x_i − c_i)(x_j − c_j).

The centres c are the items' observed means. With missing responses, products measured from zero
would make the result depend on which end of an item is called zero. Each margin is taken over the
people who answered its items.

A margin is the mean of one term for each person: an indicator or a product. Let g(θ) be the terms'
expectations at θ, which are simple because the items are independent given theta. Then

    mean = Σ w g(θ)        covariance = Σ w g(θ) g(θ)' + Σ w Cov(terms | θ) − mean mean'

where the sums run over the points θ of a population, which have the weights w. Moments given a
total score are the same sums over complex points; see `quadrature/given_totals.py`. A booklet is a
set of answered items. Arrays may have a first axis for data sets, which is left out of the layouts
given here.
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
    """The order of the margins for some items, with methods for their values and moments."""

    max_score: Ints  # each item's highest category

    @cached_property
    def singles(self) -> tuple[Ints, Ints]:
        """The item and the category of each single margin."""
        item, step = np.nonzero(np.arange(self.max_score.max()) < self.max_score[:, None])
        return item, step + 1

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The first and the second item of each pair."""
        first, second = np.triu_indices(len(self.max_score), 1)
        return first, second

    @property
    def size(self) -> int:
        """The number of margins."""
        n_items = len(self.max_score)
        return int(self.max_score.sum()) + n_items * (n_items - 1) // 2

    @cached_property
    def _pairs_by_item(self) -> tuple[Ints, Ints]:
        """Each item's partners, and the positions of its pairs with them among the margins.

        An item's partners are all the other items. Both arrays are [item, n_items − 1].
        """
        n_items = len(self.max_score)
        upper = np.zeros((n_items, n_items), np.int64)
        upper[self.pairs] = self.max_score.sum() + np.arange(len(self.pairs[0]))
        off_diagonal = ~np.eye(n_items, dtype=bool)
        partners = np.nonzero(off_diagonal)[1].reshape(n_items, -1)
        positions = (upper + upper.T)[off_diagonal].reshape(n_items, -1)
        return partners, positions

    def observed(
        self, responses: Responses, centre: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the margins, the people behind each, the pairs' correlations and the centres.

        The centres are the items' observed means, unless `centre` gives others.
        """
        counts = responses.category_counts(responses.freq)
        tables = count_pairs(responses, responses.freq, *self.pairs)
        return self.from_counts(counts, tables, centre)

    def from_counts(
        self, counts: Floats, tables: Floats, centre: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the same as `observed`, from counts of people.

        `counts` is [item, category], and `tables` is [pair, first's category, second's category].
        """
        item, category = self.singles
        single_people = counts.sum(axis=-1)[..., item]
        shares = counts[..., item, category] / np.maximum(single_people, 1)
        if centre is None:
            categories = np.arange(counts.shape[-1], dtype=float)
            centre = counts @ categories / np.maximum(counts.sum(axis=-1), 1)

        pair_people = tables.sum(axis=(-2, -1))
        mean_ab, mean_a, mean_aa, mean_b, mean_bb = _pair_moments(tables)
        centre_a = centre[..., self.pairs[0]]
        centre_b = centre[..., self.pairs[1]]
        # The mean of (a − centre_a)(b − centre_b), multiplied out.
        products = mean_ab + centre_a * centre_b - centre_a * mean_b - centre_b * mean_a
        return (
            np.concatenate([shares, products], axis=-1),
            np.concatenate([single_people, pair_people], axis=-1),
            _correlation(mean_ab, mean_a, mean_aa, mean_b, mean_bb),
            centre,
        )

    def overlap(self, responses: Responses) -> Floats | float:
        """Count the people whom each two margins have in common, as [margin, margin].

        With complete responses that is everybody, and a single number is returned.
        """
        if responses.categories.min() >= 0:
            return float(responses.freq.sum())
        groups = score_groups(responses)
        root_people = np.sqrt(np.bincount(groups.booklet, groups.people))  # by booklet
        in_common = np.zeros((self.size, self.size))
        for chunk in split(len(root_people), _CELLS_PER_CHUNK // self.size):
            weighted = self._answered(groups.booklets[chunk]) * root_people[chunk, None]
            in_common += weighted.T @ weighted
        return in_common

    def expected(self, source: Source, centre: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the mean and covariance of one person's terms, and two Jacobians of the mean.

        The source has one group. The Jacobians are [margin, parameter]: the first by the item
        parameters on the scale of a standardised population, and the second by the parameters of
        the population's shape.
        """
        grid = source.grid(None, "model_fit")
        layout = source.items.layout
        parameters = source.items.standardised(source.population("model_fit"))
        density = DensityFamily.of(grid.shape)
        # The last two masses are the population's shares at the floor and at the ceiling.
        mass = np.append(grid.mass, grid.shape.off_scale)
        shape_parameters = density.values(grid.shape, 0)
        log_mass_jacobian = density.log_mass_jacobian(
            shape_parameters, np.atleast_2d(grid.standard)[0], mass
        )

        mean = np.zeros(self.size)
        second_moments = np.zeros((self.size, self.size))
        item_jacobian = np.zeros((self.size, layout.size))
        shape_jacobian = np.zeros((self.size, len(density.names)))

        def add_points(p: Floats, points: slice) -> Floats:
            """Add these points to all sums but `item_jacobian`, and return the centred scores."""
            weights = mass[points]
            terms, centred_scores = self._at_points(p, centre[:, None])
            mean[:] += terms @ weights
            shape_jacobian[:] += terms @ (log_mass_jacobian[points] * weights[:, None])
            terms *= np.sqrt(weights)
            second_moments[:] += terms @ terms.T
            self._add_covariance_given_theta(second_moments, p, centred_scores, weights)
            return centred_scores

        for chunk in split(len(grid.mass), _CELLS_PER_CHUNK // self.size):
            batches = layout.batches(parameters, grid.standard[..., chunk])
            p = np.exp(layout.log_probabilities(batches))
            centred_scores = add_points(p, chunk)
            p_derivatives = score_table(layout, batches) * p[layout.item_of]  # dP = P d log P
            self._add_jacobian(
                item_jacobian, layout.item_of, p_derivatives, centred_scores, mass[chunk]
            )
        if grid.shape.inflated:
            # Responses at the floor and the ceiling do not depend on the item parameters.
            add_points(off_scale_responses(self.max_score), slice(-2, None))
        return mean, second_moments - np.outer(mean, mean), item_jacobian, shape_jacobian

    def expected_in_stack(
        self, items: StackedItems, mass: Floats, centre: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the first three results of `expected` for each data set of a stack.

        The population is normal, with `mass` at the points at which `items` is tabulated.
        """
        terms, centred_scores = self._at_points(items.p, centre[..., None])
        mean = terms @ mass
        terms -= mean[..., None]
        covariance = (terms * mass) @ terms.swapaxes(1, 2)
        self._add_covariance_given_theta(covariance, items.p, centred_scores, mass)

        item_of = items.layout.item_of
        jacobian = np.zeros((*mean.shape, len(item_of)))
        p_derivatives = items.scores() * items.p[:, item_of]
        self._add_jacobian(jacobian, item_of, p_derivatives, centred_scores, mass)
        return mean, covariance, jacobian

    def sums_given_totals(self, mixtures: Iterable[Mixture], centre: Floats) -> Floats:
        """Return the expected sums of the terms over all people, given their total scores."""
        sums = np.zeros((*centre.shape[:-1], self.size))
        for mixture in mixtures:
            terms, _ = self._at_points(mixture.p, centre[..., None])
            by_booklet = real_products(mixture.mass, terms)
            sums += (by_booklet * self._answered(mixture.booklets)).sum(axis=-2)
        return sums

    def covariance_given_totals(self, mixtures: Iterable[Mixture], centre: Floats) -> Floats:
        """Return the covariance matrix of the sums in `sums_given_totals`.

        People are independent, so it adds up each person's second moments minus the outer product
        of their means, both given their total.
        """
        covariance = np.zeros((*centre.shape[:-1], self.size, self.size))
        for mixture in mixtures:
            answered = self._answered(mixture.booklets)
            weights = mixture.mass.reshape(*centre.shape[:-1], -1)
            p = mixture.p
            terms, centred_scores = self._at_points(p, centre[..., None])
            # Each score group's means, scaled so that their outer product counts all its people.
            means = real_products(mixture.weights, terms) * answered[mixture.booklet]
            means *= np.sqrt(mixture.people)[:, None]
            if not answered.all():
                # Repeat the points for each booklet. An item that the booklet lacks gets the
                # probabilities 0 and the centre 0 there, so all its terms vanish.
                has_item = mixture.booklets.T[:, None, :, None]
                p = (p[..., None, :] * has_item).reshape(*p.shape[:-1], -1)
                terms, centred_scores = self._at_points(p, centre[..., None] * p.sum(axis=-2))
            self._add_covariance_given_theta(covariance, p, centred_scores, weights)
            # With g √w = a + ib, the real part of Σ w g g' is a a' − b b'. The product of a matrix
            # with its own transpose costs half as much as another. The means are subtracted with b.
            terms *= np.sqrt(weights)[..., None, :]
            added = np.ascontiguousarray(terms.real)
            subtracted = np.concatenate([terms.imag, means.swapaxes(-1, -2)], axis=-1)
            covariance += added @ added.swapaxes(-1, -2)
            covariance -= subtracted @ subtracted.swapaxes(-1, -2)
        return covariance

    def correlations(self, mean: Floats, centre: Floats) -> Floats:
        """Return the pairs' Pearson correlations that the expected margins `mean` imply."""
        item, category = self.singles
        shares, products = mean[: len(item)], mean[len(item) :]
        item_mean = np.bincount(item, shares * category).astype(float)
        item_mean_square = np.bincount(item, shares * category**2).astype(float)
        # The products are of x − centre, so the items' own moments must be too.
        centred_mean = item_mean - centre
        centred_square = item_mean_square + (centre**2 - 2 * centre * item_mean)
        a, b = self.pairs
        return _correlation(
            products, centred_mean[a], centred_square[a], centred_mean[b], centred_square[b]
        )

    def _at_points(self, p: Numbers, centre: Numbers) -> tuple[Any, Any]:
        """Return the expected terms [margin, point] and the centred scores [item, point].

        `p` is [item, category, point]. A centred score is E(x | θ) − centre.
        """
        item, category = self.singles
        first, second = self.pairs
        centred_scores = _moment(p, 1) - centre
        products = centred_scores[..., first, :] * centred_scores[..., second, :]
        return np.concatenate([p[..., item, category, :], products], axis=-2), centred_scores

    def _answered(self, booklets: Flags) -> Flags:
        """Return whether each booklet has all the items of each margin, as [booklet, margin]."""
        has_both = booklets[:, self.pairs[0]] & booklets[:, self.pairs[1]]
        return np.hstack([booklets[:, self.singles[0]], has_both])

    def _add_covariance_given_theta(
        self, total: Floats, p: Numbers, centred_scores: Numbers, weights: Numbers
    ) -> None:
        """Add the weighted sum over the points of Cov(terms | θ) to `total`, in place.

        Given theta, two margins covary only through an item that is in both. In the formulas below,
        item i has the probabilities P_ih, the mean m_i, the variance v_i and the centred score s_i.
        """
        item, category = self.singles
        partners, pair_positions = self._pairs_by_item
        n_singles = len(item)
        singles = np.arange(n_singles)
        weights = weights[..., None, :]
        mean = _moment(p, 1)
        variance = _moment(p, 2) - mean**2
        single_p = p[..., item, category, :]
        weighted_p = single_p * weights

        # Categories h and k of the same item: −P_ih P_ik, plus P_ih if h = k.
        same_item = item[:, None] == item
        total[..., :n_singles, :n_singles] -= same_item * real_products(weighted_p, single_p)
        total[..., singles, singles] += weighted_p.sum(axis=-1).real

        # Category h of item i, with the pair (i, j): P_ih (h − m_i) s_j.
        weighted_deviations = weighted_p * (category[:, None] - mean[..., item, :])
        with_each_item = real_products(weighted_deviations, centred_scores)
        with_pairs = with_each_item[..., singles[:, None], partners[item]]
        total[..., singles[:, None], pair_positions[item]] += with_pairs
        total[..., pair_positions[item], singles[:, None]] += with_pairs

        # The pairs (i, j) and (i, l): v_i s_j s_l.
        for i, positions in enumerate(pair_positions):
            partner_scores = centred_scores[..., partners[i], :]
            total[..., positions[:, None], positions] += real_products(
                partner_scores * (variance[..., i, None, :] * weights), partner_scores
            )

        # The pair (i, j) with itself has got v_i s_j² + v_j s_i² above, and lacks only v_i v_j.
        pairs = np.arange(n_singles, self.size)
        total[..., pairs, pairs] += real_products(variance * weights, variance)[..., *self.pairs]

    def _add_jacobian(
        self,
        jacobian: Floats,
        item_of: Ints,
        p_derivatives: Floats,
        centred_scores: Floats,
        weights: Floats,
    ) -> None:
        """Add these points' share of d(mean) / d(parameter) to jacobian[margin, parameter].

        Parameter j belongs to the item item_of[j], and p_derivatives[j] holds the derivatives of
        that item's probabilities by it, as [category, point].
        """
        item, category = self.singles
        partners, pair_positions = self._pairs_by_item
        # A single margin moves only with the parameters of its own item.
        by_category = (p_derivatives @ weights).swapaxes(-1, -2)[..., category, :]
        jacobian[..., : len(item), :] += (item[:, None] == item_of) * by_category
        # A pair moves by the derivative of one item's mean, times the other's centred score.
        with_each_item = real_products(_moment(p_derivatives, 1), centred_scores * weights)
        parameter = np.arange(len(item_of))[:, None]
        with_partners = with_each_item[..., parameter, partners[item_of]]
        jacobian[..., pair_positions[item_of], parameter] += with_partners


def _moment(p: Numbers, power: int) -> Numbers:
    """Return Σ_k k^power p[..., k, point], a moment of the category k, for a power above 0."""
    higher_categories = (k**power * p[..., k, :] for k in range(2, p.shape[-2]))
    return sum(higher_categories, start=p[..., 1, :])


def _pair_moments(tables: Floats) -> Floats:
    """Return the means of ab, a, a², b and b² along a first axis, for counts tables[..., a, b]."""
    a, b = np.indices(tables.shape[-2:]).reshape(2, -1)
    cell_values = np.array([a * b, a, a * a, b, b * b, np.ones_like(a)], float)
    sums = tables.reshape(-1, len(a)) @ cell_values.T  # the last column counts the people
    means = sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)
    return means.T.reshape(5, *tables.shape[:-2])


def pearson(tables: Floats) -> Floats:
    """Return the Pearson correlation of each table of counts [pair, category, category]."""
    return _correlation(*_pair_moments(tables))


def _correlation(
    mean_ab: Floats, mean_a: Floats, mean_aa: Floats, mean_b: Floats, mean_bb: Floats
) -> Floats:
    """Return the correlation of a and b from their moments; NaN if either does not vary."""
    variance_product = (mean_aa - mean_a**2) * (mean_bb - mean_b**2)
    variance_product = np.where(variance_product > 1e-14, variance_product, np.nan)
    return (mean_ab - mean_a * mean_b) / np.sqrt(variance_product)
