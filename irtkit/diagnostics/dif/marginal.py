"""DIF by likelihood ratios of marginal fits (Thissen, Steinberg and Wainer 1993): method="mml".

Each group has its own population. The statistic is twice the gain in log-likelihood when the tested
item gets separate parameters in each group. Other items that are not anchors are free in both fits.

A fit is described by an `FreedItems`, which maps the name of each free item to whether its slope is
free too. A free item may need some categories merged (see `merging`). If the tested item does, they
are merged in both fits, so that the likelihoods can be compared. The anchors are never merged.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import (
    GROUP_IN_ONE_CLUSTER,
    FitCache,
    ItemTest,
    answered_by_group,
    design_by_group,
    expected_scores,
    expected_total_curves,
)
from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.dif.observed import means_along_theta
from irtkit.estimation.marginal.rearranged import FreedItems
from irtkit.estimation.marginal.solution import Solution
from irtkit.fits.design_based import rao_scott
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p

_CURVE_POINTS = 81


@dataclass(frozen=True, eq=False)
class MarginalDif:
    """The marginal likelihood ratio test of one item at a time; see `Method`."""

    responses: Responses
    # The fit in which the groups share all the items.
    invariant: Solution
    cache: FitCache[Solution] = field(default_factory=FitCache)

    def for_replicate(self, responses: Responses) -> "MarginalDif | None":
        invariant = self.invariant.refit_to(responses)
        return (
            MarginalDif(responses, invariant.with_own_information) if invariant.converged else None
        )

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        if self._sampling and not self._sampling.df:
            return ItemTest(note=GROUP_IN_ONE_CLUSTER)
        has_item = self._answered[:, item]
        if has_item.sum() < 2:
            return ItemTest(note="only one group answered this item")
        # Two groups are linked if they answered a common anchor, or through a chain of such groups.
        has_anchor = self._answered[:, anchors]
        linked = np.linalg.matrix_power(has_anchor @ has_anchor.T, len(has_anchor))
        if not linked.all():
            return ItemTest(note="the other anchors do not link all the groups")

        name = self.responses.names[item]
        free_names = list(compress(self.responses.names, ~anchors))
        merges = self._merges.restricted_to(free_names)
        apart = merges.apart(free_names)
        others_apart = {other: apart[other] for other in free_names if other != name}
        # All the items that are no anchors have the same alternative, which is then a close start.
        known = self.cache.find(_key(merges, apart))
        start = known if known and known.converged else self._start_for(others_apart)
        null = self._fit(merges, others_apart, start.with_own_information)
        alternative = self._fit(merges, apart, null)
        if not (null.converged and alternative.converged):
            return ItemTest(
                note="a fit did not converge: try a simpler model, or method='logistic'"
            )
        df = alternative.n_parameters - null.n_parameters
        if df <= 0:
            return ItemTest(note="this item has no parameter of its own")

        groups = [
            group if answered else None
            for group, answered in zip(alternative.model.groups, has_item, strict=True)
        ]
        notes = []
        if not has_item.all():
            notes.append("a group did not answer this item")
        if alternative.objective.priors.components:
            notes.append("p is rough: the fits have priors")
        if name in merges.new_categories:
            notes.append(merges.note(name, self.responses.codings[item]))
        statistic, p_value = self._likelihood_ratio(null, alternative)
        return ItemTest(
            statistic=statistic,
            tail_probability=p_value,
            df=df,
            effects=_effects(groups, item),
            curves=partial(_curves, groups, item, alternative.model.groups[0].population),
            observed=partial(means_along_theta, self.responses, name, groups, merges),
            component_p_values=partial(
                self._component_p_values, item, merges, apart, null, alternative
            ),
            note="; ".join(notes),
        )

    def _component_p_values(
        self,
        item: int,
        merges: CategoryMerges,
        apart: FreedItems,
        null: Solution,
        alternative: Solution,
    ) -> tuple[float, float]:
        """Return the p-values for uniform and for non-uniform DIF.

        The fit with uniform DIF frees all of the item's parameters but its slope. It is tested
        against `null`, and `alternative`, which frees the slope too, is tested against it.
        """
        name = self.responses.names[item]
        item_model = self.invariant.model.groups[0].bank.items[item].model
        uniform = alternative
        if apart[name] and item_model not in (*UNIT_SLOPE, "1pl"):
            uniform = self._fit(merges, {**apart, name: False}, null)
        if not uniform.converged:
            return np.nan, np.nan
        return self._likelihood_ratio(null, uniform)[1], self._likelihood_ratio(
            uniform, alternative
        )[1]

    def _likelihood_ratio(self, smaller: Solution, larger: Solution) -> tuple[float, float]:
        """Return the statistic and the p-value of the test between two nested fits."""
        statistic = max(2 * (larger.loglik - smaller.loglik), 0.0)
        df = larger.n_parameters - smaller.n_parameters
        if self._sampling and df > 0:
            return rao_scott(statistic, df, smaller.row_scores, larger.row_scores, self._sampling)
        return statistic, float(chi_square_p(statistic, df))

    @cached_property
    def _sampling(self) -> Sampling | None:
        return design_by_group(self.responses)

    def _start_for(self, apart: FreedItems) -> Solution:
        """Return start values for a null fit: the fit with only these items free and merged.

        It is the same for the tests of all the anchors, and so is computed once.
        """
        start = self._fit(self._merges.restricted_to(apart), apart, self.invariant)
        return start if start.converged else self.invariant

    @cached_property
    def _answered(self) -> Flags:
        return answered_by_group(self.responses)

    @cached_property
    def _merges(self) -> CategoryMerges:
        return CategoryMerges.of(self.responses, self.invariant.model.groups[0].bank)

    def _fit(self, merges: CategoryMerges, apart: FreedItems, start: Solution) -> Solution:
        """Return the fit with these merges and these free items, from the cache if it is there."""
        if not (apart or merges.new_categories):
            return self.invariant

        def fit() -> Solution:
            merged = merges.for_fitting(self.responses)
            return self.invariant.refit_to(merged, apart, merges.merged_start(start))

        return self.cache.get(_key(merges, apart), fit)


def _key(merges: CategoryMerges, apart: FreedItems) -> Hashable:
    return frozenset(merges.new_categories), frozenset(apart.items())


def _effects(groups: list[Group | None], item: int) -> dict[str, Floats]:
    """Return each focal group's signed and unsigned effect, in points of the item's score.

    The gap at θ is the reference's expected score minus the group's. The effects are the means of
    the gap and of its absolute value over the group's population. They are NaN if the group or the
    reference is None, as one that did not answer the item is.
    """
    reference = groups[0]
    effects = np.full((len(groups) - 1, 2), np.nan)
    for row, group in zip(effects, groups[1:], strict=True):
        if reference and group and group.population:
            reference_item = reference.bank.take([item])
            focal_item = group.bank.take([item])
            grid = PopulationGrid.of(focal_item, group.population, (-6, 6, 0.02))
            reference_curve = expected_scores(reference_item, grid.theta)[0]
            gap = reference_curve - expected_scores(focal_item, grid.theta)[0]
            row[:] = np.array([gap, np.abs(gap)]) @ grid.mass / grid.mass.sum()
    return {"effect": effects[:, 0], "effect_unsigned": effects[:, 1]}


def _curves(groups: list[Group | None], item: int, reference: Population | None) -> pd.DataFrame:
    """Return each group's expected score on the item, over ±4 SDs of the reference population."""
    assert reference is not None
    theta = reference.from_standard(np.linspace(-4, 4, _CURVE_POINTS))
    banks = [group.bank.take([item]) if group else None for group in groups]
    return expected_total_curves(banks, theta)
