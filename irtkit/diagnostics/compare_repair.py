"""A scale before and after a repair: its fit, its reliability and people's scores.

A repair changes the items, for example by merging categories, summing dependent items or splitting
an item by a covariate. The two fits may then have no likelihood ratio, and each has its own origin
and unit of theta. So the scores of the second are put on the scale of the first:

    after = mean(theta_before) + unit × (theta_after − mean(theta_after))

The unit is 1 if both fits have only Rasch items, whose slope of 1 sets the unit. Otherwise it is
SD(theta_before) / SD(theta_after). Means and SDs are over the people with a finite score in both
fits, and use the first fit's sampling weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.model_fit import model_fit
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.scoring.reliability import kept_by_factor, reliability_by_factor
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summarised, Summary
from irtkit.support.errors import InputError, warn
from irtkit.support.faces import unwrap


@dataclass(frozen=True, repr=False, eq=False)
class RepairComparison(Summarised):
    """The result of `compare_repair`.

    Attributes
    ----------
    table : DataFrame
        For "before" and "after": `n_parameters`; `model_fit`'s `statistic`, `df`, `p_value` and
        `rmsea`; the marginal `reliability`, on the items that each person answered; the scores'
        `sd` and `mean_se`; and `note`.
    scores : DataFrame
        By person: theta `before` and `after`, both on the first fit's scale, and the `change`.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    _facts: Mapping[str, str]

    def summary(self) -> Summary:
        """The table, and how far the scores move."""
        notes = []
        reliability_change = self.table["reliability"].diff().iloc[1]
        if reliability_change < 0:
            notes.append(
                "Local dependence inflates the reliability. If the repair allows for dependence, "
                "the lower reliability is therefore the more accurate one."
            )
        tables = {"Fit and reliability": self.table}
        return Summary("Before and after the repair", self._facts, tables, notes)


@one_blas_thread
def compare_repair(before: Fit, after: Fit, *, method: str | None = None) -> RepairComparison:
    """Show what a repair did to the fit, the reliability and people's scores.

    The second fit's scores are moved to the mean of the first, and to its SD too unless both have
    Rasch items. `compare` has the likelihood ratio, where there is one.

    Parameters
    ----------
    before, after : Fit
        Of one factor and the same rows. Their items may differ.
    method : str, optional
        Of scoring, as in `score`; by default that of `before`.

    Returns
    -------
    RepairComparison

    References
    ----------
    Marais and Andrich (2008), Journal of Applied Measurement 9, 200-215.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression().iloc[:, :8]
    >>> after = irt.fit_cml(data, dependence=[("S1WantShout", "S1DoShout")])
    >>> reliability = irt.compare_repair(irt.fit_cml(data), after).table["reliability"]
    >>> bool(reliability["after"] < reliability["before"])
    True
    """
    if not (isinstance(before, Fit) and isinstance(after, Fit)):
        raise InputError(
            "compare_repair takes two Fits, as in compare_repair(fit, found.fit). For a Model, "
            "pass fit_mml(data, fixed=model)."
        )
    fits = [unwrap(before), unwrap(after)]
    first, second = (fit.responses for fit in fits)
    if not (first.index.equals(second.index) and (first.freq == second.freq).all()):
        raise InputError("The two fits have different rows. Fit the same table twice.")
    for fit in fits:
        fit.model.refuse_several_factors()
    if not all(fit.model.is_invariant.any() for fit in fits):
        warn(
            "The groups of one fit share no item, so each has a scale of its own, and the changes "
            "in scores mix those scales. Fit it with invariance='scalar' and free=."
        )
    method = scoring_method(fits[0].model, method)
    old, new = (score_rows(Source.of(fit), method) for fit in fits)
    weights = first.weighted * np.isfinite(old.theta + new.theta)
    if not weights.any():
        raise InputError("Nobody has a finite score in both fits. Try method='wle'.")
    included = weights > 0

    def mean(values: Floats) -> float:
        return float(np.average(values[included], weights=weights[included]))

    old_centred = old.theta - mean(old.theta)
    new_centred = new.theta - mean(new.theta)
    old_sd = mean(old_centred**2) ** 0.5
    new_sd = mean(new_centred**2) ** 0.5
    both_rasch = all(fit.model.groups[0].bank.is_rasch for fit in fits)
    unit = 1.0 if both_rasch else old_sd / new_sd
    new_on_old_scale = mean(old.theta) + unit * new_centred
    with np.errstate(invalid="ignore"):  # Infinite scores give NaN.
        change = new_on_old_scale - old.theta
        correlation = mean(old_centred * new_centred) / (old_sd * new_sd)

    rows = [
        _table_row(before, old_sd, mean(old.se)),
        _table_row(after, unit * new_sd, unit * mean(new.se)),
    ]
    table = pd.DataFrame(rows, pd.Index(["before", "after"], name="fit"))
    scores = pd.DataFrame(
        {"before": old.theta, "after": new_on_old_scale, "change": change}, first.index
    )
    distance = np.abs(change)
    share_moved = mean((distance > old.se / 2).astype(float))
    facts = {
        "Scores": f"{method.upper()}, with a correlation of {correlation:.3f}",
        "Change": f"{mean(distance):.3f} on average, and at most {distance[included].max():.3f}",
        "By over half a standard error": f"{share_moved:.1%} of the people",
    }
    return RepairComparison(table, scores, facts)


def _table_row(fit: Fit, sd: float, mean_se: float) -> dict[str, object]:
    """Return one fit's row. If `model_fit` refuses it, the note is the refusal's first sentence."""
    columns = ("statistic", "df", "p_value", "rmsea")
    try:
        test = model_fit(fit)
        test_values = {column: float(getattr(test, column)) for column in columns}
        is_weighted = unwrap(fit).responses.weights is not None
        note = "the test of fit ignores the sampling weights" if is_weighted else ""
    except InputError as error:
        test_values = dict.fromkeys(columns, np.nan)
        note = str(error).partition(". ")[0]
    reliability = reliability_by_factor(unwrap(fit)) * kept_by_factor(Source.of(unwrap(fit)))
    return {
        "n_parameters": fit.n_parameters,
        **test_values,
        "reliability": float(reliability[0]),
        "sd": sd,
        "mean_se": mean_se,
        "note": note,
    }
