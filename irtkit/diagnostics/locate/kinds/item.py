"""The cause "item": one item does not follow theta in the way that its model says.

Each item is tested in three forms: its slope, the whole curve of its expected score, and its
categories. The search sets such an item aside. The repaired fit keeps it, for the user to decide.

An item with a free slope fits its model even if it measures nothing. So such an item is named from
its correlations, under any model, and after free slopes so is one whose slope is far too low.

A sum or a copy that the search made is tested as any other item. If it misfits, that usually shows
that the repair was not enough, which is told with the earlier cause and not as a new one.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irtkit.bootstrap.null import bootstrap_p
from irtkit.diagnostics.conditional_fit import conditional_fit
from irtkit.diagnostics.locate.candidate import Candidate, EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.residuals import N_CURVE_TERMS, SLOPE
from irtkit.diagnostics.locate.scale import Part, Scale
from irtkit.diagnostics.locate.scan import BatteryResult
from irtkit.diagnostics.locate.sums import Battery, ResidualSums
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.fits.fit import Fit
from irtkit.support.errors import InputError, listing, silenced

# If summing a pair did not remove its dependence, the sum usually discriminates too little. So the
# test of its slope gets most of alpha: this much is taken off the −log p of the other forms.
_PENALTY_ON_OTHER_FORMS = 1.5
# As ratios to the other items' slopes. An outlier is named below the first. Where all slopes
# differ, an item need be no outlier if it lies below the second by two standard errors.
_WEAK_SLOPE = 0.75
_VERY_WEAK_SLOPE = 0.4
_ALPHA_OF_A_WEAK_SLOPE = 0.01
# Among fewer items, the slopes are too uncertain to compare.
_MIN_ITEMS_TO_COMPARE_SLOPES = 5
# The items of a cluster load unequally on it, which spreads their slopes down to about this ratio.
_WEAK_SLOPE_IN_A_CLUSTER = 0.55

# By the way in which the item misfits: the rest of the statement, and the advice.
_WORDS = {
    "flat": (
        "underfits, being related to theta less closely than the model says",
        "Check its coding and wording. Giving the item its own slope allows for this, so drop it "
        "only if you need equal slopes and can do without its content.",
    ),
    "steep": (
        "overfits, being related to theta more closely than the model says",
        "It may be a summary of the other items: give it a slope of its own, or keep it and accept "
        "the misfit.",
    ),
    "curve": (
        "has an item characteristic curve whose shape differs from the model's",
        "Look at plot.category_fit, and try another item model before you think of dropping it.",
    ),
    "categories": (
        "has categories that do not work as the model says",
        "Look at plot.category_fit, and merge categories with recode= or give it a more general "
        "item model.",
    ),
    "sum": (
        "still misfits as a testlet, so adding up its items is not enough",
        "Give the testlet a slope of its own, and leave an item out only if that does not help.",
    ),
    "weak": (
        "discriminates much less than the other items",
        "Check its coding and wording. With free slopes it counts for less in the score, so it "
        "can stay.",
    ),
    "nothing": (
        "hardly correlates with the other items",
        "Check its coding, and its key if it has one. If those are right, it adds next to nothing "
        "to the score: drop it.",
    ),
}


@dataclass(frozen=True, kw_only=True)
class MisfittingItem(Cause):
    """Its effect is how far the item's curve typically lies from the model's; negative if flat.

    After free slopes, the curve that it is compared with has the other items' slope.
    """

    kind = "item"
    subject = "items"

    # A key of _WORDS.
    misfit: str
    # Its slope as a share of the other items', if that is what is wrong with it.
    slope_ratio: float | None = None
    # Its conditional infit in the user's fit, if that points the other way.
    contrary_infit: float | None = None
    # If it was tested with a slope of its own, then "flat" and "steep" are about its curve's shape.
    has_own_slope: bool = False

    @property
    def measures_nothing(self) -> bool:
        return self.misfit == "nothing"

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["item fit"]

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        """Yield the items that measure nothing, and those whose free slopes are far too low."""
        for scale in state.screened_scales():
            names, unrelated = scale.answers.names, scale.loadings.unrelated
            if not scale.structure.has_a_trait:
                state.leave_untested(["items"], _nothing_in_common(names))
                continue
            # An item that alone has a slope of its own was given it because it is weak.
            are_free = scale.alternative or not any(state.has_equal_slopes([n]) for n in names)
            weak = _weak_items(scale) if are_free else {}
            for k, p_value in (weak | unrelated).items():
                ratio = None if k in unrelated else float(scale.slope_spread.ratios[k])
                shift = (1 - (ratio or 0)) * state.theta_sd
                yield cls(
                    items=(names[k],),
                    p_value=p_value,
                    size=EffectSize(-shift, shift / len(names), trivial=False),
                    misfit="nothing" if k in unrelated else "weak",
                    slope_ratio=ratio,
                )

    @classmethod
    def batteries(cls, sums: ResidualSums, part: Part, state: SearchState) -> list[Battery]:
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
        name = item.members[0]
        misfit, ratio = "sum" if item.is_sum else candidate.form, None
        if misfit == "slope":
            misfit = "flat" if candidate.estimates[0] < 0 else "steep"
        shift = candidate.root_mean_square_shift
        size = candidate.effect_size(-shift if misfit == "flat" else shift, shift)
        scale = state.scale_holding(name)
        has_own_slope = bool(scale.alternative) or not state.has_equal_slopes([name])
        if misfit == "flat" and not (state.why_not_screened or has_own_slope):
            ratio = _slope_ratio(name, scale)
        return cls(
            items=(name,),
            p_value=p_value,
            size=size,
            misfit=misfit,
            slope_ratio=ratio,
            has_own_slope=has_own_slope,
        )

    def add_to(self, state: SearchState) -> None:
        name = self.items[0]
        answers = state.scale_holding(name).answers
        was_collapsed = answers.lacks_a_middle_category[answers.holding([name])].any()
        if was_collapsed and self.misfit in ("steep", "curve", "categories"):
            # The categories above the lost one moved down, which makes a sound item look steep.
            state.leave_untested(
                ["items"],
                "An item lost a middle category because nobody used it, so its higher categories "
                "are scored lower than those of the other items. That can make a sound item "
                "misfit, so its misfit is not listed. The graded model, fit_mml(data, 'grm'), does "
                "not depend on that scoring.",
            )
            return
        if self._is_only_a_loading_on_its_cluster(state.scale_holding(name)):
            return
        item = state.whole_item(name)
        if item and self.size.trivial and item.is_sum:
            return  # `finish` judges whether the repair was enough.
        if not (item and self.needs_repair and _blame_an_earlier_repair(item, state)):
            state.causes.append(self)

    def _is_only_a_loading_on_its_cluster(self, scale: Scale) -> bool:
        """Whether it is in a cluster, and only shares somewhat more or less of that than others."""
        if self.misfit not in ("flat", "steep", "weak") or not scale.has_clusters:
            return False
        [position] = np.flatnonzero(scale.answers.holding(self.items))
        is_in_a_cluster = any(group.items[position] for group in scale.structure.groups)
        return is_in_a_cluster and scale.slope_spread.ratios[position] > _WEAK_SLOPE_IN_A_CLUSTER

    @classmethod
    def finish(cls, state: SearchState) -> None:
        for (part, kind), results in state.final_results.items():
            if kind is cls:
                _test_the_sums_again(part, results, state)
        _compare_with_the_infits(state)

    @property
    def _words(self) -> tuple[str, str]:
        is_a_shape = self.has_own_slope and self.misfit in ("flat", "steep")
        return _WORDS["curve" if is_a_shape else self.misfit]

    def statement(self) -> str:
        statement = f"{self.items[0]} {self._words[0]}"
        if self.slope_ratio is None:
            return statement
        return f"{statement}: its slope is {self.slope_ratio:z.2f} times the other items'"

    def advice(self) -> str:
        if self.contrary_infit is None:
            return self._words[1]
        return (
            f"Its infit of {self.contrary_infit:.2f} suggests the opposite, because the other "
            "causes of misfit distort the infit. Repair those first, and then look at this item "
            "again."
        )


def _nothing_in_common(names: Sequence[Hashable]) -> str:
    return (
        f"The items {listing(names)} correlate no more than chance would make them, so they do not "
        "show a common trait, and no test of fit can reject them. Check the data."
    )


def _weak_items(scale: Scale) -> dict[int, float]:
    """Return the position and the p-value of each item whose free slope is far below the others'.

    The slopes that its correlations imply must agree.
    """
    from scipy.special import ndtr

    n_items = scale.answers.n_items
    if n_items - len(scale.loadings.unrelated) < _MIN_ITEMS_TO_COMPARE_SLOPES:
        return {}
    spread = scale.slope_spread
    larger = np.maximum(spread.ratios, scale.loadings.slope_ratios)
    p_values = np.where(larger < _WEAK_SLOPE, spread.outlier_p_values, 1.0)
    is_very_weak = np.maximum(spread.ratios + 2 * spread.ratio_errors, larger) < _VERY_WEAK_SLOPE
    p_values[is_very_weak] = n_items * ndtr((spread.ratios - 1) / spread.ratio_errors)[is_very_weak]
    return {int(k): float(p_values[k]) for k in np.flatnonzero(p_values <= _ALPHA_OF_A_WEAK_SLOPE)}


def _slope_ratio(name: Hashable, scale: Scale) -> float | None:
    """Return an item's slope over the others', or None if screening did not find it lower."""
    if scale.answers.n_items < _MIN_ITEMS_TO_COMPARE_SLOPES:
        return None
    ratio = float(scale.slope_spread.ratios[scale.answers.holding([name])][0])
    return ratio if ratio < 0.95 else None


def _test_the_sums_again(part: Part, results: list[BatteryResult], state: SearchState) -> None:
    """Whether a repair was enough is a separate question, so each sum gets the whole of alpha."""
    for item in dict.fromkeys(part.model.whole_items):
        if not item.is_sum:
            continue
        copies = part.model.copies_holding(item.members[0])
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


def _blame_an_earlier_repair(item: WholeItem, state: SearchState) -> bool:
    """Mark the latest cause whose repair could explain this item's misfit. Return if any could."""
    for k in reversed(range(len(state.causes))):
        if state.causes[k].could_explain_misfit_of(item):
            state.causes[k] = replace(state.causes[k], repair_failed=True)
            return True
    return False


def _compare_with_the_infits(state: SearchState) -> None:
    """Mark a flat item whose infit in the user's fit is under 1, and a steep one with more."""
    directions = {"flat": 1, "weak": 1, "steep": -1}
    findings = {
        k: cause
        for k, cause in enumerate(state.causes)
        if isinstance(cause, MisfittingItem)
        and cause.misfit in directions
        and cause.needs_repair
        and not cause.has_own_slope
    }
    if not findings or len(state.causes) == 1:
        return
    try:
        with silenced():
            infits = conditional_fit(Fit(state.original)).table["infit"]
    except InputError:  # The items are not Rasch items, so no table of infits stands beside this.
        return
    for k, cause in findings.items():
        infit = float(infits.get(cause.items[0], np.nan))
        if directions[cause.misfit] * (infit - 1) < 0:
            state.causes[k] = replace(cause, contrary_infit=infit)


KIND = MisfittingItem
