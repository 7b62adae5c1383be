"""From the sum score on one form to that on another."""

from collections.abc import Hashable
from itertools import product

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of, population_of
from irtkit.kernels.sum_scores import score_distribution
from irtkit.linking.anchors import slopes_of
from irtkit.linking.drift import expected_scores
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import Group, ModelRecord
from irtkit.models.tables import stack
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.names import ItemSpec
from irtkit.scoring.grids import likelihood_grid
from irtkit.scoring.methods import pattern_with_sum, score_patterns
from irtkit.scoring.score_table import lowest_sum
from irtkit.support.arrays import Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import InputError, choose, listing, warn

METHODS = ("true-score", "observed-score")
_HALVINGS = 60
# In logits and as a ratio. Linking leaves the common items far closer than this.
_OTHER_ORIGIN, _OTHER_UNIT = 0.2, 1.2


@one_blas_thread
def crosswalk(
    source: Fit | Model,
    target: Fit | Model,
    *,
    items: ItemSpec = None,
    target_items: ItemSpec = None,
    method: str = "true-score",
) -> pd.DataFrame:
    """For each sum score on one fully answered form, the equivalent sum on another.

    Parameters
    ----------
    source, target : Fit or Model
        On one scale: the same model twice, a base and `Link.model`, or a fit and its anchors.
    items, target_items : optional
        The forms' items; all of each model by default.
    method : {"true-score", "observed-score"}
        Match the expected sums at each theta, or the sums' percentile ranks in the population of
        `source`.

    Returns
    -------
    DataFrame
        Indexed by `score`. Both it and `equivalent` count each item's categories from 0. `theta` is
        where the score is expected, or for "observed-score" the posterior mean given the score.
        With groups or split items, `group` is the first index level. If both forms have groups, and
        not the same ones, its labels are pairs of the source's and the target's.

    References
    ----------
    Kolen and Brennan (2014), Test Equating, Scaling, and Linking, chapter 6.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.lsat7())
    >>> table = irt.crosswalk(fit, fit, items="item1-item2", target_items="item3-item5")
    >>> table["equivalent"].round(1).tolist()
    [0.0, 1.5, 3.0]
    """
    method, calibration = choose("method", method, METHODS), calibration_of(source)
    pairs, tables = _paired_groups(model_of(calibration), model_of(calibration_of(target))), []
    # The groups of a model are on one scale, so one pair tells whether the two models are.
    first_source, first_target = next(iter(pairs.values()))
    _warn_of_other_scales(first_source.bank, first_target.bank)
    for of_source, of_target in pairs.values():
        ours = _rising(of_source.bank.select(items))
        theirs = _rising(of_target.bank.select(target_items))
        if method == "true-score":
            theta, equivalent, note = _by_true_scores(ours, theirs)
        else:
            population = of_source.population or population_of(
                calibration, "method='observed-score'"
            )
            theta, equivalent, note = _by_percentile_ranks(ours, theirs, population)
        columns = {"theta": theta, "equivalent": equivalent + lowest_sum(theirs), "note": note}
        scores = pd.Index(np.arange(len(theta)) + lowest_sum(ours), name="score")
        tables.append(pd.DataFrame(columns, scores))
    return tables[0] if len(tables) == 1 else stack(tables, list(pairs))


def _paired_groups(source: ModelRecord, target: ModelRecord) -> dict[Hashable, tuple[Group, Group]]:
    """Return, by label, the forms of the source and of the target that the same people take."""
    for model in (source, target):
        model.refuse_several_factors()
        model.refuse_separate_scales()
        if any(group.placeholders for group in model.groups):
            model.refuse_groups("Some groups have no parameters for some of the items.")
    ours, theirs = by_class(source)[0], by_class(target)[0]
    if set(ours.labels) == set(theirs.labels) and ours.group_column == theirs.group_column:
        by_label = {group.label: group for group in theirs.groups}
        return {group.label: (group, by_label[group.label]) for group in ours.groups}
    if theirs.all_invariant:
        return {group.label: (group, theirs.groups[0]) for group in ours.groups}
    if not ours.has_groups:
        return {group.label: (ours.group, group) for group in theirs.groups}
    return {(a.label, b.label): (a, b) for a, b in product(ours.groups, theirs.groups)}


def _rising(bank: Bank) -> Bank:
    steps = bank.layout.step_slopes(bank.vector)
    falling = [name for name, own in zip(bank.names, steps, strict=True) if own.sum() <= 0]
    if falling:
        raise InputError(
            f"A sum score must rise with theta, and {listing(falling)} do not. Fit with reverse= "
            "for them, or leave them out."
        )
    return bank


def _warn_of_other_scales(first: Bank, second: Bank) -> None:
    tops = dict(zip(second.names, second.max_score, strict=True))
    common = [item.name for item in first.items if tops.get(item.name) == item.max_score]
    if not common:
        return
    ours, theirs = (bank.take([*map(bank.names.index, common)]) for bank in (first, second))
    gaps = (ours.thresholds() - theirs.thresholds()) * slopes_of(theirs)[:, None]
    ratio = np.abs(np.log(np.abs(slopes_of(ours)).sum() / np.abs(slopes_of(theirs)).sum()))
    if abs(np.nanmedian(gaps)) > _OTHER_ORIGIN or ratio > np.log(_OTHER_UNIT):
        warn(
            "The models' common items differ as if they were on different scales, and the table "
            "is then wrong. Pass link(source, target).model as the source."
        )


def _by_true_scores(ours: Bank, theirs: Bank) -> tuple[Floats, Floats, Texts]:
    """Beyond the expected sums that guessing and ceilings allow, a line runs to the end."""
    sums, reach = np.arange(ours.max_score.sum() + 1.0), likelihood_grid(ours).theta[[0, -1]]
    far = reach.mean() + 1e3 * (reach - reach.mean())
    (low, high), limits = (
        expected_scores(bank, far).sum(axis=0).round(9) for bank in (ours, theirs)
    )
    inside = (sums > low) & (sums < high)
    below, above = (np.full(len(sums), end) for end in far)
    for _ in range(_HALVINGS):
        theta = (below + above) / 2
        short = expected_scores(ours, theta).sum(axis=0) < sums
        below, above = np.where(short, theta, below), np.where(short, above, theta)
    max_score = theirs.max_score.sum()
    outside = np.where(
        sums <= low,
        sums * limits[0] / (low or 1),
        max_score - (sums[-1] - sums) * (max_score - limits[1]) / (sums[-1] - high or 1),
    )
    note = np.select(
        [sums == 0, sums == sums[-1], sums <= low, sums >= high],
        [
            "lowest possible score",
            "highest possible score",
            "below guessing, so interpolated",
            "above the ceiling, so interpolated",
        ],
        "",
    )
    return (
        np.select([inside, sums == low, sums == high], [theta, -np.inf, np.inf], np.nan),
        np.where(inside, expected_scores(theirs, theta).sum(axis=0), outside),
        note.astype(object),
    )


def _by_percentile_ranks(
    ours: Bank, theirs: Bank, population: Population
) -> tuple[Floats, Floats, Texts]:
    """Each score is spread evenly over half a point to either side."""
    own, other = (_shares(bank, population) for bank in (ours, theirs))

    def from_below(own: Floats, other: Floats) -> Floats:
        edges = np.append(0, other.cumsum())
        return np.interp(own.cumsum() - own / 2, edges, np.arange(len(edges)) - 0.5)

    # Each tail is counted from its own end, where tiny shares keep their digits.
    from_above = len(other) - 1 - from_below(own[::-1], other[::-1])[::-1]
    equivalent = np.where(own.cumsum() < 0.5, from_below(own, other), from_above)
    patterns = pattern_with_sum(
        np.ones((len(ours.max_score), 1), bool), ours.max_score, np.arange(len(own))
    )
    scores = score_patterns(ours, population, patterns, "eap_sum")
    return scores.theta, equivalent, scores.note


def _shares(bank: Bank, population: Population) -> Floats:
    tables = PopulationGrid.of(bank, population, None).tables(bank)
    return np.sum(
        [score_distribution(p, bank.max_score, mass).sum(axis=1) for p, mass in tables], axis=0
    )
