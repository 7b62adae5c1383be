"""A model with split items, seen as the one form of the test that each class of people takes.

A split item has a copy for each class of a covariate, such as "q1 (sex=f)" and "q1 (sex=m)", and
each person answers one copy. Whatever describes a whole test, such as a score table or the test
information, must therefore be computed for each class with only that class's copies.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product

from irtkit.models.bank import Bank, Item
from irtkit.models.record import ModelRecord
from irtkit.responses.codes import as_code
from irtkit.responses.derive import class_shares


def by_class(
    model: ModelRecord, group_sizes: Sequence[float] | None = None
) -> tuple[ModelRecord, list[float]]:
    """Return the model with a group for each combination of classes, and each one's share.

    A model without split items comes back as it is. With several covariates, or with groups of the
    model's own, a label is a tuple. The covariates are taken to be independent of each other and of
    the groups. Without `group_sizes` the groups count equally, unless items are split by the
    groups' own column, whose shares the model knows.
    """
    covariates = class_shares(model.groups[0].bank.codings.values())
    sizes = [1.0] * len(model.groups) if group_sizes is None else group_sizes
    if not covariates:
        return model, [size / sum(sizes) for size in sizes]

    split_by_group = model.labels[0] is not None and model.group_column in covariates
    groups, people = [], []
    for group, size in zip(model.groups, sizes, strict=True):
        for labels in product(*covariates.values()):
            chosen = dict(zip(covariates, labels, strict=True))
            shares = {column: covariates[column][label] for column, label in chosen.items()}
            if split_by_group:
                if chosen[model.group_column] != as_code(group.label):
                    continue
                if group_sizes is not None:
                    del shares[model.group_column]
            elif model.has_groups:
                labels = (group.label, *labels)
            copies = [_copy_for_class(item, chosen) for item in group.bank.items]
            bank = Bank(tuple(item for item in copies if item is not None))
            label = labels if len(labels) > 1 else labels[0]
            groups.append(replace(group, label=label, bank=bank))
            people.append(size * math.prod(shares.values()))
    column = None if isinstance(groups[0].label, tuple) else next(iter(covariates))
    classes = replace(model, groups=tuple(groups), group_column=column)
    return classes, [size / sum(people) for size in people]


def _copy_for_class(item: Item, chosen: Mapping[Hashable, Hashable]) -> Item | None:
    """Return the item under its unsplit name, or None if it is a copy for other classes."""
    origin = item.coding.origin
    if origin is None or not origin.where:
        return item
    if any(chosen[where.column] != where.label for where in origin.where):
        return None
    parts = tuple(replace(part, split=None) for part in origin.parts)
    origin = replace(origin, where=(), parts=parts)
    return replace(item, name=origin.item_name, coding=replace(item.coding, origin=origin))
