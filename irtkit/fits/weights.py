"""What each public function does with a fit's sampling weights, clusters and strata.

This table is the one place that decides it. A function that cannot honour them calls
`check_weights`, and tests/test_every_fit.py holds every function to its entry.
"""

from enum import Enum, auto

from irtkit.responses.encoded import Responses
from irtkit.support.errors import InputError, warn


class Treatment(Enum):
    """How a function treats sampling weights."""

    # The result describes the weighted sample, or rests on the fit's sandwich errors.
    USES = auto()
    # The result is about the model, or about one person at a time.
    NEEDS_NONE = auto()
    # The result counts every person once. It still describes the sample, so there is a warning.
    WARNS = auto()
    # The result is a test that would not hold.
    REFUSES = auto()


_FUNCTIONS = {
    Treatment.USES: """
        adaptive_test classification compare compare_repair dif latent_regression link
        locate_misfit marginal_reliability refit report short_form targeting threshold_order
        plot.information""",
    Treatment.NEEDS_NONE: """
        bifactor_indices crosswalk fit_mml load person_fit plausible_values regression_tables
        reliable_change retest score score_table simulate write_parameters plot.icc plot.loadings
        plot.population plot.difficulties predict_difficulty rater_fit""",
    Treatment.WARNS: """
        conditional_fit grouped_fit local_dependence model_fit population_fit pseudocount_fit
        residual_fit residual_pca scalability sum_score_fit plot.item_fit plot.mean_fit
        plot.overview plot.wright_map""",
    Treatment.REFUSES: "andersen_lr bootstrap martin_lof partial_gamma",
}
# By the name of a public function. "bootstrap" stands for the bootstrap of any test.
TREATMENTS = {name: treatment for treatment, names in _FUNCTIONS.items() for name in names.split()}
# Matches the warnings of `check_weights`.
IGNORES_THE_DESIGN = r"\w+ (counts people without their sampling|takes the rows as independent)"


def check_weights(function: str, responses: Responses) -> list[str]:
    """Warn of a sampling design or refuse it, by the table. Return a warning as a note."""
    treatment = TREATMENTS[function]
    if not responses.has_design or treatment in (Treatment.USES, Treatment.NEEDS_NONE):
        return []
    is_weighted = responses.weights is not None
    design = "sampling weights" if is_weighted else "clusters or strata"
    undone = ", ".join(f"{name}=None" for name in responses.design_keywords())
    remedy = (
        "Use locate_misfit, which allows for the sampling design, or fit the model without the "
        f"design, as with irt.refit(fit, data, {undone})."
    )
    if treatment is Treatment.REFUSES:
        subject = "A bootstrap" if function == "bootstrap" else function
        raise InputError(f"{subject} does not hold with {design}. {remedy}")
    if is_weighted:
        note = (
            f"{function} counts people without their sampling weights, so with a weighted fit it "
            f"can mislead, and its p-values are not valid. {remedy}"
        )
    elif function.startswith("plot."):
        return []
    else:
        note = (
            f"{function} takes the rows as independent, so its p-values are not valid with "
            f"clusters or strata. {remedy}"
        )
    warn(note)
    return [note]
