"""DIF by the Mantel-Haenszel procedure (Holland and Thayer 1988): method="mh".

It fits no model. People are put into strata: those in a stratum answered the same items, among the
anchors and the tested item, and have the same sum on them. The groups' responses to the item are
then compared within the strata. `counts` is always the people as [stratum, group, category].
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import ItemTest, answered_by_group
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats

# The most points that a group's curve has in a plot.
_SCORE_INTERVALS = 8


@dataclass(frozen=True, eq=False)
class MantelHaenszel:
    """The Mantel-Haenszel test of one item at a time; see `Method`."""

    responses: Responses

    def for_replicate(self, responses: Responses) -> "MantelHaenszel":
        return MantelHaenszel(responses)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        responses = self.responses
        grouping = responses.grouping
        assert grouping is not None
        # An anchor that one of the item's groups never had would put that group in strata of its
        # own, so it is left out, unless no anchor would remain.
        groups_with_item = self._answered[:, item]
        common_anchors = anchors & self._answered[groups_with_item].all(axis=0)
        if common_anchors.any():
            anchors = common_anchors
        strata = score_groups(responses.take([*np.flatnonzero(anchors).tolist(), item]))
        n_groups = len(grouping.labels)
        shape = len(strata.score), n_groups, int(responses.max_score[item]) + 1
        x = responses.categories[item]
        cell = np.ravel_multi_index((strata.of_row, grouping.of_row, x.clip(0)), shape)
        counts: Floats = np.bincount(cell, responses.freq * (x >= 0), np.prod(shape)).astype(float)
        counts = counts.reshape(shape)

        statistic, df = _mean_score_statistic(counts)
        if df == 0:
            return ItemTest(note="no people of two groups with the same score differ on this item")
        effect, se = np.transpose(
            [_log_odds_ratio(counts[:, 0], counts[:, g]) for g in range(1, n_groups)]
        )
        if np.isnan(effect).any():
            note = "a group has no odds ratio against the reference group"
        elif np.isinf(effect).any():
            note = "an odds ratio is not finite"
        elif np.isnan(se).any():
            note = "too few people for a standard error"
        else:
            note = ""
        # The plot pools the booklets, so sums on fewer items are scaled up to the longest range.
        scores = strata.score * strata.highest.max() / np.maximum(strata.highest, 1)
        return ItemTest(
            statistic=statistic,
            df=df,
            effects={"effect": effect, "se": se},
            curves=partial(_curves, counts, scores),
            note=note,
            unmatched_share=_unmatched_share(counts.sum(axis=2)),
        )

    @cached_property
    def _answered(self) -> Flags:
        return answered_by_group(self.responses)


def _unmatched_share(sizes: Floats) -> float:
    """Return the share of the people whose stratum holds nobody from another group.

    `sizes` is [stratum, group]. The largest group may have people to spare, and does not count.
    """
    one_group_only = (sizes > 0).sum(axis=1) == 1
    smaller_groups = np.delete(sizes, sizes.sum(axis=0).argmax(), axis=1)
    return float(smaller_groups[one_group_only].sum() / smaller_groups.sum())


def _mean_score_statistic(counts: Floats) -> tuple[float, int]:
    """Return Mantel's (1963) chi-square for the groups' mean responses, and its df.

    It is d' V⁻ d, with no continuity correction, and df is the rank of V. Here d holds each group's
    sum of responses minus its expectation, and V is the covariance of d when the responses are
    permuted within the strata.
    """
    counts = counts[counts.sum(axis=(1, 2)) > 1]
    x = np.arange(counts.shape[2], dtype=float)
    sizes = counts.sum(axis=2)  # [stratum, group]
    by_category = counts.sum(axis=1)  # [stratum, category]
    n = sizes.sum(axis=1)
    mean = by_category @ x / n
    variance = (by_category * (x - mean[:, None]) ** 2).sum(axis=1) / (n - 1)
    excess = (counts @ x).sum(axis=0) - mean @ sizes
    covariance = np.diag(variance @ sizes) - (sizes.T * (variance / n)) @ sizes
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    positive = eigenvalues > 1e-9 * max(1, eigenvalues[-1])
    statistic = (excess @ eigenvectors[:, positive]) ** 2 @ (1 / eigenvalues[positive])
    return float(statistic), int(positive.sum())


def _log_odds_ratio(reference: Floats, focal: Floats) -> tuple[float, float]:
    """Return the log of two groups' common odds ratio ψ, and its standard error.

    Each argument counts people as [stratum, category]. For polytomous items ψ is the cumulative
    odds ratio of Liu and Agresti (1996). In a stratum of n people, each pair of a reference
    response x and a focal response y has u = max(x − y, 0) and v = max(y − x, 0). Then

        r = Σ u / n        s = Σ v / n        ψ = Σ r / Σ s, summed over the strata

    For binary items the error is that of Robins, Breslow and Greenland (1986). Otherwise it comes
    from the unbiased variance of each stratum's two-sample U-statistic Σ h, where h = u − ψ v.
    """
    has_both = (reference.sum(axis=1) > 0) & (focal.sum(axis=1) > 0)
    reference, focal = reference[has_both], focal[has_both]
    n = reference.sum(axis=1) + focal.sum(axis=1)
    x = np.arange(reference.shape[1], dtype=float)
    # [reference category, focal category]. A pair differs on as many of the cuts between
    # categories as their responses are apart.
    u = np.maximum(x[:, None] - x, 0)
    v = np.maximum(x - x[:, None], 0)
    r = ((reference @ u) * focal).sum(axis=1) / n
    s = ((reference @ v) * focal).sum(axis=1) / n
    if not (r.any() or s.any()):
        return np.nan, np.nan
    if not s.any():
        return np.inf, np.nan
    if not r.any():
        return -np.inf, np.nan

    ratio = r.sum() / s.sum()
    if len(x) == 2:
        p = (reference[:, 1] + focal[:, 0]) / n
        variance = (r / r.sum() + s / s.sum()) @ (p / r.sum() + (1 - p) / s.sum()) / 2
    else:
        h = u - ratio * v
        # By stratum: Σ over people of (Σ h of their pairs)², and Σ over pairs of h².
        by_person = (reference * (focal @ h.T) ** 2 + focal * (reference @ h) ** 2).sum(axis=1)
        by_pair = ((reference @ h**2) * focal).sum(axis=1)
        variance = (by_person - by_pair) @ n**-2.0 / r.sum() ** 2
    se = float(np.sqrt(variance)) if variance > 0 else np.nan
    return float(np.log(ratio)), se


def _curves(counts: Floats, scores: Floats) -> pd.DataFrame:
    """Return each group's mean response along the matching score, which `scores` has by stratum.

    Single scores have too few people, so they are pooled in a few intervals.
    """
    sizes = counts.sum(axis=2)
    response_sums = counts @ np.arange(counts.shape[2])
    by_stratum = np.stack([sizes, sizes * scores[:, None], response_sums], 1)
    by_interval = np.zeros((_SCORE_INTERVALS, 3, sizes.shape[1]))
    np.add.at(by_interval, rank_groups(scores, sizes.sum(axis=1), _SCORE_INTERVALS), by_stratum)
    group, interval = np.nonzero(by_interval[:, 0].T)
    n, score_sum, response_sum = by_interval[interval, :, group].T
    return pd.DataFrame(
        {"group": group, "score": score_sum / n, "n": n.astype(np.int64), "mean": response_sum / n}
    )
