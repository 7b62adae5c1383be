"""Settling everything that must be known before the marginal likelihood can be maximised.

`specify` runs the other files of this package in order. It builds the items and factors, applies
the user's constraints and those that set the scale, assigns the priors, and finds start values.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import Constraints, FreeParameters
from irtkit.estimation.marginal.specification.identification import Identification, Moment
from irtkit.estimation.marginal.specification.priors import (
    Priors,
    PriorSpec,
    assign_priors,
    slope_prior_is_rotation_invariant,
)
from irtkit.estimation.marginal.specification.request import Request
from irtkit.estimation.marginal.specification.start import (
    first_guess,
    rotate_to_echelon,
    start_values,
    with_earlier_items,
)
from irtkit.estimation.marginal.specification.structure import Factors, FactorSpec, Structure
from irtkit.estimation.shared.existence import refuse_constant_items
from irtkit.models.bank import Bank
from irtkit.models.catalogue import RATING_SCALE
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Specification:
    """A marginal model with its data, ready for the optimizer."""

    responses: Responses
    # Each group's responses, in the form that the likelihood takes.
    samples: list[Sample]
    free: FreeParameters
    priors: Priors
    # The start values, and the model that they stand for.
    x: Floats
    start: ModelRecord
    # The names of the items that are fixed as in an earlier model.
    anchors: tuple[Hashable, ...]
    notes: tuple[str, ...]

    @property
    def exploratory(self) -> bool:
        return self.free.structure.factors.exploratory


def specify(
    responses: Responses,
    blocks: list[int],
    request: Request,
    factors: FactorSpec,
    reference: Hashable,
    identification: Identification,
    priors: PriorSpec,
) -> Specification:
    """Build the model that the arguments of `fit_mml` describe, at its start values.

    `responses` and `blocks` come from `Request.code`.
    """
    if responses.max_score.min() < 1 or responses.n == 0:
        refuse_constant_items(responses)
    if responses.grouping:
        responses = responses.with_reference(reference)
    pattern = Factors.read(factors, responses.names)
    structure = Structure(
        request.bank(responses, pattern), pattern, responses.group_labels, responses.covariate
    )
    _refuse_other_factors(pattern, request)
    _refuse_exploratory_constraints(pattern, request, identification, priors)

    samples = Sample.for_each_group(responses)
    counts = np.array([sample.counts for sample in samples])  # [group, item, category]
    answered = counts.sum(axis=2) > 0
    shares_thresholds = "threshold" in identification.invariance.kinds
    constraints = request.constrain(structure, blocks, priors, shares_thresholds)
    guess = first_guess(structure, responses, counts.sum(axis=0), constraints.fixed)
    phis, populations = _start_by_group(structure, guess, request)
    if pattern.exploratory:
        phis, populations = _fix_rotation(constraints, phis, populations)
    identification.apply(constraints, answered)
    free = constraints.resolve()
    notes = _notes(structure, request, blocks, identification.covariance)
    notes += identification.notes(constraints, answered)
    assigned_priors = assign_priors(priors, structure.bank, free, responses.n)
    x = assigned_priors.feasible_start(start_values(free, phis, populations))

    by_group = zip(free.groups_at(x), identification.placeholders(answered), strict=True)
    groups = tuple(
        replace(group, placeholders=tuple(compress(responses.names, is_placeholder)))
        for group, is_placeholder in by_group
    )
    group_column = responses.grouping.column if responses.grouping else None
    start = ModelRecord(groups, "mml", pattern.names, group_column)
    anchors = tuple(responses.names[i] for i in request.anchors)
    return Specification(responses, samples, free, assigned_priors, x, start, anchors, tuple(notes))


def _refuse_other_factors(factors: Factors, request: Request) -> None:
    """Refuse a model in `fixed` or `start` whose factors are not those of this model.

    Their number must agree. So must their names, unless there is only one factor or the model is
    the start of an exploratory fit.
    """
    anchor_model = request.fixed if isinstance(request.fixed, ModelRecord) else None
    for argument, model in (("fixed", anchor_model), ("start", request.start)):
        if model is None:
            continue
        names_matter = len(model.factors) > 1 and not (factors.exploratory and argument == "start")
        same_number = len(model.factors) == len(factors.names)
        if not same_number or (names_matter and model.factors != factors.names):
            raise InputError(
                f"{argument} has the factors {listing(model.factors)}, and this model has "
                f"{listing(factors.names)}. Give the same factors=, in the same order."
            )


def _refuse_exploratory_constraints(
    factors: Factors, request: Request, identification: Identification, priors: PriorSpec
) -> None:
    """Refuse, for exploratory factors, any constraint or prior that a rotation would not keep."""
    fixed, equal = request.fixed, request.equal
    if slope_prior_is_rotation_invariant(priors):
        priors = None
    dicts = [argument for argument in (fixed, equal, priors) if isinstance(argument, Mapping)]
    mentioned = [str(key) for argument in dicts for key in argument]
    on_slopes = any(name.startswith(("slope", "threshold")) for name in mentioned)
    fixes_whole_items = isinstance(fixed, ModelRecord)
    ties_whole_items = equal is not None and not isinstance(equal, Mapping)
    invariance = identification.invariance
    invariance_suits = invariance.sets_unit and "threshold" not in invariance.kinds
    restricts_rotation = on_slopes or fixes_whole_items or ties_whole_items or not invariance_suits
    if factors.exploratory and restricts_rotation:
        raise InputError(
            "Exploratory slopes can be rotated at will, so they cannot be fixed, constrained to be "
            "equal, given priors other than a single normal prior with mean 0, or left to differ "
            "between all groups. For a confirmatory model, name each factor's items in factors=."
        )


def _start_by_group(
    structure: Structure, guess: Floats, request: Request
) -> tuple[Floats, list[Population | None]]:
    """Return each group's first φ as [group, parameter], and its population in `start`, if any.

    Without a `start`, every group has the `guess`. With one, a group takes the items of the group
    that has its label there, or else those of the first group.
    """
    by_label = {group.label: group for group in request.start.groups} if request.start else {}
    first_group = next(iter(by_label.values()), None)
    phis = []
    populations: list[Population | None] = []
    for label in structure.labels:
        group = by_label.get(label, first_group)
        if group is None:
            phis.append(guess)
            populations.append(None)
        else:
            phis.append(with_earlier_items(structure, guess, request.start_items, group))
            populations.append(group.population)
    return np.array(phis), populations


def _fix_rotation(
    constraints: Constraints, phis: Floats, populations: list[Population | None]
) -> tuple[Floats, list[Population | None]]:
    """Identify exploratory factors by fixing slopes at zero, and return the start rotated to match.

    In the reference group, the marker item of factor k has no slopes on the later factors.
    """
    structure = constraints.structure
    phis, populations, markers = rotate_to_echelon(structure, phis, populations)
    for k, marker in enumerate(markers.tolist()):
        for name in structure.factors.named("slope")[k + 1 :]:
            constraints.fix((marker, name), 0.0)
    return phis, populations


def _notes(
    structure: Structure, request: Request, blocks: list[int], covariance: Moment
) -> list[str]:
    """Return the fit's notes on its rating scales, its anchors and a bifactor pattern."""
    notes = _rating_scale_notes(structure.bank, blocks)
    if request.anchors:
        names = structure.bank.names
        notes.append(f"Anchors: {listing(names[i] for i in request.anchors)}.")
        notes += _default_model_notes(structure.bank, request)
    if structure.factors.is_bifactor and covariance is None:
        notes.append("This is a bifactor pattern, so the factors are uncorrelated.")
    return notes


def _default_model_notes(bank: Bank, request: Request) -> list[str]:
    """Return a note if new items have, by default, another item model than the anchors.

    Binary items are compared with binary anchors, and polytomous items with polytomous ones.
    """
    notes = []
    for binary in (True, False):
        by_default = [
            item
            for i, item in enumerate(bank.items)
            if i not in request.models and (item.max_score == 1) == binary
        ]
        if not by_default:
            continue
        default_model = by_default[0].model
        anchor_models = {
            anchor.model for anchor in request.anchors.values() if (anchor.max_score == 1) == binary
        }
        other_models = anchor_models - {default_model}
        if other_models:
            notes.append(
                f"The new items {listing(item.name for item in by_default)} are {default_model} by "
                f"default, whereas the anchors are {listing(sorted(anchor_models))}. To use the "
                f"anchors' model for them too, add model={max(other_models)!r}."
            )
    return notes


def _rating_scale_notes(bank: Bank, blocks: list[int]) -> list[str]:
    """Return a note with the items of each rating scale, if there is more than one scale."""
    scales: dict[int, list[Hashable]] = {}
    for item, block in zip(bank.items, blocks, strict=True):
        if item.model in RATING_SCALE:
            scales.setdefault(block, []).append(item.name)
    if len(scales) < 2:
        return []
    return [f"One rating scale: {listing(names)}." for names in scales.values()]
