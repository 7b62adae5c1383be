"""`Link.bank`: the base's items and the new ones, as one model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from irtkit.models.bank import Bank, Item
from irtkit.models.link_errors import LinkErrors, item_key
from irtkit.models.record import Group, ModelRecord
from irtkit.responses.derive import parts_of
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, listing, warn


def joined_bank(
    new: ModelRecord, base: ModelRecord, anchors: Sequence[int], paired_by_user: bool
) -> ModelRecord:
    """Return the base with those items of `new` that it lacks. `new` is on the base's scale.

    The result has the base's groups. If it has none, it takes those of `new` where an added item
    differs between them, or where their populations are needed because the base has none.
    """
    added = _items_to_add(new, base, anchors, paired_by_user)
    group_column = base.group_column
    # Items that are not Rasch items cannot be scored without a population.
    needs_new_populations = base.groups[0].population is None and not new.is_rasch
    if new.is_invariant[added].all() and not (needs_new_populations and new.has_groups):
        pairs = [(group, new.groups[0]) for group in base.groups]
    elif not base.has_groups:
        pairs = [(replace(base.group, label=group.label), group) for group in new.groups]
        group_column = new.group_column
    elif base.group_column == new.group_column and set(base.labels) <= set(new.labels):
        pairs = [(group, new.groups[new.group_number(group.label)]) for group in base.groups]
    else:
        raise InputError(
            "Some new items differ between groups that the base does not have. Link one group's "
            f"model, as with irt.link(new.model.for_group({new.labels[0]!r}), base)."
        )
    groups = tuple(_joined_group(of_base, of_new, added) for of_base, of_new in pairs)
    errors = _joined_errors(new, base, added)
    return ModelRecord(groups, base.estimator, group_column=group_column, link_errors=errors)


def _joined_errors(new: ModelRecord, base: ModelRecord, added: Sequence[int]) -> LinkErrors:
    """Return the errors of the base's items and of those that are added."""
    keys = {item_key(group.bank.items[i]) for group in new.groups for i in added}
    of_added = {key: errors for key, errors in new.link_errors.by_key.items() if key in keys}
    # The errors of `new` rest on all the links that those of the base rest on.
    return replace(new.link_errors, by_key={**base.link_errors.by_key, **of_added})


def _items_to_add(
    new: ModelRecord, base: ModelRecord, anchors: Sequence[int], paired_by_user: bool
) -> list[int]:
    """Return the positions of the new items that use no column of the base's.

    Columns decide, and not the items' names: otherwise an answer would count twice where only one
    of the models sums or splits it.
    """
    bank = new.groups[0].bank
    in_base = _columns_in_base(bank, base.groups[0].bank)
    # An anchor's column is in the base, whatever its name there. So are the anchor's other copies.
    anchored = {name for i in anchors for name in _columns_of(bank.items[i])}
    columns = {
        i: _columns_of(item)
        for i, item in enumerate(bank.items)
        if not anchored.issuperset(_columns_of(item))
    }
    overlapping = [names for names in columns.values() if in_base.intersection(names)]
    involved = dict.fromkeys(name for names in overlapping for name in names)
    if paired_by_user and involved:
        raise InputError(
            f"Both models have {listing(name for name in involved if name in in_base)}, which "
            "anchors= does not pair. Rename those columns in one form, or pair them."
        )
    lost = [name for name in involved if name not in in_base]
    if lost:
        warn(
            f"The bank lacks {listing(lost)}, because the new model sums or pairs that with an "
            "item that the base model already has. To keep it in the bank, fit both forms with the "
            "same testlets= or dependence=."
        )
    added = [i for i, names in columns.items() if not in_base.intersection(names)]
    added_names = [bank.items[i].unsplit_name for i in added]
    taken = {item.unsplit_name for item in base.groups[0].bank.items}
    clashes = dict.fromkeys(name for name in added_names if name in taken)
    if clashes:
        raise InputError(
            f"Both models have an item called {listing(clashes)}, made of different columns. Give "
            "the testlet another name in one of them."
        )
    return added


def _columns_in_base(new: Bank, base: Bank) -> set[Hashable]:
    """Return the new columns that the base has too. As in scoring, letter case may differ."""
    new_columns = [part.name for part in parts_of(new.codings)]
    finder = Names(new_columns, "bank", "columns of the new model")
    positions = [finder.find(part.name) for part in parts_of(base.codings)]
    return {new_columns[k] for k in positions if k is not None}


def _columns_of(item: Item) -> list[Hashable]:
    return [part.name for part in parts_of({item.name: item.coding})]


def _joined_group(of_base: Group, of_new: Group, added: Sequence[int]) -> Group:
    items = [of_new.bank.items[i] for i in added]
    bank = Bank((*of_base.bank.items, *items))
    # Only Rasch items without groups can do without a population.
    needs_population = of_base.label is not None or not bank.is_rasch
    population = of_base.population or (of_new.population if needs_population else None)
    unseen = [item.name for item in items if item.name in of_new.placeholders]
    return Group(of_base.label, bank, population, (*of_base.placeholders, *unseen))
