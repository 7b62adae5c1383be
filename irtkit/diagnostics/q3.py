"""Yen's Q3: the correlations of the items' residuals at the estimated scores."""

from collections.abc import Callable

import numpy as np

from irtkit._arrays import Floats
from irtkit._parallel import split
from irtkit.estimation.source import Source
from irtkit.models.bank import Bank

_CELLS_PER_CHUNK = 2**20
_LOGITS_PER_KNOT = 0.15


def residual_correlations(source: Source, theta: Floats) -> Floats:
    """Q3 as [item, item], over the people with a finite theta who answered both."""
    responses, n_items = source.responses, len(source.bank.items)
    rows = np.flatnonzero(np.isfinite(theta))
    n, sums, squares, products = np.zeros((4, n_items, n_items))
    if len(rows) == 0:
        return n * np.nan
    expected_score = _expected_scores(source.bank, theta[rows])
    for chunk in split(len(rows), _CELLS_PER_CHUNK // n_items):
        x, people = responses.categories[:, rows[chunk]].T, responses.freq[rows[chunk], None]
        residual, answered = x - expected_score(theta[rows[chunk]]), x >= 0
        # With nothing missing, every pair has the same people, and one column stands for all.
        partners = people if answered.all() else answered * people
        residual *= answered
        n += answered.T @ partners
        sums += residual.T @ partners
        squares += (residual**2).T @ partners
        products += residual.T @ (residual * people)
    n = np.where(n > 2, n, np.nan)
    spread = squares - sums**2 / n
    spread = np.where(spread > 1e-12, spread, np.nan)
    return (products - sums * sums.T / n) / np.sqrt(spread * spread.T)


def _expected_scores(bank: Bank, theta: Floats) -> Callable[[Floats], Floats]:
    """E(score | theta) as [person, item]: a spline, in place of n × items curves."""
    from scipy.interpolate import CubicSpline

    low, high = theta.min() - 0.1, theta.max() + 0.1
    steepest = max(float(np.abs(bank.layout.step_slopes(bank.vector)).max()), 1.0)
    knots = np.linspace(low, high, min(int((high - low) * steepest / _LOGITS_PER_KNOT) + 8, 4001))
    p = np.exp(bank.log_probabilities(knots))
    return CubicSpline(knots, (np.arange(p.shape[1]) @ p).T)
