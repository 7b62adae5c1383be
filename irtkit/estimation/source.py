"""The `source, data` arguments of scoring and fit tests: a Fit, or a Model followed by data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irtkit._errors import InputError, listing, warn
from irtkit.estimation.fit import Fit
from irtkit.models.bank import Bank, Population
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses, encode_for_model


@dataclass(frozen=True, eq=False)
class Source:
    """Items and the responses to them, in the same order."""

    given: Fit | Model
    model: Model
    bank: Bank
    responses: Responses
    fit: Fit | None  # set only if these are the data that were fitted
    item_notes: Mapping[Hashable, str]  # as `Fit._item_notes`

    def without_empty_items(self) -> "Source":
        """For tests: items that nobody answered are dropped, with a warning and a note."""
        responses = self.responses
        answered = responses.answered_by_anyone()
        if answered.all():
            return self
        if not answered.any():
            raise InputError("The data hold no responses to the model's items.")
        empty = [name for name, given in zip(responses.names, answered, strict=True) if not given]
        warn(f"Dropped, because nobody answered them: {listing(empty)}.")
        kept = np.flatnonzero(answered).tolist()
        notes = dict(self.item_notes) | dict.fromkeys(empty, "dropped: no responses")
        return replace(
            self, bank=self.bank.take(kept), responses=responses.take(kept), item_notes=notes
        )

    def population(self, purpose: str) -> Population:
        """As `population_of`: never one that was fitted to new data."""
        return population_of(self.given, purpose)


def as_model(source: object) -> Model | None:
    """The Model of a Fit, the Model itself, or None for anything else."""
    if isinstance(source, Fit):
        return source.model
    return source if isinstance(source, Model) else None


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


def model_of(source: object) -> Model:
    """As `as_model`, for a first argument that must be one of the two."""
    if model := as_model(source):
        return model
    raise InputError(
        f"The first argument must be a Fit or a Model, not {type(source).__name__}. Fit the "
        "data first, for example with fit_mml."
    )


def resolve(source: Fit | Model, data: Any, **keywords: Any) -> Source:
    """Pair the model with its own data or with new ones, read under the response keywords."""
    model = model_of(source)
    if data is not None:
        responses = encode_for_model(data, model._bank.codings, **keywords)
        # The items take the data's own codes, which tables and plots then show.
        chosen = zip(model._bank.select(responses.names).items, responses.codings, strict=True)
        bank = Bank(tuple(replace(item, coding=coding) for item, coding in chosen))
        return Source(source, model, bank, responses, None, dict.fromkeys(responses.names, ""))
    if not isinstance(source, Fit):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    if given := [f"{name}=" for name, value in keywords.items() if value is not None]:
        raise InputError(
            f"{listing(given)} describes data, and a Fit has already read its own. Pass the "
            "data as the second argument too."
        )
    return Source(source, model, model._bank, source._responses, source, source._item_notes)
