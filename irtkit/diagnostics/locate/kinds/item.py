"""The cause "item": one item does not follow theta in the way that its model says.

Each item is tested in three forms: its slope, the whole curve of its expected score, and its
categories. The search sets such an item aside. The repaired fit keeps it, for the user to decide.

A sum or a copy that the search made is tested as any other item. If it misfits, that usually shows
that the repair was not enough, which is told with the earlier cause and not as a new one.
"""

from dataclasses import dataclass, replace

import numpy as np

from irtkit.bootstrap.null import bootstrap_p
from irtkit.diagnostics.locate.candidate import Candidate
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.residuals import N_CURVE_TERMS, SLOPE
from irtkit.diagnostics.locate.scan import Battery, ResidualSums
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.diagnostics.shared.findings import ALPHA

# If summing a pair did not remove its dependence, the sum usually discriminates too little. So the
# test of its slope gets most of alpha: this much is taken off the −log p of the other forms.
_PENALTY_ON_OTHER_FORMS = 1.5

# By the way in which the item misfits: the rest of the statement, and the advice.
_WORDS = {
    "flat": (
        "follows theta less closely than the model says",
        "Check its coding and whether it measures the same thing, and drop it or give it a slope "
        "of its own.",
    ),
    "steep": (
        "follows theta more closely than the model says",
        "It may sum up the other items: give it a slope of its own, or keep it and accept the "
        "misfit.",
    ),
    "curve": (
        "has a curve of another shape than the model's",
        "Look at plot.category_fit, and try another item model or drop it.",
    ),
    "categories": (
        "has categories that do not work as the model says",
        "Look at plot.category_fit, and merge categories with recode= or give it a more general "
        "item model.",
    ),
    "sum": ("misfits as a sum, so that repair is not enough", "Drop an item."),
}


@dataclass(frozen=True, kw_only=True)
class MisfittingItem(Cause):
    """Its effect is how far the item's curve typically lies from the model's; negative if flat."""

    kind = "item"
    subject = "items"

    # A key of _WORDS.
    misfit: str

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["items"]

    @classmethod
    def batteries(cls, sums: ResidualSums, state: SearchState) -> list[Battery]:
        if sums.covariate:
            return []
        return [
            sums.item_battery("slope", [SLOPE]),
            sums.item_battery("curve", range(SLOPE, N_CURVE_TERMS)),
            sums.item_battery("categories", range(N_CURVE_TERMS, sums.n_terms)),
        ]

    @classmethod
    def from_test(cls, candidate: Candidate, p_value: float, state: SearchState) -> Cause:
        [item] = candidate.whole_items
        misfit = candidate.form
        if misfit == "slope":
            misfit = "flat" if candidate.estimates[0] < 0 else "steep"
        shift = candidate.root_mean_square_shift
        return cls(
            items=item.members[:1],
            p_value=p_value,
            size=candidate.effect_size(-shift if misfit == "flat" else shift, shift),
            misfit="sum" if item.is_sum else misfit,
        )

    def add_to(self, state: SearchState) -> None:
        item = state.model.whole_items[state.model.copies_holding(self.items[0])[0]]
        if not _blame_an_earlier_repair(item, state):
            state.causes.append(self)

    @classmethod
    def finish(cls, state: SearchState) -> None:
        """Test each sum once more, on its own.

        Whether a repair was enough is a separate question, so it gets the whole of alpha.
        """
        results = state.final_results.get(cls)
        if not results:
            return
        for item in dict.fromkeys(state.model.whole_items):
            if not item.is_sum:
                continue
            copies = state.model.copies_holding(item.members[0])
            by_form = []
            for result in results:
                penalty = 0.0 if result.battery.form == "slope" else _PENALTY_ON_OTHER_FORMS
                by_form.append(result.neg_log_p[:, copies].max(axis=1) - penalty)
            by_data_set = np.max(by_form, axis=0)
            misfits = bootstrap_p(by_data_set[:1], by_data_set[1:])[0] <= ALPHA
            if misfits and not _blame_an_earlier_repair(item, state):
                # The sum was in the user's fit already.
                statement, advice = _WORDS["sum"]
                state.add_note(f"{item.members[0]} {statement}. {advice}")

    def statement(self) -> str:
        return f"{self.items[0]} {_WORDS[self.misfit][0]}"

    def advice(self) -> str:
        return _WORDS[self.misfit][1]


def _blame_an_earlier_repair(item: WholeItem, state: SearchState) -> bool:
    """Mark the latest cause whose repair could explain this item's misfit. Return if any could."""
    for k in reversed(range(len(state.causes))):
        if state.causes[k].could_explain_misfit_of(item):
            state.causes[k] = replace(state.causes[k], repair_failed=True)
            return True
    return False


KIND = MisfittingItem
