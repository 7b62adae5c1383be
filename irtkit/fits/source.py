"""The `source, data` arguments of scoring and fit tests: a Fit, or a Model followed by data."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid
from irtkit.responses.columns import as_frame
from irtkit.responses.derive import encode_for_repaired
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords
from irtkit.responses.names import Names
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.faces import unwrap

# Item parameters with the data that they came from, or without.
Calibration = FitRecord | ModelRecord


@dataclass(frozen=True, eq=False)
class Source:
    """A model and the responses to its items, in the same order."""

    given: Calibration
    model: ModelRecord
    responses: Responses
    fit: FitRecord | None  # set only if these are the data that were fitted
    item_notes: Mapping[Hashable, str]  # as `FitRecord.item_notes`
    # A bootstrap replicate's own estimates, if it was refitted.
    estimates: Floats | None = None
    # Whether the model's groups are booklets, which the user's own fit did not tell apart.
    regrouped: bool = False

    @classmethod
    def of(cls, fit: FitRecord) -> "Source":
        """A fit with its own data."""
        return cls(fit, fit.model, fit.responses, fit, fit.item_notes)

    @classmethod
    def whole(cls, fit: FitRecord) -> "Source":
        """For a test of a fit: with a population for each booklet, if they need one."""
        return replace(cls.of(fit.by_booklet or fit), regrouped=fit.by_booklet is not None)

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What several tests need, once it has been computed."""
        return {}

    @property
    def face(self) -> Fit | Model:
        """The Fit if these are its own data, and else the Model."""
        return as_face(self.fit or self.model)

    @property
    def bank(self) -> Bank:
        """The items, if there is one factor and all groups share them. Otherwise it refuses."""
        return self.model.bank

    @property
    def items(self) -> Bank:
        """The first group's items, on however many factors."""
        return self.model.groups[0].bank

    def population(self, purpose: str) -> Population:
        """As `population_of`: never one that was fitted to new data."""
        if self.model.population is None and self.estimates is not None:
            return self._refitted_population
        return self.model.population or population_of(self.given, purpose)

    @cached_property
    def _refitted_population(self) -> Population:
        assert isinstance(self.given, FitRecord)
        assert self.given.fit_population is not None
        return self.given.fit_population(self.bank, self.responses, self.given.population)

    def grid(self, spec: GridSpec | None, purpose: str) -> PopulationGrid:
        """The points of one group's population."""
        if spec is not None or len(self.model.factors) > 1:
            return PopulationGrid.of(self.items, self.population(purpose), spec)
        if PopulationGrid not in self.memo:
            self.memo[PopulationGrid] = PopulationGrid.of(
                self.items, self.population(purpose), None
            )
        return self.memo[PopulationGrid]

    def by_group(self) -> Iterator[tuple[Hashable, slice | Flags, "Source"]]:
        """Each group that has rows: its label, its rows, and the source for them."""
        groups = self.model.groups
        for group, (rows, responses) in zip(groups, self.responses.by_group(), strict=True):
            if len(groups) == 1:
                yield None, rows, self
            elif len(responses.index):
                own = replace(self, model=self.model.alone(group), responses=responses)
                yield group.label, rows, own

    def by_parameters(self) -> Iterator[tuple[Hashable, slice | Flags, "Source"]]:
        """As `by_group`, but groups that share all their items stay together as one source."""
        if self.model.all_invariant:
            yield None, slice(None), self
        else:
            yield from self.by_group()

    def take(self, items: Sequence[int]) -> "Source":
        """Some of the items."""
        return replace(
            self, model=_for(self.model, own := self.responses.take(items)), responses=own
        )

    def for_testing(self) -> "Source":
        """As `whole` if these are a fit's own data, and with no item that nobody answered."""
        return (
            Source.whole(self.fit) if self.fit and self.fit.by_booklet else self
        ).without_empty_items()

    def without_empty_items(self) -> "Source":
        """Items that nobody answered are dropped, with a warning and a note."""
        answered = self.responses.answered_by_anyone()
        if answered.all():
            return self
        if not answered.any():
            raise InputError("The data hold no responses to the model's items.")
        empty = [
            name for name, given in zip(self.responses.names, answered, strict=True) if not given
        ]
        warn(f"Dropped, because nobody answered them: {listing(empty)}.")
        notes = dict(self.item_notes) | dict.fromkeys(empty, "dropped: no responses")
        return replace(self.take(np.flatnonzero(answered).tolist()), item_notes=notes)


def calibration_of(source: object) -> Calibration:
    """The record of a first argument that must be a Fit or a Model."""
    if isinstance(source, Fit):
        return unwrap(source)
    if isinstance(source, Model):
        return unwrap(source)
    raise InputError(
        f"The first argument must be a Fit or a Model, not {type(source).__name__}. Fit the "
        "data first, for example with fit_mml."
    )


def as_face(given: Calibration) -> Fit | Model:
    """For a call of a public function from within the package."""
    return Fit(given) if isinstance(given, FitRecord) else Model(given)


def model_of(given: Calibration) -> ModelRecord:
    return given.model if isinstance(given, FitRecord) else given


def population_of(given: Calibration, purpose: str) -> Population:
    """The model's population, or for a Rasch fit without one a normal fitted to its own data."""
    if population := given.population:
        return population
    raise InputError(
        f"{purpose} needs a population, and a Model from conditional or joint ML has none. Pass "
        "the Fit, or add a population with fit_mml(data, fixed=model)."
    )


def resolve(source: Fit | Model | Source, data: Data | None, keywords: Keywords) -> Source:
    """Pair the model with its own data or with new ones.

    A report reads its data once, and passes each test the Source.
    """
    given = source.given if isinstance(source, Source) else calibration_of(source)
    model = model_of(given)
    if keywords.group is not None and not model.has_groups:
        raise InputError("This model has no groups. Leave out group=.")
    if isinstance(source, Source):
        return source
    if data is not None:
        responses = _read(model, data, keywords)
        _refuse_placeholders(model, responses)
        notes = dict.fromkeys(responses.names, "")
        return Source(given, _for(model, responses), responses, None, notes)
    if not isinstance(given, FitRecord):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    if idle := [f"{name}=" for name in keywords.given()]:
        raise InputError(
            f"{listing(idle)} describes data, and a Fit has already read its own. Pass the "
            "data as the second argument too."
        )
    return Source.of(given)


def _read(model: ModelRecord, data: Data, keywords: Keywords) -> Responses:
    if model.has_groups:
        frame = as_frame(data)
        group: ByRow = model.group_column if keywords.group is None else keywords.group
        if pd.api.types.is_hashable(group) and (
            group is None or Names(list(frame.columns), "group").find(group) is None
        ):
            if group not in model.labels:
                raise InputError(
                    f"Each person's group is needed. Give group= a column, an array, or one of "
                    f"{listing(map(repr, model.labels))} for all rows."
                )
            group = [group] * len(frame)
        keywords = replace(keywords, group=group)
    responses = encode_for_repaired(data, model.groups[0].bank.codings, keywords)
    if responses.grouping is None:
        return responses
    for label in responses.group_labels:
        model.group_number(label)
    return replace(responses, grouping=responses.grouping.in_order(model.labels))


def _refuse_placeholders(model: ModelRecord, responses: Responses) -> None:
    if not any(group.placeholders for group in model.groups):
        return
    for group, (_, own) in zip(model.groups, responses.by_group(), strict=True):
        answered = compress(own.names, own.categories.max(axis=1, initial=-1) >= 0)
        if names := [name for name in answered if name in group.placeholders]:
            raise InputError(
                f"Group {group.label!r} did not answer {listing(names)} when the model was fitted, "
                "and only invariance='scalar' carries items from one group to another. Set those "
                "responses to missing, or fit with that invariance."
            )


def _for(model: ModelRecord, responses: Responses) -> ModelRecord:
    """The model for these items, with the data's own codes, which tables and plots then show."""
    groups = []
    for group in model.groups:
        by_name = {item.name: item for item in group.bank.items}
        chosen = zip(responses.names, responses.codings, strict=True)
        bank = Bank(
            tuple(
                replace(by_name[n], coding=coding, label=responses.labels.get(n, by_name[n].label))
                for n, coding in chosen
            )
        )
        groups.append(replace(group, bank=group.bank if bank == group.bank else bank))
    return replace(model, groups=tuple(groups))
