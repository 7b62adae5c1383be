"""`locate_misfit` and its result."""

from dataclasses import astuple, dataclass, fields, replace
from typing import cast

import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.causes import PAIR_ADVICE, Cause, population_cause
from irtkit.diagnostics.locate.covariates import read_covariates
from irtkit.diagnostics.locate.repair import in_own_items, repaired
from irtkit.diagnostics.locate.search import FEWEST_ITEMS, Search
from irtkit.diagnostics.locate.working import Conditional, Marginal, Working
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic
from irtkit.diagnostics.shared.findings import LEVEL, can_reject
from irtkit.diagnostics.shared.results import Result, ResultRecord
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.responses.keywords import ByRow
from irtkit.responses.routing import routing_sign
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, whole_number
from irtkit.support.faces import unwrap
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

REPLICATES, MOST_REPLICATES = 199, 1999
# The population's part of the 5%.
_POPULATION_LEVEL = 0.01
PAIRS_THAT_SUGGEST_A_FACTOR = 3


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
        shown = {
            "Each is found with those above it allowed for": table.drop(columns="note")
            .fillna({"item": "", "other": ""})
            .set_index("step")
        }
        return Summary("Causes of misfit", record.facts, shown, [*advice, *record.notes])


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
    n = REPLICATES if bootstrap is None else whole_number("bootstrap", bootstrap, 19)
    plan = Bootstrap.of(n, seed, False, executor, progress)
    plan = replace(plan, most=MOST_REPLICATES * (bootstrap is None))
    if not isinstance(fit, Fit):
        raise InputError(
            f"locate_misfit takes a Fit, not {type(fit).__name__}. To test parameters from "
            "elsewhere, pass fit_mml(data, fixed=model)."
        )
    given = unwrap(fit)
    _refuse_untestable(given)
    covariates, notes = read_covariates(group, given)
    working, level = _working(given), LEVEL
    if isinstance(working, Marginal):
        level = max(LEVEL - _POPULATION_LEVEL, 1 / (plan.n + 1))
    search = Search(working, covariates, plan, level)
    search.run()
    causes, mended = [in_own_items(own, given, covariates) for own in search.causes], given
    # A bad item also bends the sum scores, so the population is named only if it still misfits.
    if isinstance(working, Marginal) and isinstance(search.working, Marginal):
        population_misfit = search.working.fit.population_misfit
        if (
            working.fit.population_misfit
            and population_misfit
            and population_misfit.p_value <= _POPULATION_LEVEL
        ):
            mended = with_auto_population(given) if given.population_misfit else given
            causes = [
                population_cause(working.fit, working.freer, population_misfit.p_value),
                *causes,
            ]
    mended, call, more = repaired(mended, causes, covariates)
    if not call and mended is not given and mended.call:
        call = mended.call.text()
    notes += more + [f".fit is the repaired fit: {call}"] * bool(call)
    if sum(c.kind == "pair" and not c.trivial for c in causes) >= PAIRS_THAT_SUGGEST_A_FACTOR:
        notes.append(
            "So many dependent pairs may be the mark of more than one dimension. Look at their "
            "content, and try martin_lof or fit_mml with factors=2."
        )
    table = pd.DataFrame(
        map(astuple, causes), columns=[f.name for f in fields(Cause)], dtype=object
    )
    table = table.astype({"p_value": float, "effect": float, "score_shift": float, "trivial": bool})
    table.insert(0, "step", range(1, len(table) + 1))
    tested = ["population"] * isinstance(working, Marginal) + ["items", "pairs"]
    longer = f", or {plan.most:,} where p was near the level" * bool(plan.most)
    facts = {
        "Tested": listing(tested + [f"DIF by {own.name}" for own in covariates]),
        "Replicates": f"{plan.n:,} at each step{longer}, seed {plan.seed}",
    }
    record = ResultRecord(facts=facts, notes=(*given.booklet_notes, *notes, *search.notes))
    return LocatedMisfit(table, fit if mended is given else Fit(mended), plan.seed, _record=record)


def _refuse_untestable(fit: FitRecord) -> None:
    fit.model.refuse_several_factors()
    if fit.responses.weights is not None:
        raise InputError("locate_misfit does not hold with sampling weights. Fit without them.")
    if not fit.converged:
        raise InputError("The fit has not converged. Follow the remedy in its summary first.")
    if len(fit.responses.names) < FEWEST_ITEMS:
        raise InputError("With two items nothing tells which is to blame. Use three or more.")
    if sign := routing_sign(fit.responses):
        raise InputError(
            f"locate_misfit does not hold here, since {sign}. Run it on a fit of the items that "
            "everybody was given."
        )


def _working(fit: FitRecord) -> Working:
    if isinstance(fit.estimator, RaschEstimator):
        return Conditional.of(fit.responses, fit.estimator.design)
    return Marginal.of(fit.by_booklet or fit)


def _finding(result: LocatedMisfit, context: Context) -> list[str]:
    found, advised = [], False
    for _, row in result.table.iterrows():
        cause, _, advice = row["note"].partition(". ")
        # Pairs come by the dozen, and mostly share their advice.
        own = "Likewise." if advised and advice == PAIR_ADVICE else advice
        advised = advice == PAIR_ADVICE
        evidence = f"effect {row['effect']:+.2f}, p {format_p(row['p_value'])}"
        found.append(f"{cause} ({evidence}). {own}")
    return found


def _call(context: Context) -> LocatedMisfit:
    source = context.as_given or context.source
    group = None if context.group is None else context.group.set_axis(source.responses.index)
    n = None if context.usual_replicates else context.plan.n
    return locate_misfit(cast(Fit, source.face), group=group, bootstrap=n, **context.running)


def _applies(context: Context) -> bool:
    fit = context.source.fit
    testable = (
        context.testable and can_reject(context.plan) and len(context.source.model.factors) == 1
    )
    return bool(testable and fit and fit.converged and len(fit.responses.names) >= FEWEST_ITEMS)


DIAGNOSTIC = Diagnostic(
    function=locate_misfit,
    title="Causes of misfit",
    subject="causes",
    statistics=[Statistic("Any cause", asymptotic=None)],
    applies=_applies,
    finding=_finding,
    call=_call,
    late_sheet=True,
    described=lambda found: (
        f"the causes of misfit by a stepwise search over {unwrap(found).facts['Tested']}, "
        "under one error rate of 5%"
    ),
)
