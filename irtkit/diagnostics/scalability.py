"""Mokken's (1971) checks of a scale, which need no model: Loevinger's H and monotonicity.

An item's rest score is the sum of all the other items. Its H compares the item's covariance with
that sum to the largest covariance that the items' marginal distributions allow:

    H_i = Σ_(j≠i) Cov(X_i, X_j) / Σ_(j≠i) Cov_max(X_i, X_j)

The scale's H sums the numerator and the denominator over the items. Standard errors come from the
delta method (Kuijpers, van der Ark and Croon 2013).

A step of an item is the event X_i > k, for a category k below the highest. Monotonicity means that
the share of people who pass a step never falls as the rest score rises. Each fall between two
groups of rest scores gets a one-sided Fisher exact test, and an item's smallest p is multiplied by
the number of comparisons of all items (Bonferroni).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.fits.fit import Fit
from irtkit.fits.weights import check_weights
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import CodingRules
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, silenced, warn
from irtkit.support.faces import Face, unwrap

# A share must fall by more than this to count as a violation of monotonicity.
_MIN_VIOLATION = 0.03


@dataclass(frozen=True, repr=False, eq=False)
class Scalability(Face[list[str]]):
    """The result of `scalability`.

    Attributes
    ----------
    H, se : float
        Of the whole scale.
    table : DataFrame
        By item: `H` and `se`; the `violations`, where a share of people in a category or above
        falls by over 0.03 from one group of rest scores to a higher one; the `largest_violation`;
        `p_monotone`, which allows for all comparisons of all items; and a `note`.
    n : int
        The people who answered every item.
    """

    H: float
    se: float
    table: pd.DataFrame
    n: int
    _record: list[str]

    def summary(self) -> Summary:
        """The table in readable form."""
        facts = {
            "H of the scale": f"{self.H:.3f} (standard error {self.se:.3f})",
            "People": f"{self.n:,}",
        }
        advice = (
            "By Mokken's rule, a scale is weak if H is at least 0.3, medium if it is at least 0.4, "
            "and strong if it is at least 0.5."
        )
        return Summary(
            "Scalability",
            facts,
            {"Loevinger's H, and monotonicity": self.table},
            [*self._record, advice],
        )


@one_blas_thread
@with_shared_keywords
def scalability(
    data: Data | Fit,
    *,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> Scalability:
    """Loevinger's H of each item and of the scale, and a check that each rises with the rest.

    Uses the people who answered every item, and warns with the number of the others.

    Parameters
    ----------
    data : table, or a Fit for its own responses
    {items, levels, missing, reverse, freq}

    Returns
    -------
    Scalability

    References
    ----------
    Mokken (1971), A Theory and Procedure of Scale Analysis; Kuijpers, van der Ark and Croon (2013),
    Sociological Methodology 43, 42-69.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.scalability(irt.datasets.lsat7()).H, 2)
    0.2
    """
    keywords = Keywords(items, levels, missing, reverse, freq)
    if isinstance(data, Fit):
        superfluous = keywords.given()
        if superfluous:
            raise InputError(
                f"A Fit already holds its data and their coding. Leave out {listing(superfluous)}."
            )
        # Go by the user's items: undo any splits, and any sums of dependent items.
        responses, _, _ = member_responses_of(unwrap(data).responses)
    else:
        table = read_columns(data, keywords)
        responses, _ = encode(table, keywords, rules=CodingRules(keep_unused=True))
    result = scalability_of(responses)
    for note in unwrap(result):
        warn(note)
    return result


def scalability_of(everyone: Responses) -> Scalability:
    """Return the result of `scalability` for coded responses, from their complete rows."""
    responses = everyone.complete_cases(
        "scalability", "Use items= to choose items that were answered together."
    )
    x = responses.categories.astype(float)
    people = responses.freq
    n = people.sum()

    shares = people / max(n, 1)
    covariance, covariance_influence = _rest_score_covariances(x, shares)
    max_covariance, max_influence = _max_covariances(x, shares, responses.max_score)
    varies = max_covariance > 1e-12
    if not varies.any():
        raise InputError("scalability needs at least two items whose responses vary.")

    # From here on, the whole scale follows the items as one more element.
    by_item = np.array([covariance, max_covariance])
    numerator, denominator = np.column_stack(
        [np.where(varies, by_item, np.nan), by_item.sum(axis=1)]
    )
    h = numerator / denominator
    covariance_influence = np.vstack([covariance_influence, covariance_influence.sum(axis=0)])
    max_influence = np.vstack([max_influence, max_influence.sum(axis=0)])
    # By the quotient rule, a row's influence on H is this divided by the denominator.
    influence = covariance_influence - h[:, None] * max_influence
    se = np.sqrt(influence**2 @ people) / (n * denominator)

    totals = x.sum(axis=0)
    checks = [_monotonicity(item_scores, totals - item_scores, people) for item_scores in x]
    n_violations, largest_violation, smallest_p, n_comparisons = np.array(checks).T
    columns = {
        "H": h[:-1],
        "se": se[:-1],
        "violations": n_violations.astype(np.int64),
        "largest_violation": largest_violation,
        "p_monotone": np.minimum(smallest_p * n_comparisons.sum(), 1),
    }
    table = pd.DataFrame(columns, item_index(responses.names))
    reasons = ["the item does not vary", "too few people for two groups of rest scores"]
    table["note"] = np.select([~varies, n_comparisons == 0], reasons, "")
    with silenced():  # the public function warns of every note
        notes = [*responses.notes, *check_weights("scalability", everyone)]
    return Scalability(float(h[-1]), float(se[-1]), table, int(n), notes)


def _rest_score_covariances(x: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return each item's covariance with its rest score, and each row's influence on that.

    `x` is [item, row], and `shares` holds each row's share of the people. The influence [item, row]
    is the derivative of the covariance as the sample is shifted towards that row. The delta method
    takes a statistic's variance to be the mean square of its influence, divided by n.
    """
    centred = x - (x @ shares)[:, None]
    products = centred * (centred.sum(axis=0) - centred)
    covariance = products @ shares
    return covariance, products - covariance[:, None]


def _max_covariances(x: Floats, shares: Floats, max_scores: Ints) -> tuple[Floats, Floats]:
    """Return the largest `_rest_score_covariances` that the margins allow, and their influences.

    An item's score is the number of its steps that are passed. Two steps that are passed by the
    shares p and q have at most the covariance min(p, q) − p q. An item's maximum is the sum of that
    over all pairs of one of its steps and a step of another item.
    """
    item_of_step, category_of_step = np.nonzero(np.arange(max_scores.max()) < max_scores[:, None])
    steps = zip(item_of_step, category_of_step, strict=True)
    p = np.array([(x[i] > k) @ shares for i, k in steps])
    different_items = item_of_step[:, None] != item_of_step  # [step, step]
    belongs_to = np.eye(len(x))[item_of_step]  # [step, item]
    by_pair_of_steps = different_items * (np.minimum.outer(p, p) - np.outer(p, p))
    max_covariance = belongs_to.T @ by_pair_of_steps.sum(axis=1)

    # The derivative of min(p, q) by p is 1 if p < q and 0 if p > q. At a tie it is taken as 1/2.
    derivative_of_minimum = (1 + np.sign((p - p[:, None]).round(12))) / 2
    # derivatives[step, item] is that of the item's maximum by the step's share. A step enters
    # another item's maximum through its pairs with that item, and its own item's through all pairs.
    derivatives = (different_items * (derivative_of_minimum - p)) @ belongs_to
    derivatives += belongs_to * derivatives.sum(axis=1, keepdims=True)

    # A row's influence on a step's share is 1 − p if it passes the step, and −p otherwise.
    influence = np.zeros(x.shape)
    for i, item_scores in enumerate(x):
        its_steps = item_of_step == i
        passed = np.arange(max_scores[i] + 1)[:, None] > np.arange(max_scores[i])
        influence_by_category = (passed - p[its_steps]) @ derivatives[its_steps]
        influence += influence_by_category.T[:, item_scores.astype(np.int64)]
    return max_covariance, influence


def _monotonicity(
    item_scores: Floats, rest_scores: Floats, people: Floats
) -> tuple[float, float, float, float]:
    """Compare the shares who pass each of an item's steps, between all groups of rest scores.

    Return the number of violations, the largest fall, the smallest p by Fisher's exact test, and
    the number of comparisons.
    """
    from scipy.stats import hypergeom

    counts = np.zeros((int(rest_scores.max()) + 1, int(item_scores.max()) + 1))
    np.add.at(counts, (rest_scores.astype(np.int64), item_scores.astype(np.int64)), people)
    counts_by_group = _merge_rest_scores(counts)
    sizes = counts_by_group.sum(axis=1)
    n_passed = counts_by_group[:, :0:-1].cumsum(axis=1)  # [group, step], the highest step first
    share_passed = n_passed / sizes[:, None]
    lower, higher = np.triu_indices(len(sizes), 1)
    falls = share_passed[lower] - share_passed[higher]  # [pair of groups, step]
    if not falls.size:
        return 0, np.nan, np.nan, 0

    # Where a share falls: the probability that so few of the two groups' passes are in the higher.
    pair, step = np.nonzero(falls > 0)
    low, high = lower[pair], higher[pair]
    p_values = hypergeom.cdf(
        n_passed[high, step],
        sizes[low] + sizes[high],
        n_passed[low, step] + n_passed[high, step],
        sizes[high],
    )
    n_violations = (falls > _MIN_VIOLATION).sum()
    return n_violations, max(falls.max(), 0), p_values.min(initial=1), falls.size


def _merge_rest_scores(counts: Floats) -> Floats:
    """Merge neighbouring rows of counts[rest score, category] into groups that are large enough.

    The minimum size is the usual one (van der Ark 2007). From the lowest score up, a group is
    closed once it has that size, provided that enough people remain for another.
    """
    counts = counts[counts.any(axis=1)]
    n = counts.sum()
    if n >= 500:
        min_size = n / 10
    elif n >= 250:
        min_size = n / 5
    else:
        min_size = max(n / 3, 50)
    people_above = n - counts.sum(axis=1).cumsum()
    groups = [np.zeros(counts.shape[1])]
    for row, n_remaining in zip(counts, people_above, strict=True):
        groups[-1] += row
        if groups[-1].sum() >= min_size and n_remaining >= min_size:
            groups.append(np.zeros(counts.shape[1]))
    return np.array(groups)
