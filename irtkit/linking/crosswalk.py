"""The public function `crosswalk`: from the sum score on one form to that on another.

The two forms must be on one scale. True-score equating finds the theta at which the source's
expected sum equals a score, and takes the target's expected sum there. Observed-score equating
computes both forms' distributions of sums in one population, and matches their percentile ranks
(Kolen and Brennan 2014, chapter 6).
"""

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
from irtkit.scoring.score_table import items_lacking_a_middle_sum, lowest_sum
from irtkit.support.arrays import Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import InputError, choose, listing, warn

METHODS = ("true-score", "observed-score")
_BISECTION_STEPS = 60
# The models seem to be on different scales if their common items' thresholds differ by more logits
# than this, or their slopes by a larger ratio. Linking leaves the common items far closer.
_MAX_THRESHOLD_SHIFT = 0.2
_MAX_SLOPE_RATIO = 1.2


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
    method = choose("method", method, METHODS)
    calibration = calibration_of(source)
    pairs = _paired_groups(model_of(calibration), model_of(calibration_of(target)))
    # The groups of a model are on one scale, so one pair tells whether the two models are.
    first_source, first_target = next(iter(pairs.values()))
    _warn_of_other_scales(first_source.bank, first_target.bank)
    tables = []
    for source_group, target_group in pairs.values():
        source_form = source_group.bank.select(items)
        _refuse_falling_items(source_form)
        target_form = target_group.bank.select(target_items)
        _refuse_falling_items(target_form)
        for form in (source_form, target_form):
            if items_lacking_a_middle_sum(form):
                warn(
                    f"Nobody had some of the sums of {listing(items_lacking_a_middle_sum(form))}. "
                    "The scores in this table therefore count the categories that remain, and are "
                    "not sums of the answers. For sums of the answers, compare the score_table of "
                    "the two forms."
                )
        if method == "true-score":
            theta, equivalent, note = _by_true_scores(source_form, target_form)
        else:
            purpose = "method='observed-score'"
            population = source_group.population or population_of(calibration, purpose)
            theta, equivalent, note = _by_percentile_ranks(source_form, target_form, population)
        columns = {"theta": theta, "equivalent": equivalent + lowest_sum(target_form), "note": note}
        scores = pd.Index(np.arange(len(theta)) + lowest_sum(source_form), name="score")
        tables.append(pd.DataFrame(columns, scores))
    return tables[0] if len(tables) == 1 else stack(tables, list(pairs))


def _paired_groups(source: ModelRecord, target: ModelRecord) -> dict[Hashable, tuple[Group, Group]]:
    """Return, by label, the forms of the source and of the target that the same people take."""
    for model in (source, target):
        model.refuse_several_factors()
        model.refuse_separate_scales()
        if any(group.placeholders for group in model.groups):
            model.refuse_groups("Some groups have no parameters for some of the items.")
    source, _ = by_class(source)
    target, _ = by_class(target)
    if set(source.labels) == set(target.labels) and source.group_column == target.group_column:
        by_label = {group.label: group for group in target.groups}
        return {group.label: (group, by_label[group.label]) for group in source.groups}
    if target.all_invariant:
        return {group.label: (group, target.groups[0]) for group in source.groups}
    if not source.has_groups:
        return {group.label: (source.group, group) for group in target.groups}
    return {(a.label, b.label): (a, b) for a, b in product(source.groups, target.groups)}


def _refuse_falling_items(bank: Bank) -> None:
    """Raise an InputError if any item's score does not rise with theta."""
    step_slopes = bank.layout.step_slopes(bank.vector)
    falling = [name for name, row in zip(bank.names, step_slopes, strict=True) if row.sum() <= 0]
    if falling:
        raise InputError(
            f"A sum score must rise with theta, and {listing(falling)} do not. Fit with reverse= "
            "for them, or leave them out."
        )


def _warn_of_other_scales(source: Bank, target: Bank) -> None:
    """Warn if the items that the models share have clearly different thresholds or slopes."""
    max_scores = dict(zip(target.names, target.max_score, strict=True))
    common = [item.name for item in source.items if max_scores.get(item.name) == item.max_score]
    if not common:
        return
    source = source.take([source.names.index(name) for name in common])
    target = target.take([target.names.index(name) for name in common])
    shifts_in_logits = (source.thresholds() - target.thresholds()) * slopes_of(target)[:, None]
    slope_ratio = np.abs(slopes_of(source)).sum() / np.abs(slopes_of(target)).sum()
    other_origin = abs(np.nanmedian(shifts_in_logits)) > _MAX_THRESHOLD_SHIFT
    other_unit = np.abs(np.log(slope_ratio)) > np.log(_MAX_SLOPE_RATIO)
    if other_origin or other_unit:
        warn(
            "The models' common items differ as if the models were on different scales. If they "
            "are, this table is wrong. Pass link(source, target).model as the source."
        )


def _by_true_scores(source: Bank, target: Bank) -> tuple[Floats, Floats, Texts]:
    """Return theta, the true-score equivalent and a note, for each sum score on `source`.

    With guessing, no theta gives an expected sum below the sum of the lower asymptotes. Such scores
    are interpolated linearly between 0 and that limit, and likewise above the upper asymptotes.
    """
    sums = np.arange(source.max_score.sum() + 1.0)
    source_max, target_max = sums[-1], target.max_score.sum()
    # Two thetas so far out that the expected sums have reached their limits.
    grid_ends = likelihood_grid(source).theta[[0, -1]]
    far_ends = grid_ends.mean() + 1e3 * (grid_ends - grid_ends.mean())
    source_low, source_high = expected_scores(source, far_ends).sum(axis=0).round(9)
    target_low, target_high = expected_scores(target, far_ends).sum(axis=0).round(9)

    # Find each score's theta by bisection.
    lower = np.full(len(sums), far_ends[0])
    upper = np.full(len(sums), far_ends[1])
    for _ in range(_BISECTION_STEPS):
        theta = (lower + upper) / 2
        too_low = expected_scores(source, theta).sum(axis=0) < sums
        lower = np.where(too_low, theta, lower)
        upper = np.where(too_low, upper, theta)

    # `or 1` avoids 0 / 0 where the items have no asymptote at that end.
    below_limit = sums * target_low / (source_low or 1)
    above_limit = target_max - (
        (source_max - sums) * (target_max - target_high) / (source_max - source_high or 1)
    )
    interpolated = np.where(sums <= source_low, below_limit, above_limit)
    has_theta = (sums > source_low) & (sums < source_high)
    equivalent = np.where(has_theta, expected_scores(target, theta).sum(axis=0), interpolated)
    theta = np.select(
        [has_theta, sums == source_low, sums == source_high], [theta, -np.inf, np.inf], np.nan
    )
    note = np.select(
        [sums == 0, sums == source_max, sums <= source_low, sums >= source_high],
        [
            "lowest possible score",
            "highest possible score",
            "below guessing, so interpolated",
            "above the ceiling, so interpolated",
        ],
        "",
    )
    return theta, equivalent, note.astype(object)


def _by_percentile_ranks(
    source: Bank, target: Bank, population: Population
) -> tuple[Floats, Floats, Texts]:
    """Return theta, the equipercentile equivalent and a note, for each sum score on `source`.

    Theta is the posterior mean given the score.
    """
    source_shares = _sum_score_distribution(source, population)
    target_shares = _sum_score_distribution(target, population)
    # Each tail is counted from its own end, where tiny shares keep their digits.
    from_below = _equipercentile(source_shares, target_shares)
    below_the_top = _equipercentile(source_shares[::-1], target_shares[::-1])[::-1]
    from_above = len(target_shares) - 1 - below_the_top
    equivalent = np.where(source_shares.cumsum() < 0.5, from_below, from_above)

    all_answered = np.ones((len(source.max_score), 1), bool)
    patterns = pattern_with_sum(all_answered, source.max_score, np.arange(len(source_shares)))
    scores = score_patterns(source, population, patterns, "eap_sum")
    return scores.theta, equivalent, scores.note


def _equipercentile(source_shares: Floats, target_shares: Floats) -> Floats:
    """Return, for each score on the source, the score on the target with its percentile rank.

    The people with a score are taken to be spread evenly over half a point to either side of it.
    """
    ranks = source_shares.cumsum() - source_shares / 2
    cumulative = np.append(0, target_shares.cumsum())
    return np.interp(ranks, cumulative, np.arange(len(cumulative)) - 0.5)


def _sum_score_distribution(bank: Bank, population: Population) -> Floats:
    """Return the share of the population that has each sum score."""
    tables = PopulationGrid.of(bank, population, None).tables(bank)
    parts = [score_distribution(p, bank.max_score, mass).sum(axis=1) for p, mass in tables]
    return np.sum(parts, axis=0)
