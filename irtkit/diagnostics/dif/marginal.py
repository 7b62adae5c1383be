"""DIF by likelihood ratios of marginal fits with several groups (Thissen and others 1993)."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import (
    ItemTest,
    Recent,
    expected_scores,
    group_curves,
    seen_by_group,
)
from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.dif.observed import means_along_theta
from irtkit.estimation.marginal.rearranged import Apart
from irtkit.estimation.marginal.solution import Solution
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p

_POINTS = 81


@dataclass(frozen=True, eq=False)
class MarginalDif:
    """Items that are no anchors stay free throughout. Only an item that is free is ever merged."""

    responses: Responses
    invariant: Solution
    recent: Recent[Solution] = field(default_factory=Recent)

    def on(self, responses: Responses) -> "MarginalDif | None":
        invariant = self.invariant.again(responses)
        return MarginalDif(responses, invariant) if invariant.converged else None

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        names, seen = self.responses.names, self._seen[:, item]
        if seen.sum() < 2:
            return ItemTest(note="only one group answered this item")
        links = self._seen[:, anchors]
        if not np.linalg.matrix_power(links @ links.T, len(links)).all():
            return ItemTest(note="the other anchors do not link all the groups")
        free = list(compress(names, ~anchors))
        merges = self._merges.among(free)
        apart, name = merges.apart(free), names[item]
        others = {own: apart[own] for own in free if own != name}
        null = self._fit(merges, others, self._start(others))
        wider = self._fit(merges, apart, null)
        if not (null.converged and wider.converged):
            return ItemTest(
                note="a fit did not converge: try a simpler model, or method='logistic'"
            )
        if (df := wider.n_parameters - null.n_parameters) <= 0:
            return ItemTest(note="this item has no parameter of its own")
        groups = [
            group if own else None for group, own in zip(wider.model.groups, seen, strict=True)
        ]
        reasons = {
            "a group did not answer this item": not seen.all(),
            "p is rough: the fits have priors": bool(wider.objective.priors.each),
            merges.note(name, self.responses.codings[item]): name in merges.into,
        }
        return ItemTest(
            max(2 * (wider.loglik - null.loglik), 0.0),
            df,
            _effects(groups, item),
            partial(_curves, groups, item, wider.model.groups[0].population),
            partial(means_along_theta, self.responses, name, groups, merges),
            partial(self._parts, item, merges, apart, null, wider),
            "; ".join(compress(reasons, reasons.values())),
        )

    def _parts(
        self, item: int, merges: Merges, apart: Apart, null: Solution, wider: Solution
    ) -> tuple[float, float]:
        """Uniform DIF keeps the slope, and non-uniform DIF is what a slope for each group adds."""
        name, middle = self.responses.names[item], wider
        if apart[name] and self.invariant.model.groups[0].bank.items[item].model not in (
            *UNIT_SLOPE,
            "1pl",
        ):
            middle = self._fit(merges, {**apart, name: False}, wider)
        uniform, rest = (
            float(chi_square_p(2 * (b.loglik - a.loglik), b.n_parameters - a.n_parameters))
            if middle.converged
            else np.nan
            for a, b in ((null, middle), (middle, wider))
        )
        return uniform, rest

    def _start(self, apart: Apart) -> Solution:
        """The fit with only these items free serves the tests of all the anchors."""
        base = self._fit(self._merges.among(apart), apart, self.invariant)
        return base if base.converged else self.invariant

    @cached_property
    def _seen(self) -> Flags:
        return seen_by_group(self.responses)

    @cached_property
    def _merges(self) -> Merges:
        return Merges.of(self.responses, self.invariant.model.groups[0].bank)

    def _fit(self, merges: Merges, apart: Apart, start: Solution) -> Solution:
        if not (apart or merges.into):
            return self.invariant
        key = frozenset(merges.into), frozenset(apart.items())
        return self.recent.get(
            key,
            lambda: self.invariant.again(merges.to_fit(self.responses), apart, merges.near(start)),
        )


def _effects(groups: list[Group | None], item: int) -> dict[str, Floats]:
    gaps = np.full((len(groups) - 1, 2), np.nan)
    for row, group in zip(gaps, groups[1:], strict=True):
        if groups[0] and group and group.population:
            banks = [own.bank.take([item]) for own in (groups[0], group)]
            points = PopulationGrid.of(banks[1], group.population, (-6, 6, 0.02))
            gap = np.subtract(*(expected_scores(bank, points.theta)[0] for bank in banks))
            row[:] = np.array([gap, np.abs(gap)]) @ points.mass / points.mass.sum()
    return {"effect": gaps[:, 0], "effect_unsigned": gaps[:, 1]}


def _curves(groups: list[Group | None], item: int, reference: Population | None) -> pd.DataFrame:
    assert reference is not None
    theta = reference.from_standard(np.linspace(-4, 4, _POINTS))
    return group_curves([g.bank.take([item]) if g else None for g in groups], theta)
