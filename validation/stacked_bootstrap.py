"""How closely the bootstrap in stacks agrees with the same replicates taken one at a time.

Both routes run with their shipped settings, on simulated data. A *gap* is the difference between
their values of a statistic in one data set, in SDs of its null distribution.
tests/bootstrap/test_stack.py uses the same comparisons on fewer replicates.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from harness import graded_data, markdown, partial_credit_data
from scipy import stats

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.replicate import Replicator
from irtkit.bootstrap.stack import Stack, StackDesign
from irtkit.bootstrap.statistics import Statistics
from irtkit.bootstrap.tail_scale import TIE
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.diagnostics.shared.stacked import stack_scores
from irtkit.fits.source import Source
from irtkit.models.population import Population
from irtkit.scoring.grids import ScoringGrid, likelihood_grid, posterior_grid
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.support.arrays import Flags, Floats, Seeds
from irtkit.support.faces import unwrap
from irtkit.support.replicates import Work

N_REPLICATES = 999
# A shift of this many null SDs moves a p-value by at most 0.004, and one near 0.05 by 0.001.
SMALL_GAP = 0.01
TESTS = [
    irt.sum_score_fit,
    irt.local_dependence,
    irt.pseudocount_fit,
    irt.model_fit,
    irt.residual_fit,
    irt.residual_pca,
    irt.conditional_fit,
    irt.population_fit,
    irt.grouped_fit,
]
MIXED_MODELS = {"q1": "nominal", "q2": "gpcm", "q3": "3pl", "q4-q5": "grsm", "q6": "2pl"}
FITS: dict[str, Callable[[pd.DataFrame], irt.Fit]] = {
    "cml": irt.fit_cml,
    "rsm": lambda data: irt.fit_cml(data.clip(upper=2), "rsm", equal=[["q1", "q4"]]),
    "graded": irt.fit_mml,
    "pcm": lambda data: irt.fit_mml(data, "pcm", mean=1),
    "mixed": lambda data: irt.fit_mml(data, MIXED_MODELS),
}


@dataclass(frozen=True)
class RecordingBootstrap(Bootstrap):
    """A bootstrap that keeps each replicate's seed and row."""

    seeds: list[int] = field(default_factory=list)
    rows: list[Floats] = field(default_factory=list)

    def replicates(
        self, work: Work, *, chunk_size: int, label: str, threaded: bool = True
    ) -> Iterator[Floats]:
        def recorded(seeds: Seeds) -> Floats:
            rows = work(seeds)
            self.seeds.extend(seeds.tolist())
            self.rows.extend(rows)
            return rows

        return super().replicates(recorded, chunk_size=chunk_size, label=label, threaded=False)


@dataclass(frozen=True, eq=False)
class Comparison:
    """One test by both routes. Values are [data set, statistic, column], the observed set first."""

    test: str
    statistics: Statistics
    single: Floats
    stacked: Floats
    single_p: pd.DataFrame
    stacked_p: pd.DataFrame
    source: Source
    replicator: Replicator
    seeds: list[int]

    @cached_property
    def null_sd(self) -> Floats:
        return np.maximum(np.nanstd(self.single, axis=0), TIE)  # a statistic may be constant

    @property
    def gaps(self) -> Floats:
        """The stacked values minus the single ones, in null SDs."""
        return (self.stacked - self.single) / self.null_sd

    def distribution_distances(self) -> Floats:
        """Return the most that any value's p differs between the two null distributions.

        That is their Kolmogorov-Smirnov distance, as [statistic, column].
        """
        single, stacked = self.single[1:], self.stacked[1:]
        return stats.ks_2samp(single, stacked, nan_policy="omit", method="asymp").statistic

    def data_set(self, k: int) -> tuple[Source, Stack]:
        """Return data set k with its estimates, as each route has it."""
        if k == 0:
            return self.source, StackDesign.of(self.source).as_stack(None)
        return both_replicates(self.replicator, self.seeds[k - 1])

    def explained_gaps(self) -> pd.DataFrame:
        """List the gaps above SMALL_GAP, each with its `statistic`, `size` and `cause`."""
        sizes = np.abs(self.gaps)
        rows = []
        for k in np.flatnonzero((sizes > SMALL_GAP).any(axis=(1, 2))):
            source, stack = self.data_set(k)
            on_fine_grid = self.statistics.of_stack(with_fine_grid(source, stack))[0]
            closes = np.abs(on_fine_grid - self.single[k]) <= SMALL_GAP * self.null_sd
            for row, column in np.argwhere(sizes[k] > SMALL_GAP):
                name = self.statistics.names[row]
                if closes[row, column]:
                    cause = self._effect_of_coarse_grid(source, stack, name, column)
                elif self.test == "grouped_fit" and _ties_differ(source, stack, column):
                    cause = "tie"
                else:
                    cause = "unexplained"
                rows.append((name, sizes[k, row, column], cause))
        return pd.DataFrame(rows, columns=["statistic", "size", "cause"])

    def _effect_of_coarse_grid(self, source: Source, stack: Stack, name: str, column: int) -> str:
        """Name what is behind a gap that closes when the stack gets the single route's grid."""
        uses_ml = self.test in ("residual_fit", "residual_pca")
        method = "ml" if uses_ml else scoring_method(source.model, None)
        single, stacked = np.isfinite(both_scores(source, stack, method)[0])
        if (single != stacked).any():
            return "finite score"
        if self.test == "grouped_fit" and _changes_group(source, stack, column):
            return "score group"
        if name == "share" and _changes_t_test(source, stack):
            return "t-test"
        return "interpolation"


def compare(fit: irt.Fit, tests: Sequence[Callable], n_replicates: int) -> list[Comparison]:
    """Bootstrap, by both routes, those of the tests that apply to the fit and take stacks."""
    records = {}
    for test in tests:
        try:
            record = unwrap(test(fit))
        except irt.InputError:
            continue
        if record.statistics.of_stack:
            records[test.__name__] = record
    if not records:
        return []
    source = next(iter(records.values())).source
    statistics = [record.statistics for record in records.values()]
    replicator, _ = Replicator.of(source, None)
    assert replicator.design

    values, p_values = [], []
    for route in (replace(replicator, design=None), replicator):
        plan = RecordingBootstrap(n_replicates, seed=1, refit=None, executor=None, progress=False)
        nulls, _ = plan.null_distributions(route, source, statistics)
        by_test = np.hsplit(np.array(plan.rows), np.cumsum([null.width for null in nulls])[:-1])
        values.append([_with_observed(n.observed, r) for n, r in zip(nulls, by_test, strict=True)])
        p_values.append([pd.DataFrame(null.columns()).filter(regex="^p_") for null in nulls])
    return [
        Comparison(*fields, source, replicator, plan.seeds)
        for fields in zip(records, statistics, *values, *p_values, strict=True)
    ]


def _with_observed(observed: Floats, rows: Floats) -> Floats:
    replicates = rows[:, : observed.size].reshape(-1, *observed.shape)
    return np.concatenate([observed[None], replicates])


def both_replicates(replicator: Replicator, seed: int) -> tuple[Source, Stack]:
    """Return one replicate, refitted alone and as a stack."""
    categories = replicator.draw(np.array([seed], np.uint64))
    x, vectors, _ = replicator.refit_stack(categories)
    stack = Stack(replicator.design, categories, vectors, x)
    return replicator.replicate(np.array([seed], np.uint64)), stack


def both_scores(
    source: Source, stack: Stack, method: str, items: Flags | None = None
) -> tuple[Floats, Floats]:
    """Return theta and its SE as [route, row], from some or all items. Only WLE has both SEs."""
    responses = stack.categories.swapaxes(1, 2)
    if items is not None:
        responses = np.where(items, responses, np.int8(-1))
        source = replace(source, fit=None).take(np.flatnonzero(items).tolist())
    single = score_rows(source, method)
    grid, position, information = stack_scores(stack, responses, method)
    theta = np.where(responses[0].max(axis=1) >= 0, grid.at(position[0]), np.nan)
    se = 1 / np.sqrt(np.maximum(information[0], 1e-300))
    population = source.model.population
    if population:  # a stack's scale is that of a standard normal population
        theta, se = population.mean + population.sd * theta, population.sd * se
    return np.array([single.theta, theta]), np.array([single.se, se])


def with_fine_grid(source: Source, stack: Stack) -> Stack:
    """Return the stack of one data set, to be scored on the grids that `score` would use."""
    bank = StackDesign.of(source).bank
    design = replace(stack.design)  # a copy with an empty cache, where the grids are looked up
    design.memo[ScoringGrid, True] = posterior_grid(bank, Population(), None)
    design.memo[ScoringGrid, False] = likelihood_grid(bank)
    return replace(stack, design=design)


def _changes_group(source: Source, stack: Stack, item: int) -> bool:
    """Return whether somebody who answered the item is in another of Q1's ten groups."""
    method = scoring_method(source.model, None)
    theta = score_rows(source, method).theta
    _, [position], _ = stack_scores(stack, stack.categories.swapaxes(1, 2), method)
    counted = (source.responses.categories[item] >= 0) & np.isfinite(theta + position)
    people = source.responses.freq[counted]
    # Scores tie if they are equal to six decimals: of theta, or in a stack of the grid's steps.
    single, stacked = (rank_groups(x[counted].round(6), people, 10) for x in (theta, position))
    return bool((single != stacked).any())


def _ties_differ(source: Source, stack: Stack, item: int) -> bool:
    """Return whether somebody changes group although the routes' scores are all but equal."""
    stack = with_fine_grid(source, stack)
    (single, stacked), _ = both_scores(source, stack, scoring_method(source.model, None))
    return np.nanmax(np.abs(single - stacked)) < 1e-5 and _changes_group(source, stack, item)


def _changes_t_test(source: Source, stack: Stack) -> bool:
    """Return whether somebody's t-test between two sets of items is significant by one route."""
    loadings = irt.residual_pca(source).loadings.to_numpy()
    first, first_se = both_scores(source, stack, "wle", loadings > 0)
    second, second_se = both_scores(source, stack, "wle", loadings < 0)
    t = (first - second) / np.hypot(first_se, second_se)
    single, stacked = np.abs(t) > 1.96
    return bool((single != stacked).any())


def fits() -> Iterator[irt.Fit]:
    """Yield five fits to 400 people and six items, complete or not, and two of other sizes."""
    max_scores = pd.Series([2, 3, 1, 2, 2, 1], [f"q{k}" for k in range(1, 7)])
    complete = partial_credit_data(400, 6, 4, seed=1).clip(upper=max_scores, axis=1)
    incomplete = complete.mask(np.random.default_rng(1).random(complete.shape) < 0.1)
    for fit in FITS.values():
        yield fit(complete)
        yield fit(incomplete)
    yield irt.fit_mml(graded_data(1000, 5, 2, seed=1))
    yield irt.fit_mml(graded_data(500, 15, 4, seed=1))


def summary(comparisons: list[Comparison]) -> Iterator[dict[str, object]]:
    """Yield a row for each statistic of one test, over all the fits."""
    large_gaps = pd.concat([comparison.explained_gaps() for comparison in comparisons])
    for row, name in enumerate(comparisons[0].statistics.names):
        gaps = np.concatenate([c.gaps[:, row] for c in comparisons], axis=1)
        single = np.concatenate([c.single[:, row] for c in comparisons], axis=1)
        stacked = np.concatenate([c.stacked[:, row] for c in comparisons], axis=1)
        # Each data set in turn is taken as the observed one, and tested in the upper tail.
        single_rejects, stacked_rejects = (
            values > np.nanquantile(values, 0.95, axis=0) for values in (single, stacked)
        )
        by_cause = large_gaps[large_gaps["statistic"] == name].groupby("cause")["size"]
        yield {
            "Test": comparisons[0].test,
            "Statistic": name,
            "Values": gaps.size,
            "Largest gap": float(np.nanmax(np.abs(gaps))),
            "Gaps over 0.01": "; ".join(
                f"{cause}: {len(sizes)}, up to {sizes.max():.3f}" for cause, sizes in by_cause
            ),
            "Shift of a null mean": float(np.abs(np.nanmean(gaps, axis=0)).max()),
            "KS distance": max(float(c.distribution_distances()[row].max()) for c in comparisons),
            "Other verdict at 5%": int((single_rejects != stacked_rejects).sum()),
            "Change in the test's p": max(
                float((c.single_p - c.stacked_p).abs().max().max()) for c in comparisons
            ),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.DataWarning)
    by_test = defaultdict(list)
    for fit in fits():
        # Andersen's test puts the people in groups, and so cannot share replicates.
        for tests in (TESTS, [irt.andersen_lr]):
            for comparison in compare(fit, tests, N_REPLICATES):
                by_test[comparison.test].append(comparison)
    print(markdown([row for comparisons in by_test.values() for row in summary(comparisons)]))
