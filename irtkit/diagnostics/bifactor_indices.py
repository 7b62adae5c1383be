"""Indices of how much of a bifactor model's variance belongs to its general factor.

In a bifactor model every item loads on the general factor and on at most one specific factor, and
the factors are uncorrelated. Let λ_if be the standardised loading of item i on factor f, and h²_i
the item's communality. With Σ_i running over the items of factor f,

    variance of their sum   V = Σ_k (Σ_i λ_ik)² + Σ_i (1 − h²_i)
    omega                   = Σ_k (Σ_i λ_ik)² / V
    omega hierarchical      = (Σ_i λ_if)² / V
    ECV                     = Σ_i λ²_if / the sum of all items' communalities

where k runs over all factors. ECV is the explained common variance. PUC, the proportion of
uncontaminated correlations, is the share of the pairs of items that have only the general factor in
common. See Rodriguez, Reise and Haviland (2016), Psychological Methods 21, 137-150.
"""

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
    the categories, and exceed those of the sum score. An item with a negative general
    loading is reversed first.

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
    return by_group(model_of(calibration_of(source)), _indices_of_group)


def _indices_of_group(group: Group, model: ModelRecord) -> pd.DataFrame:
    """Return the table of `bifactor_indices` for one group, or refuse any other kind of model."""
    n_factors = len(model.factors)
    loads_on = np.array([item.slopes for item in group.bank.items]) != 0  # [item, factor]
    is_general = loads_on.all(axis=0)
    most_factors_of_an_item = loads_on.sum(axis=1).max()
    if not (n_factors > 1 and is_general.sum() == 1 and most_factors_of_an_item == 2):
        raise InputError(
            "This is not a bifactor model. Fit with factors= naming one factor of all the items "
            "(the general factor), and specific factors that share no item with each other."
        )
    loadings, communality = standardised_loadings(group)
    assert group.population is not None
    if not np.allclose(group.population.correlations, np.eye(n_factors)):
        raise InputError("These indices need uncorrelated factors. Fit with covariance=0.")

    general = int(is_general.argmax())
    specific = [f for f in range(n_factors) if f != general]
    # An item with a negative general loading is reversed, as it would be in a sum score.
    loadings = loadings * np.sign(loadings[:, [general]])
    n_items = loads_on.sum(axis=0)
    n_pairs = n_items * (n_items - 1)  # ordered pairs, by factor
    puc = 1 - n_pairs[specific].sum() / n_pairs[general]

    rows = {}
    for f in [general, *specific]:
        items = loads_on[:, f]
        variance_by_factor = loadings[items].sum(axis=0) ** 2
        total_variance = variance_by_factor.sum() + (1 - communality[items]).sum()
        rows[model.factors[f]] = {
            "n_items": n_items[f],
            "ecv": (loadings[:, f] ** 2).sum() / communality.sum(),
            "omega": variance_by_factor.sum() / total_variance,
            "omega_hierarchical": variance_by_factor[f] / total_variance,
            "puc": puc if f == general else np.nan,
            "note": "" if f == general else "puc is for the general factor",
        }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="factor"))
