"""The cause "dif": people with the same theta answer an item differently, by class of a covariate.

The uniform test compares the item's plain residuals between the classes. The non-uniform test also
compares their trends along theta. The search allows for DIF by splitting the item, so it can still
find the item's other causes, including DIF by another covariate.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from irtkit.diagnostics.locate.candidate import Candidate
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.current_model import CurrentModel
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scale import Part
from irtkit.diagnostics.locate.sums import Battery, ResidualSums
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.diagnostics.shared.anchor_set import AnchorSet
from irtkit.models.catalogue import EQUAL_SLOPES
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing

_MIN_ITEMS_FOR_A_MAJORITY = 3


@dataclass(frozen=True, kw_only=True)
class ItemWithDif(Cause):
    """Its effect is how much harder the item is for the second class, or with more, the range."""

    kind = "dif"
    subject = "groups"
    heading = "DIF"

    covariate: Covariate
    # For uniform DIF: the labels of the classes that answer lowest and highest at the same theta.
    extreme_classes: tuple[Hashable, Hashable] | None
    # Whether the item's model lets each copy have a slope of its own.
    has_free_slope: bool

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return [f"DIF by {covariate.name}" for covariate in state.covariates]

    @classmethod
    def batteries(cls, sums: ResidualSums, part: Part, state: SearchState) -> list[Battery]:
        """Test every item, except those whose DIF by this covariate has been named already."""
        if sums.covariate is None:
            return []
        untested = np.ones(sums.n_items, bool)
        forms = [sums.item_battery("uniform", range(1, 1 + sums.n_contrasts))]
        if part.of_summed_clusters:
            untested = np.array([_is_a_cluster(item, part) for item in part.model.whole_items])
        else:
            forms.append(sums.item_battery("non-uniform", range(1, sums.block_size)))
        for cause in state.causes:
            is_named = isinstance(cause, cls) and cause.covariate.name == sums.covariate.name
            if is_named and (len(cause.items) == 1 or part.of_summed_clusters):
                untested[part.model.copies_holding(cause.items[0])] = False
        return [battery.only(untested) for battery in forms] if untested.any() else []

    @classmethod
    def from_test(cls, candidate: Candidate, p_value: float, state: SearchState) -> Cause:
        covariate = candidate.covariate
        assert covariate is not None
        is_a_cluster = any(
            part.of_summed_clusters and part.model is candidate.model for part in state.parts
        )
        if candidate.form == "uniform":
            estimates = candidate.estimates
            if not (is_a_cluster or candidate.is_a_rival):
                candidate, estimates = _against_the_majority(candidate, covariate)
            # How much easier the item is for each class than for the first, in logits.
            ease = np.array([0, *estimates])
            shift = float(np.ptp(ease))
            effect = -estimates[0] if len(estimates) == 1 else shift
            extreme_classes = (covariate.labels[ease.argmin()], covariate.labels[ease.argmax()])
        else:
            # Two classes that lie this far to either side of the model are twice as far apart.
            effect = shift = 2 * candidate.root_mean_square_shift
            extreme_classes = None
        items = candidate.whole_items[0].members if is_a_cluster else ()
        item_model = candidate.model.bank.items[candidate.positions[0]].model
        return cls(
            items=items or state.attribution.names(candidate),
            p_value=p_value,
            size=candidate.effect_size(effect, shift),
            covariate=covariate,
            extreme_classes=extreme_classes,
            has_free_slope=item_model not in EQUAL_SLOPES,
        )

    def allow_for(self, state: SearchState) -> None:
        def split(model: CurrentModel) -> CurrentModel | None:
            is_within_the_cluster = len({model.copies_holding(item)[0] for item in self.items}) > 1
            return (
                model if is_within_the_cluster else model.with_split(self.items[0], self.covariate)
            )

        state.repair_parts(self.items, split)

    def could_explain_misfit_of(self, item: WholeItem) -> bool:
        """A split cannot absorb non-uniform DIF if the model gives the copies the same slope."""
        is_uniform = self.extreme_classes is not None
        if is_uniform or self.has_free_slope or self.size.trivial:
            return False
        return item.holds(self.items[0])

    def request_repair(self, request: RepairRequest) -> None:
        request.splits.append((self.items[0], self.covariate))

    @property
    def other(self) -> Hashable:
        return self.covariate.name

    def statement(self) -> str:
        item, name = listing(self.items), self.covariate.name
        if self.extreme_classes is None:
            return f"{item} has non-uniform DIF: its relation to theta differs by {name}"
        lowest, highest = self.extreme_classes
        return (
            f"At the same trait level, people whose {name} is {lowest} answer {item} lower than "
            f"those whose {name} is {highest}"
        )

    def advice(self) -> str:
        if len(self.items) > 1:
            return (
                "Check the wording of these items, and allow for the DIF by giving their testlet "
                "separate parameters in each group."
            )
        advice = (
            "Check its wording, and allow for the DIF by giving the item separate parameters in "
            "each group, with split=."
        )
        if self.repair_failed:
            return (
                f"{advice} Splitting is not enough, since the item then still misfits: let its "
                "slope differ between the groups too, and drop it only if that does not help."
            )
        return advice

    def label(self) -> str:
        return f"{'+'.join(map(str, self.items))} by {self.covariate.name}"

    def phrase(self) -> str:
        return f"DIF in {self.label()}"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        return [(item, f"by {self.covariate.name}") for item in self.items]


def _is_a_cluster(item: WholeItem, part: Part) -> bool:
    answers = part.scale.answers
    clusters = [answers.names_of(group.items) for group in part.scale.structure.groups]
    return any(all(map(item.holds, cluster)) for cluster in clusters)


def _against_the_majority(candidate: Candidate, covariate: Covariate) -> tuple[Candidate, Floats]:
    """Return the test of the item to blame for uniform DIF, and its shifts from the first class.

    The score test compares an item with all the others. If many items are shifted the same way, a
    clean one can stand out most. So the items are compared with the majority that agrees best. The
    candidate stays if it is at least half as far from them as the farthest item, and otherwise
    gives way to that item.
    """
    result, model = candidate.result, candidate.model
    testable = np.isfinite(result.neg_log_p[0])
    class_sizes = np.bincount(covariate.of_row + 1, model.responses.scaled_weights)[1:]
    has_every_class = len(candidate.estimates) + 1 == len(class_sizes)
    if testable.sum() < _MIN_ITEMS_FOR_A_MAJORITY or not has_every_class:
        return candidate, candidate.estimates

    items = result.battery.items[:, 0]
    information, slope = model.averages.information[items], model.averages.slope[items]
    # An estimate is in logits and against the other items. These shifts are in units of theta and
    # against all items, so that they have the same baseline.
    logits_per_unit = slope / (1 - information / model.averages.test_information)
    shifts = np.pad(result.one_step_estimates / logits_per_unit[:, None], ((0, 0), (1, 0)))
    anchors = AnchorSet.of(shifts, np.outer(information, class_sizes), testable)
    if anchors.distances[candidate.row] > anchors.distances.max() / 2:
        return candidate, candidate.estimates
    row = int(anchors.distances.argmax())
    gaps = anchors.gaps[row]
    return replace(candidate, row=row), (gaps[1:] - gaps[0]) * slope[row]


KIND = ItemWithDif
