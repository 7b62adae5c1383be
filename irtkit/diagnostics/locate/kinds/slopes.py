"""The cause "slopes": the items' slopes differ throughout, so no single item is to blame.

`screening/slope_spread.py` tells that from a few outliers. The search goes on with free slopes, in
the generalised partial credit or the graded model, whichever has the higher likelihood. The scales
of a questionnaire that all need free slopes make one finding.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.locate.alternative import MODEL_NAMES, best_alternative
from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.kinds.family import WrongFamily
from irtkit.diagnostics.locate.scale import Scale
from irtkit.support.errors import listing

_MIN_ITEMS = 4
# A z of the score test for one pair that was not searched for.
_SIGN_OF_DEPENDENCE = 2.0
# Scores that correlate this much are the same for most purposes.
_SAME_SCORES = 0.99


@dataclass(frozen=True, kw_only=True)
class UnequalSlopes(WrongFamily):
    """Its effect is the SD of the log slopes, without the part that is sampling error."""

    kind = "slopes"
    heading = "Unequal slopes"
    effect_is_in_theta = False

    # The names of the flattest and the steepest item, with their slopes over the typical one.
    flattest: tuple[Hashable, float]
    steepest: tuple[Hashable, float]
    # That of the plain sum with the sum weighted by the slopes; the lowest of any scale.
    correlation: float
    is_about_all_items: bool

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        scales = state.screened_scales()
        return ["equal slopes"] if any(_can_test(scale, state) for scale in scales) else []

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        scales = state.screened_scales()
        for scale in scales:
            # Guessing was named before the scales were known, so its fits are made here.
            has_asymptotes = state.item_models(scale.answers.names) <= {"3pl", "4pl"}
            if scale.structure.with_guessing and not has_asymptotes:
                _fit_alternative(scale, ["3pl"], state)
        unequal = [scale for scale in scales if _can_test(scale, state) and _slopes_differ(scale)]
        if not unequal:
            return
        unequal.sort(key=lambda scale: -scale.answers.n_items)
        is_binary = max(scale.answers.n_categories for scale in unequal) == 2
        models = ["2pl"] if is_binary else ["gpcm", "grm"]
        # The largest scale chooses the model for all.
        for scale in unequal:
            models = [_fit_alternative(scale, models, state)]

        ratios = {
            name: float(ratio)
            for scale in unequal
            for name, ratio in zip(scale.answers.names, scale.slope_spread.ratios, strict=True)
        }
        change = max(
            scale.answers.score_change(np.ones(scale.answers.n_items), scale.slope_spread.ratios)
            for scale in unequal
        )
        spread = max(scale.slope_spread.spread for scale in unequal)
        yield cls(
            items=tuple(name for name in state.item_names if name in ratios),
            p_value=min(scale.slope_spread.p_value for scale in unequal),
            size=EffectSize(spread, change * state.theta_sd, trivial=False),
            model=models[0],
            flattest=min(ratios.items(), key=lambda entry: entry[1]),
            steepest=max(ratios.items(), key=lambda entry: entry[1]),
            correlation=1 - change**2 / 2,
            is_about_all_items=len(unequal) == len(state.scales),
        )

    def allow_for(self, state: SearchState) -> None:
        """Its scales have their new fits already, which were needed to choose the model."""

    def statement(self) -> str:
        where = "" if self.is_about_all_items else f" among {listing(self.items)}"
        (flattest, low), (steepest, high) = self.flattest, self.steepest
        return (
            f"The slopes differ throughout{where}, from {low:z.1f} times the typical slope for "
            f"{flattest} to {high:.1f} times for {steepest}"
        )

    def advice(self) -> str:
        consequence = (
            "so a sum score still serves for most purposes"
            if self.correlation >= _SAME_SCORES
            else "so the choice of model matters for individuals' scores"
        )
        return (
            "That is a fault of the model, and no reason to drop an item. Use the "
            f"{MODEL_NAMES[self.model]}. The result's .alternative is that fit. Weighting the "
            f"items by their slopes gives a score that correlates {self.correlation:.3f} with "
            f"their plain sum, {consequence}."
        )

    def label(self) -> str:
        return "unequal slopes"


def _can_test(scale: Scale, state: SearchState) -> bool:
    has_equal_slopes = state.has_equal_slopes(scale.answers.names)
    is_long_enough = scale.answers.n_items - len(scale.loadings.unrelated) >= _MIN_ITEMS
    has_a_trait = scale.structure.has_a_trait
    return has_equal_slopes and is_long_enough and has_a_trait and not scale.structure.with_guessing


def _slopes_differ(scale: Scale) -> bool:
    """Whether they differ throughout, even if the two steepest items are a dependent pair.

    Dependence makes both items of a pair steep, and in a short scale it is hard to detect.
    """
    if not scale.slope_spread.is_clear:
        return False
    ratios, structure = scale.slope_spread.ratios, scale.structure
    steepest = ratios >= np.sort(ratios)[-2]
    pairs = [pair.items for pair in structure.pairs]
    z = structure.factors.model.score_test(steepest)
    return z < _SIGN_OF_DEPENDENCE or scale.slope_spread_given([*pairs, steepest]).is_clear


def _fit_alternative(scale: Scale, models: list[str], state: SearchState) -> str:
    """Give the scale its fit by the best of these models, and return that model's name."""
    best = best_alternative(state.fit, scale.answers, models, state.theta_sd)
    if best is None:
        state.abandon(scale, f"the {MODEL_NAMES[models[0]]} could not be fitted to them")
        return models[0]
    model, scale.alternative = best
    return model


KIND = UnequalSlopes
