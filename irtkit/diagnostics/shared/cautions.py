"""Notes on when the p-values of a test may not hold."""

from collections.abc import Sequence

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.fits.weights import check_weights
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.responses.routing import routing_sign
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing, warn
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


def routing_warning(responses: Responses) -> list[str]:
    """For a test that takes it as given which items each person answered."""
    if not (sign := routing_sign(responses)):
        return []
    note = (
        f"This test does not hold, even with a bootstrap, since {sign}. It will blame items that "
        "fit. Test the items that everybody was given, or compare fits of fit_mml."
    )
    warn(note)
    return [note]


def design_notes(source: Source) -> list[str]:
    """What follows from who was given which items."""
    if source.regrouped:
        return [
            f"One population does not suit the people of all the {_parts(source)}, so this test is "
            "of a refit with a population for each, on the scale of the first."
        ]
    notes = routing_warning(source.responses)
    unchecked = source.model.groups[0].population and not (
        source.fit and source.fit.population_check
    )
    if unchecked and not (notes or source.model.has_groups):
        booklets = Booklets.of(source.responses)
        if booklets and booklets.split_by:
            notes.append(
                f"This test takes the {_parts(source)} to have one population. If they do not, it "
                "blames items that fit: fit with each row's class as group=."
            )
        elif booklets:
            notes.append(
                "This test takes the booklets to have gone to equivalent people. If they did not, "
                "it blames items that fit: fit with each row's booklet as group=."
            )
    return notes


def _parts(source: Source) -> str:
    """Name the sets of people who answered different items."""
    booklets = Booklets.of(source.responses)
    return (
        f"classes of {listing(booklets.split_by)}" if booklets and booklets.split_by else "booklets"
    )


def source_notes(
    test: str,
    source: Source,
    p_values: Floats | None = None,
    what: str = "items",
    size: str = "rmsea",
) -> Sequence[str]:
    """Return the cautions that follow from where the parameters came from, for the named test."""
    notes = design_notes(source) + check_weights(test, source.responses)
    if isinstance(source.given, FitRecord) and not source.given.converged:
        notes.append("The fit has not converged, so this test may not hold.")
    tested = np.empty(0) if p_values is None else p_values[~np.isnan(p_values)]
    if (
        len(tested) > 2
        and not routing_sign(source.responses)
        and np.mean(tested < 0.05) >= _NEARLY_ALL
    ):
        notes.insert(
            0,
            Finding(
                f"Nearly all {what} misfit. The likely cause is a wrong D, population (mean and "
                "sd) or coding (min_code, reverse): check those first."
            )
            if source.fit is None
            else f"Nearly all {what} misfit. Check the coding, and try a more general model; in a "
            f"large sample, go by {size}.",
        )
    return notes


def normal_caution(source: Source) -> list[str]:
    """For a statistic that needs a population, after a fit that assumed none."""
    caution = (
        "The fit has no population, so this test takes a normal one, fitted with the items held "
        "fixed. If the people are not normal, its p-values are too small: add bootstrap=1000."
    )
    return [caution] if source.model.groups[0].population is None else []
