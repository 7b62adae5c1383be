"""Whether the items lie where the people are."""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.people import population_here
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.grids import likelihood_grid
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError

RELIABILITY = 0.8
_PEOPLE = (np.arange(2000) + 0.5) / 2000  # as quantiles


@one_blas_thread
@with_shared_keywords
def targeting(
    source: Fit | Model,
    data: Data | None = None,
    *,
    reliability: float = RELIABILITY,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> pd.DataFrame:
    """People against items, the floor and the ceiling, and the range that is measured reliably.

    Parameters
    ----------
    source : Fit or Model
        With one factor.
    data : optional
        Other people than those who were fitted.
    reliability : float
        Theta is measured reliably where information / (information + 1 / variance) reaches this.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    DataFrame
        A row for each group, or one called "all": `n`; `person_mean` and `person_sd`, of theta
        itself and not of its estimates; `threshold_mean`, `threshold_min` and `threshold_max`;
        `offset`, the people's mean less the thresholds', in the people's SDs; `floor` and
        `ceiling`, the shares who gave every item that they answered its lowest or its highest
        response; the marginal `reliability`; and the range from `reliable_from` to `reliable_to`,
        with the `reliable_share` of the people. The last four are for a fully answered test.

    References
    ----------
    Tennant and Conaghan (2007), Arthritis and Rheumatism 57, 1358-1362.

    Examples
    --------
    >>> import irtkit as irt
    >>> float(irt.targeting(irt.fit_cml(irt.datasets.lsat7()))["ceiling"].iloc[0])
    0.308
    """
    if not (isinstance(reliability, int | float) and 0 < reliability < 1):
        raise InputError(f"reliability must lie between 0 and 1, not {reliability!r}.")
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    return targeting_of(resolve(source, data, keywords), reliability)


def targeting_of(source: Source, reliability: float = RELIABILITY) -> pd.DataFrame:
    source.model.refuse_several_factors()
    rows = {
        "all" if label is None else label: _row(own, reliability)
        for label, _, own in source.by_group()
        if own.responses.n
    }
    if not rows:
        raise InputError("The data hold no responses to the model's items.")
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="group", tupleize_cols=False))


def _row(source: Source, wanted: float) -> dict[str, object]:
    population, responses, bank = population_here(source), source.responses, source.bank
    (classes, shares), x = by_class(source.model), responses.categories
    people = responses.weighted * (x.max(axis=0) >= 0)

    def reliability(theta: Floats) -> Floats:
        each = np.array([own.bank.information(theta).sum(axis=0) for own in classes.groups])
        return np.array(shares) @ (each / (each + population.sd**-2))

    among = reliability(population.from_standard(population.shape.quantiles(_PEOPLE)))
    thresholds = [own.bank.thresholds() for own in classes.groups]
    middle = float(np.dot(shares, [*map(np.nanmean, thresholds)]))
    theta = likelihood_grid(bank).theta
    low, high, note = _range(theta, reliability(theta) - wanted)
    falls = bank.layout.step_slopes(bank.vector).sum(axis=1) < 0
    ends = np.where(falls, bank.max_score, 0), np.where(falls, 0, bank.max_score)
    floor, ceiling = (
        people @ ((x == end[:, None]) | (x < 0)).all(axis=0) / people.sum() for end in ends
    )
    return {
        "n": responses.n,
        "person_mean": population.mean,
        "person_sd": population.sd,
        "threshold_mean": middle,
        "threshold_min": np.nanmin(thresholds),
        "threshold_max": np.nanmax(thresholds),
        "offset": (population.mean - middle) / population.sd,
        "floor": floor,
        "ceiling": ceiling,
        "reliability": among.mean(),
        "reliable_from": low,
        "reliable_to": high,
        "reliable_share": (among >= wanted).mean(),
        "note": note.format(wanted),
    }


def _range(theta: Floats, excess: Floats) -> tuple[float, float, str]:
    """The outermost points where the excess crosses zero."""
    if not len(inside := np.flatnonzero(excess >= 0)):
        return np.nan, np.nan, "the reliability is below {} everywhere"
    rising, falling = (
        [max(inside[0] - 1, 0), inside[0]],
        [min(inside[-1] + 1, len(theta) - 1), inside[-1]],
    )
    low, high = (float(np.interp(0, excess[own], theta[own])) for own in (rising, falling))
    return (
        low,
        high,
        "within the range the reliability dips below {}" * bool((np.diff(inside) > 1).any()),
    )
