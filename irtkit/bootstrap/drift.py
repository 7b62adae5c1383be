"""Statistics at estimated scores, whose means move with a marginal fit's estimates.

The observed value already follows the observed estimates, whereas each replicate follows its own.
That widens the replicates' spread and makes p too large. A regression takes each
replicate back to the observed estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.source import Source
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints

# With so few patterns, a statistic jumps when two of them change places on the scale.
_MOST_PATTERNS = 2000
# Beyond these, a statistic is regressed on the parameters of its own items only.
_MOST_REGRESSORS, _REPLICATES_PER_REGRESSOR = 40, 4
_FEWEST_PER_REGRESSOR = 3
_NO_SPREAD = 1e-8


@dataclass(frozen=True, eq=False)
class Covariates:
    """From a refitted data set: the item parameters, then any statistics that its model implies."""

    statistics: Statistics
    # Every possible row, standing for all the people of its group who answered those items.
    patterns: Responses | None

    @classmethod
    def of(cls, statistics: Statistics, source: Source) -> "Covariates":
        one_factor = len(source.model.factors) == 1
        return cls(statistics, _all_patterns(source.responses) if one_factor else None)

    @property
    def of_stack(self) -> Callable[[Stack], Floats] | None:
        return self._of_stack if self.patterns is None or self.statistics.of_stack else None

    def _of_stack(self, stack: Stack) -> Floats:
        if self.patterns is None or self.statistics.of_stack is None:
            return stack.vectors
        if Covariates not in stack.memo:
            design = stack.design.memo.setdefault(
                Covariates, replace(stack.design, responses=self.patterns)
            )
            every = Stack(
                design, np.tile(self.patterns.categories, (len(stack), 1, 1)), stack.vectors
            )
            shares = np.exp(every.expect(design.grid(None))[0])
            stack.memo[Covariates] = replace(every, freq=self.patterns.freq * shares)
        implied = self.statistics.of_stack(stack.memo[Covariates])
        return np.hstack([stack.vectors, implied.reshape(len(stack), -1)])

    def compute(self, source: Source) -> Floats:
        parts = [
            group.bank.standardised(group.population)
            for group in source.model.groups
            if group.population
        ]
        if self.patterns is not None:
            parts.append(self.statistics.compute(_expected_data(source, self.patterns)).ravel())
        return np.concatenate(parts)


def _all_patterns(responses: Responses) -> Responses | None:
    tables, labels = [], []
    people: list[float] = []
    for g, (_, own) in enumerate(responses.by_group()):
        groups = score_groups(own)
        sizes = np.bincount(groups.booklet, groups.people)
        for answered, size in zip(groups.booklets, sizes, strict=True):
            shape = np.where(answered, responses.max_score + 1, 1)
            if np.log(shape).sum() > np.log(_MOST_PATTERNS - len(people) + 0.5):
                return None
            table = np.full((len(shape), shape.prod()), -1, np.int8)
            table[answered] = np.indices(shape[answered]).reshape(answered.sum(), -1)
            tables.append(table)
            people += [size] * table.shape[1]
            labels += [g] * table.shape[1]
    grouping = responses.grouping
    return replace(
        responses,
        categories=np.hstack(tables),
        index=pd.RangeIndex(len(people)),
        freq=np.array(people),
        grouping=grouping and replace(grouping, of_row=np.array(labels)),
    )


def _expected_data(source: Source, patterns: Responses) -> Source:
    """The patterns, each as often as the model expects it."""
    if Covariates not in source.memo:
        shares = np.zeros(len(patterns.freq))
        for _, rows, own in replace(source, responses=patterns).by_group():
            x = own.responses.categories
            for p, mass in own.grid(None, "A bootstrap").tables(own.items):
                # The last category, which -1 picks, is for no response.
                p = np.concatenate([p, np.ones_like(p[:, :1])], axis=1)
                shares[rows] += p[np.arange(len(x))[:, None], x].prod(axis=0) @ mass
        expected = replace(patterns, freq=patterns.freq * shares)
        source.memo[Covariates] = replace(source, responses=expected)
    return source.memo[Covariates]


class Drift:
    """The regressions of one test's statistics on their `Covariates`."""

    def __init__(self, source: Source, rows: list[int], items: Ints, observed: Floats) -> None:
        """`rows` are the statistics that drift, and items[column] the items behind a column."""
        layout, n_groups = source.items.layout, len(source.model.groups)
        self._item_of = np.tile(layout.item_of, n_groups)
        self._is_slope = np.tile(np.isin(np.arange(layout.size), layout.slopes), n_groups)
        self._rows, self._items, self.observed = rows, items, observed
        self._fitted: list[tuple[int, int, Ints, Floats, float, float]] = []

    def fit(self, values: Floats, replicates: list[Floats]) -> Floats:
        """Steady values[data set, statistic, column]: the observed, then those of `replicates`."""
        covariates = np.array([self.observed, *replicates])
        steadied, moves = values.copy(), self._moves(covariates)
        n_parameters, refitted = len(self._item_of), ~np.isnan(values).all(axis=(1, 2))
        room = min((refitted.sum() - 1) // _REPLICATES_PER_REGRESSOR + 1, _MOST_REGRESSORS)
        everything = _basis(moves[refitted, :n_parameters])[0].shape[1] <= room
        for row in self._rows:
            for column, items in enumerate(self._items):
                known = ~np.isnan(y := values[:, row, column])
                if not known[0]:
                    continue
                chosen = np.flatnonzero(everything | np.isin(self._item_of, items))
                implied = n_parameters + row * len(self._items) + column
                chosen = np.r_[chosen, [implied] * (implied < covariates.shape[1]), -1].astype(int)
                basis, to_basis = _basis(x := moves[np.ix_(known, chosen)])
                if basis.shape[1] > len(x) / _FEWEST_PER_REGRESSOR:
                    continue
                along = (centred := y[known] - y[known].mean()) @ basis
                residuals = centred - basis @ along
                # A replicate that pulls the regression towards itself keeps less of its error.
                kept = np.sqrt(np.maximum(1 - 1 / len(x) - (basis**2).sum(axis=1), _NO_SPREAD))
                level = y[0] - residuals[0]
                steadied[known, row, column] = level + residuals * kept[0] / kept
                shrink = kept[0] / np.sqrt(1 + basis.shape[1] / len(x))
                self._fitted.append((row, column, chosen, to_basis @ along, level, shrink))
        return steadied

    def remove(self, replicate: Floats, covariates: Floats) -> Floats:
        """From a replicate that came after those of `fit`."""
        steadied, [move] = replicate.copy(), self._moves(covariates[None])
        for row, column, chosen, rates, level, shrink in self._fitted:
            residual = replicate[row, column] - level - move[chosen] @ rates
            steadied[row, column] = level + shrink * residual
        return steadied

    def _moves(self, covariates: Floats) -> Floats:
        """From the observed covariates, with a last column for the steepness of the whole test."""
        slopes = np.flatnonzero(self._is_slope)
        moves = np.nan_to_num(covariates - self.observed)
        return np.column_stack([moves, moves[:, slopes] @ np.sign(self.observed[slopes])])


def _basis(x: Floats) -> tuple[Floats, Floats]:
    """Orthonormal columns that span the centred x, and the matrix that takes it to them."""
    left, lengths, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    real = lengths > _NO_SPREAD * max(lengths[0], 1)
    return left[:, real], right[real].T / lengths[real]
