"""The few items that measure best."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import shares_of_people
from irtkit.fits.source import Calibration, calibration_of, model_of, population_of
from irtkit.linking.anchors import slopes_of
from irtkit.linking.best_subset import Pool
from irtkit.linking.single_items import covariances_with_sum, single_items
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, listing, whole_number
from irtkit.support.faces import Face

_POINTS_IN_A_RANGE, _ITEMS_FOR_THE_GRID = 41, 8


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
class _People:
    """One group or class, with the items that it can be given."""

    full: Bank
    singles: Bank
    theta: Floats
    mass: Floats  # adds up to the group's share

    def sum_moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Given theta: the means and variances [item, point] of the singles, and the full sum's."""
        moments = []
        for bank in (self.singles, self.full):
            p = np.exp(bank.log_probabilities(self.theta))
            mean, square = (np.arange(p.shape[1], dtype=float) ** power @ p for power in (1, 2))
            moments.append((mean * np.sign(slopes_of(bank))[:, None], square - mean**2))
        return *moments[0], moments[1][0].sum(axis=0), moments[1][1].sum(axis=0)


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
    given, length = calibration_of(source), whole_number("length", length, 1)
    original = model_of(given)
    original.refuse_several_factors()
    if any(group.placeholders for group in original.groups):
        original.refuse_groups("The groups of this model differ in their items.")
    model, shares = by_class(original)[0], shares_of_people(given)
    populations = [own.population or population_of(given, "short_form") for own in model.groups]
    groups, sets = [], []
    for group, population, share in zip(model.groups, populations, shares, strict=True):
        theta, mass = _population_points(group.bank, population)
        each = [single_items(item, theta, mass) for item in group.bank.items]
        sets = [k for k, own in enumerate(each) for _ in own]
        singles = Bank(tuple(item for own in each for item in own))
        groups.append(_People(group.bank, singles, theta, mass * share))
    names = groups[0].singles.names
    kept = [] if keep is None else Names(names, "keep", "model's items").select(keep)
    _refuse_impossible(names, sets, kept, length)
    where = [_points(own, target) for own in groups]
    pool = Pool(
        np.hstack(
            [g.singles.information(theta) for g, (theta, _) in zip(groups, where, strict=True)]
        ),
        np.concatenate([mass for _, mass in where]),
        pooled(populations, shares)[1] ** -2,
        np.array(sets),
        kept,
    )
    table, chosen = _by_length(pool, groups, length)
    items = [names[i] for i in sorted(chosen)]
    alone = [names[i] for i in sorted(chosen) if sets.count(sets[i]) > 1]
    short = _model(given, items, alone)
    return ShortForm(items, table, Model(short), _summary(table, items, target, alone))


def _population_points(bank: Bank, population: Population) -> tuple[Floats, Floats]:
    """Return points of theta and their shares of the people on the scale."""
    # No posterior is needed, so a grid that follows the steepest items will do.
    steepest = np.argsort(-np.abs(slopes_of(bank)))[:_ITEMS_FOR_THE_GRID].tolist()
    grid = PopulationGrid.of(bank.take(steepest), population, None)
    return grid.theta, grid.mass / grid.mass.sum()


def _refuse_impossible(
    names: list[Hashable], sets: list[int], kept: list[int], length: int
) -> None:
    if together := [names[i] for i in kept if [sets[j] for j in kept].count(sets[i]) > 1]:
        raise InputError(f"keep names {listing(together)}, which depend on each other. Keep one.")
    if not len(kept) <= length <= sets[-1] + 1:
        raise InputError(
            f"length must be from {max(1, len(kept))} to {sets[-1] + 1}, not {length}: the form "
            "holds all of keep=, and at most one item of each dependent set."
        )


def _points(people: _People, target: tuple[float, float] | None) -> tuple[Floats, Floats]:
    if target is None:
        return people.theta, people.mass
    try:
        low, high = map(float, target)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= high < np.inf:
        raise InputError(f"target must be a range of theta, such as (1, 2.5), not {target!r}.")
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_IN_A_RANGE)
    return low + (high - low) * (nodes + 1) / 2, weights / 2 * people.mass.sum()


def _by_length(pool: Pool, groups: list[_People], length: int) -> tuple[pd.DataFrame, list[int]]:
    means, variances, full_mean, full_variance = map(
        np.hstack, zip(*(own.sum_moments() for own in groups), strict=True)
    )
    # An item also varies with the rest of its set, which the full sum holds.
    with_set = np.hstack(
        [np.vstack([covariances_with_sum(i, g.theta) for i in g.full.items]) for g in groups]
    )
    mass = np.concatenate([own.mass for own in groups])
    chosen, rows, names = pool.keep, {}, groups[0].singles.names
    for n in range(max(1, len(chosen)), length + 1):
        chosen, proven = pool.best(chosen, n)
        total = pool.information[chosen].sum(axis=0)
        both = np.cov(means[chosen].sum(axis=0), full_mean, aweights=mass, ddof=0)
        short, shared = (mass @ own[chosen].sum(axis=0) for own in (variances, with_set))
        both += [[short, shared], [shared, mass @ full_variance]]
        rows[n] = (
            float(pool.value(total)),
            total @ pool.mass,
            both[0, 1] / np.sqrt(both[0, 0] * both[1, 1]),
            tuple(names[i] for i in sorted(chosen)),
            "" if proven else "no exchange of one item improves it",
        )
    columns = ["reliability", "information", "correlation", "items", "note"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="length"), columns), chosen


def _model(calibration: Calibration, items: list[Hashable], alone: list[Hashable]) -> ModelRecord:
    """Return the model of the chosen `items`, of which `alone` were taken out of their sets."""
    original, groups = model_of(calibration), []
    for group in original.groups:
        if alone:
            # Without the rest of its set an item is no Rasch item, and so needs the population.
            population = group.population or population_of(calibration, "short_form")
            theta, mass = _population_points(group.bank, population)
            singles = [one for item in group.bank.items for one in single_items(item, theta, mass)]
            group = replace(group, bank=Bank(tuple(singles)), population=population)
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
    alone: list[Hashable],
) -> Summary:
    facts = {
        "Items": listing(items, len(items)),
        "Measuring": "the population" if target is None else "theta from {} to {}".format(*target),
    }
    notes = ["These figures take the parameters as known, so new data will give a little less."]
    if alone:
        notes.append(
            f"Without the rest of its set, the model takes each of {listing(alone)} as the nearest "
            "generalised partial credit item. To test the short form, fit its items anew."
        )
    return Summary("Short form", facts, {"By length": table.drop(columns="items")}, notes)
