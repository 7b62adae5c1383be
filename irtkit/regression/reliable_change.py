"""Whether a person has changed by more than the errors of two scores explain.

This is the reliable change index of Jacobson and Truax (1991), with each score's own error:

    z = (θ_after - θ_before) / √(se_before² + se_after²).

The scores are Warm's weighted likelihood estimates, which no prior pulls towards each other.
"""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of, resolve
from irtkit.models.model import Model
from irtkit.regression.pairing import check_pairing
from irtkit.responses.columns import as_frame
from irtkit.responses.derive import parts_of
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
        The responses at the two times. People are matched by the index. Mere row numbers are
        refused if a column of ids contradicts them, and get a warning if there is other doubt.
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
    keywords = Keywords(items, levels, missing, reverse, group=group)
    scores_before = _scores_at("before", source, before, keywords)
    scores_after = _scores_at("after", source, after, keywords)
    people = scores_before.index.union(scores_after.index, sort=False)
    if len(people) == len(scores_before) + len(scores_after):
        raise InputError("Nobody is in both tables. Give each the people's ids as its index.")
    codings = model_of(calibration_of(source)).groups[0].bank.codings
    check_pairing(as_frame(before), as_frame(after), [part.name for part in parts_of(codings)])
    scores_before = scores_before.reindex(people)
    scores_after = scores_after.reindex(people)

    change = scores_after["theta"] - scores_before["theta"]
    se = np.hypot(scores_before["se"], scores_after["se"])
    notes_before = scores_before["note"].fillna("no row")
    notes_after = scores_after["note"].fillna("no row")
    notes = [_joined_notes(*pair) for pair in zip(notes_before, notes_after, strict=True)]
    table = pd.DataFrame(
        {
            "before": scores_before["theta"],
            "after": scores_after["theta"],
            "change": change,
            "se": se,
        }
    )
    z = (change / se).to_numpy()
    return table.assign(p_value=chi_square_p(z**2, 1), note=notes)


def _scores_at(time: str, source: Fit | Model, data: Data, keywords: Keywords) -> pd.DataFrame:
    """Return Warm's estimates at one time, which is "before" or "after", with a row per person."""
    resolved = resolve(source, data, keywords)
    resolved.model.refuse_several_factors()
    index = resolved.responses.index
    if not index.is_unique:
        repeated = listing(index[index.duplicated()].unique(), 5)
        raise InputError(f"{time} has several rows for {repeated}. Index each by its person.")
    return score_rows(resolved, "wle").table(index, resolved.model)


def _joined_notes(before: str, after: str) -> str:
    """Join the notes on one person's two scores, saying to which time each belongs."""
    notes = {"before": before, "after": after}
    return "; ".join(f"{time}: {note}" for time, note in notes.items() if note)
