"""Response counts at each distinct estimate of theta, with the model's probabilities there.

`grouped_fit` and `residual_fit` treat each person's estimated score as if it were the true theta.
People with the same estimate then have the same probabilities, so they can be counted together.
"""

from collections.abc import Iterator

import numpy as np

from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_class
from irtkit.support.arrays import Floats
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18


def counts_at_scores(source: Source, theta: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield the items in chunks: each chunk's slice, its counts of people and its probabilities.

    `theta` has an estimate for each row. The counts and the probabilities are [item, category,
    score], over the distinct finite estimates in ascending order. Other rows are not counted.
    """
    responses, bank = source.responses, source.bank
    finite = np.isfinite(theta)
    if not finite.any():
        return
    # A row without a finite estimate borrows another row's, and is counted as zero people.
    finite_theta = np.where(finite, theta, theta[finite][0])
    scores, score_of_row = np.unique(finite_theta, return_inverse=True)
    people = responses.freq * finite
    all_items = range(len(bank.items))
    cells_per_item = len(scores) * (bank.max_score.max() + 1)
    for chunk in split(len(all_items), _CELLS_PER_CHUNK // cells_per_item):
        p = np.exp(bank.take(all_items[chunk]).log_probabilities(scores))
        categories = responses.categories[chunk]
        counts = count_by_class(categories, people, score_of_row, p.shape[1], len(scores))
        yield chunk, counts, p
