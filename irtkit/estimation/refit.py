"""Fitting a saved model again, as PROC IRT's INMODEL does."""

import inspect
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from irtkit.estimation.conditional.fit_cml import fit_cml
from irtkit.estimation.joint.fit_jml import fit_jml
from irtkit.estimation.marginal.fit_mml import fit_mml
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of
from irtkit.models.model import Model
from irtkit.models.rotation import Rotation
from irtkit.models.settings import LOST, Kept, decoded
from irtkit.responses.keywords import Data
from irtkit.support.errors import InputError, listing
from irtkit.support.faces import unwrap

_ESTIMATORS: dict[str, Callable[..., Fit]] = {
    "fit_cml": fit_cml,
    "fit_jml": fit_jml,
    "fit_mml": fit_mml,
}


def refit(source: Fit | Model, data: Data, **changes: Any) -> Fit:
    """Fit a model to data again, with its estimator, items, factors, groups, constraints and
    repairs.

    Parameters
    ----------
    source : Fit or Model
        It may have been saved and loaded.
    data
        With the columns that the first fit had.
    **changes
        Arguments of the estimator, in place of those that it had. One that held a value for each
        row, such as an array of groups, is not kept and must be given.

    Returns
    -------
    Fit

    References
    ----------
    The INMODEL option of SAS's PROC IRT.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.lsat7()
    >>> model = irt.fit_mml(data, equal={"slope": ["item1", "item2"]}).model
    >>> irt.refit(model, data[::2]).n_parameters
    9
    """
    calibration_of(source)
    model = unwrap(source.model if isinstance(source, Fit) else source)
    if model.settings is None:
        raise InputError(
            "This Model does not say how it was fitted: it was imported, is a part of another, or "
            "was saved in format 1. Use fit_mml(data, start=model) with its constraints."
        )
    try:
        saved = json.loads(model.settings)
        estimate, classes = (
            _ESTIMATORS[saved["function"]],
            {"Stopping": Stopping, "Rotation": Rotation},
        )
        options = {name: decoded(own, classes) for name, own in saved["arguments"].items()}
        inspect.signature(estimate).bind(data, **options)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError(
            "The model's fitted_by is damaged. Restore the file, or save it again."
        ) from None
    if unknown := changes.keys() - inspect.signature(estimate).parameters.keys():
        raise InputError(
            f"{estimate.__name__} takes no {listing(sorted(unknown))}. Leave that out."
        )
    options |= changes
    if lost := [
        f"{name}=" for name, own in options.items() if isinstance(own, Kept) and own.kind == LOST
    ]:
        raise InputError(
            f"The model could not keep its {listing(lost)}. Pass that again, or None to do without."
        )
    if isinstance(fixed := options.get("fixed"), Kept):
        group = model.groups[0]
        options["fixed"] = Model(model.alone(replace(group, bank=group.bank.select(fixed.content))))
    return estimate(data, **options)
