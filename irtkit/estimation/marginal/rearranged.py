"""A fit of one factor again, on other items or finer groups, under the user's constraints."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from irtkit.estimation.marginal.choose_population import forms_of, possible_form, reshaped
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import (
    Constraints,
    FreeParameters,
    Name,
    kind_of,
)
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.estimation.marginal.specification.shapes import DensityFamily
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.estimation.marginal.specification.start import first_guess, start_values
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.population import Population
from irtkit.models.record import Group, ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.rows import Grouping
from irtkit.support.arrays import Flags, Floats, Ints

_FEWEST_PEOPLE = 10
# By item: whether its slopes, as well as its other parameters, differ between the groups.
Apart = Mapping[Hashable, bool]


def respecified(
    objective: Objective,
    model: ModelRecord,
    responses: Responses,
    parents: Sequence[int],
    new_items: Mapping[Hashable, str] | None = None,
    apart: Apart | None = None,
) -> Specification:
    """`model` is the fit's. Each group of `responses` is a part of its group parents[g].

    The parts share their items, and each has its own population. `new_items` names the item
    model of each item that the fit did not have. An item may have fewer categories than it had.
    """
    old, known = (
        objective.free,
        {name: i for i, name in enumerate(objective.free.structure.bank.names)},
    )
    items = [
        replace(old.structure.bank.items[known[name]], coding=coding)
        if name in known
        else Item(name, (new_items or {})[name], coding, (0.0,))
        for name, coding in zip(responses.names, responses.codings, strict=True)
    ]
    factors = replace(old.structure.factors, loads=np.ones((len(items), 1), bool))
    structure = Structure(Bank(tuple(items)), factors, responses.group_labels)
    origins = [known.get(name) for name in responses.names]
    heirs = _heirs(old.structure, origins, parents)
    samples = Sample.each_of(responses)
    seen = np.array([sample.counts.any(axis=1) for sample in samples])
    constraints = _inherited(old, structure, heirs, apart or {}, seen)
    for i in (i for i, origin in enumerate(origins) if origin is None):
        _constrain_new_item(constraints, i, parents)
    free = constraints.resolve()

    groups = [model.groups[g] for g in parents]
    phis = _start(structure, responses, samples, constraints, groups)
    x = start_values(free, phis, [group.population for group in groups])
    forms = [
        DensityFamily(
            *(
                a and b
                for a, b in zip(
                    astuple(forms_of(old)[g]), astuple(possible_form(sample)), strict=True
                )
            )
        )
        for g, sample in zip(parents, samples, strict=True)
    ]
    free, x = reshaped(free, x, forms, [g.population.shape for g in groups if g.population])
    priors = _inherited_priors(objective, free, heirs)
    start = ModelRecord(free.groups_at(x), "mml", model.factors)
    return Specification(responses, samples, free, priors, priors.inside(x), start, (), ())


def _start(
    structure: Structure,
    responses: Responses,
    samples: list[Sample],
    constraints: Constraints,
    groups: list[Group],
) -> Floats:
    """Each group's φ: its own parameters for the items that it had, and guesses for the rest."""
    items, before = structure.bank.items, groups[0].bank
    place = {item.name: k for k, item in enumerate(before.items)}
    kept = {
        i: place[item.name]
        for i, item in enumerate(items)
        if item.name in place and before.max_score[place[item.name]] == item.max_score
    }
    layout = structure.bank.layout
    phis = np.empty((len(groups), layout.size))
    if len(kept) < len(items):
        phis[:] = first_guess(
            structure, responses, np.sum([s.counts for s in samples], axis=0), constraints.fixed
        )
    new = np.flatnonzero(np.isin(layout.item_of, list(kept)))
    old = (
        before.layout.bounds[[kept[i] for i in layout.item_of[new].tolist()]]
        + layout.place_in_item[new]
    )
    for phi, group in zip(phis, groups, strict=True):
        phi[new] = group.bank.standardised(group.population or Population())[old]
    return phis


def _heirs(
    old: Structure, origins: Sequence[int | None], parents: Sequence[int]
) -> dict[int, list[int]]:
    """The new units of each old one. A population's constraints go to its first part only."""
    heirs: dict[int, list[int]] = {}
    for g, parent in enumerate(parents):
        heirs.setdefault(old.population(parent), [old.population(g)])
        for i, origin in enumerate(origins):
            if origin is not None:
                heirs.setdefault(old.units(origin)[parent], []).append(g * len(origins) + i)
    return heirs


def _passed_on(names: Sequence[Name], heirs: Mapping[int, list[int]]) -> list[Name]:
    return [(heir, parameter) for unit, parameter in names for heir in heirs.get(unit, ())]


def _inherited(
    old: FreeParameters,
    structure: Structure,
    heirs: Mapping[int, list[int]],
    apart: Apart,
    seen: Flags,
) -> Constraints:
    tied = old.names[: old.n_unshaped]
    every = _passed_on([*old.fixed, *(name for names in tied for name in names)], heirs)
    by_threshold = {unit % structure.n_items for unit, name in every if name == "threshold1"}
    constraints = Constraints(structure, by_threshold)
    for name, value in old.fixed.items():
        for heir in _passed_on([name], heirs):
            constraints.fix(heir, value)
    for names in tied:
        own = _passed_on(names, heirs)
        constraints.tie([name for name in own if not _is_apart(name, own, structure, apart, seen)])
    return constraints


def _is_apart(
    name: Name, tied: list[Name], structure: Structure, apart: Apart, seen: Flags
) -> bool:
    """Not if other items have the parameter too. The first group that saw the item keeps the tie,
    with those that did not."""
    (g, i), n = divmod(name[0], structure.n_items), structure.n_items
    if name[0] < 0 or (slopes_too := apart.get(structure.bank.items[i].name)) is None:
        return False
    own = (slopes_too or kind_of(name[1]) != "slope") and all(unit % n == i for unit, _ in tied)
    return own and bool(seen[g, i] and g > seen[:, i].argmax())


def _constrain_new_item(constraints: Constraints, i: int, parents: Sequence[int]) -> None:
    units = constraints.structure.units(i)
    if constraints.structure.bank.items[i].model in UNIT_SLOPE:
        constraints.fix_in_all_groups(i, "slope", 1.0)
    for unit, parent in zip(units, parents, strict=True):
        for name in constraints.names[i]:
            constraints.tie([(units[parents.index(parent)], name), (unit, name)])


def _inherited_priors(
    old: Objective, free: FreeParameters, heirs: Mapping[int, list[int]]
) -> Priors:
    element = {name: j for j, names in enumerate(free.names) for name in names}
    each = (
        replace(
            prior,
            elements=sorted(
                {
                    element[name]
                    for j in prior.elements
                    for name in _passed_on(old.free.names[j], heirs)
                }
            ),
        )
        for prior in old.priors.each
    )
    return Priors(tuple(prior for prior in each if prior.elements))


def subdivided(
    responses: Responses, part: Ints, label: Callable[[Hashable, int], Hashable]
) -> tuple[Responses, list[int]]:
    """With each group divided by its rows' `part`, and the group that each new one comes from.

    A few stray people join the largest part of their group, since they determine no population.
    """
    group = responses.grouping.of_row if responses.grouping else np.zeros(len(part), np.int64)
    people = np.zeros((len(responses.group_labels), part.max() + 1))
    np.add.at(people, (group, part), responses.freq * (responses.categories.max(axis=0) >= 0))
    part = np.where(people[group, part] < _FEWEST_PEOPLE, people.argmax(axis=1)[group], part)
    pairs, of_row = np.unique(np.column_stack([group, part]), axis=0, return_inverse=True)
    labels = tuple(label(responses.group_labels[g], own) for g, own in pairs.tolist())
    grouping = Grouping(labels, of_row.ravel()) if labels[1:] else None
    return replace(responses, grouping=grouping), pairs[:, 0].tolist()
