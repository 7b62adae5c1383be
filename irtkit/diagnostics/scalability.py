"""Mokken's checks, which need no model: Loevinger's H and monotonicity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.members import taken_apart
from irtkit.fits.fit import Fit
from irtkit.fits.weights import check_weights
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Rules
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, silenced, warn
from irtkit.support.faces import Face, unwrap

_SMALLEST_VIOLATION = 0.03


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
        advice = "By Mokken's rule, H is weak from 0.3, medium from 0.4 and strong from 0.5."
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
    if not isinstance(data, Fit):
        responses = encode(read_columns(data, keywords), keywords, rules=Rules(keep_unused=True))[0]
    elif idle := keywords.given():
        raise InputError(f"A Fit has read its own data. Leave out {listing(idle)}.")
    else:
        responses = taken_apart(unwrap(data).responses)[0]
    result = scalability_of(responses)
    for note in unwrap(result):
        warn(note)
    return result


def scalability_of(everyone: Responses) -> Scalability:
    responses = everyone.complete_cases("scalability", "Pass items= that were answered together.")
    x, people, n = responses.categories.astype(float), responses.freq, responses.freq.sum()
    sums, influences = _covariances(x, people / max(n, 1), responses.max_score)
    if not (varies := sums[1] > 1e-12).any():
        raise InputError("scalability needs at least two items whose responses vary.")
    sums = np.column_stack([np.where(varies, sums, np.nan), sums.sum(axis=1)])
    h = sums[0] / sums[1]
    covariance, largest = (np.vstack([own, own.sum(axis=0)]) for own in influences)
    se = np.sqrt((covariance - h[:, None] * largest) ** 2 @ people) / (n * sums[1])
    counts, sizes, p, tests = np.array(
        [_monotonicity(own, x.sum(axis=0) - own, people) for own in x]
    ).T
    columns = {
        "H": h[:-1],
        "se": se[:-1],
        "violations": counts.astype(np.int64),
        "largest_violation": sizes,
    }
    columns["p_monotone"] = np.minimum(p * tests.sum(), 1)
    reasons = ["the item does not vary", "too few people for two groups of rest scores"]
    table = pd.DataFrame(columns, item_index(responses.names))
    table["note"] = np.select([~varies, tests == 0], reasons, "")
    with silenced():  # the public function warns of every note
        notes = [*responses.notes, *check_weights("scalability", everyone)]
    return Scalability(float(h[-1]), float(se[-1]), table, int(n), notes)


def _covariances(
    x: Floats, shares: Floats, max_score: Ints
) -> tuple[Floats, tuple[Floats, Floats]]:
    """By item: its covariance with the rest, and the largest that the margins allow; and how each
    row moves the two, as [item, row]."""
    centred = x - (x @ shares)[:, None]
    products = centred * (centred.sum(axis=0) - centred)
    item, step = np.nonzero(np.arange(max_score.max()) < max_score[:, None])
    p = np.array([(x[i] > k) @ shares for i, k in zip(item, step, strict=True)])
    others, owner = item[:, None] != item, np.eye(len(x))[item]
    largest = owner.T @ (others * (np.minimum.outer(p, p) - np.outer(p, p))).sum(axis=1)
    # [step, item]: how that step's share moves the largest covariance of its item with this one.
    rates = (others * ((1 + np.sign((p - p[:, None]).round(12))) / 2 - p)) @ owner
    rates += owner * rates.sum(axis=1, keepdims=True)
    moves = np.zeros(x.shape)
    for i, own in enumerate(x):
        passed = np.arange(max_score[i] + 1)[:, None] > np.arange(max_score[i])
        moves += ((passed - p[item == i]) @ rates[item == i]).T[:, own.astype(np.int64)]
    covariance = products @ shares
    return np.array([covariance, largest]), (products - covariance[:, None], moves)


def _monotonicity(x: Floats, rest: Floats, people: Floats) -> tuple[float, float, float, float]:
    """The violations, the largest, the smallest p by Fisher's test, and the comparisons."""
    from scipy.stats import hypergeom

    table = np.zeros((int(rest.max()) + 1, int(x.max()) + 1))
    np.add.at(table, (rest.astype(np.int64), x.astype(np.int64)), people)
    groups = _merged(table)
    n, above = groups.sum(axis=1, keepdims=True), groups[:, :0:-1].cumsum(axis=1)
    low, high = np.triu_indices(len(groups), 1)
    falls = above[low] / n[low] - above[high] / n[high]
    if not falls.size:
        return 0, np.nan, np.nan, 0
    pair, step = np.nonzero(falls > 0)
    a, b = low[pair], high[pair]
    p = hypergeom.cdf(above[b, step], n[a, 0] + n[b, 0], above[a, step] + above[b, step], n[b, 0])
    return (falls > _SMALLEST_VIOLATION).sum(), max(falls.max(), 0), p.min(initial=1), falls.size


def _merged(table: Floats) -> Floats:
    """Neighbouring rest scores, in groups of the usual least size (van der Ark 2007)."""
    n = table.sum()
    least, groups = n / 10 if n >= 500 else n / 5 if n >= 250 else max(n / 3, 50), [0 * table[0]]
    for row, later in zip(table, n - table.sum(axis=1).cumsum(), strict=True):
        groups[-1] += row
        if min(groups[-1].sum(), later) >= least:
            groups.append(0 * row)
    return np.array(groups)
