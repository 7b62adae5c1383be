"""The `source, data` arguments of scoring and fit tests: a Fit, or a Model followed by data."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._errors import InputError, listing, warn
from irtkit.estimation.fit import Fit
from irtkit.estimation.rasch_estimator import refit_population
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.responses.columns import as_frame
from irtkit.responses.encoded import Responses, encode_for_model
from irtkit.responses.names import Names


@dataclass(frozen=True, eq=False)
class Source:
    """A model and the responses to its items, in the same order."""

    given: Fit | Model
    model: Model
    responses: Responses
    fit: Fit | None  # set only if these are the data that were fitted
    item_notes: Mapping[Hashable, str]  # as `Fit._item_notes`
    # A bootstrap replicate's own estimates, if it was refitted.
    estimates: Floats | None = None

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What several tests need, once it has been computed."""
        return {}

    @property
    def bank(self) -> Bank:
        """For code that takes one factor and one group; anything else is refused."""
        return self.model._bank

    @property
    def items(self) -> Bank:
        """The first group's items, on however many factors."""
        return self.model._parts.groups[0].bank

    def population(self, purpose: str) -> Population:
        """As `population_of`: never one that was fitted to new data."""
        if self.model._population is None and self.estimates is not None:
            return self._refitted_population
        return self.model._population or population_of(self.given, purpose)

    @cached_property
    def _refitted_population(self) -> Population:
        return refit_population(self.bank, self.responses, population_of(self.given, "This test"))

    def by_group(self) -> Iterator[tuple[Hashable, Any, "Source"]]:
        """Each group that has rows: its label, its rows, and the source for them."""
        groups = self.model._parts.groups
        for group, (rows, responses) in zip(groups, self.responses.by_group(), strict=True):
            if len(groups) == 1:
                yield None, rows, self
            elif len(responses.index):
                own = replace(self, model=self.model._alone(group), responses=responses)
                yield group.label, rows, own

    def take(self, items: Sequence[int]) -> "Source":
        """Some of the items."""
        return replace(
            self, model=_for(self.model, own := self.responses.take(items)), responses=own
        )

    def without_empty_items(self) -> "Source":
        """For tests: items that nobody answered are dropped, with a warning and a note."""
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


def as_model(source: object) -> Model | None:
    """The Model of a Fit, the Model itself, or None for anything else."""
    if isinstance(source, Fit):
        return source.model
    return source if isinstance(source, Model) else None


def model_of(source: object) -> Model:
    """As `as_model`, for a first argument that must be one of the two."""
    if model := as_model(source):
        return model
    raise InputError(
        f"The first argument must be a Fit or a Model, not {type(source).__name__}. Fit the "
        "data first, for example with fit_mml."
    )


def population_of(source: object, purpose: str) -> Population:
    """The model's population, or for a Rasch fit without one a normal fitted to its own data."""
    if isinstance(source, Fit):
        return source._population
    if population := model_of(source)._population:
        return population
    raise InputError(
        f"{purpose} needs a population, and a Model from conditional or joint ML has none. Pass "
        "the Fit, or add a population with fit_mml(data, fixed=model)."
    )


def resolve(source: Fit | Model, data: Any, **keywords: Any) -> Source:
    """Pair the model with its own data or with new ones, read under the response keywords.

    A caller that takes several groups passes `group`; for any other, they are refused.
    """
    model = model_of(source)
    if "group" not in keywords or len(model._parts.groups) == 1:
        _ = model._group
        if keywords.pop("group", None) is not None:
            raise InputError("This model has no groups. Leave out group=.")
    if data is not None:
        responses = _read(model, data, keywords)
        _refuse_placeholders(model, responses)
        return Source(
            source, _for(model, responses), responses, None, dict.fromkeys(responses.names, "")
        )
    if not isinstance(source, Fit):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    if given := [f"{name}=" for name, value in keywords.items() if value is not None]:
        raise InputError(
            f"{listing(given)} describes data, and a Fit has already read its own. Pass the "
            "data as the second argument too."
        )
    return Source(source, model, source._responses, source, source._item_notes)


def _read(model: Model, data: Any, keywords: dict[str, Any]) -> Responses:
    parts = model._parts
    if "group" in keywords:
        frame, group = as_frame(data), keywords["group"]
        group = parts.group_column if group is None else group
        if pd.api.types.is_hashable(group) and (
            group is None or Names(list(frame.columns), "group").find(group) is None
        ):
            if group not in parts.labels:
                raise InputError(
                    f"Each person's group is needed. Give group= a column, an array, or one of "
                    f"{listing(map(repr, parts.labels))} for all rows."
                )
            group = [group] * len(frame)
        keywords = keywords | {"group": group}
    responses = encode_for_model(data, parts.groups[0].bank.codings, **keywords)
    if responses.grouping is None:
        return responses
    for label in responses.group_labels:
        model._group_number(label)
    return replace(responses, grouping=responses.grouping.in_order(parts.labels))


def _refuse_placeholders(model: Model, responses: Responses) -> None:
    if not any(group.placeholders for group in model._parts.groups):
        return
    for group, (_, own) in zip(model._parts.groups, responses.by_group(), strict=True):
        answered = compress(own.names, own.categories.max(axis=1, initial=-1) >= 0)
        if names := [name for name in answered if name in group.placeholders]:
            raise InputError(
                f"Group {group.label!r} did not answer {listing(names)} when the model was fitted, "
                "and only invariance='scalar' carries items from one group to another. Set those "
                "responses to missing, or fit with that invariance."
            )


def _for(model: Model, responses: Responses) -> Model:
    """The model for these items, with the data's own codes, which tables and plots then show."""
    groups = []
    for group in model._parts.groups:
        by_name = {item.name: item for item in group.bank.items}
        chosen = zip(responses.names, responses.codings, strict=True)
        bank = Bank(
            tuple(
                replace(by_name[n], coding=coding, label=responses.labels.get(n, by_name[n].label))
                for n, coding in chosen
            )
        )
        groups.append(replace(group, bank=group.bank if bank == group.bank else bank))
    return Model(replace(model._parts, groups=tuple(groups)))
