"""The data sets CML_regr and CML_pp_regr of the %rasch_cml macro."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import resolve
from irtkit.kernels.given_score import score_steps
from irtkit.models.model import Model
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.score_groups import score_groups
from irtkit.scoring.methods import score_rows
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing


@with_shared_keywords
def regression_tables(
    source: Fit | Model,
    data: Data,
    *,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
) -> dict[str, pd.DataFrame]:
    """Copies of the data with what another program needs for a latent regression of Rasch items.

    A row's log-likelihood is t θ + lg_t − log Σ_s exp(s θ + lg_s), up to a constant.

    Parameters
    ----------
    source : Fit or Model
    data
        The responses and any covariates.
    {items, levels, missing, reverse}

    Returns
    -------
    dict of DataFrame
        "_regr" adds the sum score `t`, and `lg0`, `lg1`...: the log gamma polynomials of the items
        that the row answered, or NaN above its highest score. "_pp_regr" adds `t` and the person
        parameters `mle`, `mle_se`, `wle` and `wle_se`.

    References
    ----------
    Christensen (2013), the %rasch_cml macro.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.lsat7()
    >>> list(irt.regression_tables(irt.fit_cml(data), data)["_regr"].columns[5:])
    ['t', 'lg0', 'lg1', 'lg2', 'lg3', 'lg4', 'lg5']
    """
    frame = as_frame(data)
    resolved = resolve(source, frame, Keywords(items, levels, missing, reverse))
    if not (bank := resolved.bank).is_rasch:
        raise InputError("These tables are for Rasch items. Use latent_regression, or fit_cml.")
    groups = score_groups(resolved.responses)
    log_gamma = np.full((len(groups.booklets), bank.max_score.sum() + 1), np.nan)
    for row, answered in zip(log_gamma, groups.booklets, strict=True):
        if answered.any():
            own = score_steps(bank.rasch_eta(), bank.max_score, np.flatnonzero(answered))[1]
            row[: len(own)] = own
    log_gamma = log_gamma[groups.booklet[groups.of_row]]
    total = {"t": np.where(np.isnan(log_gamma[:, 0]), np.nan, groups.score[groups.of_row])}
    ml, wle = score_rows(resolved, "ml"), score_rows(resolved, "wle")
    added = {
        "_regr": total | {f"lg{score}": own for score, own in enumerate(log_gamma.T)},
        "_pp_regr": total | {"mle": ml.theta, "mle_se": ml.se, "wle": wle.theta, "wle_se": wle.se},
    }
    if taken := [name for name in frame if any(name in own for own in added.values())]:
        raise InputError(
            f"The tables add columns called {listing(taken)}. Rename those of the data."
        )
    return {
        suffix: pd.concat([frame, pd.DataFrame(own, frame.index)], axis=1)
        for suffix, own in added.items()
    }
