"""A scale before and after a repair: its fit, its reliability and people's scores."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.model_fit import model_fit
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.scoring.reliability import reliability_by_factor
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summarised, Summary
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap


@dataclass(frozen=True, repr=False, eq=False)
class RepairComparison(Summarised):
    """The result of `compare_repair`.

    Attributes
    ----------
    table : DataFrame
        For "before" and "after": `n_parameters`; `model_fit`'s `statistic`, `df`, `p_value` and
        `rmsea`; the marginal `reliability`; the scores' `sd` and `mean_se`; and `note`.
    scores : DataFrame
        By person: theta `before` and `after`, both on the first fit's scale, and the `change`.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    _facts: Mapping[str, str]

    def summary(self) -> Summary:
        """The table, and how far the scores move."""
        note = "Dependence inflates reliability, so a fall after its repair is a correction."
        fell = self.table["reliability"].diff().iloc[1] < 0
        return Summary(
            "Before and after the repair",
            self._facts,
            {"Fit and reliability": self.table},
            [note] * bool(fell),
        )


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
    fits = unwrap(before), unwrap(after)
    first, second = (fit.responses for fit in fits)
    if not (first.index.equals(second.index) and (first.freq == second.freq).all()):
        raise InputError("The two fits have different rows. Fit the same table twice.")
    for fit in fits:
        fit.model.refuse_several_factors()
    method = scoring_method(fits[0].model, method)
    old, new = (score_rows(Source.of(fit), method) for fit in fits)
    if not (people := first.weighted * np.isfinite(old.theta + new.theta)).any():
        raise InputError("Nobody has a finite score in both fits. Try method='wle'.")

    def mean(values: Floats) -> float:
        return float(np.average(values[people > 0], weights=people[people > 0]))

    deviations = [own.theta - mean(own.theta) for own in (old, new)]
    sds = [mean(own**2) ** 0.5 for own in deviations]
    unit = 1.0 if all(fit.model.groups[0].bank.is_rasch for fit in fits) else sds[0] / sds[1]
    moved = mean(old.theta) + unit * deviations[1]
    with np.errstate(invalid="ignore"):
        change, correlation = (
            moved - old.theta,
            mean(deviations[0] * deviations[1]) / (sds[0] * sds[1]),
        )
    spreads = (sds[0], mean(old.se)), (unit * sds[1], unit * mean(new.se))
    rows = [_row(face, *own) for face, own in zip((before, after), spreads, strict=True)]
    size = np.abs(change)
    facts = {
        "Scores": f"{method.upper()}, with a correlation of {correlation:.3f}",
        "Change": f"{mean(size):.3f} on average, and at most {size[people > 0].max():.3f}",
        "By over half a standard error": f"{mean(1.0 * (size > old.se / 2)):.1%} of the people",
    }
    scores = pd.DataFrame({"before": old.theta, "after": moved, "change": change}, first.index)
    return RepairComparison(
        pd.DataFrame(rows, pd.Index(["before", "after"], name="fit")), scores, facts
    )


def _row(fit: Fit, sd: float, mean_se: float) -> dict[str, object]:
    names = ("statistic", "df", "p_value", "rmsea")
    try:
        test, note = model_fit(fit), ""
        values = {name: float(getattr(test, name)) for name in names}
    except InputError as error:
        values, note = dict.fromkeys(names, np.nan), str(error).partition(". ")[0]
    return {
        "n_parameters": fit.n_parameters,
        **values,
        "reliability": float(reliability_by_factor(unwrap(fit))[0]),
        "sd": sd,
        "mean_se": mean_se,
        "note": note,
    }
