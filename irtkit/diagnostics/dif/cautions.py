"""When a test of DIF misleads, and what to use instead."""

from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import drawing, one_row_each
from irtkit.diagnostics.dif.baseline import ConditionalBaseline
from irtkit.diagnostics.dif.covariate import has_many_numbers
from irtkit.diagnostics.dif.item_test import ItemTest, each_item
from irtkit.diagnostics.dif.preparation import Asked, Setup
from irtkit.diagnostics.shared.cautions import routing_warning
from irtkit.diagnostics.shared.findings import LEVEL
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

_FEW_PEOPLE = 30
_MANY_UNMATCHED = 0.25
# The mean noncentrality that unequal slopes give the items' tests. At 0.2, 7% are rejected.
# Mantel-Haenszel tests feel far less of it.
_ARTEFACT, _ARTEFACT_FOR_MATCHING = 0.2, 2.0
_MOST_SIMULATED, _MOST_TIMES = 20_000, 16
_ARTEFACT_BY_DF = 0.12  # the same for the regressions
_SURELY, _NO_DOUBT = 0.01, 0.001


def one_slope(bank: Bank) -> bool:
    return all(item.model in (*UNIT_SLOPE, "1pl") for item in bank.items)


def slopes_mislead(responses: Responses, artefact: float = _ARTEFACT) -> bool:
    """Whether the items are no Rasch items, in groups of different levels."""
    design = RaschDesign.untied(responses.max_score)
    if (
        responses.grouping is None
        or responses.max_score.min() < 1
        or not (pooled := ConditionalBaseline.of(responses, design))
    ):
        return False
    between = _spread(pooled.residuals(responses.grouping.of_row).variances)
    # Each group has its own fit, so that DIF itself does not pass for a slope.
    each = (
        ConditionalBaseline.of(own, design)
        for _, own in responses.by_group()
        if own.n >= _FEW_PEOPLE
    )
    parts = [own.residuals(np.zeros(len(own.responses.freq), np.int64)) for own in each if own]
    if not parts:
        return False
    within = np.sum([_spread(own.variances)[1] for own in parts], axis=0) + 1
    squares = np.sum([own.sums[0, :, 1] for own in parts], axis=0) ** 2 / within
    differ = chi_square_p(squares.mean() * (len(squares) - 1), len(squares) - 1) <= _SURELY
    return bool(differ and np.mean((squares - 1) * between[0] / (between[1] + 1)) > artefact)


def _spread(variances: Floats) -> tuple[Floats, Floats]:
    """By item: the weighted sums of squares of the level, between the cells and within them."""
    w0, w1, w2 = np.moveaxis(variances, 2, 0)
    explained = (w1**2 / (w0 + 1e-9)).sum(axis=0)
    return explained - w1.sum(axis=0) ** 2 / (w0.sum(axis=0) + 1e-9), w2.sum(axis=0) - explained


def about_regression(setup: Setup, anchors: Flags) -> list[str]:
    """The logistic models are straight lines in an estimated score, which no item quite follows.
    One large data set without DIF shows how much of that passes for DIF."""
    if (model := setup.without_dif(anchors)) is None:
        return []
    times = int(np.clip(_MOST_SIMULATED // setup.responses.n, 1, _MOST_TIMES))
    like = one_row_each(replace(setup.responses, freq=setup.responses.freq * times))
    drawn = drawing(model, setup.variable.in_classes(like))(np.ones(1, np.uint64))[0]
    method = setup.method.on(replace(like, categories=drawn))
    assert method is not None
    statistic, df = np.nansum([(t.statistic, t.df) for t in each_item(method, anchors)], axis=0)
    if not (
        statistic - df > _ARTEFACT_BY_DF * df * times and chi_square_p(statistic, df) <= _NO_DOUBT
    ):
        return []
    note = (
        "These p-values are too small: the groups' levels differ, and the regressions do not "
        "follow the items closely enough. Add bootstrap=200, or use method='score' or 'mml'."
    )
    warn(note)
    return [note]


def about_the_method(setup: Setup, asked: Asked) -> list[str]:
    """Notes on what can be known before the tests, each with a warning."""
    notes, variable, fit = [], setup.variable, setup.fit
    if variable.numbers is None and has_many_numbers(asked.values):
        notes.append(
            f"Each of the {len(variable.labels)} values of {variable.name} was taken as a group. "
            "If it is a quantity, that finds DIF where there is none: use method='score' or "
            "'logistic'. If the numbers are codes, pass them as a Categorical."
        )
    elif small := [
        f"{label} ({counted(own.n, 'person', 'people')})"
        for label, (_, own) in zip(variable.labels, setup.in_classes.by_group(), strict=True)
        if own.n < _FEW_PEOPLE
    ]:
        notes.append(
            f"The p-values are rough, because some groups are small: {listing(small)}. Merge them "
            "with others."
        )
    matching = setup.name == "mh"
    for_rasch = matching or (fit and one_slope(fit.model.groups[0].bank))
    if for_rasch and slopes_mislead(
        setup.in_classes, _ARTEFACT_FOR_MATCHING if matching else _ARTEFACT
    ):
        method = "mml" if variable.numbers is None else setup.name
        notes.append(
            "The items' slopes differ, and so do the groups' levels. This test is for Rasch "
            f"items, and takes that for DIF. Pass the data with method={method!r} and model='gpcm' "
            "or 'grm'."
        )
    if setup.name == "mml" and fit:
        if _loses_settings(asked.sample, fit):
            notes.append(
                "The Fit's fixed, equal and free parameters and its priors do not carry over: the "
                "tests use the defaults of its item models. To test one item under them, compare "
                "fit_mml with and without free=."
            )
        if (
            asked.population != "auto"
            and fit.population_misfit
            and fit.population_misfit.p_value <= _NO_DOUBT
        ):
            notes.append(
                "The data speak against the groups' populations, which can pass for DIF. Add "
                "population='auto'."
            )
    for note in notes:
        warn(note)
    return notes + (routing_warning(setup.responses) if setup.name != "mml" else [])


def about_the_result(
    table: pd.DataFrame, tests: list[ItemTest], candidates: Flags | None
) -> list[str]:
    """`candidates` are the anchors before purification, if there was one."""
    notes: list[str] = []
    warnings: list[str] = []
    flagged = table[table["p_holm"] <= LEVEL]
    if candidates is not None:
        removed = table.index[candidates & ~table["anchor"]]
        notes.append(f"Purification took out of the anchors: {listing(removed, 30) or 'none'}.")
        tested = table[candidates & table["p_holm"].notna()]
        if 0 < len(tested) >= 2 * (tested["anchor"] & (tested["p_holm"] > LEVEL)).sum():
            warnings.append(
                Finding(
                    "No majority of the items agrees, so the data do not tell which items have "
                    "DIF. Choose anchors= by their content, or do not compare these groups on "
                    "this scale."
                )
            )
    elif flagged["anchor"].any():
        both_ways = (flagged["effect"] > 0).any() and (flagged["effect"] < 0).any()
        (warnings if both_ways else notes).append(
            Finding(
                "The flagged items point both ways. "
                * bool(both_ways)
                + "Some anchors show DIF, which makes other items seem to differ the opposite way. "
                "Add purify=True."
            )
        )
    if (unmatched := max(own.unmatched for own in tests)) > _MANY_UNMATCHED:
        warnings.append(
            f"Up to {unmatched:.0%} of the people outside the largest group have no match in "
            "another group, with the same sum on the same items, and add nothing to the test. Use "
            "method='cml' or 'mml', which need no matches."
        )
    for warning in warnings:
        warn(warning)
    return notes + warnings


def _loses_settings(data: Data | FitRecord, invariant: FitRecord) -> bool:
    """Whether a Fit differs from the model without DIF in more than the populations."""
    if not isinstance(data, FitRecord):
        return False
    if isinstance(data.estimator, RaschEstimator):
        return len(set(tie := data.estimator.design.tie)) < len(tie)

    def settings(fit: FitRecord) -> tuple[int, set[str]]:
        assert isinstance(fit.estimator, MarginalEstimator)
        priors = {prior.describe() for prior in fit.estimator.objective.priors.each}
        return fit.estimator.objective.free.n_unshaped - 2 * len(fit.model.groups), priors

    return settings(data) != settings(invariant)
