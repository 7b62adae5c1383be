"""The model without DIF, and the responses' residuals under it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from irtkit.diagnostics.shared.given_total import given_totals, rough_thetas
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.marginal.solution import Solution
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.kernels.posterior import posterior_table
from irtkit.models.bank import Bank
from irtkit.models.population import pooled
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Floats, Ints, Sparse
from irtkit.support.errors import EstimationError
from irtkit.support.parallel import split

_PEOPLE_PER_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sums over cells of people. An item's residual rises with its response, and is in units that
    make its variance the information on the item's location. Powers are those of the standardised
    level."""

    sums: Floats  # [cell, item, power 0 or 1]
    variances: Floats  # [cell, item, power 0, 1 or 2], as the model has them
    squares: Floats | None = None  # [item, power 0, 1 or 2], as observed, if `variances` are rough
    unit: float = 1.0  # of the level, in theta

    @property
    def shifts(self) -> tuple[Floats, Floats]:
        """[item, cell]: how much harder the item is there, in theta; and the precision of that."""
        return -(self.sums[..., 0] / np.maximum(self.variances[..., 0], 1e-9)).T, self.variances[
            ..., 0
        ].T


class Baseline(Protocol):
    """Fitted to responses that are grouped in classes."""

    @property
    def responses(self) -> Responses: ...

    @property
    def model(self) -> ModelRecord: ...

    def on(self, responses: Responses) -> "Baseline | None":
        """Refitted to a replicate or to some of the items; None if that fails."""

    def residuals(self, cell: Ints) -> Residuals:
        """From each row's cell."""


@dataclass(frozen=True, eq=False)
class ConditionalBaseline:
    """Given the totals, the people's levels do not matter."""

    responses: Responses
    model: ModelRecord
    design: RaschDesign

    @classmethod
    def of(cls, responses: Responses, design: RaschDesign) -> "ConditionalBaseline | None":
        try:
            bank = design.bank(
                responses, ConditionalMaximum.from_margins(responses, design).intercepts
            )
        except (EstimationError, np.linalg.LinAlgError):
            return None
        return cls(responses, ModelRecord.single(bank, None, "cml"), design)

    def on(self, responses: Responses) -> "ConditionalBaseline | None":
        return self.of(
            responses, self.design.take([*map(self.responses.names.index, responses.names)])
        )

    def residuals(self, cell: Ints) -> Residuals:
        responses, bank = self.responses, self.model.bank
        groups, theta = score_groups(responses), rough_thetas(bank, responses)
        p, category = given_totals(bank, groups), np.arange(bank.max_score.max() + 1.0)
        means, people = category @ p, responses.freq
        level = theta - np.average(theta, weights=people)
        level /= max(np.sqrt(np.average(level**2, weights=people)), 0.1)
        by_cell = _summing(cell, people)
        powers, sums, variances = level[:, None] ** [0, 1, 2], [], []
        for x, mean, variance in zip(
            responses.categories, means, category**2 @ p - means**2, strict=True
        ):
            sums.append(by_cell @ (((x >= 0) * (x - mean[groups.of_row]))[:, None] * powers[:, :2]))
            variances.append(by_cell @ (variance[groups.of_row, None].clip(0) * powers))
        return Residuals(np.stack(sums, 1), np.stack(variances, 1))


@dataclass(frozen=True, eq=False)
class MarginalBaseline:
    """Each class has its own population.

    A residual is the score of the item's location, less its share of the score of the person's
    theta. So it does not react to levels that differ within a class either.
    """

    responses: Responses
    solution: Solution

    @property
    def model(self) -> ModelRecord:
        return self.solution.model

    def on(self, responses: Responses) -> "MarginalBaseline | None":
        solution = self.solution.again(responses)
        return MarginalBaseline(responses, solution) if solution.converged else None

    def residuals(self, cell: Ints) -> Residuals:
        responses, groups = self.responses, self.model.groups
        assert responses.grouping is not None
        populations, of_row = (
            [g.population for g in groups if g.population],
            responses.grouping.of_row,
        )
        centre, sd = pooled(populations, np.bincount(of_row, responses.freq).astype(float))
        sums, variances = np.zeros((2, cell.max() + 1, len(responses.names), 3))
        squares, by_cell = np.zeros(sums.shape[1:]), _summing(cell, responses.freq)
        for g, (group, population) in enumerate(zip(groups, populations, strict=True)):
            grid, members = (
                PopulationGrid.of(group.bank, population, None),
                np.flatnonzero(of_row == g),
            )
            for chunk in split(len(members), _PEOPLE_PER_CHUNK):
                x = np.ascontiguousarray(responses.categories[:, (rows := members[chunk])].T)
                own, variance = _by_person(group.bank, grid, (grid.theta - centre) / sd, x)
                for total, terms in ((sums[..., :2], own), (variances, variance)):
                    total += (by_cell[:, rows] @ terms.reshape(len(x), -1)).reshape(total.shape)
                products = own[..., [0, 0, 1]] * own[..., [0, 1, 1]]
                squares += np.einsum("p,pik->ik", responses.freq[rows], products)
        return Residuals(sums[..., :2], variances, squares, sd)


def _by_person(
    bank: Bank, grid: PopulationGrid, level: Floats, x: Categories
) -> tuple[Floats, Floats]:
    """The residuals and their variances, as [person, item, power]. Off the scale there are none."""
    posterior = posterior_table(x, *grid.log_table(bank))[:, : len(level)]
    above, below = (bank.log_probabilities(grid.theta + step).clip(-700) for step in (1e-4, -1e-4))
    scores, information = (above - below) / 2e-4, bank.information(grid.theta)
    chosen, answered = x[:, :, None] == np.arange(scores.shape[1]), x >= 0
    flat = scores.reshape(-1, len(level))
    total = np.maximum(answered @ information, 1e-300)
    pull = chosen.reshape(len(x), -1) @ flat / total
    weights = [posterior * level**power for power in range(3)]
    residuals = [
        ((w @ flat.T).reshape(chosen.shape) * chosen).sum(axis=2)
        - answered * ((w * pull) @ information.T)
        for w in weights[:2]
    ]
    variances = [answered * (w @ information.T - (w / total) @ information.T**2) for w in weights]
    return np.stack(residuals, 2), np.stack(variances, 2)


def _summing(cell: Ints, people: Floats) -> Sparse:
    """[cell, row]"""
    from scipy.sparse import csc_array

    return csc_array((people, (cell, np.arange(len(cell)))))
