"""`locate_misfit`, and its entry among the tests of fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.cause import SearchState
from irtkit.diagnostics.locate.covariates import read_covariates
from irtkit.diagnostics.locate.registry import KINDS
from irtkit.diagnostics.locate.result import (
    LocatedMisfit,
    causes_of,
    residual_correlations_of,
    result_of,
    trivial_line,
)
from irtkit.diagnostics.locate.search import search
from irtkit.diagnostics.locate.state import MIN_ITEMS
from irtkit.diagnostics.locate.whole_items import whole_items_of
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, View
from irtkit.diagnostics.shared.findings import can_reject
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.responses.keywords import ByRow
from irtkit.responses.routing import routing_evidence
from irtkit.responses.subscales import Scales, Subscales, read_subscales
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, listing, whole_number
from irtkit.support.faces import unwrap
from irtkit.support.parallel import Seed
from irtkit.support.progress import obeys_progress
from irtkit.support.replicates import Executor

# Without bootstrap=, a step starts with the first number, and takes the second if p is near alpha.
_DEFAULT_REPLICATES = 199
_MAX_DEFAULT_REPLICATES = 1999


@one_blas_thread
@without_regression
@obeys_progress
@with_shared_keywords
def locate_misfit(
    fit: Fit,
    *,
    scales: Scales | None = None,
    group: ByRow | pd.DataFrame = None,
    bootstrap: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> LocatedMisfit:
    """Find the causes of misfit in an expert's order, so that none makes sound items look bad.

    It first judges the questionnaire as a whole: items that run backwards, careless people,
    guessing, separate dimensions, clusters of items, and unequal slopes. Within each scale it then
    finds the strongest cause among items, pairs and DIF, allows for it, refits, and goes on until
    nothing stands out. If the model fits, the chance of any finding is about 5%.

    Parameters
    ----------
    fit : Fit
        Of one factor. A joint fit's items are tested by conditional ML. The items that it has in
        ``reverse=`` are tested for a wording effect. The tests allow for its weights, clusters and
        strata.
    scales : dict from name to items, optional
        Groupings that you know of, such as subscales or passages. They are tested first, and are
        found far more easily than unknown ones. They need not cover all items.
    group : array, Series or DataFrame, optional
        Each row's value of one or more covariates, to test for DIF. One with more than six
        different numbers is cut into thirds. A fit's own groups are tested too.
    bootstrap : int, optional
        The data sets to simulate at each step; at least 19. They need no refit. By default 199, and
        1,999 where those leave the answer open.
    {seed, executor, progress}

    Returns
    -------
    LocatedMisfit

    References
    ----------
    Kreiner and Christensen (2011), Psychometrika 76, 228-256.
    Haberman (2008), Journal of Educational and Behavioral Statistics 33, 204-229.

    Examples
    --------
    >>> import irtkit as irt
    >>> found = irt.locate_misfit(irt.fit_cml(irt.datasets.lsat6()), seed=1)
    >>> len(found.table)
    0
    """
    n = _DEFAULT_REPLICATES if bootstrap is None else whole_number("bootstrap", bootstrap, 19)
    plan = Bootstrap.of(n, seed, False, executor, progress)
    if bootstrap is None:
        plan = replace(plan, max_replicates=_MAX_DEFAULT_REPLICATES)
    if not isinstance(fit, Fit):
        raise InputError(
            f"locate_misfit takes a Fit, not {type(fit).__name__}. To test parameters from "
            "elsewhere, pass fit_mml(data, fixed=model)."
        )
    original = unwrap(fit)
    _refuse_untestable(original)
    covariates, covariate_notes = read_covariates(group, original)
    state = SearchState(original, covariates, _declared_scales(scales, original), plan)
    search(state)

    longer = (
        f", or {plan.max_replicates:,} where p was near the significance level"
        if plan.max_replicates
        else ""
    )
    tested = [words for kind in KINDS.values() for words in kind.tested(state)]
    facts = {
        "Tested": listing(tested, len(tested)),
        "Replicates": f"{plan.n:,} at each step{longer}, seed {plan.seed}",
    }
    if original.responses.has_design:
        weights = "" if original.responses.weights is None else ", with weights"
        facts["Design"] = original.responses.sampling_units.in_words() + weights
    return result_of(state, fit, facts, [*original.booklet_notes, *covariate_notes])


def _declared_scales(scales: Scales | None, fit: FitRecord) -> Subscales:
    """Read `scales`, which may name the user's columns or the sums that the fit made of them."""
    if scales is None:
        return {}
    items = dict.fromkeys(whole_items_of(fit.responses))
    columns = [column for item in items for column in item.columns]
    left_out = [name for name, note in fit.item_notes.items() if note]
    sums = {item.members[0]: item.columns for item in items if item.is_sum}
    available = [*columns, *left_out, *map(str, sums)]
    declared = {}
    for label, names in read_subscales(scales, available, among="fit's items").items():
        members = [column for name in names for column in sums.get(name, [name])]
        declared[label] = [column for column in columns if column in members]
        if len(declared[label]) < 2:
            raise InputError(
                f"scales: {label!r} has {counted(len(declared[label]), 'item')} of the fit, and "
                "needs two or more. Add to it, or leave it out."
            )
    return declared


def _refuse_untestable(fit: FitRecord) -> None:
    fit.model.refuse_several_factors()
    fit.model.refuse_effects("locate_misfit")
    if not fit.converged:
        raise InputError("The fit has not converged. Follow the remedy in its summary first.")
    if len(fit.responses.names) < MIN_ITEMS:
        raise InputError(
            "With only two items, the search cannot tell which one causes the misfit. Use three or "
            "more."
        )
    sign = routing_evidence(fit.responses)
    if sign:
        raise InputError(
            f"locate_misfit does not hold here, since {sign}. Run it on a fit of the items that "
            "everybody was given."
        )


def _report_sentences(result: LocatedMisfit, context: Context) -> list[str]:
    """Return each cause with its evidence and its advice, for a report's findings."""
    sentences = []
    previous_advice = None
    for cause in causes_of(result):
        if not cause.needs_repair:
            continue
        effect = f"effect {cause.size.effect:+.2f}, " if cause.effect_is_in_theta else ""
        advice = cause.what_to_do()
        # Causes can come by the dozen, and mostly share their advice.
        words = "The same advice applies." if advice == previous_advice else advice
        sentences.append(f"{cause.statement()} ({effect}p {cause.p_text()}). {words}")
        previous_advice = advice
    return [*sentences, *filter(None, [trivial_line(causes_of(result))])]


def _plots(result: LocatedMisfit, view: View) -> Iterator[Plot]:
    has_groups = any(cause.subject in ("dimensions", "pairs") for cause in causes_of(result))
    if residual_correlations_of(result) is not None and view.few_items and has_groups:
        yield Plot("Residual correlations, with a box around each group of items", "structure")


def _run_for_report(context: Context) -> LocatedMisfit:
    """Search the user's own fit, even if the report's other tests use another population."""
    source = context.original_source or context.source
    group = None if context.group is None else context.group.set_axis(source.responses.index)
    n = None if context.usual_replicates else context.plan.n
    scales = None if context.halves else context.scales or None
    fit = cast(Fit, source.face)
    return locate_misfit(fit, scales=scales, group=group, bootstrap=n, **context.running)


def _applies(context: Context) -> bool:
    """Whether a report runs the search without being asked."""
    fit = context.source.fit
    testable = (
        not routing_evidence(context.source.responses)
        and can_reject(context.plan)
        and len(context.source.model.factors) == 1
    )
    return bool(testable and fit and fit.converged and len(fit.responses.names) >= MIN_ITEMS)


def _described(result: LocatedMisfit) -> str:
    return (
        f"the causes of misfit by a stepwise search ({unwrap(result).facts['Tested']}), in which "
        "the structure was tested on the polychoric correlations, and single items and pairs by "
        "score tests against simulated data (Kreiner and Christensen 2011), at an overall "
        "significance level of about 5%"
    )


DIAGNOSTIC = Diagnostic(
    function=locate_misfit,
    title="Causes of misfit",
    subject="causes",
    statistics=[Statistic("Any cause", asymptotic=None)],
    applies=_applies,
    finding=_report_sentences,
    plots=_plots,
    call=_run_for_report,
    late_sheet=True,
    described=_described,
)
