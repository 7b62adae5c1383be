"""A model's groups taken together: their sizes, their joint population, and one set of items."""

from dataclasses import replace
from itertools import compress

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, Source, model_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.population import Population, pooled_population
from irtkit.models.record import ModelRecord
from irtkit.responses.derive import class_shares
from irtkit.responses.names import DerivedName
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing, warn


def group_sizes(calibration: Calibration) -> list[float] | None:
    """Return the people in each group, with any sampling weights. A Model does not know them."""
    if not isinstance(calibration, FitRecord):
        return None
    return [
        float(responses.weighted @ (responses.categories.max(axis=0) >= 0))
        for _, responses in calibration.responses.by_group()
    ]


def shares_of_people(calibration: Calibration) -> Floats:
    """Return the share of the people in each group of `by_class`, or warn that it is a guess."""
    model, sizes = model_of(calibration), group_sizes(calibration)
    known_from_splits = model.group_column in class_shares(model.groups[0].bank.codings.values())
    if sizes is None and model.has_groups and not known_from_splits:
        warn(
            "A Model does not know the sizes of its groups, so they count equally here. Pass the "
            f"Fit, or one group's model, as with .for_group({model.labels[0]!r})."
        )
    return np.array(by_class(model, sizes)[1])


def joint_population(calibration: Calibration) -> Population | None:
    """Return the population, or for several groups a normal with the moments of them all."""
    model = model_of(calibration)
    if not model.has_groups:
        return calibration.population
    populations = [group.population for group in model.groups if group.population]
    sizes = group_sizes(calibration) or [1.0] * len(populations)
    return pooled_population(populations, np.array(sizes))


def invariant_items(model: ModelRecord) -> ModelRecord:
    """Return the items that all groups share as a model without groups, to serve as anchors."""
    model.refuse_separate_scales()
    first = model.groups[0]
    if not model.all_invariant:
        differing = listing(compress(first.bank.names, ~model.is_invariant))
        warn(
            "Estimated anew, since they differ between the groups of the model in fixed=: "
            f"{differing}. To hold these items fixed too, pass one group's model, as with "
            f".for_group({first.label!r})."
        )
    bank = first.bank.take(np.flatnonzero(model.is_invariant).tolist())
    return model.alone(replace(first, bank=bank))


def with_copies_by_group(source: Source) -> Source:
    """Return the source with a copy for each group of every item that differs between them.

    A copy is named as that of a split item, such as "q1 (sex=f)", and only its own group answers
    it. All the groups then share all the items, so a plot can give each a panel or a row.
    """
    model, responses = source.model, source.responses
    if model.all_invariant:
        return source
    assert responses.grouping is not None
    column = "group" if model.group_column is None else model.group_column
    items, rows = [], []
    for i, answers in enumerate(responses.categories):
        if model.is_invariant[i]:
            items.append(model.groups[0].bank.items[i])
            rows.append(answers)
            continue
        for g, group in enumerate(model.groups):
            item = group.bank.items[i]
            in_group = np.where(responses.grouping.of_row == g, answers, np.int8(-1))
            if item.name not in group.placeholders and in_group.max() >= 0:
                members = (item.name, *getattr(item.name, "members", ()))
                name = DerivedName(f"{item.name} ({column}={group.label})", members)
                items.append(replace(item, name=name))
                rows.append(in_group)
    bank = Bank(tuple(items))
    groups = tuple(replace(group, bank=bank, placeholders=()) for group in model.groups)
    copies = replace(
        responses,
        categories=np.array(rows),
        names=tuple(bank.names),
        codings=tuple(item.coding for item in items),
    )
    return replace(source, model=replace(model, groups=groups), responses=copies)
