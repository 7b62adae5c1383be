"""The cause "dimension": the items measure more than one trait, and each needs its own score.

`screening/division.py` divides them into scales, and each scale is divided again if it can be. Two
scales make one finding, about the smaller. More make a finding each. The search goes on within each
scale, so an item is never blamed for measuring another trait than the rest.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.kinds.item_group import GroupOfItems
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.group_factors import GroupFactors
from irtkit.diagnostics.locate.screening.structure import SUBSCALE_CORRELATION
from irtkit.support.errors import listing

_MAX_NAMED = 30


@dataclass(frozen=True, kw_only=True)
class Dimension(GroupOfItems):
    """Its effect is the scale's latent correlation with the other scale that is nearest to it."""

    kind = "dimension"
    subject = "dimensions"
    heading = "Another dimension"

    n_scales: int
    run_the_same_way: bool
    # The items of that nearest scale.
    nearest: tuple[Hashable, ...]

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["dimensions"] if any(map(cls.can_test, state.screened_scales())) else []

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        if not state.screened_scales():
            return
        [whole] = state.scales
        structure, answers = whole.structure, whole.answers
        if not (cls.can_test(whole) or whole.division):
            state.leave_untested(
                ["dimensions"], "A test for a second dimension needs six or more items."
            )
        if whole.division is None:
            return
        state.scales = _divided(whole, state)
        groups = [answers.holding(scale.answers.names) for scale in state.scales]
        factors = GroupFactors.fit(structure.one_factor, groups)
        # Of two equal scales, the later one is the other trait.
        named = (
            [int(groups[1].sum() <= groups[0].sum())] if len(groups) == 2 else range(len(groups))
        )
        for k in named:
            nearest = int(np.abs(factors.phi[k] - np.eye(len(groups))[k]).argmax())
            phi = float(factors.phi[k, nearest])
            # The total lies among the traits, nearer to those of the larger scales.
            shares = np.mean(groups, axis=1)
            difference = np.eye(len(groups))[k] - shares
            shift = math.sqrt(max(difference @ factors.phi @ difference, 0)) * state.theta_sd
            yield cls(
                items=answers.names_of(groups[k]),
                p_value=whole.division.p_value,
                size=EffectSize(phi, float(shift), trivial=False),
                correlation_se=float(factors.phi_se[k, nearest]),
                omega_hierarchical=factors.omegas[0],
                added_value=float(factors.added_values[k]),
                alpha=float(factors.alphas[k]),
                run_the_same_way=factors.run_the_same_way,
                is_reversed=structure.is_the_reversed_group(groups[k]),
                is_at_the_end=structure.is_at_the_end(groups[k]),
                n_scales=len(groups),
                nearest=answers.names_of(groups[nearest]),
            )

    def statement(self) -> str:
        items = listing(self.items, _MAX_NAMED)
        if self.n_scales == 2:
            return (
                f"The items measure two dimensions: {items} measure one trait, and "
                f"{listing(self.nearest, _MAX_NAMED)} another. {self.correlation_words()}"
            )
        return (
            f"{items} measure one of {self.n_scales} dimensions. Its latent correlation with the "
            f"most closely related of the other dimensions is {self.size.effect:.2f}"
        )

    def phrase(self) -> str:
        return f"a separate trait ({self.short_label()})"

    def advice(self) -> str:
        sentences = [
            "Score them separately, by fitting each list of items in the result's .scales, as "
            "analyze does. No item need be dropped."
        ]
        if not self.run_the_same_way:
            sentences.append(
                "The scales are not all scored in the same direction, so their plain total means "
                f"nothing. The sum of {self.short_label()} has a Cronbach's alpha of "
                f"{self.alpha:.2f}."
            )
            return " ".join(sentences + self.other_readings())
        sentences += [self.about_the_total(), *self.other_readings()]
        if self.size.effect + 1.96 * self.correlation_se >= SUBSCALE_CORRELATION:
            sentences.append(
                f"The correlation may be {SUBSCALE_CORRELATION:.2f} or more, so one total with the "
                "scales as testlets can be defended too."
            )
        elif not self.added_value > 0:
            sentences.append(
                "If the groups are only passages or stems of one test, one total with them as "
                "testlets serves better."
            )
        return " ".join(sentences)


def _divided(scale: Scale, state: SearchState) -> list[Scale]:
    """Return the scales that cannot be divided further, in the order of their first items."""
    division = scale.division
    if division is None:
        return [scale]
    children = [Scale(scale.structure.of_subscale(items)) for items in division.scales]
    scales = [each for child in children for each in _divided(child, state)]
    return sorted(scales, key=lambda each: state.item_names.index(each.answers.names[0]))


KIND = Dimension
