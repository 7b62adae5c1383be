"""People whose pattern of responses is unlikely at their own score: lz and lz*."""

from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Categories, Floats
from irtkit._blas import one_blas_thread
from irtkit._errors import choose
from irtkit._parallel import map_chunks, split
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import resolve
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import score_rows

_CELLS_PER_CHUNK = 2**17
_LEVEL = 0.05


@one_blas_thread
def person_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    method: str = "wle",
    group: Any = None,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> pd.DataFrame:
    """Flag people who answered less consistently than the model expects.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        As in `score`.
    method : {"wle", "ml", "map"}
        The score at which each pattern is judged.
    group : column name, array or label, optional
        With a model of several groups: each row's, or one for all. By default the fit's column.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

    Returns
    -------
    DataFrame
        With the index of the data: `theta`; the standardised log-likelihood `lz`; `lz_star`, which
        allows for theta being estimated; its lower-tail `p_value`; `misfit`, where that is 0.05 or
        less; and `note`. About 5% of people who fit are flagged too.

    References
    ----------
    Snijders (2001), Psychometrika 66, 331-342; Sinharay (2016), Psychometrika 81, 992-1013.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :24])
    >>> list(irt.person_fit(fit).columns)
    ['theta', 'lz', 'lz_star', 'p_value', 'misfit', 'note']
    """
    from scipy.special import ndtr

    method = choose("method", method, ("wle", "ml", "map"))
    reading = {"items": items, "levels": levels, "missing": missing, "reverse": reverse}
    resolved = resolve(source, data, freq=freq, group=group, **reading)
    resolved.model._refuse_several_factors()
    scores = score_rows(resolved, method)
    values = np.full((2, len(scores.theta)), np.nan)
    for _, rows, own in resolved.by_group():
        values[:, rows] = _statistics(own.bank, own.responses.categories, scores.theta[rows])
    # An extreme pattern is the likeliest there is, and the normal approximation fails for it.
    values[:, scores.note != ""] = np.nan
    p = ndtr(values[1])
    note = np.where(np.isnan(p) & (scores.note == ""), "too few items to tell", scores.note)
    columns = {"theta": scores.theta, "lz": values[0], "lz_star": values[1], "p_value": p}
    return pd.DataFrame(columns | {"misfit": p <= _LEVEL, "note": note}, resolved.responses.index)


def _statistics(bank: Bank, categories: Categories, theta: Floats) -> Floats:
    def work(chunk: slice) -> Floats:
        x, finite = categories[:, chunk], np.isfinite(theta[chunk])
        batches = bank.layout.batches(bank.vector, np.where(finite, theta[chunk], 0))
        sums = np.zeros((5, len(finite)))
        for batch in batches:
            own, p, rate = x[batch.items], np.exp(batch.log_p), batch.theta_scores()
            weight = batch.log_p - (p * batch.log_p).sum(axis=1, keepdims=True)
            given = own.clip(0)[:, None].astype(np.int64)
            terms = [np.take_along_axis(v, given, axis=1)[:, 0] for v in (weight, rate)]
            terms += [
                (p * a * b).sum(axis=1) for a, b in ((weight, weight), (weight, rate), (rate, rate))
            ]
            sums += (np.array(terms) * (own >= 0)).sum(axis=1)
        total, slope, variance, covariance, information = np.where(finite, sums, np.nan)
        # The part of the log-likelihood that estimating theta explains comes off both sides.
        share = covariance / np.where(information > 1e-12, information, np.nan)
        spread = np.array([variance, variance - share * covariance])
        return np.array([total, total - share * slope]) / np.sqrt(
            np.where(spread > 1e-9, spread, np.nan)
        )

    size = _CELLS_PER_CHUNK // (len(categories) * (int(bank.top.max()) + 1))
    return np.hstack(list(map_chunks(work, split(len(theta), size))))
