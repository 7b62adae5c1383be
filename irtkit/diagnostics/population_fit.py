"""The test of the population: the observed against the expected distribution of the sum score."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.by_score import by_booklet, shifted
from irtkit.diagnostics.shared.cautions import source_notes
from irtkit.diagnostics.shared.chi_square import pearson_and_ratio
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, always
from irtkit.diagnostics.shared.findings import about_the_model
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord, notes_of, with_bootstrap
from irtkit.diagnostics.shared.stacked import rest_scores_in, totals_in
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.marginal.choose_population import solved
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.kernels.collapse import collapse_levels
from irtkit.kernels.sum_scores import rest_score_table, score_distribution
from irtkit.models.bank import Bank, warn_of_mixed_signs
from irtkit.models.tables import stack
from irtkit.quadrature.derivatives import scores_by_item
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.answered_sets import AnsweredSets
from irtkit.responses.booklets import Booklets
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MIN_EXPECTED, _LEAST_DF = 5.0, 0.5


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PopulationFit(GlobalTest):
    """The result of `population_fit`.

    Attributes
    ----------
    statistic, df, p_value, p_bootstrap
        Pearson's X². Its df is its mean under the model, and so no whole number.
    frequencies : DataFrame
        By `score`: the `observed` and `expected` people, and the `cell` that the score was merged
        into. With groups or booklets, `group` comes first.
    n : int
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md.
    """

    frequencies: pd.DataFrame
    n: int

    def summary(self) -> Summary:
        """The test, and the scores that depart most."""
        table = self.frequencies
        keys = [*table.columns[: table.columns.get_loc("score")], "cell"]
        cells = table.groupby(keys, sort=False).agg(
            low=("score", "min"),
            high=("score", "max"),
            observed=("observed", "sum"),
            expected=("expected", "sum"),
        )
        cells.insert(
            0,
            "scores",
            [
                f"{a}" if a == b else f"{a}-{b}"
                for a, b in zip(cells.pop("low"), cells.pop("high"), strict=True)
            ],
        )
        cells["residual"] = (cells["observed"] - cells["expected"]) / np.sqrt(cells["expected"])
        worst = cells.reset_index().sort_values("residual", key=abs, ascending=False).head(5)
        shown = worst.drop(columns="cell").set_index([*keys[:-1], "scores"])
        advice = "A small p speaks against the population. Try fit_mml with population='auto'."
        facts = self._facts() | {"People": f"{self.n:,}"}
        tables = {"The sum scores that depart most": shown}
        return Summary("Fit of the population", facts, tables, [*notes_of(self), advice])


@one_blas_thread
@without_regression
@with_shared_keywords
def population_fit(
    fit: Fit,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> PopulationFit:
    """Test a marginal fit's population by the distribution of the sum score.

    A person with gaps counts with their sum on the items that they answered, scaled up. Each
    group, and each booklet, has its own distribution.

    Parameters
    ----------
    fit : Fit
        By `fit_mml`, with one factor.
    {bootstrap, seed, executor, progress}

    Returns
    -------
    PopulationFit

    References
    ----------
    Li and Cai (2018), Educational and Psychological Measurement 78, 857-886.

    Examples
    --------
    >>> import irtkit as irt
    >>> test = irt.population_fit(irt.fit_mml(irt.datasets.lsat7()))
    >>> test.frequencies["observed"].tolist()
    [12, 40, 114, 205, 321, 308]
    """
    plan = Bootstrap.of(bootstrap, seed, True, executor, progress)
    if not (isinstance(fit, Fit) and isinstance(unwrap(fit).estimator, MarginalEstimator)):
        raise InputError(
            "population_fit takes a Fit from fit_mml, since the other estimators assume none. "
            "To test one for given items, pass fit_mml(data, fixed=model)."
        )
    source = Source.whole(unwrap(fit))
    source.model.refuse_several_factors()
    booklets = Booklets.of(source.responses)
    parts = list(_distributions(source, booklets, with_rates=True))
    cells = [collapse_levels(part.expected[None], _MIN_EXPECTED)[0] for part in parts]
    if (df := _df(source, parts, cells)) < _LEAST_DF:
        raise InputError(
            "The fit takes up all that these sum scores tell, so its population cannot be tested. "
            "That needs more items or more people."
        )
    statistic = _pearson(parts, cells)
    tables = [
        pd.DataFrame(
            {
                "score": np.arange(len(own)),
                "observed": part.observed.astype(np.int64),
                "expected": part.expected,
                "cell": own,
            }
        )
        for part, own in zip(parts, cells, strict=True)
    ]
    labels = [part.label for part in parts]
    result = PopulationFit(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, df)),
        frequencies=tables[0]
        if labels == [None]
        else stack(tables, labels).reset_index("group").reset_index(drop=True),
        n=int(sum(part.observed.sum() for part in parts)),
        _record=ResultRecord(
            notes=[
                *source_notes("population_fit", source),
                *warn_of_mixed_signs(source.items),
                *(note for part in parts for note in part.notes),
            ],
            source=source,
            statistics=Statistics(
                partial(_statistic, booklets),
                ["X2"],
                ["X2"],
                of_stack=_of_stack if source.responses.categories.min() >= 0 else None,
            ),
            statistic_name="X2 of the sum scores",
        ),
    )
    return with_bootstrap(result, plan)


@dataclass(frozen=True, eq=False)
class _Distribution:
    """Of the sum score in one booklet of one group."""

    group: int
    label: Hashable
    observed: Floats
    expected: Floats
    squares: Floats  # Σ over the people of P(score) P(other score)
    # d expected / d(the group's φ), and d expected / d(log mass) at each point.
    by_item: Floats
    by_point: Floats
    notes: list[str]


def _distributions(
    source: Source, booklets: Booklets | None, with_rates: bool
) -> Iterator[_Distribution]:
    for g, label, seen, own in by_booklet(source, booklets):
        group = source.model.groups[g]
        assert group.population is not None
        bank, grid, x = (
            group.bank,
            PopulationGrid.of(group.bank, group.population, None),
            own.responses.categories,
        )
        p, mass = map(np.exp, grid.log_table(bank))
        rises = _rises(bank, bank.standardised(group.population), grid, p) if with_rates else None
        found, complete = (
            AnsweredSets.of(own.responses, 4 * len(mass)),
            np.flatnonzero(x.min(axis=0) >= 0),
        )
        sets = [(np.array(seen), complete)] * bool(len(complete))
        sets += [
            (np.array(seen)[answered], found.rows[a:b])
            for answered, (a, b) in zip(found.sets, pairwise(found.bounds), strict=True)
        ]
        size = int(own.items.max_score.sum()) + 1
        observed, squares = np.zeros(size), np.zeros((size, size))
        by_item, by_point = np.zeros((size, bank.layout.size)), np.zeros((size, len(mass)))
        for items, rows in sets:
            joint, people = (
                score_distribution(p[items], bank.max_score[items], mass),
                own.responses.freq[rows],
            )
            level = (np.linspace(0, size - 1, len(joint)) + found.half).astype(np.int64)
            observed += np.bincount(level[x[:, rows].clip(0).sum(axis=0)], people, size)
            by_point[level] += people.sum() * joint
            if rises is not None:
                squares[np.ix_(level, level)] += people.sum() * np.outer(*[joint.sum(axis=1)] * 2)
                places = np.flatnonzero(np.isin(bank.layout.item_of, items))
                by_item[np.ix_(level, places)] += people.sum() * _rates(bank, items, p, mass, rises)
        if sets:
            yield _Distribution(
                g, label, observed, by_point.sum(axis=1), squares, by_item, by_point, found.notes
            )


def _rises(bank: Bank, phi: Floats, grid: PopulationGrid, p: Floats) -> Floats:
    """dP / dφ as [item, its parameter, category, point]."""
    return (
        scores_by_item(bank.layout, bank.layout.batches(phi, grid.standard), p.shape[2])
        * p[:, None]
    )


def _rates(bank: Bank, items: Ints, p: Floats, mass: Floats, rises: Floats) -> Floats:
    """dP(sum of these items) / d(their part of φ), as [score, parameter]."""
    _, most, width, n_points = rises.shape
    rest = rest_score_table(
        p[items], bank.max_score[items], mass, rises[items].reshape(len(items), -1, n_points)
    )
    rates = shifted(rest.reshape(len(items) * most, width, -1), 1).sum(axis=1)
    return rates[(np.arange(most) < np.diff(bank.layout.bounds)[items, None]).ravel()].T


def _merging(cells: Ints) -> Floats:
    return (np.arange(cells.max() + 1)[:, None] == cells).astype(float)


def _pearson(parts: list[_Distribution], cells: list[Ints]) -> float:
    merged = [
        _merging(own) @ np.c_[part.observed, part.expected]
        for part, own in zip(parts, cells, strict=True)
    ]
    observed, expected = np.vstack(merged).T
    return float(((observed - expected) ** 2 / expected).sum())


def _statistic(booklets: Booklets | None, source: Source) -> Floats:
    parts = list(_distributions(source, booklets, with_rates=False))
    cells = [collapse_levels(part.expected[None], _MIN_EXPECTED)[0] for part in parts]
    return np.array([[_pearson(parts, cells)]])


def _of_stack(stack: Stack) -> Floats:
    """For complete data. Any one item's table adds up to the totals."""
    n_items = len(stack.design.bank.items)
    observed = totals_in(stack)[::n_items].sum(axis=1)
    expected = shifted(rest_scores_in(stack, None)[:, 0], 1).sum(axis=1) * stack.people.sum()
    cells = collapse_levels(expected, _MIN_EXPECTED)
    merging = (cells[:, None] == np.arange(cells.max() + 1)[:, None]).astype(float)
    merged = merging @ np.dstack([observed, expected])
    return pearson_and_ratio(merged[..., 0], merged[..., 1])[0][:, None, None]


def _df(source: Source, parts: list[_Distribution], cells: list[Ints]) -> float:
    """The mean of X²: that for known parameters, less what estimating them takes up."""
    assert source.fit is not None
    estimator = source.fit.estimator
    assert isinstance(estimator, MarginalEstimator)
    objective, x = estimator.objective, estimator.estimates
    free, size, known, rows = objective.free, objective.free.mapping.layout.size, 0.0, []
    for part, own in zip(parts, cells, strict=True):
        merging, group = _merging(own), source.model.groups[part.group]
        expected = merging @ part.expected
        known += (1 - np.einsum("cs,st,ct->c", merging, part.squares, merging) / expected).sum()
        rates = part.by_item @ free.mapping.jacobian(x)[part.group * size : (part.group + 1) * size]
        if free.forms and group.population:
            grid, place = (
                PopulationGrid.of(group.bank, group.population, None),
                free.shape_places[part.group],
            )
            by_value = free.forms[part.group].rates(x[place], grid.standard, grid.mass)
            rates[:, place] = part.by_point @ by_value[: part.by_point.shape[1]]
        rows.append(merging @ rates / np.sqrt(expected)[:, None])
    if not len(x) or (point := objective.at(x)) is None:
        return known
    moved = solved(objective.information(point)[0], (rates := np.vstack(rows)).T)
    # A prior or a penalty holds the estimates back, but also takes some of their variance away.
    return float(
        known - (rates.T * moved).sum() - objective.prior_information(x) @ (moved**2).sum(axis=1)
    )


def _finding(test: PopulationFit, context: Context) -> list[str]:
    return about_the_model(
        test, context, "The sum scores are not distributed as the population implies"
    )


DIAGNOSTIC = Diagnostic(
    function=population_fit,
    title="Fit of the population",
    subject="model",
    statistics=[Statistic("Sum-score X²")],
    applies=lambda context: bool(context.source.fit and context.source.fit.population_check),
    finding=_finding,
    plots=lambda result, view: [Plot("Observed and expected sum scores", "population")],
    call=lambda context: population_fit(cast(Fit, (context.as_given or context.source).face)),
    shares_replicates=always,
    late_sheet=True,
    described=lambda _: "the population by the distribution of the sum scores (Li and Cai 2018)",
)
