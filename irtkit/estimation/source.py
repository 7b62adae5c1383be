"""The `source, data` arguments of scoring and fit tests: a Fit, or a Model followed by data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from irtkit._errors import InputError, listing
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

    @property
    def item_notes(self) -> Mapping[Hashable, str]:
        """As `Fit._item_notes`."""
        return self.fit._item_notes if self.fit else {}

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
        return Source(source, model, model._bank.select(responses.names), responses, None)
    if not isinstance(source, Fit):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    if given := [f"{name}=" for name, value in keywords.items() if value is not None]:
        raise InputError(
            f"{listing(given)} describes data, and a Fit has already read its own. Pass the "
            "data as the second argument too."
        )
    return Source(source, model, model._bank, source._responses, source)
