"""Everything that must be settled before the likelihood can be maximised."""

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
    turns_freely,
)
from irtkit.estimation.marginal.specification.request import Request
from irtkit.estimation.marginal.specification.start import (
    first_guess,
    from_earlier,
    start_values,
    to_echelon,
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
    """A marginal model on its data, at its start values."""

    responses: Responses
    samples: list[Sample]
    free: FreeParameters
    priors: Priors
    x: Floats
    start: ModelRecord  # the model at x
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
    """`responses` and `blocks` come from `Request.code`."""
    if responses.max_score.min() < 1 or responses.n == 0:
        refuse_constant_items(responses)
    responses = responses.with_reference(reference) if responses.grouping else responses
    pattern = Factors.read(factors, responses.names)
    structure = Structure(request.bank(responses, pattern), pattern, responses.group_labels)
    _refuse_what_does_not_apply(pattern, request, identification, priors)

    samples = Sample.each_of(responses)
    counts = np.array([sample.counts for sample in samples])
    constraints = request.constrain(
        structure, blocks, priors, "threshold" in identification.invariance.kinds
    )
    guess = first_guess(structure, responses, counts.sum(axis=0), constraints.fixed)
    phis, populations = _start(constraints, guess, request)
    identification.apply(constraints, seen := counts.sum(axis=2) > 0)
    free = constraints.resolve()
    notes = _notes(structure, request, blocks, identification.covariance)
    notes += identification.notes(constraints, seen)
    assigned = assign_priors(priors, structure.bank, free, responses.n)
    x = assigned.inside(start_values(free, phis, populations))

    groups = tuple(
        replace(own, placeholders=tuple(compress(responses.names, flags)))
        for own, flags in zip(free.groups_at(x), identification.placeholders(seen), strict=True)
    )
    column = responses.grouping.column if responses.grouping else None
    start = ModelRecord(groups, "mml", pattern.names, column)
    anchors = tuple(responses.names[i] for i in request.anchors)
    return Specification(responses, samples, free, assigned, x, start, anchors, tuple(notes))


def _refuse_what_does_not_apply(
    factors: Factors, request: Request, identification: Identification, priors: PriorSpec
) -> None:
    fixed, equal, invariance = request.fixed, request.equal, identification.invariance
    anchors = fixed if isinstance(fixed, ModelRecord) else None
    for argument, given in (("fixed", anchors), ("start", request.start)):
        theirs = given.factors if given else factors.names
        by_name = len(theirs) > 1 and not (factors.exploratory and argument == "start")
        if len(theirs) != len(factors.names) or (by_name and theirs != factors.names):
            raise InputError(
                f"{argument} has the factors {listing(theirs)}, and this model has "
                f"{listing(factors.names)}. Give the same factors=, in the same order."
            )
    priors = None if turns_freely(priors) else priors
    named = [key for given in (fixed, equal, priors) if isinstance(given, Mapping) for key in given]
    on_slopes = any(str(key).startswith(("slope", "threshold")) for key in named)
    whole_items = anchors or not (equal is None or isinstance(equal, Mapping))
    if factors.exploratory and (
        on_slopes or whole_items or not invariance.sets_unit or "threshold" in invariance.kinds
    ):
        raise InputError(
            "Exploratory slopes can be rotated at will, so they cannot be fixed, tied, given "
            "priors other than one normal about 0, or left to differ between all groups. Name "
            "each factor's items in factors=."
        )


def _start(
    constraints: Constraints, guess: Floats, request: Request
) -> tuple[Floats, list[Population | None]]:
    """Each group's first φ and population. Exploratory factors also get their identifying zeros."""
    structure, phis, populations = constraints.structure, [], []
    earlier = request.start
    by_label = {group.label: group for group in earlier.groups} if earlier else {}
    for label in structure.labels:
        group = by_label.get(label, next(iter(by_label.values()), None))
        phis.append(from_earlier(structure, guess, request.earlier, group) if group else guess)
        populations.append(group.population if group else None)
    if not structure.factors.exploratory:
        return np.array(phis), populations
    turned, populations, markers = to_echelon(structure, np.array(phis), populations)
    for k, marker in enumerate(markers.tolist()):
        for name in structure.factors.named("slope")[k + 1 :]:
            constraints.fix((marker, name), 0.0)
    return turned, populations


def _notes(
    structure: Structure, request: Request, blocks: list[int], covariance: Moment
) -> list[str]:
    names, notes = structure.bank.names, []
    notes += _rating_scale_notes(structure.bank, blocks)
    if request.anchors:
        notes.append(f"Anchors: {listing(names[i] for i in request.anchors)}.")
        notes += _default_model_notes(structure.bank, request)
    if structure.factors.is_bifactor and covariance is None:
        notes.append("This is a bifactor pattern, so the factors are uncorrelated.")
    return notes


def _default_model_notes(bank: Bank, request: Request) -> list[str]:
    notes = []
    for binary in (True, False):
        theirs = {own.model for own in request.anchors.values() if (own.max_score == 1) == binary}
        new = [
            own
            for i, own in enumerate(bank.items)
            if i not in request.models and (own.max_score == 1) == binary
        ]
        if new and theirs - {new[0].model}:
            notes.append(
                f"The new items {listing(own.name for own in new)} are {new[0].model} by default, "
                f"beside {listing(sorted(theirs))} anchors. To match them, add "
                f"model={max(theirs - {new[0].model})!r}."
            )
    return notes


def _rating_scale_notes(bank: Bank, blocks: list[int]) -> list[str]:
    scales: dict[int, list[Hashable]] = {}
    for item, block in zip(bank.items, blocks, strict=True):
        if item.model in RATING_SCALE:
            scales.setdefault(block, []).append(item.name)
    return [f"One rating scale: {listing(names)}." for names in scales.values() if len(scales) > 1]
