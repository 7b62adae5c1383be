"""Each person's weighted residuals, from which `scan.py` builds its score tests.

A *term* is a residual of a response times a function of z, the standardised trait level. Its sum
over the people is large if the item departs from the model in one particular way. For an item with
the response x and the expected score μ, and with u = 2Φ(z) − 1, the terms are:

    position               term                       large if the model has the wrong
    PLAIN                  x − μ                      location
    SLOPE                  (x − μ) z                  slope
    2                      (x − μ) 1.1 (3u² − 1)      shape of the curve
    3                      (x − μ) 1.3 (5u³ − 3u)     shape of the curve
    N_CURVE_TERMS onwards  [x = k] − P(k)             share of category k, for k = 1, 2...
    after those            ([x = k] − P(k)) z         trend of category k

The polynomials are Legendre's. They are taken of u so that they are bounded, and scaled to a
variance near 1. A pair of items has one term, the product of their plain residuals.

Theta is unknown, so the terms are tabulated at *points*:

- After marginal ML the points are a grid of theta, and a person's term is its mean over that
  person's posterior.
- After conditional ML a point is a total score on a set of answered items. μ and P(k) are
  conditional on it, z comes from a rough estimate of theta, and each person is at one point.

Here the *scores* of the parameters are the derivatives of the log-likelihood with respect to the
model's free parameters. They are linear in tabulated terms too, so one pass yields both.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from irtkit.diagnostics.shared.given_total import probabilities_given_total, rough_thetas
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.fits.record import FitRecord
from irtkit.kernels.lanes import padded
from irtkit.kernels.posterior import posterior_means, residual_factors
from irtkit.kernels.sum_scores import count_by_class
from irtkit.models.bank import Bank
from irtkit.models.population import pooled_mean_and_sd
from irtkit.quadrature.derivatives import scores_by_item
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.quadrature.stacked import StackedPatterns, probability_tables
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Floats, Ints, Sparse
from irtkit.support.parallel import split

PLAIN = 0
SLOPE = 1
N_CURVE_TERMS = 4
_PEOPLE_PER_CHUNK = 4096
_MAX_ROWS_OF_A_DENSE_MATRIX = 200


class _ItemsOfOneWidth(NamedTuple):
    """The items that have the same number of categories, with the terms that they have."""

    items: Ints
    n_categories: int
    terms: Ints
    table: Floats  # [item, (category, point), term]


@dataclass(frozen=True, eq=False)
class Stratum:
    """The tables for one group of people, who are the same `rows` of every data set."""

    rows: slice
    max_score: Ints
    # [item, category, term, point]: the terms of someone who gives that category at that point.
    # After marginal ML the tested terms are followed by the scores of the item's own parameters.
    table: Floats
    # [item, point]: the expected item score μ.
    means: Floats
    # By point: the trait level, standardised over all the groups together.
    z: Floats
    # The linear map from the flattened [item, term] to the scores of the free parameters.
    terms_to_scores: Sparse
    # [point, free parameter]: the scores of any parameters for the shape of the population.
    point_scores: Floats
    # After marginal ML: log P as [item, category, point], and each point's log population mass.
    log_p: Floats | None = None
    log_mass: Floats | None = None
    # After conditional ML: each person's point.
    point: Ints | None = None

    def sums(self, x: Categories, with_pairs: bool) -> tuple[Floats, Floats, Floats]:
        """Sum over the people of each data set in x[data set, item, person].

        Returns the terms as [data set, item, term], the scores as [data set, parameter], and the
        pairs' terms as [data set, item, item], which are empty unless `with_pairs`. The people are
        first counted by item, category and point, which is much quicker than `by_person`.
        """
        n_sets, n_items, n_people = x.shape
        _, n_categories, n_terms, n_points = np.shape(self.table)
        widths = self._by_width
        counts = [np.zeros((len(w.items), n_sets, w.n_categories, n_points)) for w in widths]

        def add_counts(counted: Floats, sets: slice) -> None:
            by_item = counted.reshape(-1, n_items, n_categories, counted.shape[-1]).swapaxes(0, 1)
            for total, width in zip(counts, widths, strict=True):
                total[:, sets] += by_item[width.items, :, : width.n_categories, :n_points]

        people_at_point = np.zeros((n_sets, n_points))
        products = np.zeros((n_sets, n_items * with_pairs, n_items * with_pairs))
        for chunk in split(n_people, _PEOPLE_PER_CHUNK):
            responses = np.ascontiguousarray(x[:, :, chunk])
            if self.point is not None:
                ones = np.ones(responses.shape[2])
                by_item = responses.reshape(-1, len(ones))
                counted = count_by_class(by_item, ones, self.point[chunk], n_categories, n_points)
                add_counts(counted, slice(None))
                if with_pairs:
                    residuals = self._residuals_given_totals(responses, chunk)
                    products += residuals @ residuals.swapaxes(1, 2)
                continue
            patterns = StackedPatterns.of(responses, n_categories, np.ones(responses.shape[2]))
            for k in range(n_sets):
                counted, posterior = patterns.counts_and_posterior(k, *self._grid, with_pairs)
                add_counts(counted[:-1], slice(k, k + 1))
                people_at_point[k] += counted[-1, :n_points]
                if with_pairs:
                    factors = self._pair_factors(responses[k], posterior).reshape(-1, n_items)
                    products[k] += factors.T @ factors
        terms = np.zeros((n_sets, n_items, n_terms))
        for total, width in zip(counts, widths, strict=True):
            of_items = total.reshape(len(total), n_sets, -1) @ width.table
            terms[:, width.items[:, None], width.terms] = of_items.swapaxes(0, 1)
        return terms, self._scores(terms, people_at_point), products

    def by_person(self, x: Categories, people: slice) -> tuple[Floats, Floats, Floats]:
        """Return the same quantities as `sums` for some people of x[item, person], one by one.

        These are the terms as [person, item, term], the scores as [person, parameter], and the
        factors of the pairs' terms; see `_pair_factors`. The terms of an unanswered item are zero.
        """
        x = np.ascontiguousarray(x[:, people])
        n_items, n_categories, n_terms, n_points = np.shape(self.table)
        if self.point is not None:
            answered = x.T >= 0
            item_and_category = np.arange(n_items) * n_categories + x.T * answered
            cells = item_and_category * n_points + self.point[people, None]
            terms = self._table_by_cell.reshape(-1, n_terms).take(cells, axis=0)
            terms[~answered] = 0
            return terms, self._scores(terms, None), self._residuals_given_totals(x, people).T[None]
        patterns = StackedPatterns.of(x[None], n_categories, np.ones(x.shape[1]))
        _, posterior = patterns.counts_and_posterior(0, *self._grid, True)
        terms = posterior_means(posterior, self._padded_table, x)[:, :, :n_terms]
        return terms, self._scores(terms, posterior), self._pair_factors(x, posterior)

    def _scores(self, terms: Floats, people_at_point: Floats | None) -> Floats:
        """Return the scores of the free parameters, for each person or each data set."""
        used, terms_to_scores = self._terms_in_scores
        scores = terms[:, *np.divmod(used, terms.shape[2])] @ terms_to_scores
        if people_at_point is None:
            return scores
        return scores + people_at_point @ self.point_scores

    @cached_property
    def _terms_in_scores(self) -> tuple[Ints, Sparse]:
        """The terms that enter some score, and their rows of `terms_to_scores`."""
        matrix = self.terms_to_scores.tocsr()
        used = np.flatnonzero(np.diff(matrix.indptr))
        matrix = matrix[used]
        is_mostly_full = 2 * matrix.nnz > len(used) * matrix.shape[1]
        is_small = len(used) <= _MAX_ROWS_OF_A_DENSE_MATRIX
        return used, matrix.toarray() if is_small or is_mostly_full else matrix

    @cached_property
    def _by_width(self) -> list[_ItemsOfOneWidth]:
        """The table without its padding, which is most of it once some items have been summed."""
        widths = []
        for max_score in np.unique(self.max_score).tolist():
            items = np.flatnonzero(self.max_score == max_score)
            table = self.table[items, : max_score + 1]
            terms = np.flatnonzero(table.any(axis=(0, 1, 3)))
            by_cell = np.ascontiguousarray(table[:, :, terms].swapaxes(2, 3))
            by_cell = by_cell.reshape(len(items), (max_score + 1) * table.shape[3], len(terms))
            widths.append(_ItemsOfOneWidth(items, max_score + 1, terms, by_cell))
        return widths

    @cached_property
    def _table_by_cell(self) -> Floats:
        """The table as [item, (category, point), term]."""
        by_point = np.ascontiguousarray(self.table.swapaxes(2, 3))
        return by_point.reshape(len(self.table), -1, self.table.shape[2])

    @cached_property
    def _padded_table(self) -> Floats:
        """The table as [item, category, point, term], for `posterior_means`."""
        return padded(self.table.swapaxes(2, 3))

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """After marginal ML: the E-step's table of probabilities, and the population's shares."""
        assert self.log_p is not None
        assert self.log_mass is not None
        return probability_tables(np.exp(self.log_p)[None])[0], np.exp(self.log_mass)

    @cached_property
    def _moment_curves(self) -> Floats:
        """Each μ, each μ z, z and z², as one table for `posterior_means`."""
        curves = np.vstack([self.means, self.means * self.z, self.z, self.z**2])
        return padded(curves.T[None, None])

    def _residuals_given_totals(self, x: Categories, people: slice) -> Floats:
        """Return x − μ as [..., item, person] after conditional ML, with zeros at the gaps."""
        assert self.point is not None
        residuals = x - self.means[:, self.point[people]]
        if x.min(initial=0) < 0:
            residuals *= x >= 0
        return residuals

    def _pair_factors(self, x: Categories, posterior: Floats) -> Floats:
        """Return f[factor, person, item], such that the term of a pair (i, j) is Σ_f f_i f_j.

        Given the total score there would be one factor, x − μ. Over a posterior,

            E[(x_i − μ_i)(x_j − μ_j)] = (x_i − Eμ_i)(x_j − Eμ_j) + Cov(μ_i, μ_j).

        The covariance is approximated by taking each μ as linear in z within the posterior, which
        gives the second factor, Cov(μ, z) / SD(z). So all pairs take only one matrix product.
        """
        only_table = np.zeros((1, len(posterior)), np.int8)
        moments = posterior_means(posterior, self._moment_curves, only_table)
        factors = np.empty((2, len(posterior), len(x)))
        residual_factors(x, moments.reshape(len(posterior), -1), factors)
        return factors


def n_tested_terms(bank: Bank) -> int:
    """Return the number of terms that the module's docstring lists, for the longest item."""
    return N_CURVE_TERMS + 2 * int(bank.max_score.max())


def _tested_terms(p: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return the terms as [item, category, term, point], and μ, from p[item, category, point]."""
    from scipy.special import erf

    category = np.arange(p.shape[1])
    means = category @ p
    u = erf(z / np.sqrt(2))
    curves = np.array([np.ones_like(z), z, 1.1 * (3 * u**2 - 1), 1.3 * (5 * u**3 - 3 * u)])
    residuals = category[:, None] - means[:, None]
    category_residuals = np.eye(len(category))[:, 1:, None] - p[:, None, 1:]
    terms = [residuals[:, :, None] * curves, category_residuals, category_residuals * z]
    return np.concatenate(terms, axis=2), means


def _rows_by_group(people: Responses) -> list[slice]:
    """Return each group's rows, of responses that are sorted by group."""
    if people.grouping is None:
        return [slice(0, len(people.freq))]
    sizes = np.bincount(people.grouping.of_row, minlength=len(people.group_labels))
    return [slice(start, stop) for start, stop in pairwise([0, *sizes.cumsum().tolist()])]


def marginal_strata(fit: FitRecord, people: Responses) -> list[Stratum]:
    """Return a stratum for each group of a marginal fit.

    `people` has the fit's responses with a row for each person, sorted by group.
    """
    from scipy.sparse import csr_array

    estimator = fit.estimator
    assert isinstance(estimator, MarginalEstimator)
    free, estimates = estimator.objective.free, estimator.estimates
    group_rows = _rows_by_group(people)
    populations = [group.population for group in fit.model.groups if group.population]
    mean, sd = pooled_mean_and_sd(
        populations, np.array([rows.stop - rows.start for rows in group_rows])
    )
    # The derivatives of every group's item parameters with respect to the free parameters.
    jacobian = free.mapping.jacobian(estimates)
    strata = []
    for g, (group, population) in enumerate(zip(fit.model.groups, populations, strict=True)):
        bank, layout = group.bank, group.bank.layout
        grid = PopulationGrid.of(bank, population, None)
        log_p, log_mass = grid.log_table(bank)
        n_points = len(log_mass)
        # A floor or a ceiling adds points after those of theta. They get z = 0.
        z = np.pad((grid.theta - mean) / sd, (0, n_points - len(grid.theta)))
        terms, means = _tested_terms(np.exp(log_p), z)

        # The items are standardised to the group's population, so the chain rule from their
        # parameters also gives the scores of its mean and SD.
        batches = layout.batches(bank.standardised(population), grid.standard)
        item_scores = scores_by_item(layout, batches, n_points)
        table = np.concatenate([terms, item_scores.transpose(0, 2, 1, 3)], axis=2)
        term_of_parameter = layout.item_of * table.shape[2] + terms.shape[2] + layout.place_in_item
        terms_to_item_scores = csr_array(
            (np.ones(layout.size), (term_of_parameter, np.arange(layout.size))),
            shape=(len(table) * table.shape[2], layout.size),
        )
        terms_to_scores = terms_to_item_scores @ jacobian[g * layout.size : (g + 1) * layout.size]

        point_scores = np.zeros((n_points, len(estimates)))
        if free.density_families:
            shape = free.shape_slices[g]
            shape_scores = free.density_families[g].log_mass_jacobian(
                estimates[shape], grid.standard, grid.mass
            )
            point_scores[:, shape] = shape_scores[:n_points]
        strata.append(
            Stratum(
                group_rows[g],
                bank.max_score,
                table,
                means,
                z,
                terms_to_scores,
                point_scores,
                log_p,
                log_mass,
            )
        )
    return strata


def conditional_strata(bank: Bank, basis: Floats, people: Responses) -> list[Stratum]:
    """Return a stratum for each group of `people`, under Rasch items and given the total scores.

    `people` has a row for each person, sorted by group. The items' intercepts are `basis` times the
    free parameters. The score of an intercept is the residual of its category, which is one of the
    tested terms already.
    """
    from scipy.sparse import csr_array

    n_parameters = basis.shape[1]
    item, category = np.nonzero(np.arange(bank.max_score.max()) < bank.max_score[:, None])
    n_terms = n_tested_terms(bank)
    intercept, parameter = np.nonzero(basis)
    term = (item * n_terms + N_CURVE_TERMS + category)[intercept]
    terms_to_scores = csr_array(
        (basis[intercept, parameter], (term, parameter)),
        shape=(len(bank.items) * n_terms, n_parameters),
    )

    theta = rough_thetas(bank, people)
    strata = []
    for rows, (_, responses) in zip(_rows_by_group(people), people.by_group(), strict=True):
        points = score_groups(responses)
        z = np.zeros(len(points.score))
        z[points.of_row] = (theta[rows] - theta.mean()) / max(theta.std(), 0.1)
        table, means = _tested_terms(probabilities_given_total(bank, points), z)
        no_scores = np.zeros((len(z), n_parameters))
        strata.append(
            Stratum(
                rows,
                bank.max_score,
                table,
                means,
                z,
                terms_to_scores,
                no_scores,
                point=points.of_row,
            )
        )
    return strata
