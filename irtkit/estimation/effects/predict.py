"""`predict_difficulty`: where an LLTM expects items that nobody has answered yet."""

import numpy as np
import pandas as pd

from irtkit.estimation.effects.fit_lltm import design_by_item
from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.item_design import ItemDesign, design_columns
from irtkit.models.model import Model
from irtkit.support.errors import InputError, listing, warn, whole_number


def predict_difficulty(
    source: Fit | Model, design: pd.DataFrame, *, categories: int | None = None
) -> pd.DataFrame:
    """Predict the difficulties of new items from their features, on the scale of an LLTM.

    Parameters
    ----------
    source : Fit or Model
        From `fit_lltm`. With ``residual=True`` the errors and limits include what the features
        leave unexplained, and so are those of a single new item.
    design : DataFrame
        A row for each new item, with the features that were fitted.
    categories : int, optional
        The new items' number of categories. By default that of most of the fitted items.

    Returns
    -------
    DataFrame
        By item: its `difficulty`, which is its mean threshold, with `se` and the 95% limits
        `lower` and `upper`; and `threshold1`....

    References
    ----------
    De Boeck (2008), Psychometrika 73, 533-559.

    Examples
    --------
    >>> import irtkit as irt, pandas as pd
    >>> data = irt.datasets.verbal_aggression()
    >>> items = data.columns[:24]
    >>> design = pd.DataFrame({"shout": 1 * items.str.contains("Shout")}, items)
    >>> fit = irt.fit_lltm(data, design, residual=True)
    >>> new = pd.DataFrame({"shout": [1]}, ["S5DoShout"])
    >>> irt.predict_difficulty(fit, new)["difficulty"].round(1).to_dict()
    {'S5DoShout': 0.7}
    """
    lltm = model_of(calibration_of(source)).effects
    if not isinstance(lltm, ItemDesign):
        raise InputError("predict_difficulty needs the effects of features. Fit with fit_lltm.")
    design = design_by_item(design)
    n_steps = lltm.max_scores[0]
    if categories is not None:
        n_steps = whole_number("categories", categories, 2) - 1
        if n_steps not in lltm.max_scores:
            fitted = listing(sorted(m + 1 for m in lltm.max_scores))
            raise InputError(
                "categories must be a number of categories that occurs among the fitted items: "
                f"{fitted}."
            )
    max_scores = np.full(len(design), n_steps)
    columns = design_columns(lltm.features, design, max_scores, lltm.model, lltm.max_scores)
    matrix = np.column_stack(list(columns.values())).reshape(len(design), n_steps, -1)
    thresholds, averages = matrix @ lltm.estimates, matrix.mean(axis=1)
    se = np.sqrt(((averages @ lltm.covariance) * averages).sum(axis=1).clip(0) + lltm.item_sd**2)
    if lltm.is_rejected:
        warn(
            "The features do not explain the fitted items' difficulties entirely, so these "
            "prediction limits are far too narrow for a new item. Fit with residual=True."
        )
    difficulty, margin = thresholds.mean(axis=1), lltm.critical_value * se
    table = {"difficulty": difficulty, "se": se}
    table |= {"lower": difficulty - margin, "upper": difficulty + margin}
    table |= {f"threshold{k}": values for k, values in enumerate(thresholds.T, 1)}
    return pd.DataFrame(table, design.index).rename_axis(design.index.names[0] or "item")
