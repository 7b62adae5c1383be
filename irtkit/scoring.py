"""Person scores, by row and by sum score."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Categories, Flags, Floats, Ints
from irtkit._errors import choose
from irtkit._parallel import map_chunks, split
from irtkit.estimation.fit import Fit
from irtkit.estimation.joint import JointErrors
from irtkit.estimation.source import Source, model_of, resolve
from irtkit.kernels.given_score import score_steps
from irtkit.kernels.modes import locate_modes
from irtkit.models.model import Bank, Model
from irtkit.responses.levels import Coding
from irtkit.responses.names import ItemSpec
from irtkit.responses.score_groups import score_groups

_METHODS = ("ml", "wle")
_DEFAULT_METHOD = {"cml": "wle", "jml": "ml"}
_PATTERNS_PER_CHUNK = 1024
_NOTES = np.array(["", "no responses", "lowest possible score", "highest possible score"], object)


@dataclass(frozen=True, eq=False)
class Scores:
    """Theta, its standard error and a note, for each row."""

    theta: Floats
    se: Floats
    note: Any

    def take(self, rows: Any) -> "Scores":
        return Scores(self.theta[rows], self.se[rows], self.note[rows])

    def table(self, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({"theta": self.theta, "se": self.se, "note": self.note}, index=index)


def score(
    source: Fit | Model,
    data: Any = None,
    *,
    method: str | None = None,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> pd.DataFrame:
    """Estimate each person's theta.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        New people's responses; a Series or a dict is one person. Without it a Fit scores the
        people it was fitted to.
    method : {"wle", "ml"}, optional
        Warm's weighted likelihood, the default after `fit_cml`; or maximum likelihood, the
        default after `fit_jml`, which is -inf or inf for an extreme score.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

    Returns
    -------
    DataFrame
        `theta`, `se` and `note`, with the index of the data. `se` is 1/√(test information),
        except that ML scores of the people in ``fit_jml(se="joint")`` get that fit's errors.

    References
    ----------
    Warm (1989), Psychometrika 54, 427-450.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.lsat7())
    >>> irt.score(fit, [1, 1, 1, 1, 1], method="ml")["note"].item()
    'highest possible score'
    """
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    )
    return score_rows(resolved, scoring_method(resolved.model, method)).table(
        resolved.responses.index
    )


def score_table(
    source: Fit | Model, *, method: str | None = None, items: ItemSpec = None
) -> pd.DataFrame:
    """Convert each sum score on a fully answered test to theta.

    Parameters
    ----------
    source : Fit or Model
    method : {"wle", "ml"}, optional
        As in `score`.
    items : optional
        Make the table for a short form of these items.

    Returns
    -------
    DataFrame
        Indexed by `score`, with each item's categories counted from 0. `code_sum` is the same
        score as a sum of the original codes, or NaN unless every item's codes rise in steps of
        one. Then `theta`, `se`, `log_gamma` (of the score's gamma polynomial, for latent
        regression) and `note`.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.score_table(irt.fit_cml(irt.datasets.lsat7() + 1))["code_sum"].tolist()
    [5, 6, 7, 8, 9, 10]
    """
    model = model_of(source)
    bank = model._bank.select(items)
    top = bank.top
    sums = np.arange(top.sum() + 1)
    patterns = _pattern_with_sum(np.ones((len(top), 1), bool), top, sums)
    table = _score_patterns(bank, patterns, scoring_method(model, method)).table(
        pd.Index(sums, name="score")
    )
    table.insert(0, "code_sum", sums + sum(map(_lowest_code, bank.codings.values())))
    table.insert(3, "log_gamma", score_steps(bank.rasch_eta(), top, np.arange(len(top)))[1])
    return table


def score_rows(source: Source, method: str) -> Scores:
    """Score every row, once for each group that must share a score."""
    groups = score_groups(source.responses)
    examples = _pattern_with_sum(groups.booklets[groups.booklet].T, source.bank.top, groups.score)
    scores = _score_patterns(source.bank, examples, method).take(groups.of_row)
    if method == "ml" and source.fit and isinstance(source.fit._uncertainty, JointErrors):
        joint = source.fit._uncertainty.person_errors()
        return Scores(scores.theta, np.where(np.isnan(joint), scores.se, joint), scores.note)
    return scores


def scoring_method(model: Model, method: str | None) -> str:
    """The method asked for, or the default after this model's estimator."""
    return choose(
        "method", _DEFAULT_METHOD[model._estimator] if method is None else method, _METHODS
    )


def _pattern_with_sum(answered: Flags, top: Ints, sums: Ints) -> Categories:
    """The sum is sufficient, so any pattern serves: fill the answered items from the first."""
    patterns, left = np.empty((len(top), len(sums)), np.int8), sums.copy()
    for row, given, highest in zip(patterns, answered, top, strict=True):
        row[:] = np.where(given, np.minimum(left, highest), -1)
        left -= np.maximum(row, 0)
    return patterns


def _lowest_code(coding: Coding) -> float:
    whole = all(isinstance(code, int) for code in coding.codes)
    counting = whole and all(high - low == 1 for low, high in pairwise(coding.codes))
    return int(coding.codes[0]) if counting else np.nan


def _score_patterns(bank: Bank, patterns: Categories, method: str) -> Scores:
    grid = _grid(bank)
    log_p, information = bank.log_probabilities(grid), bank.information(grid)

    def locate(chunk: slice) -> tuple[Floats, Floats]:
        by_person = np.ascontiguousarray(patterns[:, chunk].T)
        return locate_modes(by_person, log_p, information, method == "wle")

    parts = list(map_chunks(locate, split(patterns.shape[1], _PATTERNS_PER_CHUNK)))
    position, information_there = (np.concatenate(part) for part in zip(*parts, strict=True))
    skipped = patterns < 0
    empty = skipped.all(axis=0)
    lowest, highest = (
        (patterns <= 0).all(axis=0),
        (skipped | (patterns == bank.top[:, None])).all(0),
    )
    theta = np.where(empty, np.nan, grid[0] + position * (grid[1] - grid[0]))
    note = _NOTES[np.select([empty, lowest, highest], [1, 2, 3])]
    return Scores(theta, 1 / np.sqrt(information_there), note)


def _grid(bank: Bank) -> Floats:
    """Even points that reach past any finite score, finer where items have many categories."""
    thresholds = bank.thresholds()
    # A score of 1 out of R lies at most log R below the lowest threshold.
    margin = np.log(bank.top.sum()) + 4
    step = 0.2 / max(2, bank.top.max())
    return np.arange(np.nanmin(thresholds) - margin, np.nanmax(thresholds) + margin, step)
