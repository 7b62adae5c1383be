"""From each sum score to theta."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import Calibration, calibration_of, model_of, population_of
from irtkit.kernels.given_score import score_steps
from irtkit.models.bank import Bank, warn_of_mixed_signs
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.record import Group, ModelRecord
from irtkit.models.tables import stack
from irtkit.responses.levels import Coding
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import WITHOUT_PRIOR, pattern_with_sum, score_patterns, scoring_method
from irtkit.scoring.metric import Metric, MetricSpec, Prior, under_prior
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing


@one_blas_thread
@with_shared_keywords
def score_table(
    source: Fit | Model,
    *,
    method: str | None = None,
    items: ItemSpec = None,
    metric: MetricSpec = None,
    prior: Prior = None,
) -> pd.DataFrame:
    """Convert each sum score on a fully answered test to theta.

    Parameters
    ----------
    source : Fit or Model
    method : str, optional
        For Rasch models, as in `score`. For others the sum does not fix the score, and the only
        method is "eap": the posterior mean given the sum.
    items : optional
        Make the table for a short form of these items.
    {metric, prior}

    Returns
    -------
    DataFrame
        Indexed by `score`, with each item's categories counted from 0. `code_sum` is the same
        score as a sum of the original codes, or NaN unless every item's codes rise in steps of
        one. Then `theta`, `se` and `note`; Rasch models add `log_gamma`, of the score's gamma
        polynomial, for latent regression. With groups or split items, `group` is the first index
        level, and `equivalent` is the first group's score that goes with the same theta.

    References
    ----------
    Lord and Wingersky (1984), Applied Psychological Measurement 8, 453-461.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.score_table(irt.fit_cml(irt.datasets.lsat7() + 1))["code_sum"].tolist()
    [5, 6, 7, 8, 9, 10]
    """
    given = calibration_of(source)
    model, method = under_prior(by_class(model_of(given))[0], prior, method)
    model.refuse_several_factors()
    banks = [group.bank.select(items) for group in model.groups]
    warn_of_mixed_signs(banks[0])
    if placeholders := [
        name
        for g, bank in zip(model.groups, banks, strict=True)
        for name in g.placeholders
        if name in bank.names
    ]:
        unknown = listing(dict.fromkeys(placeholders))
        model_of(given).refuse_groups(f"Some groups have no parameters for {unknown}.")
    line = Metric.of(metric, given, method if banks[0].is_rasch else "eap", prior)
    tables = [
        line.applied(_sum_scores(given, model, group, bank, method), model)
        for group, bank in zip(model.groups, banks, strict=True)
    ]
    if len(tables) == 1:
        return tables[0]
    for table, bank in zip(tables, banks, strict=True):
        table.insert(table.shape[1] - 1, "equivalent", _equivalents(bank, banks[0]))
    return stack(tables, model.labels)


def _equivalents(bank: Bank, reference: Bank) -> Floats:
    """For each sum score, the reference's expected sum at the theta where it is expected."""
    theta = np.sinh(np.linspace(-4.5, 4.5, 4001))
    own, theirs = (
        (np.arange(b.max_score.max() + 1) @ np.exp(b.log_probabilities(theta))).sum(axis=0)
        for b in (bank, reference)
    )
    return lowest_sum(reference) + np.interp(
        np.arange(bank.max_score.sum() + 1), own, theirs
    ).round(6)


def lowest_sum(bank: Bank) -> int:
    """Above 0 if a repaired item has lost its lowest categories."""
    return sum(
        int(c.origin.sums(c.codes).min())
        for c in bank.codings.values()
        if c.origin and not _only_recoded(c)
    )


def _only_recoded(coding: Coding) -> bool:
    return bool(coding.origin and coding.origin.parts[0].recode and len(coding.origin.parts) == 1)


def _lowest_code(coding: Coding) -> float:
    """NaN unless each step of the item is one step of the sum of the original codes."""
    if coding.lowest is None or (origin := coding.origin) is None:
        return np.nan if coding.lowest is None else coding.lowest
    lowest = [None if part.recode else Coding(part.codes).lowest for part in origin.parts]
    if None in lowest:
        return np.nan
    return sum(own or 0 for own in lowest) + int(origin.sums(coding.codes)[0])


def _sum_scores(
    given: Calibration, model: ModelRecord, group: Group, bank: Bank, method: str | None
) -> pd.DataFrame:
    chosen = scoring_method(model, method)
    if not bank.is_rasch:
        if method is not None and not chosen.startswith("eap"):
            raise InputError(
                f"Under this model people with the same sum have different {chosen.upper()} "
                "scores. Use method='eap' for a table, or score() for each person."
            )
        chosen = "eap_sum"
    population = (
        None
        if chosen in WITHOUT_PRIOR
        else group.population or population_of(given, f"method={chosen!r}")
    )
    max_score, sums = bank.max_score, np.arange(bank.max_score.sum() + 1)
    patterns = pattern_with_sum(np.ones((len(max_score), 1), bool), max_score, sums)
    table = score_patterns(bank, population, patterns, chosen).table(
        pd.Index(sums + lowest_sum(bank), name="score"), model
    )
    table.insert(0, "code_sum", sums + sum(map(_lowest_code, bank.codings.values())))
    if bank.is_rasch:
        table.insert(
            3, "log_gamma", score_steps(bank.rasch_eta(), max_score, np.arange(len(max_score)))[1]
        )
    return table
