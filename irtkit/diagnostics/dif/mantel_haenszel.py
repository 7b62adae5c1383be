"""DIF among people with the same sum on the same items (Holland and Thayer 1988)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import ItemTest, seen_by_group
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats

_SCORE_CLASSES = 8


@dataclass(frozen=True, eq=False)
class MantelHaenszel:
    """People are matched on the sum of the anchors and the item itself."""

    responses: Responses

    def on(self, responses: Responses) -> "MantelHaenszel":
        return MantelHaenszel(responses)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        responses, grouping = self.responses, self.responses.grouping
        assert grouping is not None
        # An anchor that one group never had would put that group in strata of its own.
        common = anchors & self._seen[self._seen[:, item]].all(axis=0)
        anchors = common if common.any() else anchors
        strata = score_groups(responses.take([*np.flatnonzero(anchors).tolist(), item]))
        shape = len(strata.score), len(grouping.labels), int(responses.max_score[item]) + 1
        x = responses.categories[item]
        cell = np.ravel_multi_index((strata.of_row, grouping.of_row, x.clip(0)), shape)
        counts: Floats = np.bincount(cell, responses.freq * (x >= 0), np.prod(shape)).astype(float)
        counts = counts.reshape(shape)
        statistic, df = _mean_score_statistic(counts)
        if df == 0:
            return ItemTest(note="no people of two groups with the same score differ on this item")
        effect, se = np.transpose(
            [_log_odds(counts[:, 0], counts[:, g]) for g in range(1, shape[1])]
        )
        # The plot pools the booklets, with incomplete totals scaled up.
        scores = strata.score * strata.highest.max() / np.maximum(strata.highest, 1)
        reasons = {
            "a group has no odds ratio with the reference": np.isnan(effect).any(),
            "an odds ratio is not finite": np.isinf(effect).any(),
            "too few people for a standard error": np.isnan(se).any(),
        }
        return ItemTest(
            statistic,
            df,
            {"effect": effect, "se": se},
            partial(_curves, counts, scores),
            note=next((reason for reason, holds in reasons.items() if holds), ""),
            unmatched=_unmatched(counts.sum(axis=2)),
        )

    @cached_property
    def _seen(self) -> Flags:
        return seen_by_group(self.responses)


def _unmatched(people: Floats) -> float:
    """From [stratum, group]. The largest group may have people to spare, and does not count."""
    alone = (people > 0).sum(axis=1) == 1
    others = np.delete(people, people.sum(axis=0).argmax(), axis=1)
    return float(others[alone].sum() / others.sum())


def _mean_score_statistic(counts: Floats) -> tuple[float, int]:
    """Mantel's (1963), from people by [stratum, group, category], with no continuity correction."""
    counts = counts[counts.sum(axis=(1, 2)) > 1]
    x, sizes = np.arange(counts.shape[2], dtype=float), counts.sum(axis=2)
    n, margin = sizes.sum(axis=1), counts.sum(axis=1)
    mean = margin @ x / n
    variance = (margin * (x - mean[:, None]) ** 2).sum(axis=1) / (n - 1)
    excess = (counts @ x).sum(axis=0) - mean @ sizes
    values, vectors = np.linalg.eigh(np.diag(variance @ sizes) - (sizes.T * (variance / n)) @ sizes)
    varies = values > 1e-9 * max(1, values[-1])
    return float((excess @ vectors[:, varies]) ** 2 @ (1 / values[varies])), int(varies.sum())


def _log_odds(reference: Floats, focal: Floats) -> tuple[float, float]:
    """The log common odds ratio, cumulative for polytomous items (Liu and Agresti 1996).

    Its error is that of Robins, Breslow and Greenland (1986) for binary items. Otherwise it comes
    from the unbiased variance of the two-sample U-statistic Σ (r − ratio × s) of each stratum.
    """
    both = (reference.sum(axis=1) > 0) & (focal.sum(axis=1) > 0)
    reference, focal = reference[both], focal[both]
    n1, n2 = reference.sum(axis=1), focal.sum(axis=1)
    n, x = n1 + n2, np.arange(reference.shape[1], dtype=float)
    # A pair of people differs on as many cuts as their categories are apart.
    above, below = np.maximum(x[:, None] - x, 0), np.maximum(x - x[:, None], 0)
    r, s = (((reference @ gap) * focal).sum(axis=1) / n for gap in (above, below))
    if not (r.any() and s.any()):
        return (np.inf if r.any() else -np.inf if s.any() else np.nan), np.nan
    ratio = r.sum() / s.sum()
    if len(x) == 2:
        p = (reference[:, 1] + focal[:, 0]) / n
        variance = (r / r.sum() + s / s.sum()) @ (p / r.sum() + (1 - p) / s.sum()) / 2
    else:
        h = above - ratio * below
        sharing = (reference * (focal @ h.T) ** 2 + focal * (reference @ h) ** 2).sum(axis=1)
        variance = (sharing - ((reference @ h**2) * focal).sum(axis=1)) @ n**-2.0 / r.sum() ** 2
    return float(np.log(ratio)), float(np.sqrt(variance)) if variance > 0 else np.nan


def _curves(counts: Floats, scores: Floats) -> pd.DataFrame:
    """Means by group within a few classes of scores, since single scores have too few people."""
    people = counts.sum(axis=2)
    sums = np.zeros((_SCORE_CLASSES, 3, people.shape[1]))
    terms = np.stack([people, people * scores[:, None], counts @ np.arange(counts.shape[2])], 1)
    np.add.at(sums, rank_groups(scores, people.sum(axis=1), _SCORE_CLASSES), terms)
    group, level = np.nonzero(sums[:, 0].T)
    n, score, total = sums[level, :, group].T
    columns = {"group": group, "score": score / n, "n": n.astype(np.int64), "mean": total / n}
    return pd.DataFrame(columns)
