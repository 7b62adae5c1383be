"""`refit`: fitting a saved model to data again, as PROC IRT's INMODEL does.

A model that users hold records, as JSON, the estimator and the arguments that produced it (see
`models/settings.py`). This file decodes that record and repeats the call.
"""

import inspect
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from irtkit.estimation.conditional.fit_cml import fit_cml
from irtkit.estimation.effects.fit_facets import fit_facets
from irtkit.estimation.effects.fit_lltm import fit_lltm
from irtkit.estimation.joint.fit_jml import fit_jml
from irtkit.estimation.marginal.fit_mml import fit_mml
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of
from irtkit.models.model import Model
from irtkit.models.rotation import Rotation
from irtkit.models.settings import LOST, UnsavedArgument, decode_setting
from irtkit.regression.formula import refuse_code
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import Data
from irtkit.support.errors import InputError, listing
from irtkit.support.faces import unwrap

_ESTIMATORS: dict[str, Callable[..., Fit]] = {
    "fit_cml": fit_cml,
    "fit_facets": fit_facets,
    "fit_jml": fit_jml,
    "fit_lltm": fit_lltm,
    "fit_mml": fit_mml,
}
# The classes whose instances can be among the saved arguments.
_ARGUMENT_CLASSES = {"Stopping": Stopping, "Rotation": Rotation, "DataFrame": pd.DataFrame}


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
    calibration_of(source)  # refuses anything but a Fit or a Model
    model = unwrap(source.model if isinstance(source, Fit) else source)
    if model.settings is None:
        raise InputError(
            "This Model does not say how it was fitted: it was imported, was taken from a larger "
            "model, or was saved in file format 1. Use fit_mml(data, start=model), and pass any "
            "constraints that the model had."
        )
    try:
        saved = json.loads(model.settings)
        estimator = _ESTIMATORS[saved["function"]]
        options = {
            name: decode_setting(value, _ARGUMENT_CLASSES)
            for name, value in saved["arguments"].items()
        }
        signature = inspect.signature(estimator)
        signature.bind(data, **options)  # a TypeError if the estimator has no such arguments
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError(
            "The model's fitted_by is damaged. Restore the file, or save it again."
        ) from None
    unknown = changes.keys() - signature.parameters.keys()
    if unknown:
        raise InputError(
            f"{estimator.__name__} takes no {listing(sorted(unknown))}. Leave that out."
        )
    if model.from_file and options.get("regression") is not None and "regression" not in changes:
        refuse_code(options["regression"], as_frame(data).columns)
    options |= changes

    # A `UnsavedArgument` stands in for an argument that was not saved in full.
    lost = [
        f"{name}="
        for name, value in options.items()
        if isinstance(value, UnsavedArgument) and value.kind == LOST
    ]
    if lost:
        raise InputError(
            f"The model could not keep its {listing(lost)}. Pass that argument again, or set it to "
            "None to fit without it."
        )
    fixed = options.get("fixed")
    if isinstance(fixed, UnsavedArgument):
        # Only the anchors' names were saved, since the model itself has their parameters.
        group = model.groups[0]
        anchors = replace(group, bank=group.bank.select(fixed.content))
        options["fixed"] = Model(model.alone(anchors))
    return estimator(data, **options)
