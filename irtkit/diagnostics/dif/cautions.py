"""Checks for situations in which a test of DIF misleads, with advice on what to use instead.

`check_method` runs before the items are tested, and `check_logistic_bias` and `check_result`
after. Each issues its warnings and returns them, with any milder remarks, as notes for the result.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import one_row_per_person, replicate_sampler
from irtkit.diagnostics.dif.baseline import ConditionalBaseline
from irtkit.diagnostics.dif.covariate import has_many_numbers
from irtkit.diagnostics.dif.item_test import ItemTest, run_item_tests
from irtkit.diagnostics.dif.preparation import DifArguments, Setup
from irtkit.diagnostics.shared.cautions import routing_warning
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import Data
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import counted, listing, warn
from irtkit.support.notes import Finding
from irtkit.support.p_values import chi_square_p

# A group with fewer people than this counts as small.
_MIN_GROUP_SIZE = 30
# Mantel-Haenszel warns if a larger share of the people has no match in another group.
_MAX_UNMATCHED_SHARE = 0.25
# The largest tolerated mean noncentrality that unequal slopes give the items' tests. At 0.2, 7% of
# items without DIF are rejected. Mantel-Haenszel tests are far less affected.
_MAX_NONCENTRALITY = 0.2
_MAX_NONCENTRALITY_MANTEL_HAENSZEL = 2.0
# The same limit for the logistic regressions, per degree of freedom.
_MAX_NONCENTRALITY_PER_DF = 0.12
# Limits on how far the data set that checks the regressions is enlarged.
_MAX_SIMULATED_PEOPLE = 20_000
_MAX_COPIES = 16
# The significance levels for finding that slopes differ, and that a model misfits.
_SLOPES_ALPHA = 0.01
_MISFIT_ALPHA = 0.001


def has_common_slope(bank: Bank) -> bool:
    """Return whether all the items are Rasch or 1PL items, which have no slope of their own."""
    return all(item.model in (*UNIT_SLOPE, "1pl") for item in bank.items)


def slopes_mimic_dif(responses: Responses, max_noncentrality: float = _MAX_NONCENTRALITY) -> bool:
    """Return whether unequal slopes would make a test that assumes Rasch items find false DIF.

    An item that is steeper than the model says looks too easy in a group with high thetas and too
    hard in one with low thetas. So two things must hold: the slopes differ significantly, and the
    groups are far enough apart for that to matter.

    Each item's slope gets a score test within the groups, X² = (Σ r z)² / W, where r is the
    residual given the total, z is standardised theta, and W is the weighted sum of squares of z
    within the groups. (X² − 1) / W estimates the squared error of the slope. That times the sum of
    squares between the groups is the noncentrality of the item's test of DIF.
    """
    design = RaschDesign.untied(responses.max_score)
    if responses.grouping is None or responses.max_score.min() < 1:
        return False
    pooled = ConditionalBaseline.of(responses, design)
    if pooled is None:
        return False
    pooled_residuals = pooled.residuals(responses.grouping.of_row)
    between, pooled_within = _sums_of_squares(pooled_residuals.variances)

    # Each group has its own fit, so that DIF itself is not mistaken for a difference in slope.
    by_group = []
    for _, in_group in responses.by_group():
        if in_group.n < _MIN_GROUP_SIZE:
            continue
        baseline = ConditionalBaseline.of(in_group, design)
        if baseline:
            one_cell = np.zeros(len(in_group.freq), np.int64)
            by_group.append(baseline.residuals(one_cell))
    if not by_group:
        return False
    within = np.sum([_sums_of_squares(part.variances)[1] for part in by_group], axis=0) + 1
    chi_squares = np.sum([part.sums[0, :, 1] for part in by_group], axis=0) ** 2 / within
    df = len(chi_squares) - 1
    slopes_differ = chi_square_p(chi_squares.mean() * df, df) <= _SLOPES_ALPHA
    if not slopes_differ:
        return False
    noncentrality = (chi_squares - 1) * between / (pooled_within + 1)
    return bool(np.mean(noncentrality) > max_noncentrality)


def _sums_of_squares(variances: Floats) -> tuple[Floats, Floats]:
    """Return each item's sums of squares of standardised theta, between and within the cells.

    `variances` is `Residuals.variances`, so people are weighted by their residual's variance.
    """
    weight, sum_z, sum_z_squared = np.moveaxis(variances, 2, 0)
    of_cell_means = (sum_z**2 / (weight + 1e-9)).sum(axis=0)
    of_grand_mean = sum_z.sum(axis=0) ** 2 / (weight.sum(axis=0) + 1e-9)
    return of_cell_means - of_grand_mean, sum_z_squared.sum(axis=0) - of_cell_means


def check_logistic_bias(setup: Setup, anchors: Flags) -> list[str]:
    """Warn if the logistic regressions find DIF in data that were simulated without any.

    The regressions are linear in an estimated theta, which no item follows exactly, and the misfit
    can look like DIF. One enlarged data set, drawn with a fixed seed, measures how much: without
    bias the sum of the items' statistics would be near the sum of their df.
    """
    model = setup.model_without_dif(anchors)
    if model is None:
        return []
    n_copies = int(np.clip(_MAX_SIMULATED_PEOPLE // setup.responses.n, 1, _MAX_COPIES))
    template = one_row_per_person(replace(setup.responses, freq=setup.responses.freq * n_copies))
    draw = replicate_sampler(model, setup.variable.in_classes(template))
    categories = draw(np.ones(1, np.uint64))[0]
    method = setup.method.for_replicate(replace(template, categories=categories))
    assert method is not None
    tests = run_item_tests(method, anchors)
    statistic, df = np.nansum([(test.statistic, test.df) for test in tests], axis=0)
    large_excess = statistic - df > _MAX_NONCENTRALITY_PER_DF * df * n_copies
    if not (large_excess and chi_square_p(statistic, df) <= _MISFIT_ALPHA):
        return []
    note = (
        "These p-values are too small: the groups differ in mean theta, and the regressions do not "
        "follow the items closely enough. Add bootstrap=200, or use method='score' or 'mml'."
    )
    warn(note)
    return [note]


def check_method(setup: Setup, arguments: DifArguments) -> list[str]:
    """Warn of whatever makes the method unsuitable and can be seen before testing any item."""
    notes = [*_group_notes(setup, arguments), *_slope_notes(setup)]
    if setup.method_name == "mml" and setup.fit:
        notes += _marginal_fit_notes(setup.fit, arguments)
    for note in notes:
        warn(note)
    if setup.method_name != "mml":
        notes += routing_warning(setup.responses)
    return notes


def _group_notes(setup: Setup, arguments: DifArguments) -> list[str]:
    """Return a note if a quantity seems to have been taken for groups, or if groups are small."""
    variable = setup.variable
    if variable.numbers is None and has_many_numbers(arguments.covariate):
        return [
            f"Each of the {len(variable.labels)} values of {variable.name} was taken as a group. "
            "If it is a numeric covariate, such as age, that finds DIF where there is none: use "
            "method='score' or 'logistic'. If the numbers are codes, pass them as a Categorical."
        ]
    small = [
        f"{variable.names[str(label)]} ({counted(in_class.n, 'person', 'people')})"
        for label, (_, in_class) in zip(variable.labels, setup.in_classes.by_group(), strict=True)
        if in_class.n < _MIN_GROUP_SIZE
    ]
    if not small:
        return []
    return [
        f"The p-values are rough, because some groups are small: {listing(small)}. Merge them "
        "with others."
    ]


def _slope_notes(setup: Setup) -> list[str]:
    """Return a note if the method assumes equal slopes and would mistake unequal ones for DIF."""
    if setup.method_name == "mh":
        limit = _MAX_NONCENTRALITY_MANTEL_HAENSZEL
    elif setup.fit and has_common_slope(setup.fit.model.groups[0].bank):
        limit = _MAX_NONCENTRALITY
    else:
        return []
    if not slopes_mimic_dif(setup.in_classes, limit):
        return []
    method = "mml" if setup.variable.numbers is None else setup.method_name
    return [
        "The items' slopes differ, and so do the groups' mean thetas. This test assumes Rasch "
        f"items, and mistakes that combination for DIF. Pass the data with method={method!r} and "
        "model='gpcm' or 'grm'."
    ]


def _marginal_fit_notes(invariant: FitRecord, arguments: DifArguments) -> list[str]:
    """Return notes if the fit without DIF drops the user's settings or its populations misfit."""
    notes = []
    if _loses_settings(arguments.sample, invariant):
        notes.append(
            "The Fit's fixed, equal and free parameters and its priors do not carry over: the "
            "tests use the defaults of its item models. To test one item with your constraints and "
            "priors, compare fit_mml with and without free=."
        )
    if (
        arguments.population != "auto"
        and invariant.population_misfit
        and invariant.population_misfit.p_value <= _MISFIT_ALPHA
    ):
        notes.append(
            "The data speak against the assumed distributions of theta in the groups, and a wrong "
            "distribution can look like DIF. Add population='auto'."
        )
    return notes


def check_result(table: pd.DataFrame, tests: list[ItemTest], candidates: Flags | None) -> list[str]:
    """Warn if the finished tests show that the anchors, or the matching, cannot be trusted.

    `candidates` are the anchors before purification, or None if there was no purification.
    """
    notes: list[str] = []
    warnings: list[str] = []
    flagged = table[table["p_holm"] <= ALPHA]
    if candidates is not None:
        removed = table.index[candidates & ~table["anchor"]]
        notes.append(
            f"Purification removed these items from the anchors: {listing(removed, 30) or 'none'}."
        )
        tested = table[candidates & table["p_holm"].notna()]
        n_clean_anchors = (tested["anchor"] & (tested["p_holm"] > ALPHA)).sum()
        if len(tested) > 0 and 2 * n_clean_anchors <= len(tested):
            warnings.append(
                Finding(
                    "No majority of the items agrees on the difference between the groups, so the "
                    "data do not tell which items have DIF. Choose anchors= by their content, or "
                    "do not compare these groups on this scale."
                )
            )
    elif flagged["anchor"].any():
        advice = (
            "Some anchors show DIF, which makes other items seem to differ the opposite way. "
            "Add purify=True."
        )
        if (flagged["effect"] > 0).any() and (flagged["effect"] < 0).any():
            warnings.append(
                Finding(
                    "The flagged items point both ways: some favour one group and some another. "
                    + advice
                )
            )
        else:
            notes.append(Finding(advice))
    unmatched = max(test.unmatched_share for test in tests)
    if unmatched > _MAX_UNMATCHED_SHARE:
        warnings.append(
            f"Up to {unmatched:.0%} of the people outside the largest group have no match in "
            "another group, with the same sum on the same items, and add nothing to the test. Use "
            "method='cml' or 'mml', which need no matches."
        )
    for warning in warnings:
        warn(warning)
    return notes + warnings


def _loses_settings(data: Data | FitRecord, invariant: FitRecord) -> bool:
    """Return whether the user's Fit has constraints or priors that the fit without DIF lacks.

    For a Rasch fit that means tied items. Marginal fits are compared by their priors and by their
    number of free parameters apart from the populations'.
    """
    if not isinstance(data, FitRecord):
        return False
    if isinstance(data.estimator, RaschEstimator):
        tie = data.estimator.design.tie
        return len(set(tie)) < len(tie)

    def settings(fit: FitRecord) -> tuple[int, set[str]]:
        assert isinstance(fit.estimator, MarginalEstimator)
        objective = fit.estimator.objective
        priors = {prior.describe() for prior in objective.priors.components}
        # Each group accounts for a mean and an SD.
        return objective.free.n_before_shapes - 2 * len(fit.model.groups), priors

    return settings(data) != settings(invariant)
