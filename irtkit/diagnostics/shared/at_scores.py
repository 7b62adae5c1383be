"""Responses counted at each distinct estimated score, beside the model's probabilities there."""

from collections.abc import Iterator

import numpy as np

from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_level
from irtkit.support.arrays import Floats
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18


def counts_at_scores(source: Source, theta: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
    """Runs of items, with people and P by [item, category, score] at the finite scores in order."""
    finite, responses, bank = np.isfinite(theta), source.responses, source.bank
    if not finite.any():
        return
    points, point = np.unique(np.where(finite, theta, theta[finite][0]), return_inverse=True)
    everything = range(len(bank.items))
    for items in split(
        len(everything), _CELLS_PER_CHUNK // (len(points) * (bank.max_score.max() + 1))
    ):
        p = np.exp(bank.take(everything[items]).log_probabilities(points))
        rows = responses.categories[items], responses.freq * finite, point
        yield items, count_by_level(*rows, p.shape[1], len(points)), p
