"""DIF by nested ordinal logistic models on the IRT score (Choi, Gibbons and Crane 2011)."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.covariate import GroupVariable
from irtkit.diagnostics.dif.item_test import ItemTest, Recent, curves_along, with_item
from irtkit.diagnostics.dif.observed import means_by_score
from irtkit.kernels.ordinal import ordinal_terms
from irtkit.models.bank import Bank
from irtkit.models.links import expit, logit
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.scoring.methods import score_patterns
from irtkit.support.arrays import Categories, Flags, Floats, Ints
from irtkit.support.p_values import chi_square_p

_POINTS, _MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 41, 100, 3.0, 1e-9
_LARGEST_ERROR = 100.0


@dataclass(frozen=True, eq=False)
class LogisticDif:
    """The score is the EAP from the anchors and the item itself, in one population."""

    responses: Responses
    variable: GroupVariable
    bank: Bank
    population: Population
    recent: Recent[Floats] = field(default_factory=Recent)

    def on(self, responses: Responses) -> "LogisticDif":
        return LogisticDif(responses, self.variable, self.bank, self.population)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        responses, used = self.responses, with_item(anchors, item)
        assert responses.grouping is not None
        theta = self.recent.get(
            used.tobytes(), partial(self._scores, np.flatnonzero(used).tolist())
        )
        rows = (responses.categories[item] >= 0) & (responses.freq > 0)
        given, x = np.unique(responses.categories[item, rows], return_inverse=True)
        group, level, people = responses.grouping.of_row[rows], theta[rows], responses.freq[rows]
        z = self.variable.contrasts[group]
        varies = np.ptp(z, axis=0) > 0
        # Without the reference, the first group that answered stands in for it.
        if no_reference := self.variable.numbers is None and 0 not in group:
            varies[varies.argmax()] = False
        if len(given) < 2 or not varies.any():
            return ItemTest(
                note="only one group answered this item"
                if len(given) > 1
                else "everybody gave the same response"
            )
        design = np.column_stack([level, z[:, varies], level[:, None] * z[:, varies]])
        counts, df = np.bincount(x, people), int(varies.sum())
        beta, logliks, fits = logit(1 - counts.cumsum()[:-1] / counts.sum()), [], []
        for width in (1, 1 + df, 1 + 2 * df):
            start = np.pad(beta, (0, len(counts) - 1 + width - len(beta)))
            loglik, beta, covariance = _maximum(x, design[:, :width].copy(), people, start)
            logliks.append(loglik)
            fits.append((beta, covariance))
        effect, se = np.full((2, len(varies)), np.nan)
        if not no_reference:
            effect[varies], se[varies] = -fits[1][0][-df:], np.sqrt(fits[1][1].diagonal()[-df:])
        effect[~(se < _LARGEST_ERROR)] = se[~(se < _LARGEST_ERROR)] = np.nan
        uniform, rest = chi_square_p(2 * np.diff(logliks), df).tolist()
        classes = self.variable.classes[group]
        return ItemTest(
            max(2 * (logliks[2] - logliks[0]), 0.0),
            2 * df,
            {"effect": effect, "se": se},
            partial(_curves, given, level, z[:, varies], classes, people, beta),
            partial(
                means_by_score,
                responses,
                item,
                theta,
                self.variable.classes[responses.grouping.of_row],
            ),
            lambda: (uniform, rest),
            "a group has no finite odds ratio with the reference" * bool(np.isnan(effect).any()),
            r2_change=(logliks[0] - logliks[2]) / float(counts @ np.log(counts / counts.sum())),
        )

    def _scores(self, items: list[int]) -> Floats:
        return score_patterns(
            self.bank.take(items), self.population, self.responses.categories[items], "eap"
        ).theta


def _maximum(x: Ints, design: Floats, people: Floats, beta: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, the estimates and their covariance. Under separation, the supremum."""
    loglik, gradient, information = ordinal_terms(x, design, people, beta)
    shrink = 1.0
    for _ in range(_MOST_STEPS):
        covariance = np.linalg.inv(information + 1e-9 * np.eye(len(beta)))
        if (step := covariance @ gradient) @ gradient < _TOLERANCE:
            break
        trial = beta + step * shrink * min(1, _LONGEST_STEP / np.abs(step).max())
        if (terms := ordinal_terms(x, design, people, trial))[0] >= loglik:
            (loglik, gradient, information), beta, shrink = terms, trial, 1.0
        else:
            shrink /= 2
    return loglik, beta, covariance


def _curves(
    given: Categories, level: Floats, z: Floats, classes: Ints, people: Floats, beta: Floats
) -> pd.DataFrame:
    """The fullest model, at each class's mean covariate."""
    theta, max_score = np.linspace(level.min(), level.max(), _POINTS), len(given) - 1
    means = np.full((classes.max() + 1, _POINTS), np.nan)
    for k in np.unique(classes):
        own = np.average(z[classes == k], axis=0, weights=people[classes == k])
        shift, slope = beta[max_score + 1 :].reshape(2, -1) @ own
        means[k] = given[0] + np.diff(given) @ expit(
            beta[:max_score, None] + shift + (beta[max_score] + slope) * theta
        )
    return curves_along(theta, means)
