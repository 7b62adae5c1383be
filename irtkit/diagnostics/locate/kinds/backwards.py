"""The cause "backwards": items run against the rest of their scale.

The sign of each item's loading says which way it runs, and the direction of most items is taken as
the right one. An item is named if it correlates clearly negatively with the sum of the others, each
turned the right way. That also works if half of the items are not reversed, when the plain sum of
the others measures nothing.

The search goes on with the items reversed. A few binary ones are set aside instead, since they more
likely have a wrong key, which reversing does not mend.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.repair import RepairRequest, columns_to_reverse, with_reversed
from irtkit.diagnostics.locate.screening.answers import Answers
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing

_ALPHA = 0.005
# Binary items are reversed if there are this many, and they are this share of all items.
_MIN_BINARY_ITEMS_TO_REVERSE = 3
_MIN_SHARE_TO_REVERSE = 0.2


@dataclass(frozen=True, kw_only=True)
class BackwardsItems(Cause):
    """Its effect is the items' mean correlation with the sum of the others in their scale."""

    kind = "backwards"
    subject = "items"
    heading = "Backwards"
    effect_is_in_theta = False

    # Whether reversing is the remedy. Otherwise the key is in doubt.
    to_reverse: bool
    # The `reverse` argument that sets all items right.
    reverse: tuple[Hashable, ...]
    # Whether the user's fit reverses some of them now, and whether they are half of their scale.
    were_reversed: bool
    are_half: bool

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["direction of the items"] if state.screened_scales() else []

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        from scipy.special import ndtr

        for scale in state.screened_scales():
            answers, structure = scale.answers, scale.structure
            # Traits may correlate either way, so each is judged on its own.
            factors = scale.division.factors if scale.division else None
            loadings = (factors.model if factors else structure.one_factor).loadings
            signs, correlations = np.ones(answers.n_items), np.zeros(answers.n_items)
            groups = factors.groups if factors else [np.ones(answers.n_items, bool)]
            for group in groups:
                signs[group] = _signs(loadings[group])
                correlations[group] = _rest_correlations(answers.take(group), signs[group])
            n_answered = (answers.categories >= 0) @ answers.people
            z = np.arctanh(correlations.clip(-0.999, 0.999)) * np.sqrt((n_answered - 3).clip(0))
            p_values = answers.n_items * ndtr(z)
            backwards = p_values <= _ALPHA
            if not (backwards.any() and structure.has_a_trait):
                continue

            names = answers.names_of(backwards)
            enough = max(_MIN_BINARY_ITEMS_TO_REVERSE, _MIN_SHARE_TO_REVERSE * answers.n_items)
            to_reverse = answers.max_score[backwards].max() > 1 or len(names) >= enough
            weights = np.where(backwards, -1.0 * to_reverse, 1.0)
            change = answers.score_change(np.ones(answers.n_items), weights)
            yield cls(
                items=names,
                p_value=float(p_values[backwards].max()),
                size=EffectSize(float(correlations[backwards].mean()), change, trivial=False),
                to_reverse=bool(to_reverse),
                reverse=tuple(columns_to_reverse(state.fit, names)),
                were_reversed=bool(answers.is_reversed[backwards].any()),
                are_half=any(2 * backwards[group].sum() == group.sum() for group in groups),
            )

    def allow_for(self, state: SearchState) -> None:
        fit = with_reversed(state.fit, self.items) if self.to_reverse else None
        if fit is None:
            state.set_aside += self.items
            state.leave_untested(
                ("pairs", "groups"), f"No further test was made of {listing(self.items)}."
            )
        state.restart(fit or state.fit)
        # Only the fit with the items reversed has a unit of theta that means something.
        size = replace(self.size, score_shift=self.size.score_shift * state.theta_sd)
        state.causes[-1] = replace(self, size=size)

    def could_explain_misfit_of(self, item: WholeItem) -> bool:
        return False

    def request_repair(self, request: RepairRequest) -> None:
        if self.to_reverse:
            request.backwards += self.items

    def statement(self) -> str:
        verb = "runs" if len(self.items) == 1 else "run"
        return (
            f"{listing(self.items, 30)} {verb} backwards, correlating negatively with the other "
            "items"
        )

    def advice(self) -> str:
        them, their = ("it", "its") if len(self.items) == 1 else ("them", "their")
        argument = f"reverse={list(self.reverse)}" if self.reverse else "no reverse="
        if not self.to_reverse:
            return (
                f"Check {their} key: in an exam, a wrong key is the usual cause. If instead the "
                f"wording is reversed, fit with {argument}."
            )
        advice = f"Check {their} wording, and reverse {them}: fit with {argument}."
        if self.were_reversed:
            advice = (
                "The data may have been reversed already, so that reverse= turns an item the wrong "
                f"way. Check the codes, and fit with {argument}."
            )
        if self.are_half:
            advice += (
                " They are half of their scale, so the data cannot tell which half is reversed. "
                "Reversing the other half instead only reverses the direction of the score."
            )
        return advice

    def phrase(self) -> str:
        return f"the reversed direction of {self.short_label()}"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        return [(item, "backwards") for item in self.items]


def _signs(loadings: Floats) -> Floats:
    """Return ±1 for each item, so that most have 1. In a tie the first item has."""
    signs = np.copysign(1, loadings)
    return signs * math.copysign(1, signs.sum() or signs[0])


def _rest_correlations(answers: Answers, signs: Floats) -> Floats:
    """Return each item's correlation with the sum of the others, standardised and so signed."""
    sd = np.sqrt(answers.covariances.diagonal().clip(1e-12))
    r = answers.covariances / np.outer(sd, sd)
    with_rest = r @ signs - signs
    variance_of_rest = signs @ r @ signs - 2 * signs * with_rest - 1
    return with_rest / np.sqrt(variance_of_rest.clip(1e-3))


KIND = BackwardsItems
