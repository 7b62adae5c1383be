"""S-X² and S-G²: observed against expected responses at each sum score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats, Ints
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError, choose, non_negative
from irtkit.diagnostics.frequencies import frequency_table
from irtkit.diagnostics.item_tests import (
    chi_square_columns,
    estimated_parameters,
    pearson_and_ratio,
    source_notes,
)
from irtkit.diagnostics.population_grid import GridSpec, PopulationGrid
from irtkit.estimation.fit import Fit, with_all_items
from irtkit.estimation.source import Source, resolve
from irtkit.kernels.collapse import collapse_levels
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.sum_scores import count_by_total, rest_score_table
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.names import ItemSpec, item_index


@dataclass(frozen=True, repr=False, eq=False)
class SumScoreFit(Summarised):
    """The result of `sum_score_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `n_cells`, `X2`, `G2`, `df`, `p_X2`, `p_G2`, their Holm adjustments
        `p_X2_holm` and `p_G2_holm`, `rmsea` and `note`.
    scale : str
        The sum score that was used.
    """

    table: pd.DataFrame
    scale: str
    _frequencies: Callable[[], pd.DataFrame]
    _notes: Sequence[str]

    @cached_property
    def frequencies(self) -> pd.DataFrame:
        """By `item`, `category` (with its `code`) and `score`: the `n` people at that score, the
        `observed` and `expected` counts, the `cell` that the level was merged into, which is -1
        if the test leaves it out, and the `scale`.
        """
        return self._frequencies().astype({"n": np.int64, "observed": np.int64})

    def summary(self) -> Summary:
        """The table in readable form."""
        title = f"Item fit by {self.scale} score (S-X2 and S-G2)"
        table = self.table.drop(columns=["n_cells", "p_G2_holm"])
        return Summary(title, tables={"A small p signals misfit": table}, notes=self._notes)


def sum_score_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    scale: str | None = None,
    min_expected: float = 5,
    grid: GridSpec | None = None,
    estimated: bool = True,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> SumScoreFit:
    """Test each item's responses against those expected at each sum score.

    Uses the people who answered every item, and counts the others.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    scale : {"subtotal", "total"}, optional
        The sum of the other items, which is the default; or of all, which is the default after
        `fit_cml` and `fit_jml`, because given the total a Rasch model needs no population.
    min_expected : float
        Score levels are merged, within each category, until a cell expects this many people.
    grid : (lowest, highest, step), optional
        The points of the integral, in population SDs; IRTFIT's are (-5, 5, 0.1). By default they
        are as fine as the test needs.
    estimated : bool
        Whether the item parameters were estimated from these data, and so come off the df.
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
    >>> fit = irt.fit_mml(irt.datasets.lsat7())
    >>> irt.sum_score_fit(fit, scale="total", min_expected=0).table["X2"].round(2).tolist()
    [4.75, 14.45, 1.27, 5.24, 0.94]
    """
    minimum = non_negative("min_expected", min_expected)
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    ).without_empty_items()
    usual = "total" if resolved.model._estimator in ("cml", "jml") else "subtotal"
    scale = choose("scale", usual if scale is None else scale, ("subtotal", "total"))
    responses = resolved.responses.complete_cases(
        "a test by sum score", "Use pseudocount_fit, which takes every available response."
    )
    if len(responses.names) < 2:
        raise InputError("A test by sum score needs at least two items. Use pseudocount_fit.")
    observed = counts_by_total(responses)
    observed = observed if scale == "total" else _shifted(observed, -1)
    scores = np.flatnonzero(observed.any(axis=(0, 1)))
    observed, p = observed[:, :, scores], _probabilities(resolved, scale, scores, grid)
    people = observed.sum(axis=1, keepdims=True)
    # A level that determines the response has nothing to test.
    expected = np.where((p > 0).sum(axis=1, keepdims=True) > 1, people * p, 0.0)
    cells = collapse_levels(np.ascontiguousarray(expected).reshape(-1, len(scores)), minimum)
    cells = cells.reshape(p.shape)

    n = int(responses.freq.sum())
    columns = _test(
        observed, expected, p, cells, estimated_parameters(resolved, estimated), minimum
    )
    table = pd.DataFrame({"n": n} | columns, item_index(responses.names))
    notes = [*source_notes(resolved, columns["p_X2"]), *responses.notes]
    if ((observed > 0) & (p == 0)).any():
        notes.append("Some responses are all but impossible under the model, and were left out.")
    frequencies = partial(
        frequency_table,
        resolved.bank,
        "score",
        scores,
        observed,
        people * p,
        cell=cells,
        scale=scale,
    )
    return SumScoreFit(with_all_items(table, resolved.item_notes), scale, frequencies, tuple(notes))


def counts_by_total(responses: Responses) -> Floats:
    """People by [item, category, total score], from complete responses."""
    top = responses.top
    return count_by_total(
        responses.categories, responses.freq, int(top.max()) + 1, int(top.sum()) + 1
    )


def _shifted(table: Floats, direction: int) -> Floats:
    """[item, category, score] from subtotals to totals (1), or back (-1)."""
    return np.stack([np.roll(table[:, k], direction * k, axis=1) for k in range(table.shape[1])], 1)


def _probabilities(source: Source, scale: str, scores: Ints, grid: Any) -> Floats:
    """P(category | score) as [item, category, score]; 0 at a score that cannot occur."""
    bank = source.bank
    if scale == "total" and bank.is_rasch:
        steps, _ = score_steps(bank.rasch_eta(), bank.top, np.arange(len(bank.items)))
        return category_probabilities(steps, scores).transpose(0, 2, 1)
    points = PopulationGrid.of(bank, source.population("scale='subtotal'"), grid)
    joint = rest_score_table(np.exp(bank.log_probabilities(points.theta)), bank.top, points.mass)
    joint = (_shifted(joint, 1) if scale == "total" else joint)[:, :, scores]
    return joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)


def _test(
    observed: Floats, expected: Floats, p: Floats, cells: Ints, estimated: Ints, minimum: float
) -> dict[str, Any]:
    used, width = cells >= 0, max(int(cells.max()) + 1, 1)
    first_of_row = width * np.arange(cells.shape[0] * cells.shape[1]).reshape(*cells.shape[:2], 1)
    label = (first_of_row + cells)[used]
    o, e, ep = (
        np.bincount(label, values[used], first_of_row.size * width).reshape(len(cells), -1)
        for values in (observed, expected, expected * p)
    )
    filled = e > 0
    # Each cell adds its exact mean of X², which is 1 − p where nothing is merged.
    df = np.round((filled - ep / np.where(filled, e, 1)).sum(axis=1) - estimated, 10)
    note = np.select(
        [df <= 0, (filled & (e < minimum)).any(axis=1)],
        ["too few people or scores for a test", f"a whole category expects under {minimum:g}"],
        "",
    )
    x2, g2 = pearson_and_ratio(o.astype(float), e.astype(float))
    statistics = chi_square_columns(x2, g2, df, observed[0].sum())
    return {"n_cells": filled.sum(axis=1)} | statistics | {"note": note}
