"""The cause "pair": two items depend on each other more than theta explains (local dependence).

The test sums the product of the two items' residuals. It stands for adding λ x_i x_j to the log
probability of their responses. The search allows for the pair by adding its items up into one.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.locate.candidate import TRIVIAL_SIZE, Candidate, EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.current_model import CurrentModel
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scale import Part, Scale
from irtkit.diagnostics.locate.sums import MAX_ITEMS_FOR_PAIRS, Battery, ResidualSums
from irtkit.support.errors import listing

_MIN_PAIRS_TO_MERGE = 6
_RHO_OF_A_PAIR_THAT_TAKES_OVER = 0.7
_STRICT_ALPHA = 0.001


@dataclass(frozen=True, kw_only=True)
class DependentPair(Cause):
    """Its effect is how far one more point on either item moves the other's thresholds down."""

    kind = "pair"
    subject = "pairs"
    heading = "Dependent"

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["dependent pairs"] if len(state.fit.responses.names) <= MAX_ITEMS_FOR_PAIRS else []

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        """Yield the pairs that the correlations show, and that the score tests could not see.

        One kind joins two groups of a scale, so that no part holds both its items. The other is so
        strong that free slopes turn theta into what its two items share, and leave no residual.

        With q their partial correlation given the common factors, λ is about q / (1 − q²) over the
        product of the residual SDs, as it is for normal variables.
        """
        for scale in state.screened_scales():
            for pair in scale.structure.pairs:
                names = scale.answers.names_of(pair.items)
                is_in_one_group = any(group[pair.items].all() for group in scale.groups)
                models = [part.model for part in state.parts if not part.of_summed_clusters]
                places = [(m, m.copies_holding(name)) for name in names for m in models]
                averages = [(model.averages, copies[0]) for model, copies in places if copies]
                has_free_slopes = scale.alternative or not state.has_equal_slopes(names)
                may_be_theta = has_free_slopes and pair.rho < _RHO_OF_A_PAIR_THAT_TAKES_OVER
                if is_in_one_group and not (may_be_theta and pair.p_value <= _STRICT_ALPHA):
                    continue
                if len(averages) < 2 or _is_named_already(names, scale):
                    continue
                partial = scale.structure.partial_correlation(pair)
                sds = np.sqrt([each.score_variance[k] for each, k in averages])
                interaction = partial / (1 - partial**2) / sds.prod()
                slope = np.mean([each.slope[k] for each, k in averages])
                shift = float(abs(interaction) * sds.mean())
                score_shift = float(shift / slope * 2 / scale.answers.n_items)
                size = EffectSize(float(interaction / slope), score_shift, shift < TRIVIAL_SIZE)
                yield cls(items=names, p_value=pair.p_value, size=size)

    @classmethod
    def batteries(cls, sums: ResidualSums, part: Part, state: SearchState) -> list[Battery]:
        if sums.covariate:
            return []
        if not sums.has_pairs:
            state.leave_untested(
                ["pairs"],
                "The search did not test the pairs for dependence, since it can do that for at "
                f"most {MAX_ITEMS_FOR_PAIRS} items. To test them, fit fewer items at a time.",
            )
            return []
        battery = sums.pair_battery("product")
        untested = np.ones(len(battery.items), bool)
        for names in part.scale.dependent_sets:
            positions = [k for name in names for k in part.model.copies_holding(name)]
            untested &= ~np.isin(battery.items, positions).all(axis=1)
        return [battery.only(untested)] if untested.any() else []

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

    @classmethod
    def finish(cls, state: SearchState) -> None:
        """Make one finding of pairs that are too many, and too entangled, to be separate causes."""
        pairs = [cause for cause in state.causes if isinstance(cause, cls) and cause.needs_repair]
        items = [name for name in state.item_names if any(name in pair.items for pair in pairs)]
        are_entangled = len(items) < 2 * len(pairs)
        are_many = len(pairs) >= _MIN_PAIRS_TO_MERGE and 2 * len(items) >= len(state.item_names)
        if are_many and are_entangled:
            state.causes[:] = [cause for cause in state.causes if cause not in pairs]
            state.causes.append(WidespreadDependence.of(tuple(items), pairs))

    def allow_for(self, state: SearchState) -> None:
        def add_up(model: CurrentModel) -> CurrentModel | None:
            first, second = map(model.copies_holding, self.items)
            return model if first == second else model.with_sum(self.items)

        state.repair_parts(self.items, add_up)

    def request_repair(self, request: RepairRequest) -> None:
        request.dependent.append(self.items)

    @property
    def other(self) -> Hashable:
        return self.items[1]

    def statement(self) -> str:
        first, second = self.items
        verb = "agree" if self.size.effect > 0 else "disagree"
        return f"{first} and {second} {verb} more than theta explains, which is local dependence"

    def advice(self) -> str:
        if self.size.effect < 0:
            advice = "Check whether they measure two different things, or exclude each other."
        else:
            advice = (
                "Check their wording and order, and allow for the dependence as the repaired fit "
                "(.fit) does."
            )
        if not self.repair_failed:
            return advice
        return (
            f"{advice} Adding them up is not enough, since their sum misfits too: give the sum a "
            "slope of its own, and leave one of them out only if that does not help."
        )

    def phrase(self) -> str:
        return f"{'negative ' * (self.size.effect < 0)}dependence of {self.label()}"

    def label(self) -> str:
        first, second = self.items
        return f"{first} with {second}"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        first, second = self.items
        return [(first, second), (second, first)]


@dataclass(frozen=True, kw_only=True)
class WidespreadDependence(Cause):
    """Dependent pairs that run through most of the items. Its size is that of the first."""

    kind = "pair"
    subject = "pairs"
    heading = "Dependent"

    # Those that agree come first, and among them the largest.
    pairs: tuple[DependentPair, ...]

    @classmethod
    def of(cls, items: tuple[Hashable, ...], pairs: Sequence[DependentPair]) -> Cause:
        pairs = sorted(pairs, key=lambda pair: (pair.size.effect < 0, -pair.size.score_shift))
        return cls(
            items=items,
            p_value=min(pair.p_value for pair in pairs),
            size=pairs[0].size,
            n_replicates=min(pairs, key=lambda pair: pair.p_value).n_replicates,
            pairs=tuple(pairs),
        )

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return DependentPair.tested(state)

    def request_repair(self, request: RepairRequest) -> None:
        """Allow for the pairs that agree, as far as they share no item, so that no sum is long."""
        taken: set[Hashable] = set()
        for pair in self.pairs:
            if pair.size.effect > 0 and taken.isdisjoint(pair.items):
                pair.request_repair(request)
                taken.update(pair.items)

    @property
    def item(self) -> Hashable:
        return self.pairs[0].item

    @property
    def other(self) -> Hashable:
        return self.pairs[0].other

    def statement(self) -> str:
        pairs = listing((pair.label() for pair in self.pairs), 30)
        return f"Local dependence involves {len(self.items)} of the items, in the pairs {pairs}"

    def advice(self) -> str:
        return (
            "So many pairs point to something that cuts across the items, such as shared stems or "
            "situations, and not to faults of single items. Name those groupings in scales=, or "
            "fit several factors. Meanwhile the repaired fit (.fit) allows for the largest pairs "
            "that share no item."
        )

    def label(self) -> str:
        return f"{len(self.pairs)} pairs"

    def phrase(self) -> str:
        return f"dependence in {self.label()}"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        return [blame for pair in self.pairs for blame in pair.blamed()]


def _is_named_already(names: Sequence[Hashable], scale: Scale) -> bool:
    return any(set(names) <= set(items) for items in scale.dependent_sets)


KIND = DependentPair
