"""The strength of local dependence and of DIF, as partial gammas (Kreiner and Christensen 2011).

Take two variables, either two items or an item and a covariate, and all pairs of people who have
the same score. A pair is concordant if the same person is higher on both variables, and discordant
if each person is higher on one. With the numbers C and D of such pairs, summed over the scores,

    gamma = (C - D) / (C + D).

For an item and a covariate the score is the total. For two items it is the total without one of
them, and the counts from leaving out either one are pooled. Given that score, a Rasch model makes
the two variables independent, so gamma should be 0. This file holds the public function, and
`fits/gammas.py` does the computation.
"""

import pandas as pd

from irtkit.diagnostics.locate.covariates import read_covariates
from irtkit.fits.fit import Fit
from irtkit.fits.gammas import gammas_of
from irtkit.fits.weights import check_weights
from irtkit.responses.keywords import ByRow
from irtkit.support.errors import InputError, warn
from irtkit.support.faces import unwrap
from irtkit.support.p_values import holm_p


def partial_gamma(fit: Fit, group: ByRow | pd.DataFrame = None) -> pd.DataFrame:
    """The strength of each pair's dependence, and of each item's DIF, among people of one score.

    Gamma runs from -1 to 1, and is 0 for Rasch items. It describes the data, so a repair does not
    take it away.

    Parameters
    ----------
    fit : Fit
    group : array, Series or DataFrame, optional
        Each row's value of one or more covariates, which are taken in their sorted order. Those
        that the fit splits items by are always included.

    Returns
    -------
    DataFrame
        `kind`, "pair" or "dif"; `item`; the `other` item or the covariate; `gamma` with its `se`;
        `p_value` and Holm's `p_holm`, for Rasch items; whether the fit allows for it, `in_model`;
        and `note`.

    References
    ----------
    Kreiner and Christensen (2011), Psychometrika 76, 228-256.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> table = irt.partial_gamma(irt.fit_cml(verbal.iloc[:, :4]), verbal["gender"])
    >>> table["kind"].value_counts().tolist()
    [6, 4]
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"partial_gamma takes a Fit, not {type(fit).__name__}. For a Model, pass fit_mml(data, "
            "fixed=model)."
        )
    record = unwrap(fit)
    record.model.refuse_several_factors()
    check_weights("partial_gamma", record.responses)
    covariates, notes = read_covariates(group, record)
    for note in notes:
        if not note.startswith("No test"):  # read_covariates has warned of those already
            warn(note)
    named_covariates = [(covariate.name, covariate.of_row) for covariate in covariates]
    table = gammas_of(record, named_covariates, everything=True)
    after_p_value = 6
    table.insert(after_p_value, "p_holm", holm_p(table["p_value"].to_numpy(float)))
    return table
