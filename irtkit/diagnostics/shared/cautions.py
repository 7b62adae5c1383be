"""Notes on when the p-values of a test may not hold."""

from collections.abc import Sequence

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats
from irtkit.support.errors import warn
from irtkit.support.notes import Finding

_NEARLY_ALL = 0.75
_AS_ESTIMATED = Finding(
    "The degrees of freedom take the parameters as estimated from these data. If they come from "
    "other data, the p-values are too small: pass estimated=False."
)


def df_cautions(source: Source, estimated: bool) -> list[str]:
    """When the chi-square distribution of a test of items or pairs may not hold."""
    return joint_ml_caution(source) + [_AS_ESTIMATED] * bool(estimated and source.fit is None)


def joint_ml_caution(source: Source) -> list[str]:
    """Why asymptotic p-values fail after joint ML."""
    caution = (
        "Joint ML spreads the thresholds too widely, which this test takes for misfit on short "
        "tests. Fit by conditional ML to test, or add bootstrap=1000."
    )
    return [caution] if source.model.estimator == "jml" else []


def source_notes(
    source: Source, p_values: Floats | None = None, what: str = "items"
) -> Sequence[str]:
    """Cautions that follow from where the parameters came from."""
    notes: list[str] = []
    if source.responses.weights is not None:
        notes.append(
            "This test counts people without their sampling weights, so with a weighted fit its "
            "p-values do not hold. Fit without weights to test."
        )
        warn(notes[-1])
    if isinstance(source.given, FitRecord) and not source.given.converged:
        notes.append("The fit has not converged, so this test may not hold.")
    tested = np.empty(0) if p_values is None else p_values[~np.isnan(p_values)]
    if len(tested) > 2 and np.mean(tested < 0.05) >= _NEARLY_ALL:
        notes.insert(
            0,
            Finding(
                f"Nearly all {what} misfit. The likely cause is a wrong D, population (mean and "
                "sd) or coding (min_code, reverse): check those first."
            )
            if source.fit is None
            else f"Nearly all {what} misfit. Check the coding, and try a more general model; in a "
            "large sample, go by rmsea.",
        )
    return notes


def normal_caution(source: Source) -> list[str]:
    """For a statistic that needs a population, after a fit that assumed none."""
    caution = (
        "The fit has no population, so this test takes a normal one, fitted with the items held "
        "fixed. If the people are not normal, its p-values are too small: add bootstrap=1000."
    )
    return [caution] if source.model.groups[0].population is None else []
