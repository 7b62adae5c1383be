"""What Rasch items imply for a person, given the total on the items answered."""

from itertools import pairwise

import numpy as np

from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Floats

_LEVELS = np.linspace(-8, 8, 161)


def given_totals(bank: Bank, groups: ScoreGroups) -> Floats:
    """P as [item, category, score group]; 0 for an item that was not answered."""
    eta = bank.rasch_eta()
    p = np.zeros((*eta.shape, len(groups.score)))
    booklets, bounds = groups.by_booklet(np.arange(len(groups.score)))
    for answered, (a, b) in zip(booklets, pairwise(bounds), strict=True):
        steps = score_steps(eta, bank.top, items := np.flatnonzero(answered))[0]
        p[items, :, a:b] = category_probabilities(steps, groups.score[a:b]).transpose(0, 2, 1)
    return p


def rough_thetas(bank: Bank, responses: Responses) -> Floats:
    """By row, for Rasch items whose thresholds need not be finite. A wide prior bounds them."""
    groups = score_groups(responses)
    lowest = groups.booklets @ bank.log_probabilities(_LEVELS)[:, 0]
    posterior = np.outer(groups.score, _LEVELS) + lowest[groups.booklet] - _LEVELS**2 / 18
    return _LEVELS[posterior.argmax(axis=1)][groups.of_row]
