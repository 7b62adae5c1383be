"""S-X² and S-G²: observed against expected responses at each sum score."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats, Ints
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError, choose
from irtkit._p_values import chi_square_p
from irtkit.estimation.fit import Fit, with_all_items
from irtkit.estimation.source import Source, resolve
from irtkit.kernels.collapse import collapse_levels
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.names import ItemSpec, item_index


@dataclass(frozen=True, repr=False, eq=False)
class SumScoreFit(Summarised):
    """The result of `sum_score_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `n_cells`, `X2`, `G2`, `df`, `p_X2`, `p_G2` and `note`.
    frequencies : DataFrame
        By `item`, `category` (with its `code`) and `score`: the `n` people at that score, the
        `observed` and `expected` counts, and the `cell` that the level was merged into, which
        is -1 if the test leaves it out.
    scale : str
        The sum score that was used.
    """

    table: pd.DataFrame
    frequencies: pd.DataFrame
    scale: str
    _notes: Sequence[str]

    def summary(self) -> Summary:
        """The table in readable form."""
        title = f"Item fit by {self.scale} score (S-X2 and S-G2)"
        return Summary(title, tables={"A small p signals misfit": self.table}, notes=self._notes)


def sum_score_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    scale: str = "total",
    min_expected: float = 5,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> SumScoreFit:
    """Test each item's responses against those expected at each total score.

    Uses the people who answered every item, and counts the others.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    scale : {"total"}
        The sum score. Given the total, a Rasch model needs no population.
    min_expected : float
        Score levels are merged, within each category, until a cell expects this many people.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

    Returns
    -------
    SumScoreFit

    References
    ----------
    Orlando and Thissen (2000), Applied Psychological Measurement 24, 50-64, as extended in the
    IRTFIT manual (2007). The degrees of freedom are irtkit's own; see docs/methods.md.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.sum_score_fit(irt.fit_cml(irt.datasets.lsat7())).table["n"].tolist()
    [1000, 1000, 1000, 1000, 1000]
    """
    scale = choose("scale", scale, ("total",))
    if not (isinstance(min_expected, Real) and 0 <= min_expected < np.inf):
        raise InputError(f"min_expected must be a number, 0 or more, not {min_expected!r}.")
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    )
    responses = resolved.responses.complete_cases(
        "a test by sum score", "Use residual_fit, or pass items= that were answered together."
    )
    bank = resolved.bank
    if not bank.is_rasch:
        raise InputError("sum_score_fit is for Rasch models. Use grouped_fit.")
    scores, observed = counts_by_total(responses)
    people = observed.sum(axis=1, keepdims=True)
    steps, _ = score_steps(bank.rasch_eta(), bank.top, np.arange(len(bank.items)))
    p = category_probabilities(steps, scores).transpose(0, 2, 1)
    # A level that determines the response has nothing to test.
    expected = np.where((p > 0).sum(axis=1, keepdims=True) > 1, people * p, 0.0)
    cells = collapse_levels(expected.reshape(-1, len(scores)), float(min_expected))
    cells = cells.reshape(p.shape)

    table = _test(observed, expected, p, cells, _estimated(source, resolved), min_expected)
    table.insert(0, "n", int(responses.freq.sum()))
    table.index = item_index(bank.names)
    notes = list(responses.notes)
    if resolved.model._estimator == "jml":
        notes.append(
            "Joint ML spreads the thresholds too widely, which this test takes for misfit on "
            "short tests. Fit by conditional ML to test."
        )
    frequencies = _frequencies(bank, scores, people, observed, people * p, cells)
    return SumScoreFit(with_all_items(table, resolved.item_notes), frequencies, scale, tuple(notes))


def counts_by_total(responses: Responses) -> tuple[Ints, Floats]:
    """The totals that occur in complete responses, and people by [item, category, total]."""
    totals = responses.categories.sum(axis=0, dtype=np.int64)
    n_totals, width = int(responses.top.sum()) + 1, int(responses.top.max()) + 1
    counts = np.array(
        [
            np.bincount(totals * width + x, responses.freq, n_totals * width)
            for x in responses.categories
        ]
    ).reshape(-1, n_totals, width)
    scores = np.flatnonzero(counts[0].sum(axis=1))
    return scores, counts[:, scores].transpose(0, 2, 1).astype(float)


def _estimated(source: Fit | Model, resolved: Source) -> Ints:
    """The parameters estimated for each item alone. A Model's count as estimated, as in IRTFIT."""
    items = resolved.bank.items
    if isinstance(source, Fit):
        return np.array([source._own_parameters[item.name] for item in items])
    return np.array([1 if item.model == "rsm" else item.top for item in items])


def _test(
    observed: Floats, expected: Floats, p: Floats, cells: Ints, estimated: Ints, minimum: float
) -> pd.DataFrame:
    used = cells >= 0
    first_of_row = np.arange(0, cells.size, cells.shape[2]).reshape(*cells.shape[:2], 1)
    label = (first_of_row + cells)[used]
    o, e, ep = (
        np.bincount(label, values[used], cells.size).reshape(len(cells), -1)
        for values in (observed, expected, expected * p)
    )
    filled = e > 0
    divisor = np.where(filled, e, 1)
    x2 = ((o - e) ** 2 / divisor).sum(axis=1)
    g2 = 2 * (o * np.log(np.where(o > 0, o, 1) / divisor)).sum(axis=1)
    # Each cell adds its exact mean of X², which is 1 − p where nothing is merged.
    df = np.round((filled - ep / divisor).sum(axis=1) - estimated, 10)
    note = np.select(
        [df <= 0, (filled & (e < minimum)).any(axis=1)],
        ["too few people or scores for a test", f"a whole category expects under {minimum:g}"],
        "",
    )
    columns = {"n_cells": filled.sum(axis=1), "X2": x2, "G2": g2, "df": df}
    p_values = {"p_X2": chi_square_p(x2, df), "p_G2": chi_square_p(g2, df)}
    return pd.DataFrame(columns | p_values | {"note": note})


def _frequencies(
    bank: Bank, scores: Ints, people: Floats, observed: Floats, expected: Floats, cells: Ints
) -> pd.DataFrame:
    item, category = np.nonzero(np.arange(observed.shape[1]) <= bank.top[:, None])
    codes = pd.Index([code for coding in bank.codings.values() for code in coding.codes])
    return pd.DataFrame(
        {
            "item": item_index(bank.names).take(item.repeat(len(scores))),
            "category": category.repeat(len(scores)),
            "code": codes.repeat(len(scores)),
            "score": np.tile(scores, len(item)),
            "n": people[item, 0].ravel().astype(np.int64),
            "observed": observed[item, category].ravel().astype(np.int64),
            "expected": expected[item, category].ravel(),
            "cell": cells[item, category].ravel(),
        }
    )
