"""G² and X² over the table of all response patterns."""

import math

import numpy as np
import pandas as pd

from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import Patterns
from irtkit.support.arrays import Floats
from irtkit.support.p_values import chi_square_p

_FEWEST_PEOPLE_PER_PATTERN = 5


def withheld(reason: str) -> pd.Series:
    """No statistics, and why."""
    return pd.Series(dict.fromkeys(("G2", "X2", "df", "p_G2", "p_X2"), np.nan) | {"note": reason})


def pattern_fit(
    responses: Responses, patterns: Patterns, logliks: Floats, n_parameters: int
) -> pd.Series:
    """The statistics, where their chi-square distribution can be trusted."""
    possible, n = math.prod((responses.max_score + 1).tolist()), responses.n
    if responses.weights is not None:
        return withheld("sampling weights are not counts")
    if possible * _FEWEST_PEOPLE_PER_PATTERN > n:
        count = f"{possible:,}" if possible < 10**9 else f"about 1e{math.log10(possible):.0f}"
        return withheld(f"the table is sparse, with {count} possible patterns for {n:,} people")
    if responses.categories[:, patterns.example].min() < 0:
        return withheld("some responses are missing")
    if (df := possible - n_parameters - 1) <= 0:
        return withheld("the model leaves no degrees of freedom")
    observed, expected = patterns.weight, n * np.exp(logliks)
    g2 = float(2 * observed @ np.log(observed / expected))
    # Patterns that nobody gave add their expected counts, which this form includes.
    x2 = float((observed**2 / expected).sum() - n)
    p_values = {"p_G2": float(chi_square_p(g2, df)), "p_X2": float(chi_square_p(x2, df))}
    return pd.Series({"G2": g2, "X2": x2, "df": df} | p_values | {"note": ""})
