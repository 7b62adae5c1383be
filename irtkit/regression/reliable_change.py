"""Whether a person has changed by more than the errors of two scores explain."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import resolve
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import score_rows
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing
from irtkit.support.p_values import chi_square_p


@one_blas_thread
@with_shared_keywords
def reliable_change(
    source: Fit | Model,
    before: Data,
    after: Data,
    *,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
) -> pd.DataFrame:
    """Each person's change in theta, by Warm's estimates, with its error and a two-sided test.

    Parameters
    ----------
    source : Fit or Model
        With one factor.
    before, after
        The responses at the two times. People are matched by the index.
    {group, items, levels, missing, reverse}

    Returns
    -------
    DataFrame
        By person: the scores `before` and `after`, `change`, `se`, `p_value` and `note`.

    References
    ----------
    Jacobson and Truax (1991), Journal of Consulting and Clinical Psychology 59, 12-19. Finkelman,
    Weiss and Kim-Kang (2010), Applied Psychological Measurement 34, 238-254.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.verbal_aggression().iloc[:, :24])
    >>> before, after = (irt.simulate(fit, theta=[theta], seed=1) for theta in (-1, 1))
    >>> bool(irt.reliable_change(fit, before, after)["p_value"].item() < 0.05)
    True
    """
    keywords, scores = Keywords(items, levels, missing, reverse, group=group), {}
    for time, data in {"before": before, "after": after}.items():
        resolved = resolve(source, data, keywords)
        resolved.model.refuse_several_factors()
        if not (index := resolved.responses.index).is_unique:
            repeated = listing(index[index.duplicated()].unique(), 5)
            raise InputError(f"{time} has several rows for {repeated}. Index each by its person.")
        scores[time] = score_rows(resolved, "wle").table(index, resolved.model)
    people = scores["before"].index.union(scores["after"].index, sort=False)
    if len(people) == sum(map(len, scores.values())):
        raise InputError("Nobody is in both tables. Give each the people's ids as its index.")
    first, second = (own.reindex(people) for own in scores.values())
    change, se = second["theta"] - first["theta"], np.hypot(first["se"], second["se"])
    notes = [
        "; ".join(f"{time}: {note}" for time, note in zip(scores, pair, strict=True) if note)
        for pair in zip(
            first["note"].fillna("no row"), second["note"].fillna("no row"), strict=True
        )
    ]
    columns = {"before": first["theta"], "after": second["theta"], "change": change, "se": se}
    return pd.DataFrame(columns).assign(
        p_value=chi_square_p((change / se).to_numpy() ** 2, 1), note=notes
    )
