"""The limited-information test of the whole model: M2, or C2 for polytomous items.

The table of all response patterns is too sparse for a chi-square test, so only its low-order
margins are tested. These are the share of people in each category above zero of each item, and the
mean product of each pair's centred item scores. With e the observed minus the expected margins, Σ
their covariance matrix under the model, and Δ their derivatives by the free parameters,

    statistic = e' [Σ⁻¹ − Σ⁻¹ Δ (Δ' Σ⁻¹ Δ)⁻¹ Δ' Σ⁻¹] e        df = margins − rank of Δ

This is the M2 of Maydeu-Olivares and Joe (2005) if all items are binary, and otherwise the C2 of
Cai and Monroe (2014). After conditional or joint ML everything is given the people's total scores,
and margins that the totals determine do not count in df.

`shared/limited_information.py` computes the statistic, also for the replicates of a bootstrap, one
at a time (`of_replicate`) or many at once (`of_stack`). This file adds the indices of fit. With T
the statistic, and T₀ and df₀ those of a model of independent items,

    RMSEA = √[G max(T − df, 0) / (df (N − 1))]
    CFI   = 1 − max(T − df, 0) / max(T₀ − df₀, T − df)
    TLI   = 1 − (T / df − 1) / (T₀ / df₀ − 1)

for G groups, where N adds up each group's mean number of people per margin. SRMSR is the root mean
square of the observed minus the expected Pearson correlations of the items.

`DIAGNOSTIC` is the test's entry in the registry, which tells a report when to run it and how to
word its finding.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import joint_ml_caution, source_notes
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic
from irtkit.diagnostics.shared.findings import if_rejected, model_finding
from irtkit.diagnostics.shared.limited_information import independence_test, margin_test
from irtkit.diagnostics.shared.margins import Margins
from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord, notes_of, with_bootstrap
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# The covariance matrix of this many margins takes half a gigabyte.
_MAX_MARGINS = 8000
# With more margins a report does not bootstrap this test, since one replicate would take longer
# than those of all its other tests together.
_MAX_MARGINS_TO_BOOTSTRAP = 600
_RMSEA_CONFIDENCE = 0.90
_CITATIONS = {"M2": "Maydeu-Olivares and Joe 2005", "C2": "Cai and Monroe 2014"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelFit(GlobalTest):
    """The result of `model_fit`.

    Attributes
    ----------
    statistic, df, p_value, p_bootstrap
    name : {"M2", "C2"}
    rmsea, rmsea_lower, rmsea_upper : float
        With its 90% interval.
    srmsr : float
        The root mean square of the pairs' observed less expected correlations.
    cfi, tli : float
        Against the same statistic for independent items. TLI can exceed 1.
    n : int
        The people who gave any response.
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md.
    """

    name: str
    rmsea: float
    rmsea_lower: float
    rmsea_upper: float
    srmsr: float
    cfi: float
    tli: float
    n: int

    def summary(self) -> Summary:
        """The test and the effect sizes in readable form."""
        limits = f"{self.rmsea_lower:.3f} to {self.rmsea_upper:.3f}"
        interval = f"{_RMSEA_CONFIDENCE:.0%} interval {limits}"
        facts = self._facts() | {
            "RMSEA": f"{self.rmsea:.3f} ({interval})",
            "SRMSR": f"{self.srmsr:.3f}",
            "CFI, TLI": f"{self.cfi:.3f}, {self.tli:.3f}".replace("nan", "-"),
            "People": f"{self.n:,}",
        }
        advice = (
            "A small p-value rejects only an exact fit. In a large sample, judge "
            "the size of the misfit by RMSEA and SRMSR."
        )
        return Summary(
            f"Model fit ({self.name})", facts, notes=[*notes_of(self), *if_rejected(self, advice)]
        )


@one_blas_thread
@without_regression
@with_shared_keywords
def model_fit(
    fit: Fit,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> ModelFit:
    """Test the whole model on the margins of single items and of pairs.

    Each margin uses the people who answered its items, so responses must be missing by design or
    by chance. A conditional or joint fit is tested given each person's total, with no population.

    Parameters
    ----------
    fit : Fit
    {bootstrap, seed, executor, progress}

    Returns
    -------
    ModelFit

    References
    ----------
    Maydeu-Olivares and Joe (2005), Journal of the American Statistical Association 100,
    1009-1020; Cai and Monroe (2014), CRESST Report 839.

    Examples
    --------
    >>> import irtkit as irt
    >>> test = irt.model_fit(irt.fit_mml(irt.datasets.lsat7()))
    >>> round(test.statistic, 2), test.df
    (11.94, 5)
    """
    plan = Bootstrap.of(bootstrap, seed, True, executor, progress)
    if not isinstance(fit, Fit):
        raise InputError(
            f"model_fit takes a Fit, not {type(fit).__name__}. To test parameters from elsewhere, "
            "pass fit_mml(data, fixed=model)."
        )
    unwrap(fit).model.refuse_effects("model_fit")
    source = Source.with_booklet_populations(unwrap(fit))
    n_margins = Margins(source.items.max_score).size
    if n_margins > _MAX_MARGINS:
        raise InputError(
            f"model_fit takes at most {_MAX_MARGINS:,} margins (statistics of single items and of "
            f"pairs), which is about 120 items, and this test has {n_margins:,}. Test parts of it, "
            "or use local_dependence."
        )
    if len(source.items.items) < 2:
        raise InputError("model_fit needs at least two items.")
    test = margin_test(source)
    statistic = test.statistic
    df = test.df
    if df <= 0:
        raise InputError(
            "The model has as many parameters as there are margins (statistics of single items and "
            "of pairs), so nothing is left to test. Use more items or a simpler model."
        )
    if math.isnan(statistic):
        raise InputError(
            "This fit cannot be tested, because some statistics of items or pairs cannot vary "
            "under it. See its summary for items with extreme parameters."
        )

    # RMSEA is √(noncentrality / divisor). With groups, this divisor is Steiger's (1998), which has
    # the size of a group in place of that of the sample.
    rmsea_divisor = df * (sum(test.sizes) - 1) / len(test.sizes)
    noncentrality = max(statistic - df, 0)
    lower = _noncentrality_limit(statistic, df, (1 + _RMSEA_CONFIDENCE) / 2)
    upper = _noncentrality_limit(statistic, df, (1 - _RMSEA_CONFIDENCE) / 2)

    notes = list(source_notes("model_fit", source))
    responses = member_responses_of(source.responses)[0]  # in which a split item counts once
    is_answered = responses.categories >= 0
    n_incomplete = responses.freq[is_answered.any(axis=0) & ~is_answered.all(axis=0)].sum()
    if n_incomplete:
        notes.append(
            "The test uses every available response, including those of "
            f"{counted(n_incomplete, 'person', 'people')} who did not answer every item."
        )
    baseline, baseline_df = independence_test(source)
    cfi = tli = math.nan
    if baseline > baseline_df:
        cfi = 1 - noncentrality / max(baseline - baseline_df, statistic - df)
        tli = 1 - (statistic / df - 1) / (baseline / baseline_df - 1)
    else:
        notes.append("No CFI or TLI: the items correlate no more than independent ones would.")
    result = ModelFit(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, df)),
        name="M2" if source.items.max_score.max() == 1 else "C2",
        rmsea=math.sqrt(noncentrality / rmsea_divisor),
        rmsea_lower=math.sqrt(lower / rmsea_divisor),
        rmsea_upper=math.sqrt(upper / rmsea_divisor),
        srmsr=float(np.sqrt(np.nanmean(test.residual_correlations**2))),
        cfi=cfi,
        tli=tli,
        n=source.responses.n,
        _record=ResultRecord(
            notes=notes,
            cautions=joint_ml_caution(source),
            source=source,
            statistics=Statistics(
                test.of_replicate, names=["M2"], leading=["M2"], of_stack=test.of_stack
            ),
            statistic_name="Limited-information statistic",
        ),
    )
    return with_bootstrap(result, plan)


def _noncentrality_limit(statistic: float, df: int, probability: float) -> float:
    """Return the noncentrality λ for which P(χ²(df, λ) ≤ statistic) equals `probability`.

    That probability falls as λ rises. So if it is too low even at λ = 0, the limit is 0.
    """
    from scipy.optimize import brentq
    from scipy.special import chndtr

    def excess_probability(noncentrality: float) -> float:
        return float(chndtr(statistic, df, noncentrality) - probability)

    if 1 - chi_square_p(statistic, df) <= probability:
        return 0.0
    return float(brentq(excess_probability, 0, 2 * statistic + 50))


def _finding(test: ModelFit, context: Context) -> list[str]:
    """Return a report's sentence on the model's misfit, if the test rejects."""
    # After joint ML the asymptotic p-value is too small, so only a bootstrap can make a finding.
    if np.isnan(test.p_bootstrap) and context.source.model.estimator == "jml":
        return []
    effect_sizes = f"; RMSEA {test.rmsea:.3f}, SRMSR {test.srmsr:.3f}"
    return model_finding(test, context, "The model as a whole does not fit", effect_sizes)


def _run_for_report(context: Context) -> ModelFit:
    # The source may be a Model after all. `model_fit` then refuses it with its usual message.
    return model_fit(cast(Fit, context.source.face))


def _is_quick_to_bootstrap(context: Context) -> bool:
    return Margins(context.source.items.max_score).size <= _MAX_MARGINS_TO_BOOTSTRAP


DIAGNOSTIC = Diagnostic(
    function=model_fit,
    title="Fit of the whole model",
    subject="model",
    statistics=[Statistic("M2, C2")],
    applies=lambda context: context.source.fit is not None,
    finding=_finding,
    call=_run_for_report,
    shares_replicates=_is_quick_to_bootstrap,
    described=lambda test: (
        f"The fit of the whole model was tested with {test.name} ({_CITATIONS[test.name]})."
    ),
)
