"""The `Source`: a model paired with responses to its items.

Scoring and the tests of fit take the arguments `source, data` in three ways:

    a Fit alone         its model, with the data that it was fitted to
    a Fit and data      its model, with new data
    a Model and data    the same, though nothing is known of the data behind the model

`resolve` turns each of these into a `Source`, so that the code below has one case to handle. A
"calibration" is the record behind the first argument, whether that is a Fit or a Model.
"""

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
from irtkit.models.facets import Facets
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid
from irtkit.responses.columns import as_frame
from irtkit.responses.derive import encode_for_repaired
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords
from irtkit.responses.long_columns import columns_by_person
from irtkit.responses.names import Names
from irtkit.support.arrays import Flags, Floats
from irtkit.support.display import group_names
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.faces import unwrap

# Item parameters, with or without the data that they were estimated from.
Calibration = FitRecord | ModelRecord


@dataclass(frozen=True, eq=False)
class Source:
    """A model and the responses to its items, with the items in the same order in both."""

    calibration: Calibration  # the Fit or Model from which `model` comes
    model: ModelRecord  # with only the items that `responses` has
    responses: Responses
    fit: FitRecord | None  # set only if these are the data that were fitted
    item_notes: Mapping[Hashable, str]  # as `FitRecord.item_notes`
    # If this is a bootstrap replicate that was refitted: its estimates of the free parameters.
    estimates: Floats | None = None
    # Whether the model's groups are booklets, which the user's own fit did not tell apart.
    groups_are_booklets: bool = False

    @classmethod
    def of(cls, fit: FitRecord) -> "Source":
        """Return a fit's model with the data that it was fitted to."""
        return cls(fit, fit.model, fit.responses, fit, fit.item_notes)

    @classmethod
    def with_booklet_populations(cls, fit: FitRecord) -> "Source":
        """Return the source for testing a fit, with a population for each booklet if they differ.

        Otherwise a difference in mean theta between booklets would show up as misfit of the items.
        """
        return replace(
            cls.of(fit.by_booklet or fit), groups_are_booklets=fit.by_booklet is not None
        )

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """A cache for results that several tests need, such as the people's scores."""
        return {}

    @property
    def face(self) -> Fit | Model:
        """The public object: the Fit if these are its own data, and otherwise the Model."""
        return as_face(self.fit or self.model)

    @property
    def bank(self) -> Bank:
        """The items. It is an InputError unless there is one factor and all groups share them."""
        return self.model.bank

    @property
    def items(self) -> Bank:
        """The first group's items, with any number of factors."""
        return self.model.groups[0].bank

    def population(self, purpose: str) -> Population:
        """Return the model's population, or else that of the calibration (see `population_of`).

        It is never fitted to a user's new data. A refitted bootstrap replicate does get a
        population of its own, as the fit that it imitates did.
        """
        if self.model.population is None and self.estimates is not None:
            return self._refitted_population
        return self.model.population or population_of(self.calibration, purpose)

    @cached_property
    def _refitted_population(self) -> Population:
        assert isinstance(self.calibration, FitRecord)
        assert self.calibration.fit_population is not None
        return self.calibration.fit_population(
            self.bank, self.responses, self.calibration.population
        )

    def grid(self, spec: GridSpec | None, purpose: str) -> PopulationGrid:
        """Return quadrature points for the only group. One factor's default grid is cached."""
        if spec is not None or len(self.model.factors) > 1:
            return PopulationGrid.of(self.items, self.population(purpose), spec)
        if PopulationGrid not in self.memo:
            population = self.population(purpose)
            self.memo[PopulationGrid] = PopulationGrid.of(self.items, population, None)
        return self.memo[PopulationGrid]

    def by_group(self) -> Iterator[tuple[Hashable, slice | Flags, "Source"]]:
        """Yield, for each group that has rows, its label, its rows, and a source for it alone."""
        groups = self.model.groups
        for group, (rows, responses) in zip(groups, self.responses.by_group(), strict=True):
            if len(groups) == 1:
                yield None, rows, self
            elif len(responses.index):
                group_source = replace(self, model=self.model.alone(group), responses=responses)
                yield group.label, rows, group_source

    def by_parameters(self) -> Iterator[tuple[Hashable, slice | Flags, "Source"]]:
        """Yield as `by_group` does, but only this source if the groups share all their items."""
        if self.model.all_invariant:
            yield None, slice(None), self
        else:
            yield from self.by_group()

    def take(self, items: Sequence[int]) -> "Source":
        """Return the source with only the items at these positions."""
        responses = self.responses.take(items)
        return replace(self, model=_matched_to(self.model, responses), responses=responses)

    def for_testing(self) -> "Source":
        """Return the source for a test of fit, without any item that nobody answered.

        If these are a fit's own data, booklets get their own populations as in
        `with_booklet_populations`.
        """
        if self.fit and self.fit.by_booklet:
            return Source.with_booklet_populations(self.fit).without_empty_items()
        return self.without_empty_items()

    def without_empty_items(self) -> "Source":
        """Return the source without the items that nobody answered, and warn of and note those."""
        answered = self.responses.answered_by_anyone()
        if answered.all():
            return self
        if not answered.any():
            raise InputError("The data hold no responses to the model's items.")
        empty = list(compress(self.responses.names, ~answered))
        warn(f"Dropped, because nobody answered them: {listing(empty)}.")
        notes = dict(self.item_notes) | dict.fromkeys(empty, "dropped: no responses")
        return replace(self.take(np.flatnonzero(answered).tolist()), item_notes=notes)


def calibration_of(source: object) -> Calibration:
    """Return the record behind a public function's first argument, a Fit or a Model."""
    if isinstance(source, Fit):
        return unwrap(source)
    if isinstance(source, Model):
        return unwrap(source)
    raise InputError(
        f"The first argument must be a Fit or a Model, not {type(source).__name__}. Fit the "
        "data first, for example with fit_mml."
    )


def as_face(calibration: Calibration) -> Fit | Model:
    """Wrap a record as a Fit or a Model, so that the package can call a public function."""
    return Fit(calibration) if isinstance(calibration, FitRecord) else Model(calibration)


def model_of(calibration: Calibration) -> ModelRecord:
    return calibration.model if isinstance(calibration, FitRecord) else calibration


def population_of(calibration: Calibration, purpose: str) -> Population:
    """Return the model's population, or for a Rasch fit without one a normal fitted to its data.

    `purpose` names what needs the population, for the error if there is none.
    """
    population = calibration.population
    if population is not None:
        return population
    raise InputError(
        f"{purpose} needs a population distribution of theta, and a Model from conditional or "
        "joint ML has none. Pass the Fit, or add a population with fit_mml(data, fixed=model)."
    )


def resolve(source: Fit | Model | Source, data: Data | None, keywords: Keywords) -> Source:
    """Pair the model with new `data` or, if there are none, with the data that it was fitted to.

    A `Source` is returned as it is: a report reads its data once, and passes that to each test.
    """
    calibration = source.calibration if isinstance(source, Source) else calibration_of(source)
    model = model_of(calibration)
    if keywords.group is not None and not model.has_groups:
        raise InputError("This model has no groups. Leave out group=.")
    if isinstance(source, Source):
        return source
    if data is not None:
        facets = model.effects
        if isinstance(facets, Facets) and facets.is_long(as_frame(data), model.bank.names):
            # New ratings may combine the levels in new ways, and so be of new items.
            responses = facets.read(as_frame(data), keywords)
            model = replace(
                model, groups=(replace(model.group, bank=facets.bank(responses.names)),)
            )
        else:
            responses = _read_new_data(model, data, keywords)
        _refuse_placeholders(model, responses)
        notes = dict.fromkeys(responses.names, "")
        return Source(calibration, _matched_to(model, responses), responses, None, notes)
    if not isinstance(calibration, FitRecord):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    unused = [f"{name}=" for name in keywords.given()]
    if unused:
        raise InputError(
            f"{listing(unused)} describes data, but a Fit has already read its own data. Leave "
            "that out, or pass the data as the second argument too."
        )
    return Source.of(calibration)


def with_a_row_for_each_score(source: Fit | Model, data: Data) -> pd.DataFrame:
    """Return the data with the rows that `resolve` makes of them, for reading covariates.

    Only ratings change: they get a row for each person, with the columns that describe the people.
    """
    frame, model = as_frame(data), model_of(calibration_of(source))
    facets = model.effects
    if not (isinstance(facets, Facets) and facets.is_long(frame, model.bank.names)):
        return frame
    ratings = facets.ratings(frame)
    return columns_by_person(frame, ratings.person_of_row, ratings.people, [facets.response])


def _read_new_data(model: ModelRecord, data: Data, keywords: Keywords) -> Responses:
    """Encode data with the model's codes and repairs, and number the groups as the model does."""
    if model.has_groups:
        keywords = replace(keywords, group=_group_argument(model, data, keywords))
    responses = encode_for_repaired(data, model.groups[0].bank.codings, keywords)
    if responses.grouping is None:
        return responses
    for label in responses.group_labels:
        model.group_number(label)  # This refuses a group that the model does not have.
    return replace(responses, grouping=responses.grouping.in_order(model.labels))


def _group_argument(model: ModelRecord, data: Data, keywords: Keywords) -> ByRow:
    """Return the groups of new data, as the name of a column or as a label for each row.

    The default is the model's own group column. A single value that names no column must be the
    label of a group, to which all the rows then belong.
    """
    frame = as_frame(data)
    group: ByRow = model.group_column if keywords.group is None else keywords.group
    if not pd.api.types.is_hashable(group):
        return group
    if group is not None and Names(list(frame.columns), "group").find(group) is not None:
        return group
    if group not in model.labels:
        raise InputError(
            f"Each person's group is needed. Give group= a column, an array, or one of "
            f"{listing(map(repr, model.labels))} for all rows."
        )
    return [group] * len(frame)


def _refuse_placeholders(model: ModelRecord, responses: Responses) -> None:
    """Raise an InputError if a group answers an item that has no parameters on its scale."""
    if not any(group.placeholders for group in model.groups):
        return
    for group, (_, in_group) in zip(model.groups, responses.by_group(), strict=True):
        answered = compress(in_group.names, in_group.categories.max(axis=1, initial=-1) >= 0)
        names = [name for name in answered if name in group.placeholders]
        if names:
            raise InputError(
                f"Group {group.label!r} did not answer {listing(names)} when the model was fitted, "
                "and only invariance='scalar' carries items from one group to another. Set those "
                "responses to missing, or fit with that invariance."
            )


def _matched_to(model: ModelRecord, responses: Responses) -> ModelRecord:
    """Return the model with just the items of `responses`, in their order.

    The items take the data's codes and labels, which tables and plots then show.
    """
    groups = []
    for group in model.groups:
        by_name = {item.name: item for item in group.bank.items}
        items = []
        for name, coding in zip(responses.names, responses.codings, strict=True):
            item = by_name[name]
            items.append(replace(item, coding=coding, label=responses.labels.get(name, item.label)))
        bank = Bank(tuple(items))
        # An unchanged bank is kept, with whatever it has cached.
        groups.append(replace(group, bank=group.bank if bank == group.bank else bank))
    return replace(model, groups=tuple(groups))


def covariate_of(calibration: Calibration) -> Hashable:
    """Return the name of the variable that gave a model's groups, or None if it is not known."""
    column = model_of(calibration).group_column
    if column is None and isinstance(calibration, FitRecord):
        return calibration.responses.covariate
    return column


def names_of_groups(calibration: Calibration) -> dict[str, str]:
    """Return the groups' names for display, such as "over60 = 0", by their labels as text."""
    return group_names(covariate_of(calibration), model_of(calibration).labels)
