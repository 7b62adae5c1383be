"""The public function `short_form`, which chooses the few items that measure best.

It takes three steps:

1. Each testlet or dependent set is broken up into single items (see `single_items`).
2. Their information is tabulated at points of theta. With groups, or classes of split items, the
   points of all the groups are put side by side, each weighted by its group's share of the people.
3. For each length, `best_subset` finds the items with the highest marginal reliability.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import shares_of_people
from irtkit.fits.source import Calibration, calibration_of, model_of, population_of
from irtkit.linking.anchors import slopes_of
from irtkit.linking.best_subset import ItemPool
from irtkit.linking.single_items import covariances_with_sum, single_items
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled_mean_and_sd
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, listing, whole_number
from irtkit.support.faces import Face

_POINTS_IN_A_TARGET_RANGE = 41
# The grid over a population is made fine enough for this many of the steepest items.
_ITEMS_FOR_THE_GRID = 8


@dataclass(frozen=True, repr=False, eq=False)
class ShortForm(Face[Summary]):
    """The result of `short_form`.

    Attributes
    ----------
    items : list
        In the order of the source.
    table : DataFrame
        By `length`, for the best form of each: its marginal `reliability` and mean `information`,
        over the population or the target; the `correlation` of its sum score with the full
        scale's, in the population; and its `items`, which need not hold those of a shorter form.
    model : Model
        Of those items, on the source's scale.
    """

    items: list[Hashable]
    table: pd.DataFrame
    model: Model
    _record: Summary

    def summary(self) -> Summary:
        """The table in readable form."""
        return self._record


@dataclass(frozen=True, eq=False)
class _GroupItems:
    """The items of one group or class, and the points of theta that stand for its people."""

    full: Bank  # as in the model, where a set is one item
    singles: Bank  # with each set broken up into its members
    theta: Floats
    mass: Floats  # adds up to the group's share of all the people


@one_blas_thread
def short_form(
    source: Fit | Model,
    length: int,
    *,
    target: tuple[float, float] | None = None,
    keep: ItemSpec = None,
) -> ShortForm:
    """Choose the items with the highest marginal reliability.

    Of the items in one of the model's testlets or dependent sets, it takes at most one.

    Parameters
    ----------
    source : Fit or Model
        With one factor.
    length : int
    target : (float, float), optional
        A range of theta to measure evenly, in place of the population.
    keep : optional
        Items that must stay.

    Returns
    -------
    ShortForm

    References
    ----------
    van der Linden (2005), Linear Models for Optimal Test Design.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.short_form(irt.fit_mml(irt.datasets.lsat7()), 2).items
    ['item2', 'item3']
    """
    calibration = calibration_of(source)
    length = whole_number("length", length, 1)
    original = model_of(calibration)
    original.refuse_several_factors()
    if any(group.placeholders for group in original.groups):
        original.refuse_groups("The groups of this model differ in their items.")
    model, _ = by_class(original)
    shares = shares_of_people(calibration)
    populations = [
        group.population or population_of(calibration, "short_form") for group in model.groups
    ]

    groups = []
    for group, population, share in zip(model.groups, populations, shares, strict=True):
        theta, mass = _population_points(group.bank, population)
        singles, set_of_item = _break_up_sets(group.bank, theta, mass)
        groups.append(_GroupItems(group.bank, singles, theta, mass * share))
    # The names and the sets are the same in every group.
    names = groups[0].singles.names
    kept = [] if keep is None else Names(names, "keep", "model's items").select(keep)
    _refuse_impossible(names, set_of_item, kept, length)

    information, masses = [], []
    for group_items in groups:
        theta, mass = _points_to_measure(group_items, target)
        information.append(group_items.singles.information(theta))
        masses.append(mass)
    _, sd = pooled_mean_and_sd(populations, shares)
    pool = ItemPool(
        np.hstack(information), np.concatenate(masses), sd**-2, np.array(set_of_item), kept
    )
    table, chosen = _best_forms_by_length(pool, groups, length)

    items = [names[i] for i in sorted(chosen)]
    from_sets = [names[i] for i in sorted(chosen) if set_of_item.count(set_of_item[i]) > 1]
    short_model = _short_model(calibration, items, from_sets)
    return ShortForm(items, table, Model(short_model), _summary(table, items, target, from_sets))


def _break_up_sets(bank: Bank, theta: Floats, mass: Floats) -> tuple[Bank, list[int]]:
    """Return the bank with each set replaced by its members, and each item's position in `bank`."""
    singles, set_of_item = [], []
    for i, item in enumerate(bank.items):
        for member in single_items(item, theta, mass):
            singles.append(member)
            set_of_item.append(i)
    return Bank(tuple(singles)), set_of_item


def _population_points(bank: Bank, population: Population) -> tuple[Floats, Floats]:
    """Return points of theta and their shares of the people on the scale."""
    # No posterior is needed, so a grid that follows the steepest items will do.
    steepest = np.argsort(-np.abs(slopes_of(bank)))[:_ITEMS_FOR_THE_GRID].tolist()
    grid = PopulationGrid.of(bank.take(steepest), population, None)
    return grid.theta, grid.mass / grid.mass.sum()


def _refuse_impossible(
    names: list[Hashable], set_of_item: list[int], kept: list[int], length: int
) -> None:
    """Raise an InputError unless a form of this length can have all the items that are kept."""
    kept_sets = [set_of_item[i] for i in kept]
    together = [names[i] for i in kept if kept_sets.count(set_of_item[i]) > 1]
    if together:
        raise InputError(f"keep names {listing(together)}, which depend on each other. Keep one.")
    n_sets = set_of_item[-1] + 1
    if not len(kept) <= length <= n_sets:
        raise InputError(
            f"length must be from {max(1, len(kept))} to {n_sets}, not {length}: the form "
            "holds all of keep=, and at most one item of each dependent set."
        )


def _points_to_measure(
    group: _GroupItems, target: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Return the points of theta over which reliability is averaged, and their weights.

    They are the group's population, or else a Gauss-Legendre rule for a uniform distribution over
    the `target` range. Either way the weights add up to the group's share.
    """
    if target is None:
        return group.theta, group.mass
    try:
        low, high = map(float, target)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= high < np.inf:
        raise InputError(f"target must be a range of theta, such as (1, 2.5), not {target!r}.")
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_IN_A_TARGET_RANGE)
    return low + (high - low) * (nodes + 1) / 2, weights / 2 * group.mass.sum()


def _score_moments(bank: Bank, theta: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each item's score given theta, as [item, point].

    An item with a negative slope has its mean negated, so that it counts as reversed in a sum.
    """
    p = np.exp(bank.log_probabilities(theta))
    categories = np.arange(p.shape[1], dtype=float)
    mean = categories @ p
    variance = categories**2 @ p - mean**2
    return mean * np.sign(slopes_of(bank))[:, None], variance


@dataclass(frozen=True, eq=False)
class _SumMoments:
    """The moments given theta that make up the correlation of a short form's sum with the full sum.

    The points are those of all the groups' populations, side by side.
    """

    mass: Floats  # [point]
    item_means: Floats  # [single item, point], as are the next two
    item_variances: Floats
    covariances_with_full: Floats
    full_mean: Floats  # [point], as is the next
    full_variance: Floats

    @classmethod
    def of(cls, groups: list[_GroupItems]) -> "_SumMoments":
        of_singles = [_score_moments(group.singles, group.theta) for group in groups]
        of_full = [_score_moments(group.full, group.theta) for group in groups]
        # Given theta, an item covaries only with its own set's part of the full sum.
        covariances = [
            np.vstack([covariances_with_sum(item, group.theta) for item in group.full.items])
            for group in groups
        ]
        return cls(
            mass=np.concatenate([group.mass for group in groups]),
            item_means=np.hstack([means for means, _ in of_singles]),
            item_variances=np.hstack([variances for _, variances in of_singles]),
            covariances_with_full=np.hstack(covariances),
            full_mean=np.hstack([means.sum(axis=0) for means, _ in of_full]),
            full_variance=np.hstack([variances.sum(axis=0) for _, variances in of_full]),
        )

    def correlation(self, form: list[int]) -> float:
        """Return the correlation of the sum of these items with the sum of all.

        The sums' covariance matrix is the covariance of their means given theta, plus the mean of
        their covariance given theta.
        """
        short_mean = self.item_means[form].sum(axis=0)
        covariance = np.cov(short_mean, self.full_mean, aweights=self.mass, ddof=0)
        within_short = self.mass @ self.item_variances[form].sum(axis=0)
        within_both = self.mass @ self.covariances_with_full[form].sum(axis=0)
        within_full = self.mass @ self.full_variance
        covariance += [[within_short, within_both], [within_both, within_full]]
        return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def _best_forms_by_length(
    pool: ItemPool, groups: list[_GroupItems], length: int
) -> tuple[pd.DataFrame, list[int]]:
    """Return `ShortForm.table`, and the positions of the items in the longest form."""
    moments = _SumMoments.of(groups)
    names = groups[0].singles.names
    form = pool.keep
    rows = {}
    for n in range(max(1, len(pool.keep)), length + 1):
        form, proven_best = pool.best_form(form, n)
        information = pool.test_information(form)
        rows[n] = (
            float(pool.reliability(information)),
            information @ pool.mass,
            moments.correlation(form),
            tuple(names[i] for i in sorted(form)),
            "" if proven_best else "not proven best, but no exchange of one item improves it",
        )
    columns = ["reliability", "information", "correlation", "items", "note"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="length"), columns), form


def _short_model(
    calibration: Calibration, items: list[Hashable], from_sets: list[Hashable]
) -> ModelRecord:
    """Return the model of the chosen `items`, of which `from_sets` were taken out of their sets."""
    original = model_of(calibration)
    groups = []
    for group in original.groups:
        if from_sets:
            # Without the rest of its set an item is no Rasch item, and so needs the population.
            population = group.population or population_of(calibration, "short_form")
            theta, mass = _population_points(group.bank, population)
            singles, _ = _break_up_sets(group.bank, theta, mass)
            group = replace(group, bank=singles, population=population)
        groups.append(replace(group, bank=group.bank.select(items)))
    for item in groups[0].bank.items:
        origin = item.coding.origin
        if origin and len(origin.where) > 1:
            raise InputError(
                f"{origin.name} is in a set that is split by several covariates. Make one column "
                f"of {listing(where.column for where in origin.where)}, and split by that."
            )
    return replace(original, groups=tuple(groups), settings=None)


def _summary(
    table: pd.DataFrame,
    items: list[Hashable],
    target: tuple[float, float] | None,
    from_sets: list[Hashable],
) -> Summary:
    facts = {
        "Items": listing(items, len(items)),
        "Measuring": "the population" if target is None else "theta from {} to {}".format(*target),
    }
    notes = [
        "These figures take the item parameters as known, so they will be a little lower in new "
        "data."
    ]
    if from_sets:
        notes.append(
            f"These items belong to a testlet or a dependent set of items: {listing(from_sets)}. "
            "On its own, each is approximated by the nearest generalised partial credit item. To "
            "test the short form, fit its items anew."
        )
    return Summary("Short form", facts, {"By length": table.drop(columns="items")}, notes)
