"""The anchors of a link: the items that two calibrations have in common.

This file pairs the anchors of the "new" model with those of the "base", checks that each pair is
comparable, and collects their parameters with their errors. It also rescales items and models
once the link, base θ = slope × new θ + intercept, is known.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from irtkit.linking.carried_errors import vector_errors
from irtkit.models.bank import Bank, Item
from irtkit.models.link_errors import ItemErrors, LinkErrors, Root
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.origin import Origin
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import InputError, counted, listing, warn

AnchorSpec = ItemSpec | Mapping[Hashable, Hashable]

_FLAT_SLOPE = 0.1  # a slope this small has no direction to speak of
# Two scales count as reversed if the anchors' locations correlate below this. The check is made
# only if the locations have at least _MIN_SD_OF_LOCATIONS on both scales.
_REVERSED_CORRELATION = -0.5
_MIN_SD_OF_LOCATIONS = 0.15
# What each Rasch model is called once its slopes are no longer 1.
_MODEL_WITH_FREE_SLOPE = {"rasch": "1pl", "pcm": "gpcm", "rsm": "grsm"}


@dataclass(frozen=True, eq=False)
class Anchors:
    """One calibration's anchor items, and the errors of each."""

    bank: Bank
    item_errors: list[ItemErrors]

    @classmethod
    def of(cls, model: ModelRecord, errors: LinkErrors, positions: list[int]) -> "Anchors":
        """Return the items at these positions. One that has no sound estimate is refused."""
        # An anchor is the same in all groups, so the first group's estimates and errors serve.
        bank = model.groups[0].bank.take(positions)
        unsound = [item.name for item in bank.items if not errors.of(item).is_sound]
        if unsound:
            raise InputError(
                f"{listing(unsound)} has no usable estimate: a parameter is not identified or runs "
                "off to infinity. Leave it out of anchors=."
            )
        return cls(bank, [errors.of(item) for item in bank.items])

    @cached_property
    def errors(self) -> Root:
        """The errors of `bank.vector`."""
        return vector_errors(self.bank, self.item_errors)

    @cached_property
    def is_exact(self) -> Flags:
        """For each anchor, whether its estimate counts as exact."""
        return np.array([errors.is_exact for errors in self.item_errors])


def pair_anchors(
    new_model: ModelRecord, base_model: ModelRecord, anchors: AnchorSpec
) -> tuple[list[int], list[int]]:
    """Return the anchors' positions in each model. An item that differs by group is no anchor."""
    new = new_model.groups[0].bank
    base = base_model.groups[0].bank
    new_names = Names(new.names, "anchors", "items of the new model")
    base_names = Names(base.names, "anchors", "items of the base model")
    if isinstance(anchors, Mapping):
        pairs = [(new_names.one(key), base_names.one(value)) for key, value in anchors.items()]
    elif anchors is None:
        matches = (base_names.find(name) for name in new.names)
        pairs = [(i, j) for i, j in enumerate(matches) if j is not None]
    else:
        pairs = [(i, base_names.one(new.names[i])) for i in new_names.select(anchors)]
    invariant = [
        (i, j) for i, j in pairs if new_model.is_invariant[i] and base_model.is_invariant[j]
    ]
    if anchors is not None and len(invariant) < len(pairs):
        differing = listing(new.names[i] for i, j in pairs if (i, j) not in invariant)
        raise InputError(
            f"An anchor must be the same in all of a model's groups, unlike {differing}. Leave "
            "that out of anchors=."
        )
    pairs = invariant
    if len(pairs) < 2:
        raise InputError(
            f"The models have {counted(len(pairs), 'anchor')}, and a link needs two or more. Give "
            "the common items the same names, or pass anchors={name in new: name in base}."
        )
    in_new = [i for i, _ in pairs]
    in_base = [j for _, j in pairs]
    repeated = [base.names[j] for j in dict.fromkeys(in_base) if in_base.count(j) > 1]
    if repeated:
        raise InputError(f"anchors pairs several items with {listing(repeated)}. Keep one of them.")
    if not isinstance(anchors, Mapping):
        _question_other_sums(new.take(in_new), base.take(in_base))
    _refuse_other_categories(new.take(in_new), base.take(in_base))
    _refuse_reversal(new.take(in_new), base.take(in_base))
    return in_new, in_base


def slopes_of(bank: Bank) -> Floats:
    """Return each item's slope in logits; for a nominal item, the mean of its steps' slopes."""
    units = [LOGITS_PER_UNIT[item.link] for item in bank.items]
    return bank.layout.step_slopes(bank.vector).sum(axis=1) / bank.max_score * units


def comparable_parameters(a: Item, b: Item) -> bool:
    """Return whether two items' parameter vectors mean the same, element by element."""
    # With two categories, one link and no asymptotes, all the families are the same model.
    both_plain_binary = a.max_score == 1 and a.link == b.link and not (a.asymptotes or b.asymptotes)
    return both_plain_binary or a.family == b.family


def _same_categories(a: Item, b: Item) -> bool:
    """Return whether the categories of two items stand for the same responses.

    Numeric codes must be spaced alike, but may differ by a constant. Codes that are text on either
    side need only be equal in number. Two recoded items must have been recoded alike.
    """
    if a.max_score != b.max_score:
        return False
    if a.coding.origin and b.coding.origin:
        a_recodes = [part.recode for part in a.coding.origin.parts]
        b_recodes = [part.recode for part in b.coding.origin.parts]
        if any(a_recodes) or any(b_recodes):
            return a_recodes == b_recodes
    a_codes, b_codes = a.coding.original_order, b.coding.original_order
    all_numeric = all(isinstance(code, int | float) for code in (*a_codes, *b_codes))
    if a.max_score == 1 or not all_numeric:
        return True
    a_gaps, b_gaps = np.abs(np.diff(np.array([a_codes, b_codes], float)))
    return bool(np.array_equal(a_gaps, b_gaps))


def _question_other_sums(new: Bank, base: Bank) -> None:
    """Warn of testlets that are paired by their name alone, and add up different columns."""

    def columns(origin: Origin) -> set[str]:
        return {str(part.name).casefold() for part in origin.parts}

    differing = [
        a.name
        for a, b in zip(new.items, base.items, strict=True)
        if a.coding.origin
        and b.coding.origin
        and columns(a.coding.origin) != columns(b.coding.origin)
    ]
    if differing:
        warn(
            f"The anchor {listing(differing)} adds up different columns in the two models. Leave "
            "it out of anchors= or, if the columns are the same items under other names, give "
            "anchors= as a dict that pairs all the anchors."
        )


def _refuse_other_categories(new: Bank, base: Bank) -> None:
    """Raise an InputError if an anchor's categories differ between the models."""
    differing = [
        f"{a.name} ({listing(a.coding.codes, 9)} against {listing(b.coding.codes, 9)})"
        for a, b in zip(new.items, base.items, strict=True)
        if not _same_categories(a, b)
    ]
    if differing:
        raise InputError(
            f"The categories differ between the models for {listing(differing, 4)}. Refit with the "
            "same recode= in both, or leave these out of anchors=."
        )


def _refuse_reversal(new: Bank, base: Bank) -> None:
    """Raise an InputError if an anchor, or the whole scale, runs the other way in one model."""
    slopes = np.array([slopes_of(new), slopes_of(base)])
    not_flat = np.abs(slopes).min(axis=0) > _FLAT_SLOPE
    opposite_slopes = (slopes.prod(axis=0) < 0) & not_flat
    opposite_codes = [
        a.coding.codes == b.coding.codes[::-1] and a.coding.settled and b.coding.settled
        for a, b in zip(new.items, base.items, strict=True)
    ]
    is_reversed: Flags = opposite_slopes | opposite_codes
    if is_reversed.any():
        raise InputError(
            f"{listing(compress(new.names, is_reversed))} run in the reverse direction in one of "
            "the models. Refit it with reverse= for them, or leave them out of anchors=."
        )
    locations = np.array([np.nanmean(bank.thresholds(), axis=1) for bank in (new, base)])
    locations = locations[:, not_flat]
    if (
        locations.shape[1] > 1
        and locations.std(axis=1).min() > _MIN_SD_OF_LOCATIONS
        and np.corrcoef(locations)[0, 1] < _REVERSED_CORRELATION
    ):
        raise InputError(
            "The anchors that are hard in one model are easy in the other, so the scales run in "
            "reverse directions, or the anchors are paired wrongly. Refit one with reverse= for "
            "all its items, or correct anchors=."
        )


def rescaled_vector(bank: Bank, vector: Floats, slope: float, intercept: float) -> Floats:
    """Return a parameter vector of these items on the scale θ* = slope × θ + intercept.

    An item's slope a becomes a / slope, and its threshold b becomes slope × b + intercept.
    """
    return bank.layout.rescale(vector, np.array(-intercept / slope), np.array(1 / slope))


def rescaled_bank(bank: Bank, slope: float, intercept: float) -> Bank:
    """Return the same items on the scale slope × θ + intercept."""
    rescaled = bank.with_vector(rescaled_vector(bank, bank.vector, slope, intercept))
    items = []
    for original, item in zip(bank.items, rescaled.items, strict=True):
        model = item.model if slope == 1 else _MODEL_WITH_FREE_SLOPE.get(item.model, item.model)
        # The asymptotes are copied, since the way through their logits rounds them.
        items.append(replace(item, asymptotes=original.asymptotes, model=model))
    return Bank(tuple(items))


def rescaled_model(model: ModelRecord, slope: float, intercept: float) -> ModelRecord:
    """Return every group's items and population on the scale slope × θ + intercept."""
    groups = []
    for group in model.groups:
        population = group.population
        if population is not None:
            normal = Population.of(
                slope * population.mean + intercept, (slope * population.sd) ** 2
            )
            population = replace(normal, shape=population.shape)
        bank = rescaled_bank(group.bank, slope, intercept)
        groups.append(replace(group, bank=bank, population=population))
    return ModelRecord(tuple(groups), model.estimator, group_column=model.group_column)
