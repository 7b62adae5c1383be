"""The conditional likelihood, from its sufficient statistics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.estimation.conditional.many_booklets import ManyBooklets, Sums, added_up, fourier_cost
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.estimation.shared.quasi_newton import ascend
from irtkit.kernels.gamma import sum_score_terms
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.parallel import map_chunks, split

_COSTLY = 5e8  # thresholds² × items, over the booklets
_MOST_CHUNKS = 32
_MANY = 200  # booklets
_FEWEST_BOOKLETS_PER_CHUNK = 32


@dataclass(frozen=True, eq=False)
class ConditionalLikelihood:
    """l(η) = Σ counts_ih η_ih − Σ n_r log γ_r, over the people who carry information."""

    design: RaschDesign
    counts: Floats  # [item, category]
    booklets: Flags
    bounds: Ints  # of each booklet's run of score groups
    scores: Ints
    people: Floats

    @classmethod
    def of(cls, responses: Responses, design: RaschDesign) -> "ConditionalLikelihood":
        groups = score_groups(responses)
        informative = np.flatnonzero(groups.informative)
        counts = responses.category_counts(responses.freq * groups.informative[groups.of_row])
        booklets, bounds = groups.by_booklet(informative)
        scores, people = groups.score[informative], groups.people[informative]
        return cls(design, counts, booklets, bounds, scores, people)

    @cached_property
    def _chunks(self) -> list[slice]:
        n = len(self.booklets)
        return split(n, max(_FEWEST_BOOKLETS_PER_CHUNK, -(-n // _MOST_CHUNKS)))

    @cached_property
    def _cost(self) -> float:
        """Of the information by the recursion."""
        sizes = np.einsum("bi,i->b", self.booklets, self.design.max_score).astype(float)
        return float(sizes**2 @ self.booklets.sum(axis=1))

    @cached_property
    def _many_booklets(self) -> ManyBooklets | None:
        """Where that way is the cheaper."""
        max_score = self.design.max_score
        if len(self.booklets) < _MANY or self._cost < 4 * fourier_cost(max_score, len(self.scores)):
            return None
        answered = self.booklets.repeat(np.diff(self.bounds), axis=0)
        return ManyBooklets(self.design, answered, self.scores, self.people)

    def slope(self, intercepts: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, which cost far less than the information."""
        return self._sums(intercepts, 0)[:2]

    def with_counts(self, counts: Floats) -> "ConditionalLikelihood":
        return replace(self, counts=counts)

    def terms(self, intercepts: Floats) -> Terms:
        loglik, gradient, upper = self._sums(intercepts, len(intercepts))
        information = upper + upper.T
        expected = self.counts[self.design.above_zero] - gradient
        np.fill_diagonal(information, expected + upper.diagonal())
        return Terms(loglik, gradient, information)

    def head_start(self, basis: Floats) -> Floats | None:
        """Where the information is costly, coefficients of `basis` found by gradients alone."""
        if self._cost < _COSTLY or self._many_booklets:
            return None
        # The information if the items were independent, which is right in its orders of magnitude.
        counts, item = (self.counts + 0.5)[self.design.above_zero], self.design.item
        shares = counts / (self.counts + 0.5).sum(axis=1)[item]
        rough = np.diag(counts) - (item[:, None] == item) * np.outer(counts, shares)

        def slope(x: Floats) -> tuple[float, Floats]:
            loglik, gradient = self.slope(basis @ x)
            return loglik, gradient @ basis

        covariance = np.linalg.inv(basis.T @ rough @ basis)
        found = ascend(slope, self.design.start(self.counts), covariance, 1e-9, 200)
        return found[0] if found else None

    def _sums(self, intercepts: Floats, size: int) -> Sums:
        """With the kernel's part of the information, unless `size` is 0."""
        by_route = self._many_booklets.sums if self._many_booklets else self._by_recursion
        log_gammas, expected, upper = by_route(self.design.table(intercepts), size)
        observed = self.counts[self.design.above_zero]
        return float(observed @ intercepts - log_gammas), observed - expected, upper

    def _by_recursion(self, eta: Floats, size: int) -> Sums:
        def terms(chunk: slice) -> Sums:
            expected, upper = np.zeros(self.design.max_score.sum()), np.zeros((size, size))
            bounds = self.bounds[chunk.start : chunk.stop + 1]
            groups = self.booklets[chunk], bounds, self.scores, self.people
            return (
                sum_score_terms(eta, self.design.max_score, *groups, expected, upper),
                expected,
                upper,
            )

        return added_up(map_chunks(terms, self._chunks or [slice(0, 0)]))
