"""The data sets CML_regr and CML_pp_regr of the %rasch_cml macro."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.kernels.given_score import score_steps
from irtkit.models.model import Model
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.score_groups import score_groups
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Floats
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing


@with_shared_keywords
def regression_tables(
    source: Fit | Model,
    data: Data,
    *,
    group: ByRow = None,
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
    {group, items, levels, missing, reverse}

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
    resolved = resolve(source, frame, Keywords(items, levels, missing, reverse, group=group))
    resolved.model.refuse_several_factors()
    if not resolved.model.is_rasch:
        raise InputError("These tables are for Rasch items. Use latent_regression, or fit_cml.")
    resolved.model.refuse_separate_scales()
    log_gamma = np.empty((len(frame), resolved.items.max_score.sum() + 1))
    for _, rows, part in resolved.by_parameters():
        log_gamma[rows] = _log_gammas(part)
    sums = resolved.responses.categories.clip(0).sum(axis=0)
    total = {"t": np.where(np.isnan(log_gamma[:, 0]), np.nan, sums)}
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


def _log_gammas(source: Source) -> Floats:
    """Return the log gamma polynomials [row, sum score] of the items that each row answered."""
    bank, groups = source.bank, score_groups(source.responses)
    by_booklet = np.full((len(groups.booklets), bank.max_score.sum() + 1), np.nan)
    for row, answered in zip(by_booklet, groups.booklets, strict=True):
        if answered.any():
            log_gamma = score_steps(bank.rasch_eta(), bank.max_score, np.flatnonzero(answered))[1]
            row[: len(log_gamma)] = log_gamma
    return by_booklet[groups.booklet[groups.of_row]]
