"""Anchors that do not agree with the line."""

import numpy as np
import pandas as pd

from irtkit.linking.anchors import moved, same_parameters
from irtkit.linking.constants import Criterion, Line
from irtkit.models.bank import Bank
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p, holm_p

LEVEL = 0.05
# Without a test, an anchor stands out by its effect: absolutely, and over the anchors' median.
LEAST_EFFECT, TIMES_THE_MEDIAN = 0.03, 3
_SINGULAR = 1e-7


def drift_table(
    criterion: Criterion, line: Line, used: Flags, theta: Floats, mass: Floats
) -> pd.DataFrame:
    """The new people lie at `theta`, on their own scale."""
    new, base = moved(criterion.new.bank, line.slope, line.intercept), criterion.base.bank
    gaps = np.subtract(
        *(expected_scores(b, line.slope * theta + line.intercept) for b in (new, base))
    )
    effect = np.sqrt(gaps**2 @ mass) / new.max_score
    tests = [_wald(new, base, line, i) for i in range(len(used))]
    statistic, df, notes = map(np.array, zip(*tests, strict=True))
    p_familywise = holm_p(p := chi_square_p(statistic, df))
    stands_out = effect > max(LEAST_EFFECT, TIMES_THE_MEDIAN * np.median(effect))
    columns = {
        "base": item_index(base.names),
        "shift": np.nanmean(new.thresholds() - base.thresholds(), axis=1),
        "effect": effect,
        "statistic": statistic,
        "df": df,
        "p_value": p,
        "p_familywise": p_familywise,
        "flagged": np.where(np.isnan(p), stands_out, p_familywise <= LEVEL),
        "used": used,
        "note": notes.astype(object),
    }
    return pd.DataFrame(columns, item_index(new.names))


def expected_scores(bank: Bank, theta: Floats) -> Floats:
    """[item, point]."""
    return np.arange(bank.max_score.max() + 1) @ np.exp(bank.log_probabilities(theta))


def _wald(new: Bank, base: Bank, line: Line, i: int) -> tuple[float, float, str]:
    """Lord's (1980) test, with the error of the line and the anchor's own part in that."""
    if not any(own.any() for own in line.covariances):
        return np.nan, np.nan, "no test without a Fit"
    if not same_parameters(new.items[i], base.items[i]):
        return np.nan, np.nan, "no test: the item's models differ"
    ours, theirs = (slice(*bank.layout.bounds[i : i + 2]) for bank in (new, base))
    moves = line.moves[ours]
    covariance = moves @ line.covariance @ moves.T
    for own, sign, rates, matrix in zip(
        (ours, theirs), (1, -1), line.rates, line.covariances, strict=True
    ):
        across = sign * moves @ rates @ matrix[:, own]
        covariance += matrix[own, own] + across + across.T
    values, vectors = np.linalg.eigh(covariance)
    scale = max(
        np.trace(line.covariances[0][ours, ours]), np.trace(line.covariances[1][theirs, theirs])
    )
    if not (scale and (free := values > _SINGULAR * scale).any()):
        return np.nan, np.nan, "no test: nothing of it is free"
    gap = np.subtract(new.vector[ours].clip(-1e6, 1e6), base.vector[theirs].clip(-1e6, 1e6))
    return float((gap @ vectors[:, free]) ** 2 @ (1 / values[free])), float(free.sum()), ""
