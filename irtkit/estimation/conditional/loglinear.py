"""The conditional likelihood of a log-linear Rasch model, which allows dependence and DIF.

Given the total score and the covariates z (Kelderman 1984; Kreiner and Christensen 2007),

    P(x) ∝ exp(Σ η_i(x_i, z) + Σ λ_ij(x_i, x_j)),

where the main effects η and the interactions λ are zero at the lowest category. Together they are
the coefficients, in a vector that the functions here call x.

An item of the coded responses is a plain item, a split item's copy for one class of people, or the
sum of a set of dependent items. Its cells are the responses that it can have: the categories or,
for a dependent set, the patterns of its members. A cell's log weight is a sum of coefficients.

The likelihood has two factors. The items' sums follow a partial credit model, in which the weight
of a sum is the total weight of its cells. Given its sum, a cell's probability is its share of that
weight. So

    l(x) = (the conditional log-likelihood of the sums) + Σ n_cell log(share of the cell).

A sum category is one value of one item's sum. Arrays by sum category run over all items, and
include each item's lowest, which has no intercept.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.estimation.shared.quasi_newton import bfgs_one
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding, trimmed
from irtkit.responses.origin import Origin, named_copy
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import EstimationError, listing

# A Rasch item must have every category between its lowest and its highest. A sum that has no
# allowed cell gets a log weight this far below the line between its neighbours.
_EMPTY_SUM_OFFSET = 25.0
# A coefficient with a smaller pivot in the scaled information is aliased with others.
_MIN_PIVOT = 1e-9
# For refits: twice the log-likelihood that may still be missing, and a ridge on the information.
_TOLERANCE = 1e-7
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of all items, one item after another, and the coefficients that enter each."""

    item: Ints  # by cell
    sums: Ints  # by cell: what it adds to the total score
    allowed: Flags  # by cell: false if its probability is fixed at zero
    design_matrix: Floats  # [cell, coefficient]: the log weights are design_matrix @ x
    names: list[str]  # of the coefficients

    @classmethod
    def of(cls, responses: Responses) -> "Cells":
        """List the cells, for responses whose items still have a category for every sum.

        A margin is a category of a main effect or a pair of categories of an interaction. If it
        holds nobody informative, its estimate would be infinite, so its cells are not allowed. That
        can make more people uninformative, so the check repeats until nothing changes.
        """
        # From a term's name and its categories to the cells in that margin.
        margins: dict[tuple[str, tuple[int, ...]], list[int]] = {}
        item: list[int] = []
        sums: list[int] = []
        for i, (name, coding) in enumerate(responses.coding_by_name.items()):
            origin = coding.origin
            if origin and origin.pairs:
                patterns = origin.patterns  # [member, cell]
            else:
                patterns = np.arange(len(coding.codes))[None]
            for term, members in _model_terms(name, origin):
                categories_by_cell = patterns[list(members)].T.tolist()
                for cell, categories in enumerate(categories_by_cell, start=len(item)):
                    margins.setdefault((term, tuple(categories)), []).append(cell)
            item += [i] * patterns.shape[1]
            sums += patterns.sum(axis=0).tolist()

        in_margin = np.zeros((len(item), len(margins)), bool)
        for margin, cells_in_margin in enumerate(margins.values()):
            in_margin[cells_in_margin, margin] = True
        # A margin has a coefficient unless one of its categories is 0.
        has_coefficient = [all(categories) for _, categories in margins]
        names = [
            f"{term} {'_'.join(map(str, categories))}"
            for term, categories in compress(margins, has_coefficient)
        ]
        cells = cls(
            item=np.array(item),
            sums=np.array(sums),
            allowed=np.ones(len(item), bool),
            design_matrix=in_margin[:, has_coefficient].astype(float),
            names=names,
        )

        response_cells = cells.of_responses(responses)
        while True:
            empty_items = np.bincount(cells.item, cells.allowed) == 0
            if empty_items.any():
                raise EstimationError(
                    "There is no finite estimate: for everybody who answered "
                    f"{listing(compress(responses.names, empty_items))}, the total score already "
                    "determines that response. Leave out such items or, if they are split, merge "
                    "some of the groups that they are split by."
                )
            occupied = cells.informative_counts(responses, response_cells) @ in_margin > 0
            allowed = cells.allowed & ~in_margin[:, ~occupied].any(axis=1)
            if (allowed == cells.allowed).all():
                return cells
            cells = replace(cells, allowed=allowed)

    def of_responses(self, responses: Responses, lowest_sums: Ints | None = None) -> Ints:
        """Return the cell of each response as [item, row], with -1 for a missing one.

        For `trimmed` codings, `lowest_sums` gives the sum that each item's category 0 stands for.
        """
        first_cells = np.searchsorted(self.item, np.arange(len(responses.names)))
        if lowest_sums is None:
            lowest_sums = np.zeros_like(first_cells)
        by_item = []
        for i, name in enumerate(responses.names):
            categories = responses.categories[i]
            if name in responses.cells:
                cell_in_item = responses.cells[name]
            else:
                cell_in_item = categories.astype(np.int64) + lowest_sums[i]
            by_item.append(np.where(categories < 0, -1, first_cells[i] + cell_in_item))
        return np.array(by_item)

    @cached_property
    def sum_range(self) -> tuple[Ints, Ints]:
        """The lowest and the highest sum of each item's allowed cells."""
        first_cells = np.flatnonzero(np.diff(self.item, prepend=-1))
        lowest = np.minimum.reduceat(np.where(self.allowed, self.sums, 10**6), first_cells)
        highest = np.maximum.reduceat(self.sums * self.allowed, first_cells)
        return lowest, highest

    @cached_property
    def sum_category(self) -> Ints:
        """The position of each allowed cell's sum among the sum categories of all items."""
        lowest, highest = self.sum_range
        offsets = np.cumsum(highest - lowest + 1) - (highest + 1)
        return offsets[self.item[self.allowed]] + self.sums[self.allowed]

    def informative_counts(self, responses: Responses, response_cells: Ints) -> Floats:
        """Count, by cell, the people whose total score would have allowed another cell.

        Either the total leaves the items' sums open, or another allowed cell has the same sum.
        """
        lowest, highest = self.sum_range
        answered = response_cells >= 0
        item_sums = self.sums[response_cells].clip(lowest[:, None], highest[:, None])
        total = (item_sums * answered).sum(axis=0)
        not_extreme = (total > lowest @ answered) & (total < highest @ answered)
        sums_are_open = not_extreme & (answered.sum(axis=0) > 1)
        shares_its_sum = np.zeros(len(self.item), bool)
        shares_its_sum[self.allowed] = np.bincount(self.sum_category)[self.sum_category] > 1
        informative = answered & (sums_are_open | shares_its_sum[response_cells])
        people = np.broadcast_to(responses.freq, response_cells.shape)[informative]
        return np.bincount(response_cells[informative], people, len(self.item)).astype(float)

    def trimmed(self, codings: Mapping[Hashable, Coding]) -> dict[Hashable, Coding]:
        """Return the codings without the sums at either end that have no allowed cell."""
        ranges = zip(codings.items(), *self.sum_range, strict=True)
        return {name: trimmed(name, coding, low, high) for (name, coding), low, high in ranges}


def _model_terms(name: Hashable, origin: Origin | None) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield an item's main effects and interactions, each as its name and the members it involves.

    Terms with the same name share their coefficients. So in the copies of a dependent set, only the
    main effect of a member that is itself split carries the class in its name.
    """
    if not (origin and origin.pairs):
        yield str(name), (0,)
        return
    for a, part in enumerate(origin.parts):
        classes = (where for where in origin.where if where.column == part.split)
        yield named_copy(part.name, classes), (a,)
    for a, b in origin.pairs:
        yield f"{origin.parts[a].name}:{origin.parts[b].name}", (a, b)


@dataclass(frozen=True, eq=False)
class SumModel:
    """The model at some coefficients, as partial credit items for the sums and shares of cells."""

    log_weights: Floats  # by allowed cell, relative to its item's lowest sum
    log_shares: Floats  # by allowed cell: log P(cell | its sum)
    intercepts: Floats  # of the partial credit items
    empty: Flags  # by intercept: whether the sum has no allowed cell


@dataclass(frozen=True, eq=False)
class LogLinearLikelihood:
    """The conditional log-likelihood as a function of the coefficients of `cells`."""

    cells: Cells
    sums: ConditionalLikelihood  # of the items' sums
    people: Floats  # by allowed cell

    @classmethod
    def of(cls, cells: Cells, responses: Responses) -> "LogLinearLikelihood":
        """Collect the sufficient statistics of responses that have the `trimmed` codings."""
        responses = responses.with_weights_as_freq()
        lowest_sums, _ = cells.sum_range
        response_cells = cells.of_responses(responses, lowest_sums)
        freq = np.tile(responses.freq, len(response_cells))
        # Missing responses fall into a first bin, which is dropped.
        people = np.bincount(response_cells.ravel() + 1, freq, len(cells.item) + 1)[1:]
        sums = ConditionalLikelihood.of(responses, RaschDesign.untied(responses.max_score))
        return cls(cells, sums, people[cells.allowed].astype(float))

    @cached_property
    def _design_matrix(self) -> Floats:
        """The rows of the allowed cells."""
        return self.cells.design_matrix[self.cells.allowed]

    @cached_property
    def _lowest(self) -> Ints:
        """For each sum category, the position of its item's lowest."""
        widths = self.sums.design.max_score + 1
        return (widths.cumsum() - widths).repeat(widths)

    @cached_property
    def _has_intercept(self) -> Flags:
        """By sum category: all but each item's lowest."""
        return self._lowest < np.arange(len(self._lowest))

    def sum_model(self, x: Floats) -> SumModel:
        """Return the intercepts of the sums and the shares of the cells at the coefficients x."""
        category = self.cells.sum_category
        n_categories = len(self._lowest)
        log_weights = self._design_matrix @ x
        # η = log Σ exp(log weight) over a sum's cells, with the largest taken out against overflow.
        largest = np.full(n_categories, -np.inf)
        np.maximum.at(largest, category, log_weights)
        empty = ~np.isfinite(largest)
        totals = np.bincount(category, np.exp(log_weights - largest[category]), n_categories)
        totals[empty] = 1
        eta = largest + np.log(totals)
        between_neighbours = np.interp(np.flatnonzero(empty), np.flatnonzero(~empty), eta[~empty])
        eta[empty] = between_neighbours - _EMPTY_SUM_OFFSET
        return SumModel(
            log_weights=log_weights - eta[self._lowest[category]],
            log_shares=log_weights - eta[category],
            intercepts=(eta - eta[self._lowest])[self._has_intercept],
            empty=empty[self._has_intercept],
        )

    def jacobians(self, model: SumModel) -> tuple[Floats, Floats, Floats]:
        """Return the derivatives by x of the model's `log_weights`, `log_shares` and `intercepts`.

        The derivative of a sum's log weight is the mean of its cells' rows of the design matrix,
        weighted by their shares.
        """
        category = self.cells.sum_category
        mean_rows = np.zeros((len(self._lowest), self._design_matrix.shape[1]))
        np.add.at(mean_rows, category, np.exp(model.log_shares)[:, None] * self._design_matrix)
        d_weights = self._design_matrix - mean_rows[self._lowest[category]]
        d_shares = self._design_matrix - mean_rows[category]
        d_intercepts = (mean_rows - mean_rows[self._lowest])[self._has_intercept]
        return d_weights, d_shares, d_intercepts * ~model.empty[:, None]

    def loglik_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient, (observed − expected) @ design matrix."""
        model = self.sum_model(x)
        loglik_of_sums, gradient_of_sums = self.sums.loglik_and_gradient(model.intercepts)
        residuals = self.people - self._expected_people(model, gradient_of_sums)
        loglik = loglik_of_sums + float(self.people @ model.log_shares)
        return loglik, residuals @ self._design_matrix

    def _expected_people(self, model: SumModel, gradient_of_sums: Floats) -> Floats:
        """Return the expected count of each allowed cell, given the total scores.

        The gradient of the sums' likelihood is the observed less the expected count of each sum
        category but the lowest, and these residuals add up to zero within an item.
        """
        category = self.cells.sum_category
        n_categories = len(self._lowest)
        residuals = np.zeros(n_categories)
        residuals[self._has_intercept] = gradient_of_sums * ~model.empty
        residuals -= np.bincount(self._lowest, residuals, n_categories)
        expected = np.bincount(category, self.people, n_categories) - residuals
        return expected[category] * np.exp(model.log_shares)

    def terms(self, x: Floats) -> Terms:
        """Return the log-likelihood, its gradient and the information matrix.

        The information is that of the sums, by the chain rule, plus that of the cells given them.
        """
        model = self.sum_model(x)
        of_sums = self.sums.terms(model.intercepts)
        _, d_shares, d_intercepts = self.jacobians(model)
        expected = self._expected_people(model, of_sums.gradient)
        between_sums = d_intercepts.T @ of_sums.information @ d_intercepts
        within_sums = (d_shares.T * expected) @ d_shares
        return Terms(
            loglik=of_sums.loglik + float(self.people @ model.log_shares),
            gradient=of_sums.gradient @ d_intercepts + self.people @ d_shares,
            information=between_sums + within_sums,
        )

    def identified_coefficients(self, x: Floats) -> Ints:
        """Return the positions of a largest set of coefficients that the data identify.

        They come from a QR decomposition with pivoting of the scaled information at x.
        """
        from scipy.linalg import qr

        information = self.terms(x).information
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-3))
        triangle, order = qr(information * np.outer(scale, scale), mode="r", pivoting=True)
        return np.sort(order[np.abs(triangle.diagonal()) > _MIN_PIVOT])

    def warm_covariance(self, x: Floats) -> Floats:
        """Return the inverse information at x, with a ridge, for `max_loglik` to start from."""
        return np.linalg.inv(self.terms(x).information + _RIDGE * np.eye(len(x)))

    def max_loglik(self, x: Floats, covariance: Floats) -> tuple[Floats, float] | None:
        """Return the maximising coefficients and the log-likelihood, or None if BFGS fails.

        This is for a part of the sample or a replicate, which may leave more cells empty.
        """
        return bfgs_one(self.loglik_and_gradient, x, covariance, _TOLERANCE)
