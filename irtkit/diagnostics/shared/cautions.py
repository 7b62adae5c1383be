"""Notes that tell the user when the p-values of a test of fit may not hold.

Each function returns a list of notes, which is empty if there is nothing to say. A note of the type
`Finding` is grave enough for a report to repeat it among its findings.
"""

from collections.abc import Sequence

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.fits.weights import check_weights
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.responses.routing import routing_evidence
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing, warn
from irtkit.support.notes import Finding

# "Nearly all" items or pairs misfit if at least this share of them has p < 0.05.
_NEARLY_ALL_SHARE = 0.75
_ESTIMATED_PARAMETERS_CAUTION = Finding(
    "The degrees of freedom assume that the parameters were estimated from these data. If they "
    "come from other data, the p-values are too small: pass estimated=False."
)
ONLY_THE_BOOTSTRAP_HOLDS = (
    "This test's statistics and asymptotic p-values take no account of the routing, and so reject "
    "items that fit. Only the p-values of a bootstrap hold, since the bootstrap follows the same "
    "routing rule."
)


def df_cautions(source: Source, estimated: bool) -> list[str]:
    """Return any reasons why a test of items or pairs may not follow its chi-square distribution.

    `estimated` says that the test counts the parameters as estimated from these responses. That is
    known to be true only if they are a fit's own data.
    """
    cautions = joint_ml_caution(source)
    if estimated and source.fit is None:
        cautions.append(_ESTIMATED_PARAMETERS_CAUTION)
    return cautions


def joint_ml_caution(source: Source) -> list[str]:
    """Return a caution that asymptotic p-values fail, if the model was fitted by joint ML."""
    caution = (
        "Joint ML spreads the thresholds too widely, which this test mistakes for misfit when "
        "there are few items. Fit by conditional ML instead, or add bootstrap=1000."
    )
    return [caution] if source.model.estimator == "jml" else []


def routing_warning(responses: Responses) -> list[str]:
    """Warn, and return the warning as a note, if people's answers decided which items they got.

    Such routing invalidates a test that treats each person's set of items as fixed.
    """
    evidence = routing_evidence(responses)
    if not evidence:
        return []
    note = (
        f"This test does not hold, even with a bootstrap, since {evidence}. It will blame items "
        "that fit. Use pseudocount_fit after fit_mml, or test the items that everybody was given."
    )
    warn(note)
    return [note]


def design_notes(source: Source, holds_if_routed: bool = False) -> list[str]:
    """Return a note on how the test is affected if different people were given different items."""
    if source.groups_are_booklets:
        return [
            "One distribution of theta does not suit the people of all the "
            f"{_booklets_or_classes(source)}, so this test is of a refit with a distribution for "
            "each, on the scale of the first."
        ]
    if routing_evidence(source.responses):
        if source.responses.routing:
            return [ONLY_THE_BOOTSTRAP_HOLDS]
        if holds_if_routed:
            return ["People were routed by their answers, which this test allows for."]
        return routing_warning(source.responses)

    # The remaining risk is a single population that nobody has checked against the booklets.
    has_population = source.model.groups[0].population is not None
    is_checked = source.fit is not None and source.fit.population_check is not None
    if not has_population or is_checked or source.model.has_groups:
        return []
    booklets = Booklets.of(source.responses)
    if not booklets:
        return []
    if booklets.split_by:
        return [
            f"This test assumes that the {_booklets_or_classes(source)} have the same distribution "
            "of theta. If they do not, it rejects items that fit: fit with each row's class as "
            "group=."
        ]
    return [
        "This test assumes that the booklets went to equivalent groups of people. If they did not, "
        "it rejects items that fit: fit with each row's booklet as group=."
    ]


def holds_if_routed(test: str, source: Source) -> bool:
    """Whether it is Stone's test of a marginal model, whose posteriors use all the answers."""
    return test == "pseudocount_fit" and source.model.groups[0].population is not None


def _booklets_or_classes(source: Source) -> str:
    """Return what a message calls the sets of people who answered different items.

    They are the classes of a covariate if they differ because items were split by that covariate.
    """
    booklets = Booklets.of(source.responses)
    if booklets and booklets.split_by:
        return f"classes of {listing(booklets.split_by)}"
    return "booklets"


def source_notes(
    test: str,
    source: Source,
    p_values: Floats | None = None,
    what: str = "items",
    size: str = "rmsea",
) -> Sequence[str]:
    """Return the notes on the design, on sampling weights and on convergence for the named test.

    If nearly all of the `p_values` are small, a first note suggests the likely causes. It calls the
    things tested `what`, and recommends the effect size `size`.
    """
    notes = design_notes(source, holds_if_routed(test, source)) + check_weights(
        test, source.responses
    )
    if isinstance(source.calibration, FitRecord) and not source.calibration.converged:
        notes.append("The fit has not converged, so this test may not hold.")
    tested = np.empty(0) if p_values is None else p_values[~np.isnan(p_values)]
    if (
        len(tested) > 2
        and not routing_evidence(source.responses)
        and np.mean(tested < 0.05) >= _NEARLY_ALL_SHARE
    ):
        notes.insert(0, _nearly_all_misfit_note(source, what, size))
    return notes


def _nearly_all_misfit_note(source: Source, what: str, size: str) -> str:
    """Return the likely causes of general misfit, which differ if the data were not fitted."""
    if source.fit is None:
        return Finding(
            f"Nearly all {what} misfit. The likely cause is a wrong D, population (mean and "
            "sd) or coding (min_code, reverse): check those first."
        )
    return (
        f"Nearly all {what} misfit. Check the coding, and try a more general model; in a large "
        f"sample, judge the misfit by {size} and not by the p-values."
    )


def normal_caution(source: Source) -> list[str]:
    """Return a caution for a statistic that needs a population, if the model has none."""
    caution = (
        "The fit has no population (a distribution of theta), so this test estimates a normal one "
        "with the item parameters held fixed. If theta is not normally distributed, the p-values "
        "are too small: add bootstrap=1000."
    )
    return [caution] if source.model.groups[0].population is None else []
