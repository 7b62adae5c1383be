"""The limited-information test of the whole model: M2, or C2 for polytomous items."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import joint_ml_caution, source_notes
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Statistic
from irtkit.diagnostics.shared.findings import about_the_model
from irtkit.diagnostics.shared.limited_information import independence_test, margin_test
from irtkit.diagnostics.shared.margins import Margins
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

# Their covariance matrix takes half a gigabyte.
MOST_MARGINS = 8000
# Beyond this a replicate costs a report more than all its other tests together.
_MOST_MARGINS_TO_BOOTSTRAP = 600
_INTERVAL = 0.90
_SOURCES = {"M2": "Maydeu-Olivares and Joe 2005", "C2": "Cai and Monroe 2014"}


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
        interval = f"{_INTERVAL:.0%} interval {self.rmsea_lower:.3f} to {self.rmsea_upper:.3f}"
        facts = self._facts() | {
            "RMSEA": f"{self.rmsea:.3f} ({interval})",
            "SRMSR": f"{self.srmsr:.3f}",
            "CFI, TLI": f"{self.cfi:.3f}, {self.tli:.3f}".replace("nan", "-"),
            "People": f"{self.n:,}",
        }
        advice = "A small p speaks against the model. In a large sample, go by RMSEA and SRMSR."
        return Summary(f"Model fit ({self.name})", facts, notes=[*notes_of(self), advice])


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
    source = Source.whole(unwrap(fit))
    if (size := Margins(source.items.max_score).size) > MOST_MARGINS:
        raise InputError(
            f"model_fit takes at most {MOST_MARGINS:,} margins, which is about 120 items, and "
            f"this test has {size:,}. Test parts of it, or use local_dependence."
        )
    if len(source.items.items) < 2:
        raise InputError("model_fit needs at least two items.")
    test = margin_test(source)
    statistic, df, residuals, sizes = (
        test.statistic,
        test.df,
        test.residual_correlations,
        test.sizes,
    )
    if df <= 0:
        raise InputError(
            "The model has as many parameters as there are margins, so nothing is left to test. "
            "Use more items or a simpler model."
        )
    if math.isnan(statistic):
        raise InputError(
            "Under this fit some margins cannot vary, so it cannot be tested. See its summary for "
            "items with extreme parameters."
        )
    # With groups this is Steiger's (1998) form, in which a group's size counts.
    scale = df * (sum(sizes) - 1) / len(sizes)
    lower, upper = (_noncentrality(statistic, df, (1 + s * _INTERVAL) / 2) for s in (1, -1))
    notes = list(source_notes("model_fit", source))
    if incomplete := source.responses.freq[source.responses.categories.min(axis=0) < 0].sum():
        notes.append(
            f"The margins use every available response, also of "
            f"{counted(incomplete, 'person', 'people')} who did not answer every item."
        )
    baseline, baseline_df = independence_test(source)
    cfi = tli = math.nan
    if baseline > baseline_df:
        cfi = 1 - max(statistic - df, 0) / max(baseline - baseline_df, statistic - df)
        tli = 1 - (statistic / df - 1) / (baseline / baseline_df - 1)
    else:
        notes.append("No CFI or TLI: the items correlate no more than independent ones would.")
    result = ModelFit(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, df)),
        name="M2" if source.items.max_score.max() == 1 else "C2",
        rmsea=math.sqrt(max(statistic - df, 0) / scale),
        rmsea_lower=math.sqrt(lower / scale),
        rmsea_upper=math.sqrt(upper / scale),
        srmsr=float(np.sqrt(np.nanmean(residuals**2))),
        cfi=cfi,
        tli=tli,
        n=source.responses.n,
        _record=ResultRecord(
            notes=notes,
            cautions=joint_ml_caution(source),
            source=source,
            statistics=Statistics(test.of_replicate, ["M2"], ["M2"], of_stack=test.of_stack),
            statistic_name="Limited-information statistic",
        ),
    )
    return with_bootstrap(result, plan)


def _noncentrality(statistic: float, df: int, below: float) -> float:
    """The one that leaves this share of the distribution below the statistic, or 0."""
    from scipy.optimize import brentq
    from scipy.special import chndtr

    if 1 - chi_square_p(statistic, df) <= below:
        return 0.0
    return float(brentq(lambda nc: chndtr(statistic, df, nc) - below, 0, 2 * statistic + 50))


def _finding(test: ModelFit, context: Context) -> list[str]:
    if np.isnan(test.p_bootstrap) and context.source.model.estimator == "jml":
        return []
    size = f"; RMSEA {test.rmsea:.3f}, SRMSR {test.srmsr:.3f}"
    return about_the_model(test, context, "The model as a whole does not fit", size)


def _call(context: Context) -> ModelFit:
    # A Model gets the public function's own refusal.
    return model_fit(cast(Fit, context.source.face))


DIAGNOSTIC = Diagnostic(
    function=model_fit,
    title="Fit of the whole model",
    subject="model",
    statistics=[Statistic("M2, C2")],
    applies=lambda context: context.source.fit is not None,
    finding=_finding,
    call=_call,
    shares_replicates=lambda c: (
        Margins(c.source.items.max_score).size <= _MOST_MARGINS_TO_BOOTSTRAP
    ),
    described=lambda test: f"the whole model with {test.name} ({_SOURCES[test.name]})",
)
