"""Responses simulated under a fit or a model."""

from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Categories, Floats, Ints
from irtkit._errors import InputError, whole_number
from irtkit._parallel import Seed, settle_seed
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import model_of
from irtkit.kernels.given_score import draw_responses
from irtkit.models.bank import Bank, Population
from irtkit.models.model import Model, theta_points
from irtkit.responses.encoded import Responses, decode
from irtkit.responses.score_groups import score_groups


def simulate(
    source: Fit | Model, n: int | None = None, *, theta: Any = None, seed: Seed = None
) -> pd.DataFrame:
    """Simulate responses, in the original codes.

    People are drawn from the model's population. Conditional and joint fits assume none, so
    there total scores are drawn from their observed distribution, and then responses given the
    total.

    Parameters
    ----------
    source : Fit or Model
    n : int, optional
        The number of people. Without it the result has a row for each fitted person, with the
        same responses missing. A Model needs `n` or `theta`.
    theta : sequence of float, optional
        Simulate one complete row for each of these values instead.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.simulate(irt.fit_cml(irt.datasets.lsat7()), 200, seed=1).shape
    (200, 5)
    """
    model = model_of(source)
    bank = model._bank
    rng = np.random.default_rng(settle_seed(seed))
    n = None if n is None else whole_number("n", n, 1)
    if theta is not None:
        points = theta_points(theta)
        if n is not None and len(points) not in (1, n):
            raise InputError(f"theta has {len(points)} values for n={n} people. Leave out n.")
        points = np.broadcast_to(points, n or len(points))
        labelled = isinstance(theta, pd.Series) and len(theta) == len(points)
        index = theta.index if labelled else pd.RangeIndex(len(points))
        return decode(_draw_at(bank, points, rng), bank.codings, index)
    if model._population and n is not None:
        points = rng.normal(model._population.mean, model._population.sd, n)
        return decode(_draw_at(bank, points, rng), bank.codings, pd.RangeIndex(n))
    if not isinstance(source, Fit):
        raise InputError(
            "Give the number of people as n, or their theta=."
            if model._population
            else "This Model has no population to draw from. Give theta=, or pass the Fit."
        )
    simulated = simulated_like(bank, model._population, source._responses, n, rng)
    return decode(simulated.categories, bank.codings, simulated.index)


def _draw_at(bank: Bank, theta: Floats, rng: np.random.Generator) -> Categories:
    """Responses [item, person] of people at these thetas."""
    categories = np.empty((len(bank.items), len(theta)), np.int8)
    for k, row in enumerate(categories):
        p = np.exp(bank.take([k]).log_probabilities(theta)[0])
        row[:] = (rng.random(len(theta)) >= p[:-1].cumsum(axis=0)).sum(axis=0)
    return categories


def simulated_like(
    bank: Bank,
    population: Population | None,
    responses: Responses,
    n: int | None,
    rng: np.random.Generator,
) -> Responses:
    """New people with the same responses missing; or, without a population, `n` Rasch people."""
    if population:
        answered = (responses.categories >= 0).repeat(responses.freq.astype(np.int64), axis=1)
        theta = population.mean + population.sd * rng.standard_normal(len(answered.T))
        categories = np.where(answered, _draw_at(bank, theta, rng), np.int8(-1))
    else:
        categories = _draw_given_totals(bank, responses, n, rng)
    size = categories.shape[1]
    index = responses.index if n is None and (responses.freq == 1).all() else pd.RangeIndex(size)
    return Responses(categories, responses.names, responses.codings, index, np.ones(size))


def _draw_given_totals(
    bank: Bank, responses: Responses, n: int | None, rng: np.random.Generator
) -> Categories:
    groups = score_groups(responses)
    everyone = np.repeat(groups.of_row, responses.freq.astype(np.int64))
    if n is None:
        drawn = _resample_within(groups.booklet, everyone, rng)
    else:
        drawn = rng.choice(everyone[groups.highest[everyone] > 0], n)
    order = np.argsort(drawn, kind="stable")
    booklets, bounds = groups.by_booklet(drawn[order])
    stream = rng.integers(2**64, size=1, dtype=np.uint64)
    categories = np.empty((len(bank.items), len(drawn)), np.int8)
    categories[:, order] = draw_responses(
        bank.rasch_eta(), bank.top, booklets, bounds, groups.score[drawn[order]], stream
    )
    return categories


def _resample_within(booklet: Ints, groups: Ints, rng: np.random.Generator) -> Ints:
    """For each person, the group of a random person who answered the same items."""
    donors, own = np.sort(groups), booklet[groups]
    start, stop = (np.searchsorted(booklet[donors], own, side) for side in ("left", "right"))
    return donors[rng.integers(start, stop)]
