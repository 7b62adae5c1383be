"""How much of a bifactor model belongs to its general factor."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.model import Model
from irtkit.models.record import Group, ModelRecord
from irtkit.models.tables import by_group, standardised_loadings
from irtkit.support.errors import InputError


def bifactor_indices(source: Fit | Model) -> pd.DataFrame:
    """Explained common variance, omega, omega hierarchical and the share of uncontaminated pairs.

    They come from the standardised loadings, so the omegas are of the continuous responses behind
    the categories, and exceed those of the sum score. Items count in the general factor's
    direction.

    Parameters
    ----------
    source : Fit or Model
        Confirmatory, with uncorrelated factors: one on all items, and each item on at most one
        more.

    Returns
    -------
    DataFrame
        By factor, the general one first: `n_items`; `ecv`, its share of all the common variance;
        `omega`, the share of its items' sum that all factors explain; `omega_hierarchical`, the
        share that it explains alone; and for the general factor `puc`, the share of pairs of items
        that have no other factor in common.

    References
    ----------
    Rodriguez, Reise and Haviland (2016), Psychological Methods 21, 137-150.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression().iloc[:, :12]
    >>> names = list(data.columns)
    >>> fit = irt.fit_mml(data, factors={"all": names, "first": names[:6], "second": names[6:]})
    >>> round(float(irt.bifactor_indices(fit).loc["all", "puc"]), 2)
    0.55
    """
    return by_group(model_of(calibration_of(source)), _indices)


def _indices(group: Group, model: ModelRecord) -> pd.DataFrame:
    loads = np.array([item.slopes for item in group.bank.items]) != 0
    if not (
        len(model.factors) > 1 and loads.all(axis=0).sum() == 1 and loads.sum(axis=1).max() == 2
    ):
        raise InputError(
            "This is no bifactor model. Fit with factors= naming one factor of all the items, and "
            "others that share no item."
        )
    loadings, communality = standardised_loadings(group)
    assert group.population is not None
    if not np.allclose(group.population.correlations, np.eye(len(model.factors))):
        raise InputError("These indices need uncorrelated factors. Fit with covariance=0.")
    general, rows = int(loads.all(axis=0).argmax()), {}
    loadings = loadings * np.sign(loadings[:, [general]])
    pairs = loads.sum(axis=0) * (loads.sum(axis=0) - 1)
    for f in sorted(range(len(model.factors)), key=lambda f: f != general):
        own = loads[:, f]
        explained = loadings[own].sum(axis=0) ** 2
        total = explained.sum() + (1 - communality[own]).sum()
        rows[model.factors[f]] = {
            "n_items": own.sum(),
            "ecv": (loadings[:, f] ** 2).sum() / communality.sum(),
            "omega": explained.sum() / total,
            "omega_hierarchical": explained[f] / total,
            "puc": 2 - pairs.sum() / pairs[f] if f == general else np.nan,
            "note": "" if f == general else "puc is for the general factor",
        }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="factor"))
