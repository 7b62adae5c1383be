"""The verdict on one scale, from its first fit and its repair.

- "not fit": the items need several scores, most of them measure nothing, or even the repaired
  scale is not reliable enough.
- "fit": otherwise, if no misfit matters, whether it was repaired or remains.
- "usable": otherwise. Some misfit matters, or the search could not test the items and their pairs.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.verdict.consequences import Consequences, Limits, ScoredFit
from irtkit.diagnostics.verdict.recipe import columns_of
from irtkit.diagnostics.verdict.repairing import Repairing
from irtkit.diagnostics.verdict.steps import Remedy, Step
from irtkit.support.errors import counted, join_with_and, listing

FIT = "fit"
USABLE = "usable"
NOT_FIT = "not fit"
_MAX_ITEMS_NAMED = 8


@dataclass(frozen=True, eq=False)
class ScaleVerdict:
    """A scale whose repair has been run."""

    name: Hashable
    repair: Repairing
    # Why one score is not defensible, if the user's own subscales show that and not the search.
    objection: str = ""

    @property
    def initial(self) -> ScoredFit:
        return self.repair.initial

    @property
    def final(self) -> ScoredFit:
        return self.repair.current

    @property
    def limits(self) -> Limits:
        return self.repair.settings.limits

    @property
    def items(self) -> list[Hashable]:
        """The user's columns that the final fit keeps, in their order."""
        kept = set(columns_of(self.final.record))
        return [name for name in self.repair.recipe.items if name in kept]

    @property
    def causes(self) -> list[Cause]:
        return [cause for cause, _ in self.repair.findings]

    @property
    def made(self) -> list[Step]:
        return [step for step in self.repair.steps if not step.declined]

    @property
    def declined(self) -> list[Step]:
        return [step for step in self.repair.steps if step.declined]

    @property
    def remaining(self) -> list[Cause]:
        """The causes that the final fit does not allow for."""
        return [cause for cause in self.causes if not self.is_repaired(cause)]

    @property
    def is_several_scales(self) -> bool:
        """Whether its items measure several traits, and the final fit does not allow for that."""
        return bool(self.objection) or any(c.subject == "dimensions" for c in self.remaining)

    @cached_property
    def consequences(self) -> Consequences | None:
        """The first fit against the final one, or None if the model was not changed.

        Items that run backwards are an error in the data, which always matters. A fit with that
        error is no standard of comparison, so the first fit is taken after any reversal.
        """
        later = list(takewhile(lambda step: step.remedy is not Remedy.REVERSE, self.made[::-1]))
        return self._cost_of(later[::-1]) if later else None

    @property
    def reversed_items(self) -> list[Hashable]:
        """The columns that the repair turned round."""
        turned: set[Hashable] = set()
        for step in self.made:
            if step.remedy is Remedy.REVERSE:
                turned ^= set(step.items)
        return [name for name in self.repair.recipe.items if name in turned]

    @property
    def needs_its_repair(self) -> bool:
        return bool(self.reversed_items or (self.consequences and self.consequences.matters))

    def is_repaired(self, cause: Cause) -> bool:
        step = self.step_for(cause)
        return step is not None and not step.declined

    def step_for(self, cause: Cause) -> Step | None:
        """Return the repair that was made or tried for a cause, if there is one."""
        for step in self.repair.steps:
            if any(cause is each for each in step.causes):
                return step
        return None

    def matters(self, cause: Cause) -> bool:
        """Whether a cause matters. Those with the same remedy are judged together."""
        step = self.step_for(cause)
        if cause.subject == "dimensions":
            return True
        if step is None:
            if self.repair.parts:  # Nothing was tried, so nothing is known to be harmless.
                return cause.needs_repair
            return cause.needs_repair and self._unrepairable_misfit_matters
        if step.declined:
            return step.cost is None or step.cost.matters
        remedies = {each.remedy for each in self.made if any(cause is c for c in each.causes)}
        return bool(remedies & {Remedy.REVERSE, *self._remedies_that_matter})

    def cost_of(self, remedy: Remedy) -> Consequences:
        """Return what all the steps that were made with this remedy changed."""
        return self._cost_of([step for step in self.made if step.remedy is remedy])

    def _cost_of(self, steps: Sequence[Step]) -> Consequences:
        last = steps[-1].after
        assert last is not None
        return Consequences.between(steps[0].before, last, self.repair.covariates, self.limits)

    @cached_property
    def _remedies_that_matter(self) -> set[Remedy]:
        """The remedies that matter alone. If only all together do, each of them counts."""
        if not (self.consequences and self.consequences.matters):
            return set()
        remedies = {step.remedy for step in self.made} - {Remedy.REVERSE}
        return {remedy for remedy in remedies if self.cost_of(remedy).matters} or remedies

    @cached_property
    def _unrepairable_misfit_matters(self) -> bool:
        """Whether the causes that have no repair to try, such as an odd curve, matter together.

        Independent shifts s in scores of SD σ leave a correlation of 1 / √(1 + Σ s² / σ²).
        """
        shifts = [cause.size.score_shift for cause in self.causes if not self.step_for(cause)]
        squares = sum(shift**2 for shift in shifts if math.isfinite(shift))
        correlation = (1 + squares / self.final.population.sd**2) ** -0.5
        return round(correlation, 3) < self.limits.correlation

    @property
    def verdict(self) -> str:
        return self._judgement[0]

    @property
    def note(self) -> str:
        """The reason for the verdict, with the numbers that decided it."""
        return self._judgement[1]

    @cached_property
    def _judgement(self) -> tuple[str, str]:
        reason = self._why_not_fit()
        if reason:
            return NOT_FIT, reason
        cost = self.consequences
        reservations = self._reservations()
        needs = []
        if self.reversed_items:
            needs.append(f"It needs {listing(self.reversed_items, _MAX_ITEMS_NAMED)} reversed.")
        if cost and cost.matters:
            needs.append(
                f"It {'also ' * len(needs)}needs its repaired model: between the first and the "
                f"repaired model, {join_with_and(cost.deciding())}."
            )
        if needs or reservations:
            return USABLE, " ".join([*needs, *reservations])
        if cost:
            return FIT, (
                "Its repair changes nothing that matters: between the first and the final model, "
                f"{join_with_and(cost.deciding())}."
            )
        tried = [step.cost.correlation for step in self.declined if step.cost]
        if tried:
            bound = "at least " if len(tried) > 1 else ""
            figure = f"the scores before and after a repair correlate {bound}{min(tried):.3f}"
            return FIT, f"Its misfit is too small to matter: {figure}."
        if self.causes:
            return FIT, f"{counted(len(self.causes), 'finding')}, too small to matter."
        return FIT, "No cause of misfit was found."

    def _why_not_fit(self) -> str:
        repair = self.repair
        if not self.final.record.converged:
            return "The fit has not converged."
        if self.is_several_scales:
            several = (
                f"The items measure {len(repair.traits)} traits, and each trait needs its own "
                "score."
            )
            return self.objection or several
        n_items = len(columns_of(self.initial.record))
        n_dead = sum(len(step.items) for step in repair.steps if step.remedy is Remedy.DROP)
        if 2 * n_dead > n_items:
            return f"Of its {n_items} items, {n_dead} hardly correlate with the others."
        if not self.limits.is_reliable(self.final.reliability):
            when = ""
            if self.consequences:
                when = f" after its repair ({self.consequences.reliability_before:.2f} before)"
            return (
                f"Its reliability is {self.final.reliability:.2f}{when}, which is under "
                f"{self.limits.reliability:.2f}."
            )
        return ""

    def _reservations(self) -> list[str]:
        """Return a sentence on the misfit that remains and matters, and on what went untested."""
        sentences = []
        serious = [cause for cause in self.remaining if self.matters(cause)]
        if serious:
            steps = [self.step_for(cause) for cause in serious]
            costs = [step.cost for step in steps if step and step.cost]
            figures = (
                f"; between this model and a repaired one, {join_with_and(costs[0].deciding())}"
                if costs
                else ""
            )
            verb = "matters" if costs or not any(steps) else "may matter"
            sentences.append(f"Misfit that {verb} remains: {named(serious)}{figures}.")
        if self.repair.traits:
            n_traits = len(self.repair.traits)
            sentences.append(
                f"Its items measure {n_traits} traits, and its score reflects what those traits "
                "share."
            )
        if self.repair.refusal:
            sentences.append(f"It could not be tested. {self.repair.refusal}")
        elif {"items", "pairs"} <= self.repair.untested.keys():
            sentences.append("The search could not test all its items and pairs.")
        return sentences


def named(causes: Sequence[Cause], most: int = 4) -> str:
    """Return a phrase for each cause, such as "DIF in q3 by sex", for use within a sentence."""
    phrases = list(dict.fromkeys(cause.phrase() for cause in causes))
    if len(phrases) > most + 1:
        phrases = [*phrases[:most], f"{len(phrases) - most} more"]
    return join_with_and(phrases, "; " if any("," in phrase for phrase in phrases[1:]) else ", ")
