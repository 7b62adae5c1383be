"""The test of a marginal fit's population by the distribution of sum scores (Li and Cai 2018).

The items and the population together imply how many people should have each sum score. Neighbouring
scores are merged into cells that expect at least five people, and over the cells of all groups and
booklets

    X² = Σ (observed − expected)² / expected.

X² is referred to a chi-square distribution whose df is the mean of X² under the model. For known
parameters and complete data that is the number of cells minus one, in each group and booklet.
Estimating the parameters lowers it, by an amount that `_degrees_of_freedom` computes.

In the derivatives, φ is the vector of a group's item parameters on the scale where its population
is standardised, and a point's mass is the share of the population at that point of theta.

`_of_stack` computes X² for many bootstrap replicates at once. `DIAGNOSTIC`, at the end, tells a
report when to run this test and how to present it.
"""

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
from irtkit.diagnostics.shared.by_score import by_booklet, shift_by_category
from irtkit.diagnostics.shared.cautions import source_notes
from irtkit.diagnostics.shared.chi_square import x2_and_g2
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, always
from irtkit.diagnostics.shared.findings import if_rejected, model_finding
from irtkit.diagnostics.shared.results import GlobalTest, ResultRecord, notes_of, with_bootstrap
from irtkit.diagnostics.shared.stacked import stack_counts_by_total, stack_rest_score_probabilities
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.marginal.choose_population import solve_with_ridge
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, names_of_groups
from irtkit.kernels.collapse import collapse_scores
from irtkit.kernels.sum_scores import rest_score_table, score_distribution
from irtkit.models.bank import Bank, warn_of_mixed_signs
from irtkit.models.tables import stack
from irtkit.quadrature.derivatives import scores_by_item
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.answered_sets import AnsweredSets
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, with_group_names
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MIN_EXPECTED = 5.0  # people in a cell
_MIN_DF = 0.5  # with fewer, the test is refused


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
        group_columns = list(table.columns[: table.columns.get_loc("score")])
        cells = table.groupby([*group_columns, "cell"], sort=False).agg(
            low=("score", "min"),
            high=("score", "max"),
            observed=("observed", "sum"),
            expected=("expected", "sum"),
        )
        ranges = zip(cells.pop("low"), cells.pop("high"), strict=True)
        labels = [f"{low}" if low == high else f"{low}-{high}" for low, high in ranges]
        cells.insert(0, "scores", labels)
        cells["residual"] = (cells["observed"] - cells["expected"]) / np.sqrt(cells["expected"])
        worst = cells.reset_index().sort_values("residual", key=abs, ascending=False).head(5)
        shown = worst.drop(columns="cell").set_index([*group_columns, "scores"])
        advice = (
            "The small p-value is evidence against the assumed distribution of theta (the "
            "population). Try fit_mml with population='auto'."
        )
        facts = self._facts() | {"People": f"{self.n:,}"}
        assert self._record.source is not None
        names = names_of_groups(self._record.source.calibration)
        tables = {"The sum scores that depart most": with_group_names(shown, names)}
        return Summary(
            "Fit of the population", facts, tables, [*notes_of(self), *if_rejected(self, advice)]
        )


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
    if isinstance(fit, Fit):
        unwrap(fit).model.refuse_effects("population_fit")
    if not (isinstance(fit, Fit) and isinstance(unwrap(fit).estimator, MarginalEstimator)):
        raise InputError(
            "population_fit takes a Fit from fit_mml, since the other estimators assume no "
            "distribution of theta. To test a distribution with known item parameters, pass "
            "fit_mml(data, fixed=model)."
        )
    source = Source.with_booklet_populations(unwrap(fit))
    source.model.refuse_several_factors()
    booklets = Booklets.of(source.responses)
    distributions = list(_distributions(source, booklets, with_derivatives=True))
    df = _degrees_of_freedom(source, distributions)
    if df < _MIN_DF:
        raise InputError(
            "The fitted parameters use up the degrees of freedom of the sum scores, so the "
            "distribution of theta cannot be tested. That needs more items or more people."
        )
    statistic = _pearson(distributions)

    notes = [*source_notes("population_fit", source), *warn_of_mixed_signs(source.items)]
    for distribution in distributions:
        notes += distribution.notes
    is_complete = source.responses.categories.min() >= 0
    result = PopulationFit(
        statistic=statistic,
        df=df,
        p_value=float(chi_square_p(statistic, df)),
        frequencies=_frequency_table(distributions),
        n=int(sum(distribution.observed.sum() for distribution in distributions)),
        _record=ResultRecord(
            notes=notes,
            source=source,
            statistics=Statistics(
                partial(_bootstrap_statistic, booklets),
                names=["X2"],
                leading=["X2"],
                of_stack=_of_stack if is_complete else None,
            ),
            statistic_name="X2 of the sum scores",
        ),
    )
    return with_bootstrap(result, plan)


@dataclass(frozen=True, eq=False)
class _Distribution:
    """The observed and the expected distribution of the sum score, in one booklet of one group."""

    group: int  # its position among the model's groups
    label: Hashable
    observed: Floats  # people by score
    expected: Floats
    cell_of_score: Ints  # -1 for a score that expects nobody
    # The next two are needed only for the df, and are zero unless derivatives were asked for.
    # [score, other score]: the sum over the people of P(score) P(other score).
    probability_products: Floats
    # [score, element of φ]: the derivatives of `expected`.
    derivatives_by_phi: Floats
    # [score, point]: the people expected at each point, which is also d expected / d log(mass).
    expected_by_point: Floats
    notes: list[str]

    def merging_matrix(self) -> Floats:
        """Return the matrix [cell, score] of zeros and ones that adds the scores up into cells."""
        cells = np.arange(self.cell_of_score.max() + 1)
        return (cells[:, None] == self.cell_of_score).astype(float)


def _distributions(
    source: Source, booklets: Booklets | None, with_derivatives: bool
) -> Iterator[_Distribution]:
    """Yield the distribution of the sum score in each booklet of each group.

    People who answered the same items share one distribution of their sum. Where they left items
    out, their sums are scaled up to the booklet's maximum and rounded.
    """
    for group_number, label, booklet_items, booklet in by_booklet(source, booklets):
        group = source.model.groups[group_number]
        assert group.population is not None
        bank = group.bank
        responses = booklet.responses
        grid = PopulationGrid.of(bank, group.population, None)
        log_p, log_mass = grid.log_table(bank)
        p, mass = np.exp(log_p), np.exp(log_mass)
        p_derivatives = None
        if with_derivatives:
            phi = bank.standardised(group.population)
            p_derivatives = _category_derivatives(bank, phi, grid, p)

        incomplete = AnsweredSets.of(responses, 4 * len(mass))
        items_and_rows = _items_and_rows(responses, np.array(booklet_items), incomplete)
        if not items_and_rows:
            continue

        n_scores = int(booklet.items.max_score.sum()) + 1
        observed = np.zeros(n_scores)
        expected_by_point = np.zeros((n_scores, len(mass)))
        products = np.zeros((n_scores, n_scores))
        derivatives_by_phi = np.zeros((n_scores, bank.layout.size))
        for items, rows in items_and_rows:
            people = responses.freq[rows]
            n = people.sum()
            joint = score_distribution(p[items], bank.max_score[items], mass)  # [sum, point]
            # For each possible sum of these items, the score that it is scaled up to.
            scaled_sums = np.linspace(0, n_scores - 1, len(joint))
            score_of_sum = (scaled_sums + incomplete.rounding_offset).astype(np.int64)
            sums = responses.categories[:, rows].clip(0).sum(axis=0)
            observed += np.bincount(score_of_sum[sums], people, n_scores)
            expected_by_point[score_of_sum] += n * joint
            if p_derivatives is not None:
                p_of_sum = joint.sum(axis=1)
                products[np.ix_(score_of_sum, score_of_sum)] += n * np.outer(p_of_sum, p_of_sum)
                parameters = np.flatnonzero(np.isin(bank.layout.item_of, items))
                derivatives = _sum_derivatives(bank, items, p, mass, p_derivatives)
                derivatives_by_phi[np.ix_(score_of_sum, parameters)] += n * derivatives

        expected = expected_by_point.sum(axis=1)
        yield _Distribution(
            group=group_number,
            label=label,
            observed=observed,
            expected=expected,
            cell_of_score=collapse_scores(expected[None], _MIN_EXPECTED)[0],
            probability_products=products,
            derivatives_by_phi=derivatives_by_phi,
            expected_by_point=expected_by_point,
            notes=incomplete.notes,
        )


def _items_and_rows(
    responses: Responses, booklet_items: Ints, incomplete: AnsweredSets
) -> list[tuple[Ints, Ints]]:
    """List each set of answered items with its rows, starting with the whole booklet.

    Items are given by their positions in the whole test, as they are in `booklet_items`.
    """
    items_and_rows = []
    complete_rows = np.flatnonzero(responses.categories.min(axis=0) >= 0)
    if len(complete_rows):
        items_and_rows.append((booklet_items, complete_rows))
    for answered, (start, stop) in zip(incomplete.sets, pairwise(incomplete.bounds), strict=True):
        items_and_rows.append((booklet_items[answered], incomplete.rows[start:stop]))
    return items_and_rows


def _category_derivatives(bank: Bank, phi: Floats, grid: PopulationGrid, p: Floats) -> Floats:
    """Return dP / dφ = P d log(P) / dφ, as [item, parameter within the item, category, point]."""
    batches = bank.layout.batches(phi, grid.standard)
    return scores_by_item(bank.layout, batches, p.shape[2]) * p[:, None]


def _sum_derivatives(
    bank: Bank, items: Ints, p: Floats, mass: Floats, p_derivatives: Floats
) -> Floats:
    """Return the derivatives of P(sum of these items) by their part of φ, as [sum, parameter].

    A parameter belongs to one item. So the derivative of P(sum = s) is the sum over that item's
    categories k, and the integral over theta, of dP(k) / dφ times P(sum of the others = s − k).
    """
    _, max_parameters, n_categories, n_points = p_derivatives.shape
    factors = p_derivatives[items].reshape(len(items), -1, n_points)
    by_rest_score = rest_score_table(p[items], bank.max_score[items], mass, factors)
    by_rest_score = by_rest_score.reshape(len(items) * max_parameters, n_categories, -1)
    by_sum = shift_by_category(by_rest_score, 1).sum(axis=1)
    # Items with fewer parameters than the maximum have rows of padding.
    n_parameters = np.diff(bank.layout.bounds)[items, None]
    is_parameter = np.arange(max_parameters) < n_parameters
    return by_sum[is_parameter.ravel()].T


def _frequency_table(distributions: list[_Distribution]) -> pd.DataFrame:
    """Return the result's `frequencies`, with a column `group` if there are groups or booklets."""
    tables = [
        pd.DataFrame(
            {
                "score": np.arange(len(distribution.observed)),
                "observed": distribution.observed.astype(np.int64),
                "expected": distribution.expected,
                "cell": distribution.cell_of_score,
            }
        )
        for distribution in distributions
    ]
    labels = [distribution.label for distribution in distributions]
    if labels == [None]:
        return tables[0]
    return stack(tables, labels).reset_index("group").reset_index(drop=True)


def _pearson(distributions: list[_Distribution]) -> float:
    """Return Pearson's X² over the cells of all the distributions."""
    counts_by_cell = [
        distribution.merging_matrix() @ np.c_[distribution.observed, distribution.expected]
        for distribution in distributions
    ]
    observed, expected = np.vstack(counts_by_cell).T
    return float(((observed - expected) ** 2 / expected).sum())


def _bootstrap_statistic(booklets: Booklets | None, source: Source) -> Floats:
    """Return the X² of one data set, as the 1 × 1 array that the bootstrap takes."""
    distributions = list(_distributions(source, booklets, with_derivatives=False))
    return np.array([[_pearson(distributions)]])


def _of_stack(stack: Stack) -> Floats:
    """Return the X² of each complete data set in a stack, as [data set, 1, 1].

    Any one item's table of category by total, summed over the categories, gives the distribution of
    the total. The first item's is used.
    """
    n_items = len(stack.design.bank.items)
    observed = stack_counts_by_total(stack)[::n_items].sum(axis=1)
    p_by_category_and_total = shift_by_category(
        stack_rest_score_probabilities(stack, None)[:, 0], 1
    )
    expected = p_by_category_and_total.sum(axis=1) * stack.people.sum()
    cell_of_score = collapse_scores(expected, _MIN_EXPECTED)
    cells = np.arange(cell_of_score.max() + 1)
    merging = (cell_of_score[:, None] == cells[:, None]).astype(float)  # [data set, cell, score]
    merged = merging @ np.dstack([observed, expected])
    x2, _ = x2_and_g2(merged[..., 0], merged[..., 1])
    return x2[:, None, None]


def _degrees_of_freedom(source: Source, distributions: list[_Distribution]) -> float:
    """Return the mean of X² under the model, allowing for the estimated parameters.

    With known parameters, a cell that expects E people adds its variance over E, which is
    1 − Σ P² / E. The sum is over the people, and P is a person's probability of that cell.

    Let x be the free parameters, and D [cell, parameter] the derivatives dE / dx divided by √E. Let
    H be the information, of which the diagonal matrix R is due to priors and penalties. Then

        df = Σ_cells (1 − Σ P² / E) − trace(D H⁻¹ D') − trace(D H⁻¹ R H⁻¹ D').

    A prior or a penalty holds the estimates back, which makes the first trace smaller. But it also
    takes some of their variance away, and the second trace allows for that.
    """
    assert source.fit is not None
    estimator = source.fit.estimator
    assert isinstance(estimator, MarginalEstimator)
    objective = estimator.objective
    free = objective.free
    x = estimator.estimates
    phi_size = free.mapping.layout.size

    df_if_known = 0.0
    blocks_of_d = []
    for distribution in distributions:
        g = distribution.group
        group = source.model.groups[g]
        merging = distribution.merging_matrix()
        expected = merging @ distribution.expected
        squares = np.einsum("cs,st,ct->c", merging, distribution.probability_products, merging)
        df_if_known += (1 - squares / expected).sum()

        # The chain rule, from x through φ. The population's mean and SD act through φ too.
        phi_by_x = free.mapping.jacobian(x)[g * phi_size : (g + 1) * phi_size]
        expected_by_x = distribution.derivatives_by_phi @ phi_by_x
        if free.density_families and group.population:
            # The parameters of the population's shape act through the masses instead.
            grid = PopulationGrid.of(group.bank, group.population, None)
            shape_positions = free.shape_slices[g]
            log_mass_by_shape = free.density_families[g].log_mass_jacobian(
                x[shape_positions], grid.standard, grid.mass
            )
            by_point = distribution.expected_by_point
            expected_by_x[:, shape_positions] = by_point @ log_mass_by_shape[: by_point.shape[1]]
        blocks_of_d.append(merging @ expected_by_x / np.sqrt(expected)[:, None])

    point = objective.at(x) if len(x) else None
    if point is None:
        return df_if_known
    d = np.vstack(blocks_of_d)
    inverse_times_d = solve_with_ridge(objective.information(point)[0], d.T)  # H⁻¹ D'
    first_trace = (d.T * inverse_times_d).sum()
    second_trace = objective.prior_information(x) @ (inverse_times_d**2).sum(axis=1)
    return float(df_if_known - first_trace - second_trace)


def _finding(test: PopulationFit, context: Context) -> list[str]:
    return model_finding(
        test,
        context,
        "The sum scores are not distributed as the assumed distribution of theta implies",
    )


def _applies(context: Context) -> bool:
    """Return whether the data are those of a fit whose population can be checked."""
    fit = context.source.fit
    return bool(fit and fit.population_check)


def _run_for_report(context: Context) -> PopulationFit:
    """Test the user's own fit, even if the other tests use a refit with another population."""
    source = context.original_source or context.source
    return population_fit(cast(Fit, source.face))


DIAGNOSTIC = Diagnostic(
    function=population_fit,
    title="Fit of the population",
    subject="model",
    statistics=[Statistic("Sum-score X²")],
    applies=_applies,
    finding=_finding,
    plots=lambda result, view: [Plot("Observed and expected sum scores", "population")],
    call=_run_for_report,
    shares_replicates=always,
    late_sheet=True,
    described=lambda _: (
        "The assumed distribution of theta was tested against the distribution of the sum scores "
        "(Li and Cai 2018)."
    ),
)
