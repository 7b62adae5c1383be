"""The conditional likelihood, from its sufficient statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit._arrays import Flags, Floats, Ints
from irtkit._parallel import map_chunks, split
from irtkit.estimation.newton import Terms
from irtkit.estimation.rasch_design import RaschDesign
from irtkit.kernels.gamma import sum_score_terms
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups

_MOST_CHUNKS = 32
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

    def slope(self, intercepts: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, which cost far less than the information."""
        observed, expected = self.counts[self.design.above_zero], np.zeros(len(intercepts))
        groups = self.booklets, self.bounds, self.scores, self.people
        log_gammas = sum_score_terms(
            self.design.table(intercepts), self.design.top, *groups, expected, np.empty((0, 0))
        )
        return float(observed @ intercepts - log_gammas), observed - expected

    def __call__(self, intercepts: Floats) -> Terms:
        eta, size = self.design.table(intercepts), len(intercepts)

        def terms(chunk: slice) -> tuple[float, Floats, Floats]:
            expected, upper = np.zeros(size), np.zeros((size, size))
            bounds = self.bounds[chunk.start : chunk.stop + 1]
            groups = self.booklets[chunk], bounds, self.scores, self.people
            return sum_score_terms(eta, self.design.top, *groups, expected, upper), expected, upper

        log_gammas, expected, upper = 0.0, np.zeros(size), np.zeros((size, size))
        for part in map_chunks(terms, self._chunks):
            log_gammas, expected, upper = log_gammas + part[0], expected + part[1], upper + part[2]
        observed = self.counts[self.design.above_zero]
        information = upper + upper.T + np.diag(expected - upper.diagonal())
        return Terms(float(observed @ intercepts - log_gammas), observed - expected, information)
