"""What Rasch items imply for a person, given the total on the items answered."""

from itertools import pairwise

import numpy as np

from irtkit.kernels.conditional_fit import conditional_sums
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Categories, Floats

_LEVELS = np.linspace(-8, 8, 161)


def given_totals(bank: Bank, groups: ScoreGroups) -> Floats:
    """P as [item, category, score group]; 0 for an item that was not answered."""
    eta = bank.rasch_eta()
    p = np.zeros((*eta.shape, len(groups.score)))
    booklets, bounds = groups.by_booklet(np.arange(len(groups.score)))
    for answered, (a, b) in zip(booklets, pairwise(bounds), strict=True):
        steps = score_steps(eta, bank.max_score, items := np.flatnonzero(answered))[0]
        p[items, :, a:b] = category_probabilities(steps, groups.score[a:b]).transpose(0, 2, 1)
    return p


def rough_thetas(bank: Bank, responses: Responses) -> Floats:
    """By row, for Rasch items whose thresholds need not be finite. A wide prior bounds them."""
    groups = score_groups(responses)
    lowest = groups.booklets @ bank.log_probabilities(_LEVELS)[:, 0]
    posterior = np.outer(groups.score, _LEVELS) + lowest[groups.booklet] - _LEVELS**2 / 18
    return _LEVELS[posterior.argmax(axis=1)][groups.of_row]


def conditional_tables(
    eta: Floats, categories: Categories, responses: Responses, groups: ScoreGroups
) -> tuple[Floats, Floats, Floats]:
    """`conditional_sums` for data sets like `responses`, with their items one after another: the
    sums, the people by [item, total, category], and the products by [item, total, h, k]."""
    booklets, bounds = groups.by_booklet(np.arange(len(groups.score)))
    rows = (
        np.append(0, np.bincount(groups.of_row).cumsum()),
        np.argsort(groups.of_row, kind="stable"),
    )
    sums, observed, products = conditional_sums(
        eta,
        responses.max_score,
        booklets,
        bounds,
        groups.score,
        *rows,
        np.ascontiguousarray(categories),
        np.array(responses.freq, float),
    )
    n, width = eta.shape[0] * eta.shape[1], eta.shape[2]
    return (
        sums.reshape(n, -1),
        observed.reshape(n, -1, width),
        products.reshape(n, -1, width, width),
    )
