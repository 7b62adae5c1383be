"""Each response's residuals, weighted in the ways that the causes of misfit would show.

A table [item, category, term, point] holds the terms at the points of a grid, or at each total
score. A person's terms are their mean over that person's posterior, or those at their total.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from irtkit.diagnostics.shared.given_total import given_totals, rough_thetas
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.fits.record import FitRecord
from irtkit.kernels.posterior import add_posteriors, posterior_table
from irtkit.kernels.sum_scores import count_by_level
from irtkit.models.bank import Bank
from irtkit.models.population import pooled
from irtkit.quadrature.derivatives import scores_by_item
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Floats, Ints, Sparse
from irtkit.support.parallel import split

# The first terms: the residual of the item's score, times 1, times the level, and times two
# bounded polynomials of the level. Each category's residual follows, plain and times the level,
# and last come the scores of the item's parameters.
PLAIN, SLOPE, N_CURVES = 0, 1, 4
_PEOPLE_PER_CHUNK, _MOST_DENSE = 4096, 200


@dataclass(frozen=True, eq=False)
class Stratum:
    """The people of one group, who are `rows` of each data set."""

    rows: slice
    table: Floats
    means: Floats  # of the item scores, by [item, point]
    level: Floats  # theta at each point, standardised over all the groups
    # From the flattened [item, term], and from the points, to the scores of the free parameters.
    to_scores: Sparse
    point_scores: Floats
    # A marginal fit has the first two, and a conditional one each row's point.
    log_p: Floats | None = None
    log_mass: Floats | None = None
    point: Ints | None = None

    def sums(self, x: Categories, with_pairs: bool) -> tuple[Floats, Floats, Floats]:
        """For each data set of x[set, item, person], over its people: the terms by [item, term],
        the scores, and the pairs' products."""
        (n_sets, n_items, _), (_, width, _, n_points) = x.shape, np.shape(self.table)
        counts = np.zeros((n_sets, n_items, width, n_points))
        people, products = np.zeros((n_sets, n_points)), np.zeros((n_sets, n_items, n_items))
        for chunk in split(x.shape[2], _PEOPLE_PER_CHUNK):
            own = np.ascontiguousarray(x[:, :, chunk])
            if (posterior := self._posterior(own)) is None:
                assert self.point is not None
                rows = own.reshape(-1, own.shape[2]), np.ones(own.shape[2]), self.point[chunk]
                counts += count_by_level(*rows, width, n_points).reshape(counts.shape)
            else:
                add_posteriors(own, posterior, counts)
                people += np.ones(own.shape[2]) @ posterior
            for factor in self._pair_factors(own, posterior, chunk) if with_pairs else ():
                products += factor.swapaxes(1, 2) @ factor
        terms = (counts.reshape(n_sets, n_items, -1).swapaxes(0, 1) @ self._by_cell).swapaxes(0, 1)
        return terms, self._scores(terms, people), products

    def by_person(self, x: Categories, rows: slice) -> tuple[Floats, Floats, list[Floats]]:
        """For some rows of x: the terms, the scores, and the factors of the pairs' products."""
        x = x[:, rows]
        if (posterior := self._posterior(x)) is None:
            assert self.point is not None
            (n_items, width, _, n_points), given = self.table.shape, x.T >= 0
            cells = (np.arange(n_items) * width + x.T * given) * n_points + self.point[rows, None]
            terms = self._by_cell.reshape(n_items * width * n_points, -1).take(cells, axis=0)
            terms[~given] = 0
        else:
            terms = np.zeros((x.shape[1], *self.table[:, 0, :, 0].shape))
            for i, k in np.ndindex(*self.table.shape[:2]):
                if len(gave := np.flatnonzero(x[i] == k)):
                    terms[gave, i] = posterior[gave] @ self.table[i, k].T
        scores = self._scores(terms, posterior)
        return terms, scores, self._pair_factors(x, posterior, rows)

    def _scores(self, terms: Floats, people: Floats | None) -> Floats:
        used, to_scores = self._used_terms
        scores = terms.reshape(len(terms), -1)[:, used] @ to_scores
        return scores if people is None else scores + people @ self.point_scores

    @cached_property
    def _used_terms(self) -> tuple[Ints, Sparse]:
        """Those that bear on the scores, and their rows of `to_scores`, dense if few."""
        own = self.to_scores.tocsr()
        own = own[used := np.flatnonzero(np.diff(own.indptr))]
        return used, own.toarray() if len(used) <= _MOST_DENSE else own

    @cached_property
    def _by_cell(self) -> Floats:
        """The table as [item, (category, point), term]."""
        return self.table.swapaxes(2, 3).reshape(len(self.table), -1, self.table.shape[2])

    def _posterior(self, x: Categories) -> Floats | None:
        """[..., person, point]."""
        if self.log_p is None or self.log_mass is None:
            return None
        by_person = np.ascontiguousarray(x.swapaxes(-1, -2))
        table = posterior_table(by_person.reshape(-1, x.shape[-2]), self.log_p, self.log_mass)
        return table.reshape(*by_person.shape[:-1], len(self.log_mass))

    def _pair_factors(self, x: Categories, posterior: Floats | None, rows: slice) -> list[Floats]:
        """Each [..., person, item]. The second is the part of the residual that moves with
        theta."""
        if posterior is None:
            assert self.point is not None
            residuals = x - self.means[:, self.point[rows]]
            if x.min(initial=0) < 0:
                residuals *= x >= 0
            return [residuals.swapaxes(-1, -2)]
        x, level, n = x.swapaxes(-1, -2), self.level, len(self.means)
        moments = posterior @ np.vstack([self.means, self.means * level, level, level**2]).T
        means, with_level, centre, square = np.split(moments, [n, 2 * n, 2 * n + 1], axis=-1)
        slopes = (with_level - means * centre) / np.sqrt(np.abs(square - centre**2) + 1e-12)
        return [(x >= 0) * (x - means), (x >= 0) * slopes]


def n_tested_terms(bank: Bank) -> int:
    """The terms before the scores."""
    return N_CURVES + 2 * int(bank.max_score.max())


def _terms(p: Floats, level: Floats) -> tuple[Floats, Floats]:
    """The tested terms, and the items' means, from P[item, category, point]."""
    from scipy.special import erf

    category, bounded = np.arange(p.shape[1]), erf(level / np.sqrt(2))
    means = category @ p
    curves = np.array(
        [level**0, level, 1.1 * (3 * bounded**2 - 1), 1.3 * (5 * bounded**3 - 3 * bounded)]
    )
    residual = category[:, None] - means[:, None]
    by_category = np.eye(len(category))[:, 1:, None] - p[:, None, 1:]
    return np.concatenate(
        [residual[:, :, None] * curves, by_category, by_category * level], axis=2
    ), means


def _group_rows(like: Responses) -> list[slice]:
    sizes = (
        np.bincount(like.grouping.of_row, minlength=len(like.group_labels))
        if like.grouping
        else [len(like.freq)]
    )
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *sizes]).tolist())]


def marginal_strata(fit: FitRecord, like: Responses) -> list[Stratum]:
    """`like` has a row for each of the fit's people, sorted by group."""
    from scipy.sparse import csr_array

    estimator, strata, rows = fit.estimator, [], _group_rows(like)
    assert isinstance(estimator, MarginalEstimator)
    free, x = estimator.objective.free, estimator.estimates
    populations = [group.population for group in fit.model.groups if group.population]
    centre, sd = pooled(populations, np.array([own.stop - own.start for own in rows]))
    for g, (group, population) in enumerate(zip(fit.model.groups, populations, strict=True)):
        bank, layout = group.bank, group.bank.layout
        grid = PopulationGrid.of(bank, population, None)
        log_p, log_mass = grid.log_table(bank)
        level = np.pad((grid.theta - centre) / sd, (0, len(log_mass) - len(grid.theta)))
        terms, means = _terms(np.exp(log_p), level)
        scores = scores_by_item(
            layout, layout.batches(bank.standardised(population), grid.standard), len(level)
        )
        table = np.concatenate([terms, scores.transpose(0, 2, 1, 3)], axis=2)
        place = layout.item_of * table.shape[2] + terms.shape[2] + layout.place_in_item
        spread = csr_array(
            (np.ones(layout.size), (place, np.arange(layout.size))),
            shape=(len(table) * table.shape[2], layout.size),
        )
        to_scores = spread @ free.mapping.jacobian(x)[g * layout.size : (g + 1) * layout.size]
        point_scores = np.zeros((len(level), len(x)))
        if free.forms:
            own = free.shape_places[g]
            point_scores[:, own] = free.forms[g].rates(x[own], grid.standard, grid.mass)[
                : len(level)
            ]
        strata.append(
            Stratum(rows[g], table, means, level, to_scores, point_scores, log_p, log_mass)
        )
    return strata


def conditional_strata(bank: Bank, basis: Floats, like: Responses) -> list[Stratum]:
    """The intercepts lie in the span of `basis`."""
    from scipy.sparse import csr_array

    theta, strata = rough_thetas(bank, like), []
    item, category = np.nonzero(np.arange(bank.max_score.max()) < bank.max_score[:, None])
    to_scores = np.zeros((len(bank.items), n_tested_terms(bank), basis.shape[1]))
    to_scores[item, N_CURVES + category] = basis
    sparse = csr_array(to_scores.reshape(-1, basis.shape[1]))
    for rows, (_, own) in zip(_group_rows(like), like.by_group(), strict=True):
        p = given_totals(bank, groups := score_groups(own))
        level = np.zeros(len(groups.score))
        level[groups.of_row] = (theta[rows] - theta.mean()) / max(theta.std(), 0.1)
        no_scores = np.zeros((len(level), basis.shape[1]))
        strata.append(
            Stratum(rows, *_terms(p, level), level, sparse, no_scores, point=groups.of_row)
        )
    return strata
