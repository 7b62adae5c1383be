"""What the chi-square tests of items and pairs have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irtkit._arrays import Floats, Ints
from irtkit._errors import warn
from irtkit._notes import Finding
from irtkit._p_values import chi_square_p, holm_p
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import Source

_NEARLY_ALL = 0.75
_AS_ESTIMATED = Finding(
    "The degrees of freedom take the parameters as estimated from these data. If they come from "
    "other data, the p-values are too small: pass estimated=False."
)


def pearson_and_ratio(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """X² and G² of each row, over its cells that expect anybody."""
    filled = expected > 0
    o, e = np.where(filled, observed, 0), np.where(filled, expected, 1)
    x2 = (filled * (o - e) ** 2 / e).sum(axis=1)
    return x2, 2 * (o * np.log(np.where(o > 0, o, 1) / e)).sum(axis=1)


def rmsea(statistic: Floats, df: Floats, n: Any) -> Floats:
    """√(max(X² − df, 0) / (df (n − 1))), which does not grow with the sample."""
    divisor = df * (np.asarray(n, float) - 1)
    return np.sqrt(
        np.maximum(statistic - df, 0) / np.where((df > 0) & (divisor > 0), divisor, np.nan)
    )


def chi_square_columns(
    x2: Floats, g2: Floats, df: Floats, n: Any, least_df: float = 0
) -> dict[str, Floats]:
    """The statistics with their p-values, Holm's adjustment and the effect size."""
    usable = np.where(df >= least_df, df, 0)
    p_x2, p_g2 = chi_square_p(x2, usable), chi_square_p(g2, usable)
    return {
        "X2": x2,
        "G2": g2,
        "df": df,
        "p_X2": p_x2,
        "p_G2": p_g2,
        "p_X2_holm": holm_p(p_x2),
        "p_G2_holm": holm_p(p_g2),
        "rmsea": rmsea(x2, usable, n),
    }


def estimated_parameters(source: Source, estimated: bool) -> Ints:
    """The parameters estimated for each item alone. A Model's count as estimated, as in IRTFIT."""
    items, given = source.items.items, source.given
    if not estimated:
        return np.zeros(len(items), np.int64)
    if isinstance(given, Fit):
        return np.array([given._own_parameters[item.name] for item in items])
    # An item that differs between the groups has parameters for each.
    versions = zip(*(group.bank.items for group in source.model._parts.groups), strict=True)
    return np.array([own[0].n_own_parameters * len(set(own)) for own in versions])


def df_cautions(source: Source, estimated: bool) -> list[str]:
    """When the chi-square distribution of a test of items or pairs may not hold."""
    return joint_ml_caution(source) + [_AS_ESTIMATED] * bool(estimated and source.fit is None)


def joint_ml_caution(source: Source) -> list[str]:
    """Why asymptotic p-values fail after joint ML."""
    caution = (
        "Joint ML spreads the thresholds too widely, which this test takes for misfit on short "
        "tests. Fit by conditional ML to test, or add bootstrap=1000."
    )
    return [caution] if source.model._estimator == "jml" else []


def source_notes(
    source: Source, p_values: Floats | None = None, what: str = "items"
) -> Sequence[str]:
    """Cautions that follow from where the parameters came from."""
    notes: list[str] = []
    if source.responses.weights is not None:
        notes.append(
            "This test counts people without their sampling weights, so with a weighted fit its "
            "p-values do not hold. Fit without weights to test."
        )
        warn(notes[-1])
    if isinstance(source.given, Fit) and not source.given.converged:
        notes.append("The fit has not converged, so this test may not hold.")
    tested = np.empty(0) if p_values is None else p_values[~np.isnan(p_values)]
    if len(tested) > 2 and np.mean(tested < 0.05) >= _NEARLY_ALL:
        notes.insert(
            0,
            Finding(
                f"Nearly all {what} misfit. The likely cause is a wrong D, population (mean and "
                "sd) or coding (min_code, reverse): check those first."
            )
            if source.fit is None
            else f"Nearly all {what} misfit. Check the coding, and try a more general model; in a "
            "large sample, go by rmsea.",
        )
    return notes
