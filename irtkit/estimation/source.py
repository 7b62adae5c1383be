"""The `source, data` arguments of scoring and fit tests: a Fit, or a Model followed by data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from irtkit._errors import InputError, listing
from irtkit.estimation.fit import Fit
from irtkit.models.model import Bank, Model
from irtkit.responses.encoded import Responses, encode_for_model


@dataclass(frozen=True, eq=False)
class Source:
    """Items and the responses to them, in the same order."""

    model: Model
    bank: Bank
    responses: Responses
    fit: Fit | None  # set only if these are the data that were fitted

    @property
    def item_notes(self) -> Mapping[Hashable, str]:
        """As `Fit._item_notes`."""
        return self.fit._item_notes if self.fit else {}


def model_of(source: object) -> Model:
    """The Model of a Fit, or the Model itself."""
    if isinstance(source, Fit):
        return source.model
    if isinstance(source, Model):
        return source
    raise InputError(
        f"The first argument must be a Fit or a Model, not {type(source).__name__}. Fit the "
        "data first, for example with fit_cml."
    )


def resolve(source: object, data: Any, **keywords: Any) -> Source:
    """Pair the model with its own data or with new ones, read under the response keywords."""
    model = model_of(source)
    if data is not None:
        responses = encode_for_model(data, model._bank.codings, **keywords)
        return Source(model, model._bank.select(responses.names), responses, None)
    if not isinstance(source, Fit):
        raise InputError("A Model holds no data. Pass the responses after it, or pass the Fit.")
    if given := [f"{name}=" for name, value in keywords.items() if value is not None]:
        raise InputError(
            f"{listing(given)} describes data, and a Fit has already read its own. Pass the "
            "data as the second argument too."
        )
    return Source(model, model._bank, source._responses, source)
