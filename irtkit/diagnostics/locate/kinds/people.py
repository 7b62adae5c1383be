"""The cause "people": some people answered at random, or ticked one box all the way down.

Each is a further class of people in the model of `screening/free_slopes.py`. Ticking one box shows
only if some items are reversed. On real rating scales people also differ in their liking for the
end categories. The classes are fitted on top of that style, or honest people would look random.

The search goes on without the people who are more likely careless than not. The repaired fit keeps
them, for the user to decide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.repair import without_rows
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.free_slopes import FreeSlopes, boundary_p
from irtkit.support.arrays import Flags
from irtkit.support.errors import counted

_MIN_LIKELIHOOD_RATIO = 10
_MIN_SHARE = {"random": 0.02, "straight": 0.01}
# If most answers look random, that is the fault of the items.
_MAX_SHARE = 0.5
_WORDS = {"random": "answered at random", "straight": "ticked one box all the way down"}
# With fewer items a random pattern cannot be told from a misfit of the model.
_MIN_ITEMS = 8
_MIN_CATEGORIES_FOR_A_STYLE = 3
# In logits: the SD of the liking for the end categories that is worth a note.
_NOTABLE_STYLE = 0.5


@dataclass(frozen=True, kw_only=True)
class CarelessPeople(Cause):
    """Its effect is their share of the sample. Each is taken to be about one SD off."""

    kind = "people"
    subject = "people"
    heading = "Careless"
    effect_is_in_theta = False

    # A key of _WORDS.
    manner: str
    rows: Flags = field(compare=False)
    n_flagged: int

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["careless people"] if _can_test(state) else []

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        manners = list(_WORDS)
        while manners and _can_test(state):
            scale = state.scales[0].without_pairs
            n_reversed = scale.answers.is_reversed.sum()
            if n_reversed in (0, scale.answers.n_items):
                manners = [manner for manner in manners if manner != "straight"]
            found = _strongest_class(scale, manners, state)
            if found is None:
                return
            manner, model, likelihood_ratio = found
            manners.remove(manner)
            answers, share = scale.answers, model.careless_share
            rows = model.careless_probabilities(answers.categories) > 0.5
            rows &= answers.people > 0
            yield cls(
                items=(),
                p_value=boundary_p(likelihood_ratio),
                size=EffectSize(share, math.sqrt(share) * state.theta_sd, trivial=False),
                manner=manner,
                rows=rows,
                n_flagged=int(state.fit.responses.freq[rows].sum()),
            )

    def allow_for(self, state: SearchState) -> None:
        state.careless |= self.rows
        fit = without_rows(state.fit, self.rows)
        if fit:
            state.restart(fit)
        else:
            state.add_note(
                "The model could not be fitted without the careless people, so they may be behind "
                "the other findings."
            )

    def statement(self) -> str:
        return f"About {self.size.effect:.0%} of the people seem to have {_WORDS[self.manner]}"

    def advice(self) -> str:
        people = counted(self.n_flagged, "person", "people")
        return (
            f"No item is at fault for that. The result's .careless marks the {people} who more "
            "likely than not answered in this way. Look at their answers, and report the analysis "
            "with and without them, as in data[~found.careless]."
        )

    def phrase(self) -> str:
        return self.label()

    def label(self) -> str:
        return f"people who {_WORDS[self.manner]}"


def _can_test(state: SearchState) -> bool:
    """Whether the items are many enough, polytomous, and of at most two traits.

    A right answer by chance is no sign of carelessness. And among many traits, a person who is high
    on one and low on another would look random.
    """
    structure = state.whole.structure
    if state.why_not_screened or structure.answers.is_sum.any() or not structure.has_a_trait:
        return False
    if structure.answers.booklets_differ:
        return False
    division = state.whole.division
    is_long_enough = structure.answers.n_items - len(structure.pairs) >= _MIN_ITEMS
    has_many_traits = division and len(division.scales) > 2
    return bool(
        is_long_enough and np.median(structure.answers.max_score) > 1 and not has_many_traits
    )


def _strongest_class(
    scale: Scale, manners: list[str], state: SearchState
) -> tuple[str, FreeSlopes, float] | None:
    """Return the manner that explains most, its model and its likelihood ratio, if any is named."""
    base = scale.free_slopes
    if scale.answers.n_categories >= _MIN_CATEGORIES_FOR_A_STYLE:
        styled = base.extended(base.extreme_style())
        if styled.likelihood_ratio(base) > _MIN_LIKELIHOOD_RATIO:
            base = styled
    rivals = {manner: base.extended(careless=manner) for manner in manners}
    for manner, rival in sorted(rivals.items(), key=lambda entry: -entry[1].loglik):
        ratio = rival.likelihood_ratio(base)
        is_a_minority = _MIN_SHARE[manner] <= rival.careless_share < _MAX_SHARE
        is_large = ratio > _MIN_LIKELIHOOD_RATIO and is_a_minority
        if is_large and scale.rival_beats_the_groups(base, rival, _MIN_LIKELIHOOD_RATIO):
            return manner, rival, ratio
    if base.extension.factors and base.last_factor_loading >= _NOTABLE_STYLE:
        state.add_note(
            "People differ in how readily they choose the lowest and the highest category (extreme "
            "response style), as on most rating scales. That is not the fault of any item, but it "
            "can make categories seem to misfit."
        )
    return None


KIND = CarelessPeople
