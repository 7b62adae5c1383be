"""A model with split items, as the one form of the test that each class of people takes."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import product

from irtkit.models.bank import Bank, Item
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import as_code
from irtkit.responses.derive import class_labels


def by_class(model: ModelRecord) -> tuple[ModelRecord, list[float]]:
    """With a group for each combination of classes, and the groups' shares; as it is if it has no
    split item. With several covariates, or groups of its own, a label is a tuple."""
    covariates = class_labels(model.groups[0].bank.codings.values())
    if not covariates:
        return model, [1 / len(model.groups)] * len(model.groups)
    groups, shares = [], []
    for group, labels in product(model.groups, product(*covariates.values())):
        chosen = dict(zip(covariates, labels, strict=True))
        if model.has_groups and chosen.get(model.group_column, as_code(group.label)) != as_code(
            group.label
        ):
            continue
        items = [own for item in group.bank.items if (own := _in_class(item, chosen))]
        key = (group.label,) * (model.has_groups and model.group_column not in chosen) + labels
        groups.append(replace(group, label=key if key[1:] else key[0], bank=Bank(tuple(items))))
        shares.append(math.prod(covariates[column][label] for column, label in chosen.items()))
    column = next(iter(covariates)) if not isinstance(groups[0].label, tuple) else None
    return replace(model, groups=tuple(groups), group_column=column), [
        own / sum(shares) for own in shares
    ]


def _in_class(item: Item, chosen: Mapping[Hashable, Hashable]) -> Item | None:
    if not ((origin := item.coding.origin) and origin.where):
        return item
    if any(chosen[where.column] != where.label for where in origin.where):
        return None
    origin = replace(
        origin, where=(), parts=tuple(replace(part, split=None) for part in origin.parts)
    )
    return replace(item, name=origin.item_name, coding=replace(item.coding, origin=origin))
