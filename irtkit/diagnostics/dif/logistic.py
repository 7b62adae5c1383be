"""DIF by ordinal logistic regression (Choi, Gibbons and Crane 2011): method="logistic".

The item's response is regressed on an estimate of theta and on the covariate z, in three nested
proportional odds models:

    1. logit P(X ≥ k) = a_k + b θ
    2. logit P(X ≥ k) = a_k + b θ + c'z
    3. logit P(X ≥ k) = a_k + b θ + c'z + θ d'z

The statistic is the likelihood ratio of 3 to 1. That of 2 to 1 tests uniform DIF, and that of 3 to
2 non-uniform DIF. The effect is −c in model 2. A vector `beta` holds a, b, c and d in this order.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.covariate import GroupVariable
from irtkit.diagnostics.dif.item_test import FitCache, ItemTest, curves_table, with_item
from irtkit.diagnostics.dif.observed import means_by_score
from irtkit.kernels.ordinal import ordinal_terms
from irtkit.models.bank import Bank
from irtkit.models.links import expit, logit
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.scoring.methods import score_patterns
from irtkit.support.arrays import Categories, Flags, Floats, Ints
from irtkit.support.p_values import chi_square_p

_CURVE_POINTS = 41
# Newton's method: the most steps, the most that one step may change a coefficient, and the value
# of g' H⁻¹ g at which it stops.
_MAX_STEPS = 100
_MAX_STEP_LENGTH = 3.0
_TOLERANCE = 1e-9
# An effect with a standard error this large is taken to be infinite, and is not reported.
_MAX_STANDARD_ERROR = 100.0


@dataclass(frozen=True, eq=False)
class LogisticDif:
    """The logistic regression test of one item at a time; see `Method`.

    Theta is the EAP score from the anchors and the item itself. It is computed with the `bank` and
    the one `population` of a fit without groups.
    """

    responses: Responses
    variable: GroupVariable
    bank: Bank
    population: Population
    cache: FitCache[Floats] = field(default_factory=FitCache)

    def for_replicate(self, responses: Responses) -> "LogisticDif":
        return LogisticDif(responses, self.variable, self.bank, self.population)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        responses = self.responses
        assert responses.grouping is not None
        scored = with_item(anchors, item)
        all_thetas = self.cache.get(
            scored.tobytes(), partial(self._eap_scores, np.flatnonzero(scored).tolist())
        )
        rows = (responses.categories[item] >= 0) & (responses.freq > 0)
        # x numbers the categories that occur, without gaps.
        used_categories, x = np.unique(responses.categories[item, rows], return_inverse=True)
        group = responses.grouping.of_row[rows]
        theta = all_thetas[rows]
        freq = responses.freq[rows]
        contrasts = self.variable.contrasts[group]
        varies = np.ptp(contrasts, axis=0) > 0
        # If the reference did not answer the item, the first group that did stands in for it.
        no_reference = self.variable.numbers is None and 0 not in group
        if no_reference:
            varies[varies.argmax()] = False
        if len(used_categories) < 2:
            return ItemTest(note="everybody gave the same response")
        if not varies.any():
            return ItemTest(note="only one group answered this item")

        z = contrasts[:, varies]
        df = int(varies.sum())
        design = np.column_stack([theta, z, theta[:, None] * z])
        counts = np.bincount(x, freq)
        # Each model starts from the one before it, and the first from the intercepts alone.
        beta = logit(1 - counts.cumsum()[:-1] / counts.sum())
        logliks, fits = [], []
        for n_predictors in (1, 1 + df, 1 + 2 * df):
            start = np.pad(beta, (0, len(counts) - 1 + n_predictors - len(beta)))
            loglik, beta, covariance = _fit_ordinal(x, design[:, :n_predictors].copy(), freq, start)
            logliks.append(loglik)
            fits.append((beta, covariance))

        effect, se = np.full((2, len(varies)), np.nan)
        if not no_reference:
            uniform_beta, uniform_covariance = fits[1]
            effect[varies] = -uniform_beta[-df:]
            se[varies] = np.sqrt(uniform_covariance.diagonal()[-df:])
        undetermined = ~(se < _MAX_STANDARD_ERROR)
        effect[undetermined] = se[undetermined] = np.nan
        note = ""
        if np.isnan(effect).any():
            note = "a group has no finite odds ratio against the reference group"
        p_uniform, p_nonuniform = chi_square_p(2 * np.diff(logliks), df).tolist()
        intercepts_only_loglik = float(counts @ np.log(counts / counts.sum()))
        class_of_row = self.variable.classes[responses.grouping.of_row]
        return ItemTest(
            statistic=max(2 * (logliks[2] - logliks[0]), 0.0),
            df=2 * df,
            effects={"effect": effect, "se": se},
            curves=partial(
                _curves, used_categories, theta, z, self.variable.classes[group], freq, beta
            ),
            observed=partial(means_by_score, responses, item, all_thetas, class_of_row),
            component_p_values=lambda: (p_uniform, p_nonuniform),
            note=note,
            r2_change=(logliks[0] - logliks[2]) / intercepts_only_loglik,
        )

    def _eap_scores(self, items: list[int]) -> Floats:
        """Return each row's EAP estimate of theta from these items."""
        categories = self.responses.categories[items]
        return score_patterns(self.bank.take(items), self.population, categories, "eap").theta


def _fit_ordinal(
    x: Ints, design: Floats, freq: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    """Fit a proportional odds model by Newton's method with step halving, starting from `beta`.

    Return the log-likelihood, the estimates and their covariance. Under separation, where some
    estimates are infinite, the log-likelihood still converges to its upper limit.
    """
    loglik, gradient, information = ordinal_terms(x, design, freq, beta)
    step_fraction = 1.0
    for _ in range(_MAX_STEPS):
        covariance = np.linalg.inv(information + 1e-9 * np.eye(len(beta)))
        step = covariance @ gradient
        if step @ gradient < _TOLERANCE:
            break
        trial = beta + step * step_fraction * min(1, _MAX_STEP_LENGTH / np.abs(step).max())
        trial_terms = ordinal_terms(x, design, freq, trial)
        if trial_terms[0] >= loglik:
            loglik, gradient, information = trial_terms
            beta = trial
            step_fraction = 1.0
        else:
            step_fraction /= 2
    return loglik, beta, covariance


def _curves(
    used_categories: Categories, theta: Floats, z: Floats, classes: Ints, freq: Floats, beta: Floats
) -> pd.DataFrame:
    """Return the item's expected score under model 3, at each class's mean of the covariate.

    `theta`, `z`, `classes` and `freq` run over the rows that answered the item.
    """
    points = np.linspace(theta.min(), theta.max(), _CURVE_POINTS)
    n_intercepts = len(used_categories) - 1
    intercepts = beta[:n_intercepts, None]
    slope = beta[n_intercepts]
    means = np.full((classes.max() + 1, _CURVE_POINTS), np.nan)
    for k in np.unique(classes):
        mean_z = np.average(z[classes == k], axis=0, weights=freq[classes == k])
        shift, slope_change = beta[n_intercepts + 1 :].reshape(2, -1) @ mean_z
        at_least = expit(intercepts + shift + (slope + slope_change) * points)
        means[k] = used_categories[0] + np.diff(used_categories) @ at_least
    return curves_table(points, means)
