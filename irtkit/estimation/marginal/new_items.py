"""The item model and the constraints of a sum or a copy that a refit adds to a marginal fit.

Such an item is made from some of the fit's items, its *sources*, and replaces them. It is specified
as `fit_mml` would specify it for `testlets=` or `split=`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

from irtkit.estimation.marginal.specification.constraints import (
    LOCATIONS,
    Constraints,
    FreeParameters,
    Name,
    kind_of,
)
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import UNIT_SLOPE, WITH_PROBIT, model_of_sum
from irtkit.responses.levels import Coding
from irtkit.support.arrays import Flags

# From the name of each new item to the names of its sources.
NewItems = Mapping[Hashable, Sequence[Hashable]]


def new_item(name: Hashable, coding: Coding, old: Bank, new_items: NewItems) -> Item:
    """Return a new item with the model and the link of its sources, without parameters yet.

    If the sources' models differ, the first one with a free slope decides.
    """
    sources = [item for item in old.items if item.name in new_items[name]]
    template = next((item for item in sources if item.model not in UNIT_SLOPE), sources[0])
    is_sum = coding.origin is not None and len(coding.origin.parts) > 1
    model = model_of_sum(template.model) if is_sum else template.model
    link = template.link if model in WITH_PROBIT else "logit"
    return Item(name, model, coding, (0.0,), link=link)


def constrain_new_items(
    constraints: Constraints,
    old: FreeParameters,
    new_items: NewItems,
    parents: Sequence[int],
    seen: Flags,
    in_new_model: Callable[[Sequence[Name]], list[Name]],
) -> dict[int, list[Name]]:
    """Fix and tie the new items' parameters, and return who takes over the old ones' priors.

    A new item's locations are its own. Its slope, asymptotes and rating scale steps stay fixed, or
    tied to other items, if they were so alike in all its sources. Groups share a parameter of its
    own if they shared the parameters of that kind in all its sources.

    New group g is a part of the old group parents[g], and seen[g, i] says whether it answered item
    i. `in_new_model` gives the new names of old parameters, for the items that remain. The result
    maps an element of the old x to the new parameters that should get its prior.
    """
    structure, old_items = constraints.structure, old.structure.bank.items
    element = {name: j for j, names in enumerate(old.names) for name in names}
    successors: dict[int, list[Name]] = {}
    # Each list of parameters becomes one parameter.
    ties: dict[Hashable, list[Name]] = {}
    for i, item in enumerate(structure.bank.items):
        if item.name not in new_items:
            continue
        if item.model in UNIT_SLOPE:
            constraints.fix_in_all_groups(i, "slope", 1.0)
        sources = [k for k, source in enumerate(old_items) if source.name in new_items[item.name]]
        # [new group][source]
        old_units = [[old.structure.units(k)[parent] for k in sources] for parent in parents]
        for parameter in constraints.names[i]:
            inherits = all(_carries_over(parameter, old_items[k], item) for k in sources)
            sharing = _sharing_groups(element, old_units, parameter, seen[:, i])
            for g, unit in enumerate(structure.units(i)):
                name = (unit, parameter)
                old_names = [(old_unit, parameter) for old_unit in old_units[g]]
                values = {old.fixed.get(old_name) for old_name in old_names}
                elements = {element.get(old_name) for old_name in old_names}
                value = values.pop() if inherits and len(values) == 1 else None
                j = element.get(old_names[0]) if inherits else None
                if value is not None:
                    constraints.fix(name, value)
                elif j is not None and elements == {j} and len(old.items_of([j])) > 1:
                    ties.setdefault(j, in_new_model(old.names[j])).append(name)
                else:
                    ties.setdefault((i, parameter, sharing[g]), []).append(name)
                if j is not None:
                    successors.setdefault(j, []).append(name)
    for names in ties.values():
        constraints.tie(names)
    return successors


def _carries_over(parameter: str, source: Item, item: Item) -> bool:
    """Whether a parameter means the same in a new item as in its source, and is no location."""
    if source.model != item.model or kind_of(parameter) in LOCATIONS:
        return False
    return parameter == "slope" or source.max_score == item.max_score


def _sharing_groups(
    element: Mapping[Name, int], old_units: Sequence[Sequence[int]], parameter: str, seen: Flags
) -> list[frozenset[int]]:
    """Return a key for each new group, such that groups with equal keys share the parameter.

    The key is the set of the sources' free slopes in that group, or for any other parameter the set
    of their other free parameters. Groups that have no answers to estimate the parameter from join
    the first group that has.
    """
    is_slope = kind_of(parameter) == "slope"
    keys = [
        frozenset(
            j
            for (unit, name), j in element.items()
            if unit in units and (kind_of(name) == "slope") == is_slope
        )
        for units in old_units
    ]
    answered = [key for key, has_answers in zip(keys, seen, strict=True) if has_answers]
    return [key if key in answered else answered[0] for key in keys]
