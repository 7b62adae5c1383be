"""What Rasch items imply about a person, given the total score on the items answered.

The total r is sufficient for theta, so the probability of category h of item i given r is free of
theta:

    P(h | r) = exp(η_ih) γ_r−h(without i) / γ_r

Here η_ih is the category's intercept, and γ are the elementary symmetric functions of the answered
items. A booklet is a set of answered items, and a score group is the people with the same booklet
and total. For moments of several items at once, see `quadrature/given_totals.py`.
"""

import numpy as np

from irtkit.estimation.conditional.row_scores import probabilities_of_score_groups
from irtkit.kernels.conditional_fit import conditional_sums
from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Categories, Floats

# The values among which `rough_thetas` chooses, and the variance of its normal prior.
_THETA_GRID = np.linspace(-8, 8, 161)
_PRIOR_VARIANCE = 9


def probabilities_given_total(bank: Bank, groups: ScoreGroups) -> Floats:
    """Return P(category | total) as [item, category, score group]; 0 for an item not answered."""
    return probabilities_of_score_groups(bank.rasch_eta(), bank.max_score, groups)


def rough_thetas(bank: Bank, responses: Responses) -> Floats:
    """Return a rough theta for each row: its posterior mode on a grid with steps of 0.1.

    The items' thresholds need not be finite. A wide normal prior keeps the modes bounded.
    """
    groups = score_groups(responses)
    # Up to a term without θ, the log-likelihood of a total r is r θ + Σ log P(category 0 | θ).
    log_p_all_zero = groups.booklets @ bank.log_probabilities(_THETA_GRID)[:, 0]
    loglik = np.outer(groups.score, _THETA_GRID) + log_p_all_zero[groups.booklet]
    log_posterior = loglik - _THETA_GRID**2 / (2 * _PRIOR_VARIANCE)
    return _THETA_GRID[log_posterior.argmax(axis=1)][groups.of_row]


def conditional_tables(
    eta: Floats,
    categories: Categories,
    responses: Responses,
    groups: ScoreGroups,
    *,
    every_total: bool,
) -> tuple[Floats, Floats, Floats]:
    """Return the sums behind conditional item fit, for data sets with the same score groups.

    `eta` is [data set, item, category] and `categories` is [data set, item, row]. `responses` gives
    the rows' frequencies and the items' maximum scores. The first axis of each result holds the
    items of the first data set, then those of the second, and so on:

        sums      [item, 6]: the sums for infit and outfit, listed in `kernels/conditional_fit.py`
        observed  [item, total, category]: the number of people
        products  [item, total, h, k]: Σ P(h | total) P(k | total) over the people

    Unless `every_total`, a long run of totals that nobody has is shortened, which saves most of the
    tables of a long test with few people. The totals and the rest scores keep their order and ties.
    """
    n_sets, n_items, n_categories = eta.shape
    places, n_totals = groups.score, int(responses.max_score.sum()) + 1
    if not every_total:
        totals, of_group = np.unique(groups.score, return_inverse=True)
        places = np.minimum(np.diff(totals, prepend=0), n_categories).cumsum()[of_group]
        n_totals = max(int(places.max()) + 1, n_categories)
    booklets, bounds = groups.by_booklet(np.arange(len(groups.score)))
    # Score group g has the rows sorted_rows[row_bounds[g] : row_bounds[g + 1]].
    row_bounds = np.append(0, np.bincount(groups.of_row).cumsum())
    sorted_rows = np.argsort(groups.of_row, kind="stable")
    sums, observed, products = conditional_sums(
        eta,
        responses.max_score,
        booklets,
        bounds,
        groups.score,
        np.array(places, np.int64),
        n_totals,
        row_bounds,
        sorted_rows,
        np.ascontiguousarray(categories),
        np.array(responses.freq, float),
    )
    return (
        sums.reshape(n_sets * n_items, -1),
        observed.reshape(n_sets * n_items, -1, n_categories),
        products.reshape(n_sets * n_items, -1, n_categories, n_categories),
    )
