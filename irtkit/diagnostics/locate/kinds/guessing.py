"""The cause "guessing": people with a low theta still get the hard items right by chance.

The test is of one lower asymptote that all items share, in the model of `screening/free_slopes.py`.
That model has free slopes and a free skew, since both can imitate guessing. The search goes on
under the three-parameter model with such a common asymptote.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.kinds.family import WrongFamily
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.free_slopes import FreeSlopes, boundary_p

# The critical values at alpha 0.01 and 0.05, for a parameter that cannot be negative. The second
# holds if the fit is wrong in any case, so that the test only chooses between explanations.
_MIN_LIKELIHOOD_RATIO = 5.4
_MIN_LIKELIHOOD_RATIO_TO_CHOOSE = 2.7
_ALPHA_OF_THE_POPULATION = 0.01
_ALPHA_OF_THE_PATTERN = 0.001
_MIN_ASYMPTOTE = 0.08
_MIN_ITEMS = 5


@dataclass(frozen=True, kw_only=True)
class Guessing(WrongFamily):
    """Its effect is the lower asymptote."""

    kind = "guessing"
    heading = "Guessing"
    effect_is_in_theta = False

    is_clear: bool

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return (
            ["guessing"] if any(_can_test(each, state) for each in state.screened_scales()) else []
        )

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        for scale in state.screened_scales():
            if not _can_test(scale, state):
                continue
            tested = scale.without_pairs
            base = tested.without_guessing
            rival = _convincing_model(tested, state)
            if rival is None or rival.asymptote < _MIN_ASYMPTOTE:
                continue
            if tested.rival_beats_the_groups(base, rival, _MIN_LIKELIHOOD_RATIO):
                ratio = tested.with_guessing.likelihood_ratio(base)
                shift = rival.change_in_scores(base) * state.theta_sd
                yield cls(
                    items=scale.answers.names,
                    p_value=_p_value(tested, ratio),
                    size=EffectSize(rival.asymptote, shift, trivial=False),
                    model="3pl",
                    is_clear=ratio > _MIN_LIKELIHOOD_RATIO,
                )

    def allow_for(self, state: SearchState) -> None:
        """The scales are yet to be found. Each will get its fit when the slopes are judged."""
        state.whole = Scale(replace(state.whole.structure, with_guessing=True))
        state.scales = [state.whole]

    def statement(self) -> str:
        return (
            f"People with a low theta still get about {self.size.effect:.0%} of the hard items "
            "right, as if by guessing"
        )

    def advice(self) -> str:
        advice = (
            "That is a fault of the model, not of any item. Use the three-parameter logistic "
            "model. The result's .alternative is that fit, with one lower asymptote for all items. "
            "If the items cannot be guessed, look for people who answered at random."
        )
        if self.is_clear:
            return advice
        return (
            f"{advice} Free slopes with a skewed distribution of theta explain the data nearly as "
            "well."
        )

    def label(self) -> str:
        return "guessing"


def _can_test(scale: Scale, state: SearchState) -> bool:
    answers = scale.answers
    has_asymptotes = not state.item_models(answers.names).isdisjoint(("3pl", "4pl"))
    is_an_exam = answers.n_categories == 2 and answers.n_items >= _MIN_ITEMS
    return is_an_exam and not has_asymptotes and not answers.booklets_differ


def _convincing_model(scale: Scale, state: SearchState) -> FreeSlopes | None:
    """Return the model with guessing if the evidence is enough, and otherwise None."""
    base = scale.without_guessing
    ratio = scale.with_guessing.likelihood_ratio(base)
    if ratio > _MIN_LIKELIHOOD_RATIO:
        return scale.with_guessing
    if not _is_wrong_in_any_case(scale, state):
        return None
    if ratio > _MIN_LIKELIHOOD_RATIO_TO_CHOOSE:
        return scale.with_guessing
    # Free slopes hide guessing by making just the hard items flat, which is evidence too.
    instead = scale.with_guessing_for_skew
    fits_as_well = instead.likelihood_ratio(base) > -_MIN_LIKELIHOOD_RATIO
    return (
        instead if fits_as_well and _p_of_flat_hard_items(scale) <= _ALPHA_OF_THE_PATTERN else None
    )


def _p_of_flat_hard_items(scale: Scale) -> float:
    """Return the one-sided p-value for the correlation of the items' slopes with their easiness."""
    from scipy.special import ndtr

    if np.ptp(scale.answers.easiness) == 0:
        return 1.0
    r = np.corrcoef(scale.without_guessing.slopes, scale.answers.easiness)[0, 1]
    return float(
        ndtr(-np.arctanh(r.clip(-0.999, 0.999)) * np.sqrt(max(scale.answers.n_items - 3, 0)))
    )


def _p_value(scale: Scale, ratio: float) -> float:
    """Return the p-value of the evidence that decided."""
    if ratio > _MIN_LIKELIHOOD_RATIO_TO_CHOOSE:
        return boundary_p(ratio)
    return _p_of_flat_hard_items(scale)


def _is_wrong_in_any_case(scale: Scale, state: SearchState) -> bool:
    """Whether the search would otherwise name the slopes or the population."""
    misfit = state.fit.population_misfit
    if misfit and misfit.p_value <= _ALPHA_OF_THE_POPULATION:
        return True
    return state.has_equal_slopes(scale.answers.names) and scale.slope_spread_given([]).is_clear


KIND = Guessing
