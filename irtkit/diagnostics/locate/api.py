"""`locate_misfit`, its result, and its entry among the tests of fit.

The function checks its arguments, runs the search, and makes the repaired fit. The result keeps the
record of each cause, from which its table, its summary and a report's sentences are written.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.locate.covariates import read_covariates
from irtkit.diagnostics.locate.registry import KINDS
from irtkit.diagnostics.locate.repair import RepairRequest, repaired
from irtkit.diagnostics.locate.search import MIN_ITEMS, search
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic
from irtkit.diagnostics.shared.findings import can_reject
from irtkit.diagnostics.shared.results import Result, ResultRecord
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.weights import check_weights
from irtkit.responses.keywords import ByRow
from irtkit.responses.routing import routing_evidence
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, whole_number
from irtkit.support.faces import unwrap
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# Without bootstrap=, a step starts with the first number, and takes the second if p is near alpha.
_DEFAULT_REPLICATES = 199
_MAX_DEFAULT_REPLICATES = 1999
_COLUMNS = ["kind", "item", "other", "p_value", "effect", "score_shift", "trivial", "note"]


@dataclass(frozen=True, eq=False, kw_only=True)
class _SearchRecord(ResultRecord):
    # One for each row of the table.
    causes: tuple[Cause, ...]


@dataclass(frozen=True, repr=False, eq=False)
class LocatedMisfit(Result):
    """The result of `locate_misfit`.

    Attributes
    ----------
    table : DataFrame
        A row per finding, and none if the model fits: its `step`; its `kind`, "population",
        "item", "pair" or "dif"; the `item`; the `other` item or the covariate; `p_value`, adjusted
        for all that was tested at that step; the `effect` and the `score_shift` that it causes,
        both in units of theta; whether it is `trivial`; and a `note` on what to try.
    fit : Fit
        With the population that the data ask for, and with the pairs and the DIF that are not
        trivial: as `dependence` after conditional ML and otherwise as `testlets`, and as `split`.
        An item that misfits is left for you to decide on.
    seed : int
    """

    table: pd.DataFrame
    fit: Fit
    seed: int

    def summary(self) -> Summary:
        """The findings, each with what to try."""
        record, table = self._record, self.table
        if table.empty:
            return Summary(
                "Causes of misfit", record.facts, notes=["Nothing stands out.", *record.notes]
            )
        advice = [f"Step {row.step}: {row.note}" for row in table.itertuples()]
        caption = "Each cause was tested after correcting for the causes listed above it"
        shown = table.drop(columns="note").fillna({"item": "", "other": ""}).set_index("step")
        return Summary("Causes of misfit", record.facts, {caption: shown}, [*advice, *record.notes])


def causes_of(result: LocatedMisfit) -> tuple[Cause, ...]:
    """Return the record behind each row of a result's table."""
    record = unwrap(result)
    assert isinstance(record, _SearchRecord)
    return record.causes


def signs_of_dimensions(causes: Sequence[Cause]) -> list[str]:
    """Return a note from each kind whose causes suggest more than one dimension."""
    notes = [kind.sign_of_dimensions(causes) for kind in KINDS.values()]
    return [note for note in notes if note]


@one_blas_thread
@without_regression
@with_shared_keywords
def locate_misfit(
    fit: Fit,
    *,
    group: ByRow | pd.DataFrame = None,
    bootstrap: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> LocatedMisfit:
    """Find the causes of misfit one at a time, so that none makes innocent items look bad.

    It checks the population, then finds the strongest cause among items, pairs and DIF, allows for
    it, refits, and goes on until nothing stands out. If the model fits, the chance of any finding
    is 5%.

    Parameters
    ----------
    fit : Fit
        Of one factor. A joint fit's items are tested by conditional ML.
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
    Kreiner and Christensen (2011), Communications in Statistics, Theory and Methods 40, 1239-1276.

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
    state = search(original, covariates, plan)

    request = RepairRequest()
    for cause in state.causes:
        if cause.needs_repair:
            cause.request_repair(request)
    repaired_fit, repair_notes = repaired(original, request)

    longer = f", or {plan.max_replicates:,} where p was near alpha" if plan.max_replicates else ""
    facts = {
        "Tested": listing(words for kind in KINDS.values() for words in kind.tested(state)),
        "Replicates": f"{plan.n:,} at each step{longer}, seed {plan.seed}",
    }
    notes = (
        *original.booklet_notes,
        *covariate_notes,
        *repair_notes,
        *signs_of_dimensions(state.causes),
        *state.notes,
    )
    return LocatedMisfit(
        _table(state.causes),
        fit if repaired_fit is original else Fit(repaired_fit),
        plan.seed,
        _record=_SearchRecord(facts=facts, notes=notes, causes=tuple(state.causes)),
    )


def _refuse_untestable(fit: FitRecord) -> None:
    fit.model.refuse_several_factors()
    check_weights("locate_misfit", fit.responses)
    if not fit.converged:
        raise InputError("The fit has not converged. Follow the remedy in its summary first.")
    if len(fit.responses.names) < MIN_ITEMS:
        raise InputError("With two items nothing tells which is to blame. Use three or more.")
    sign = routing_evidence(fit.responses)
    if sign:
        raise InputError(
            f"locate_misfit does not hold here, since {sign}. Run it on a fit of the items that "
            "everybody was given."
        )


def _table(causes: Sequence[Cause]) -> pd.DataFrame:
    """Return `LocatedMisfit.table`."""
    rows = [
        (
            cause.kind,
            cause.items[0] if cause.items else None,
            cause.other,
            cause.p_value,
            cause.size.effect,
            cause.size.score_shift,
            cause.size.trivial,
            f"{cause.statement()}. {cause.what_to_do()}",
        )
        for cause in causes
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    table = table.astype({"p_value": float, "effect": float, "score_shift": float, "trivial": bool})
    table.insert(0, "step", range(1, len(table) + 1))
    return table


def _report_sentences(result: LocatedMisfit, context: Context) -> list[str]:
    """Return each cause with its evidence and its advice, for a report's findings."""
    sentences = []
    previous_advice = None
    for cause in causes_of(result):
        evidence = f"effect {cause.size.effect:+.2f}, p {format_p(cause.p_value)}"
        advice = cause.what_to_do()
        # Causes can come by the dozen, and mostly share their advice.
        words = "Likewise." if advice == previous_advice else advice
        sentences.append(f"{cause.statement()} ({evidence}). {words}")
        previous_advice = advice
    return sentences


def _run_for_report(context: Context) -> LocatedMisfit:
    """Search the user's own fit, even if the report's other tests use another population."""
    source = context.original_source or context.source
    group = None if context.group is None else context.group.set_axis(source.responses.index)
    n = None if context.usual_replicates else context.plan.n
    return locate_misfit(cast(Fit, source.face), group=group, bootstrap=n, **context.running)


def _applies(context: Context) -> bool:
    """Whether a report runs the search without being asked."""
    fit = context.source.fit
    testable = (
        context.testable and can_reject(context.plan) and len(context.source.model.factors) == 1
    )
    return bool(testable and fit and fit.converged and len(fit.responses.names) >= MIN_ITEMS)


DIAGNOSTIC = Diagnostic(
    function=locate_misfit,
    title="Causes of misfit",
    subject="causes",
    statistics=[Statistic("Any cause", asymptotic=None)],
    applies=_applies,
    finding=_report_sentences,
    call=_run_for_report,
    late_sheet=True,
    described=lambda result: (
        f"the causes of misfit by a stepwise search over {unwrap(result).facts['Tested']}, "
        "under one error rate of 5%"
    ),
)
