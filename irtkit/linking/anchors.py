"""The items that two calibrations have in common."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, model_of
from irtkit.models.bank import Bank, Item
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import InputError, counted, listing

AnchorSpec = ItemSpec | Mapping[Hashable, Hashable]

_NO_ESTIMATE = ("not identified", "runs off to infinity")
_FLAT = 0.1  # a slope this small has no direction to speak of
_MIRRORED, _LEAST_SPREAD = -0.5, 0.15


@dataclass(frozen=True, eq=False)
class Side:
    """One calibration's anchors. The covariance is of their vector, and None if it is unknown."""

    bank: Bank
    covariance: Floats | None

    @classmethod
    def of(cls, given: Calibration, positions: list[int]) -> "Side":
        # An anchor is the same in all groups, so the first group's estimates and errors serve.
        bank = model_of(given).groups[0].bank
        if not isinstance(given, FitRecord):
            return cls(bank.take(positions), None)
        bounds = bank.layout.bounds
        own = np.concatenate([np.arange(bounds[i], bounds[i + 1]) for i in positions])
        if without := [j for j in own if given.covariance.unknown.get(j) in _NO_ESTIMATE]:
            names = dict.fromkeys(bank.names[bank.layout.item_of[j]] for j in without)
            raise InputError(f"{listing(names)} has no sound estimate. Leave it out of anchors=.")
        # A Fit's covariance is of the asymptotes, and the vector holds their logits.
        rates = np.concatenate(
            [
                [1] * (len(item.slopes) + item.max_score)
                + [1 / max(p - p * p, 1e-3) for p in item.asymptotes]
                for item in bank.take(positions).items
            ]
        )
        matrix = np.nan_to_num(given.covariance.matrix[np.ix_(own, own)])
        return cls(bank.take(positions), matrix * np.outer(rates, rates))


def paired(
    new_model: ModelRecord, base_model: ModelRecord, anchors: AnchorSpec
) -> tuple[list[int], list[int]]:
    """Return the anchors' positions in each model. An item that differs by group is no anchor."""
    new, base = new_model.groups[0].bank, base_model.groups[0].bank
    ours, theirs = (
        Names(bank.names, "anchors", f"items of the {name} model")
        for name, bank in (("new", new), ("base", base))
    )
    if isinstance(anchors, Mapping):
        pairs = [(ours.one(own), theirs.one(other)) for own, other in anchors.items()]
    elif anchors is None:
        found = (theirs.find(name) for name in new.names)
        pairs = [(i, j) for i, j in enumerate(found) if j is not None]
    else:
        pairs = [(i, theirs.one(new.names[i])) for i in ours.select(anchors)]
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
    first, second = map(list, zip(*pairs, strict=True))
    if twice := [base.names[j] for j in dict.fromkeys(second) if second.count(j) > 1]:
        raise InputError(f"anchors pairs several items with {listing(twice)}. Keep one of them.")
    _refuse_other_categories(new.take(first), base.take(second))
    _refuse_reversal(new.take(first), base.take(second))
    return first, second


def slopes_of(bank: Bank) -> Floats:
    """In logits; of a nominal item, the mean from step to step."""
    units = [LOGITS_PER_UNIT[item.link] for item in bank.items]
    return bank.layout.step_slopes(bank.vector).sum(axis=1) / bank.max_score * units


def same_parameters(a: Item, b: Item) -> bool:
    """Whether their vectors mean the same."""
    plain = a.max_score == 1 and a.link == b.link and not (a.asymptotes or b.asymptotes)
    return plain or a.family == b.family


def _same_categories(a: Item, b: Item) -> bool:
    """Codes may differ by a constant, or be text on one side."""
    if a.max_score != b.max_score:
        return False
    if (x := a.coding.origin) and (y := b.coding.origin):
        recodes = [[part.recode for part in own.parts] for own in (x, y)]
        if any(map(any, recodes)):
            return recodes[0] == recodes[1]
    codes = [own.coding.original_order for own in (a, b)]
    numeric = [all(isinstance(code, int | float) for code in own) for own in codes]
    if a.max_score == 1 or not all(numeric):
        return True
    return bool(np.array_equal(*np.abs(np.diff(np.array(codes, float)))))


def _refuse_other_categories(new: Bank, base: Bank) -> None:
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
    slopes = np.array([slopes_of(new), slopes_of(base)])
    against: Flags = (slopes.prod(axis=0) < 0) & (np.abs(slopes).min(axis=0) > _FLAT)
    against |= [
        a.coding.codes == b.coding.codes[::-1] and a.coding.settled and b.coding.settled
        for a, b in zip(new.items, base.items, strict=True)
    ]
    if against.any():
        raise InputError(
            f"{listing(compress(new.names, against))} run in the reverse direction in one of the "
            "models. Refit it with reverse= for them, or leave them out of anchors=."
        )
    locations = np.array([np.nanmean(own.thresholds(), axis=1) for own in (new, base)])
    locations = locations[:, np.abs(slopes).min(axis=0) > _FLAT]
    if (
        locations.shape[1] > 1
        and locations.std(axis=1).min() > _LEAST_SPREAD
        and np.corrcoef(locations)[0, 1] < _MIRRORED
    ):
        raise InputError(
            "The anchors that are hard in one model are easy in the other, so the scales run in "
            "reverse directions, or the anchors are paired wrongly. Refit one with reverse= for "
            "all its items, or correct anchors=."
        )


def moved(bank: Bank, slope: float, intercept: float) -> Bank:
    """The same items along slope × θ + intercept."""
    vector = bank.layout.rescale(bank.vector, np.array(-intercept / slope), np.array(1 / slope))
    pairs = zip(bank.items, bank.with_vector(vector).items, strict=True)
    return Bank(
        tuple(
            replace(
                item,
                asymptotes=old.asymptotes,
                model=item.model if slope == 1 else _WITH_A_SLOPE.get(item.model, item.model),
            )
            for old, item in pairs
        )
    )


def moved_model(model: ModelRecord, slope: float, intercept: float) -> ModelRecord:
    """Return every group's items and population along slope × θ + intercept."""
    groups = []
    for group in model.groups:
        population = group.population
        if population is not None:
            normal = Population.of(
                slope * population.mean + intercept, (slope * population.sd) ** 2
            )
            population = replace(normal, shape=population.shape)
        bank = moved(group.bank, slope, intercept)
        groups.append(replace(group, bank=bank, population=population))
    return ModelRecord(tuple(groups), model.estimator, group_column=model.group_column)


_WITH_A_SLOPE = {"rasch": "1pl", "pcm": "gpcm", "rsm": "grsm"}
