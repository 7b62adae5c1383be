"""The verdict on each requirement, from the single tests and the search for causes together.

One cause of misfit makes good items look bad in the single tests, and each of those has an error
rate of its own. So if the search was run, a requirement fails only through a cause that matters.
But it is never met if a single test rejects it, or if the search left part of it untested.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.requirements.requirement import (
    DIMENSION,
    DOUBTFUL,
    EXPLAINED,
    INDEPENDENCE,
    INVARIANCE,
    ITEM_FIT,
    MAX_NAMED,
    MAX_NAMED_IN_A_CELL,
    MET,
    NOT_FULLY_TESTED,
    NOT_MET,
    NOT_TESTED,
    ORDER,
    TOO_SMALL,
    Requirement,
)
from irtkit.diagnostics.requirements.single_tests import SingleTests
from irtkit.diagnostics.verdict.scale import ScaleVerdict, named
from irtkit.diagnostics.verdict.steps import Remedy
from irtkit.models.record import ModelRecord
from irtkit.responses.routing import routing_evidence
from irtkit.support.errors import listing

# The subjects of the causes that count against each requirement.
_SUBJECTS = {
    DIMENSION: ("dimensions",),
    INDEPENDENCE: ("pairs",),
    ITEM_FIT: ("items", "family"),
    INVARIANCE: ("groups",),
}
_ALL_CLEAR = {
    DIMENSION: "No group of items forms a scale of its own",
    INDEPENDENCE: "No pair of items stands out",
    ITEM_FIT: "No item misfits clearly",
    INVARIANCE: "No item differs clearly between the groups",
}


@dataclass(frozen=True, eq=False)
class Evidence:
    """The single tests of a fit and, if the search was run, the verdict on its scale."""

    tests: SingleTests
    scale: ScaleVerdict | None = None
    # Whether the tests are of the scale's final fit, and not of its first.
    after_repair: bool = False

    def requirements(self) -> list[Requirement]:
        """Return the verdict on each requirement, in the order of a report."""
        tests, context = self.tests, self.tests.context
        from_tests = [
            self._dimension(),
            self._with_causes(self._if_testable(tests.independence())),
            self._with_causes(self._if_testable(tests.item_fit())),
            tests.order(),
            self._invariance(),
        ]
        described = [tests.targeting(), self._reliability()]
        fit = context.source.fit
        if fit and not fit.converged:
            why = "The fit has not converged."
            return [Requirement(each.name, NOT_TESTED, why) for each in (*from_tests, *described)]
        if routing_evidence(context.source.responses):
            why = (
                "The tests are not valid when earlier answers decide who gets which items "
                "(routing)."
            )
            for k, requirement in enumerate(from_tests):
                if requirement.name == ITEM_FIT and requirement.verdict == NOT_TESTED:
                    remedy = (
                        "When earlier answers decide who gets which items, a test needs fit_mml, "
                        "or fit_cml(routing=)."
                    )
                    from_tests[k] = Requirement(ITEM_FIT, NOT_TESTED, remedy)
                elif requirement.name not in (ORDER, ITEM_FIT):
                    from_tests[k] = Requirement(requirement.name, NOT_TESTED, why)
        return [*from_tests, *described]

    def _if_testable(self, single: Requirement) -> Requirement:
        """Return the single tests' verdict, unless a sampling design keeps them from holding."""
        if not self.tests.context.source.responses.has_design:
            return single
        why = "With sampling weights, clusters or strata, only locate_misfit can test this."
        return Requirement(single.name, NOT_TESTED, why)

    @property
    def _causes(self) -> list[Cause]:
        """The causes of the tested fit's misfit."""
        if self.scale is None:
            return []
        return self.scale.remaining if self.after_repair else self.scale.causes

    def _with_causes(self, single: Requirement) -> Requirement:
        """Weigh the single tests' verdict against the search, if that was run."""
        scale, name = self.scale, single.name
        if scale is None or scale.repair.refusal:
            return single
        subjects = _SUBJECTS[name]
        causes = [cause for cause in self._causes if cause.subject in subjects]
        serious = [cause for cause in causes if scale.matters(cause)]
        gaps = [text for subject, text in scale.repair.untested.items() if subject in subjects]
        is_rejected = single.verdict in (NOT_MET, DOUBTFUL)
        flagged = tuple(single.items)

        def verdict(word: str, *sentences: str, blamed: Sequence[Cause] = ()) -> Requirement:
            section = single.test if is_rejected and not blamed else "locate_misfit"
            evidence = " ".join(dict.fromkeys(filter(None, [*sentences, *gaps])))
            return Requirement(name, word, evidence, section, _blame(blamed), flagged)

        rejection = single.evidence if is_rejected else ""
        if serious:
            return verdict(NOT_MET, _sentence(named(serious)), self._cost(serious), blamed=serious)
        small = f"Found, but too small to matter: {named(causes)}." if causes else ""
        if gaps:
            if is_rejected:
                return replace(verdict(DOUBTFUL, rejection, small), items=single.items)
            return verdict(NOT_FULLY_TESTED, small, blamed=causes)
        if causes:
            return verdict(TOO_SMALL, small, self._cost(causes), rejection, blamed=causes)
        others = [cause for cause in self._causes if cause.needs_repair]
        if is_rejected and others:
            why = (
                f"That is explained by {named(others, 2)}: once that is allowed for, the search "
                "finds no such misfit."
            )
            return verdict(EXPLAINED, rejection, why)
        if is_rejected:
            doubt = verdict(
                DOUBTFUL, rejection, "The search for causes of misfit finds no cause for that."
            )
            return replace(doubt, items=single.items)
        if single.verdict == NOT_FULLY_TESTED:
            return single
        repaired = [c for c in scale.causes if c.subject in subjects and scale.is_repaired(c)]
        if repaired:
            return verdict(
                MET, f"Nothing more was found, once {named(repaired, 2)} had been allowed for."
            )
        condition = ", once the other causes of misfit are allowed for" if others else ""
        return verdict(MET, f"{_ALL_CLEAR[name]}{condition}.")

    def _cost(self, causes: Sequence[Cause]) -> str:
        """Return a sentence on what the repair of the first of these causes changes, or ""."""
        assert self.scale is not None
        for step in filter(None, map(self.scale.step_for, causes)):
            cost = step.cost if step.declined else self.scale.cost_of(step.remedy)
            if cost and cost.matters:
                return f"Comparing the models before and after the repair, {cost.deciding()[0]}."
            if cost and self.scale.matters(step.causes[0]):
                return "It matters only in combination with the other causes of misfit."
            if cost:
                figure = cost.in_words()[-1 if step.remedy is Remedy.ALLOW_FOR_DIF else 0]
                return f"Comparing the models before and after the repair, {figure}."
        return ""

    def _dimension(self) -> Requirement:
        single = self._if_testable(self.tests.dimension())
        if self.scale and self.scale.objection:
            return Requirement(DIMENSION, NOT_MET, self.scale.objection, single.test)
        return self._with_causes(single)

    def _invariance(self) -> Requirement:
        context = self.tests.context
        requirement = self.tests.invariance()
        model = context.source.model
        if self.scale and self.scale.repair.covariates:
            requirement = self._with_causes(requirement)
        elif self.scale and context.group is not None and requirement.verdict == NOT_MET:
            requirement = replace(requirement, verdict=DOUBTFUL)  # its cost is not known
        allowed_for = items_with_modelled_dif(model)
        if not allowed_for or requirement.verdict == NOT_TESTED or self.after_repair:
            return requirement
        rest = requirement.evidence.replace("No item", "No other item")
        evidence = f"The model allows for DIF in {listing(allowed_for, MAX_NAMED)}. {rest}"
        return replace(requirement, evidence=evidence)

    def _reliability(self) -> Requirement:
        """Judge the reliability, which fails too if only misfit lifts it over the limit."""
        scale = self.scale
        if scale is None:
            return self.tests.reliability()
        tested = scale.final if self.after_repair else scale.initial
        requirement = self.tests.reliability(tested.reliability)
        after = scale.final.reliability
        if round(after, 2) == round(tested.reliability, 2):
            return requirement
        return replace(
            requirement,
            verdict=requirement.verdict if scale.limits.is_reliable(after) else NOT_MET,
            evidence=f"{requirement.evidence} After the repair it is {after:.2f}.",
        )


def items_with_modelled_dif(model: ModelRecord) -> list[Hashable]:
    """Return the items that are split, or have other parameters in each group, each once."""
    names: list[Hashable] = []
    for item, is_invariant in zip(model.groups[0].bank.items, model.is_invariant, strict=True):
        origin = item.coding.origin
        if origin and origin.where:
            names.append(origin.name)
        elif not is_invariant:
            names.append(item.name)
    return list(dict.fromkeys(names))


def _sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."


def _blame(causes: Sequence[Cause]) -> dict[Hashable, str]:
    """Return, for each item that these causes blame, its cell in a report's table of items."""
    blame_by_item = defaultdict(list)
    for cause in causes:
        for item, blame in cause.blamed():
            blame_by_item[item].append(blame)
    return {
        item: listing(dict.fromkeys(blames), MAX_NAMED_IN_A_CELL)
        for item, blames in blame_by_item.items()
    }
