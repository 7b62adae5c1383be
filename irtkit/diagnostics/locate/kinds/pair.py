"""The cause "pair": two items depend on each other more than theta explains (local dependence).

The test sums the product of the two items' residuals. It stands for adding λ x_i x_j to the log
probability of their responses. The search allows for the pair by adding its items up into one.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from irtkit.diagnostics.locate.candidate import Candidate
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.current_model import CurrentModel
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scan import Battery, ResidualSums

_PAIRS_THAT_SUGGEST_A_DIMENSION = 3


@dataclass(frozen=True, kw_only=True)
class DependentPair(Cause):
    """Its effect is how far one more point on either item moves the other's thresholds down."""

    kind = "pair"
    subject = "pairs"
    heading = "Dependent"

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["pairs"]

    @classmethod
    def batteries(cls, sums: ResidualSums, state: SearchState) -> list[Battery]:
        return [] if sums.covariate else [sums.pair_battery("product")]

    @classmethod
    def from_test(cls, candidate: Candidate, p_value: float, state: SearchState) -> Cause:
        interaction = float(candidate.estimates[0])
        # An item is shifted by λ times the other's residual, which is typically one SD.
        sd = math.sqrt(candidate.model.averages.score_variance[candidate.positions].mean())
        return cls(
            items=state.attribution.names(candidate),
            p_value=p_value,
            size=candidate.effect_size(interaction, abs(interaction) * sd),
        )

    def allow_for(self, state: SearchState) -> CurrentModel | None:
        return state.model.with_sum(self.items)

    def request_repair(self, request: RepairRequest) -> None:
        request.dependent.append(self.items)

    @property
    def other(self) -> Hashable:
        return self.items[1]

    def statement(self) -> str:
        first, second = self.items
        verb = "agree" if self.size.effect > 0 else "disagree"
        return f"{first} and {second} {verb} more than theta explains"

    def advice(self) -> str:
        advice = "Check their wording and order, and allow for it or drop one."
        if not self.repair_failed:
            return advice
        if self.size.effect > 0:
            more = "That repair is not enough, since their sum misfits too: drop one of them."
        else:
            more = (
                "Their sum misfits too. Before you drop one, test for two traits with martin_lof."
            )
        return f"{advice} {more}"

    def label(self) -> str:
        first, second = self.items
        return f"{first} with {second}"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        first, second = self.items
        return [(first, second), (second, first)]

    @classmethod
    def sign_of_dimensions(cls, causes: Sequence[Cause]) -> str:
        pairs = [cause for cause in causes if isinstance(cause, cls) and not cause.size.trivial]
        if len(pairs) < _PAIRS_THAT_SUGGEST_A_DIMENSION:
            return ""
        return (
            "So many dependent pairs may be the mark of more than one dimension. Look at their "
            "content, and try martin_lof or fit_mml with factors=2."
        )


KIND = DependentPair
